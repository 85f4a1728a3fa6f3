//! `object put`. Each file is committed by itself, whole or not at all.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use freshbound_client::Objects;
use freshbound_protocol::object::check_object_name;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::{FILES_AT_ONCE, byte_bar, folder_prefix, of_transfer};
use crate::cli::Failure;
use crate::cli::output::{self, Output, counted, escape, rough_size};

const READ_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub(in crate::cli) struct Put {
    /// A file or a folder; - is standard input
    source: PathBuf,
    /// The name of the object or the folder, or with a final slash the folder to put a file in [default: the source's]
    name: Option<String>,
    /// Add to the end of the object
    #[arg(long)]
    append: bool,
    /// Fail if the object exists
    #[arg(long, conflicts_with = "append")]
    if_absent: bool,
}

struct Upload {
    path: PathBuf,
    name: String,
    /// A pipe has none.
    size: Option<u64>,
}

impl Put {
    pub async fn run(self, objects: &Objects, out: &mut Output) -> Result<(), Failure> {
        let (name, uploads) = self.plan()?;
        for Upload { path, name, .. } in &uploads {
            check_object_name(name).map_err(|refusal| Failure::in_file(path, refusal))?;
        }
        let progress = byte_bar("uploading", uploads.iter().map(|upload| upload.size).sum());
        let sends = stream::iter(&uploads).map(|upload| self.send(objects, upload, &progress));
        sends.buffer_unordered(FILES_AT_ONCE).try_collect::<()>().await?;
        let (count, bytes) = (uploads.len() as u64, progress.position());
        drop(progress);
        let text = format!("put {} ({}) as {}", counted(count, "object"), rough_size(bytes), escape(&name));
        out.result(&json!({ "name": name, "objects": count, "bytes": bytes }), text)
    }

    fn plan(&self) -> Result<(String, Vec<Upload>), Failure> {
        let path = self.source.clone();
        if path == Path::new("-") {
            let name = self.name.clone().filter(|name| !name.ends_with('/'));
            let name =
                name.ok_or_else(|| Failure::BadInput("name the object that standard input is to be".to_owned()))?;
            return Ok((name.clone(), vec![Upload { path, name, size: None }]));
        }
        let metadata = fs::metadata(&path).map_err(|error| Failure::in_file(&path, error))?;
        let name = match self.name.clone() {
            Some(name) if metadata.is_dir() || !name.ends_with('/') => name,
            folder => folder.unwrap_or_default() + &own_name(&path)?,
        };
        if metadata.is_dir() {
            let prefix = folder_prefix(&name);
            return Ok((prefix.clone(), files_under(path, prefix)?));
        }
        Ok((name.clone(), vec![Upload { path, name, size: metadata.is_file().then_some(metadata.len()) }]))
    }

    async fn send(
        &self,
        objects: &Objects,
        Upload { path, name, .. }: &Upload,
        progress: &ProgressBar,
    ) -> Result<(), Failure> {
        let unreadable = |error| Failure::in_file(path, error);
        let mut source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path).map_err(unreadable)?)
        };
        let mut writer = match self {
            Self { append: true, .. } => objects.append(name).await?,
            Self { if_absent: true, .. } => objects.create_new(name).await?,
            _ => objects.create(name).await?,
        };
        let mut bytes = vec![0; READ_BYTES];
        loop {
            match source.read(&mut bytes) {
                Ok(0) => return Ok(writer.close().await.map(drop)?),
                Ok(length) => {
                    writer.write_all(&bytes[..length]).await.map_err(of_transfer)?;
                    progress.inc(length as u64);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(unreadable(error)),
            }
        }
    }
}

fn own_name(path: &Path) -> Result<String, Failure> {
    // A path such as `.` has a name only once it is resolved.
    let resolved = path.file_name().is_none().then(|| path.canonicalize().ok()).flatten();
    let name = resolved.as_deref().unwrap_or(path).file_name().and_then(|name| name.to_str());
    name.map(str::to_owned)
        .ok_or_else(|| Failure::in_file(path, "an object's name is UTF-8, and this has no such name"))
}

/// Links are not followed, so nothing outside the folder is uploaded.
fn files_under(folder: PathBuf, prefix: String) -> Result<Vec<Upload>, Failure> {
    let (mut folders, mut uploads) = (vec![(folder, prefix)], Vec::new());
    while let Some((folder, prefix)) = folders.pop() {
        let entries = fs::read_dir(&folder).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        for entry in entries.map_err(|error| Failure::in_file(&folder, error))? {
            let path = entry.path();
            let metadata = entry.metadata().map_err(|error| Failure::in_file(&path, error))?;
            let name = format!("{prefix}{}", own_name(&path)?);
            if metadata.is_dir() {
                folders.push((path, name + "/"));
            } else if metadata.is_file() {
                uploads.push(Upload { path, name, size: Some(metadata.len()) });
            } else {
                output::note(format!("note: {} is left out, as it is not a regular file", path.display()));
            }
        }
    }
    uploads.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(uploads)
}
