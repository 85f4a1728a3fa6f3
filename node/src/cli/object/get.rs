//! `object get`. Each file is of one version of its object, and replaces what has its name only once it is whole.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use freshbound_client::{Error as ClientError, ObjectInfo, ObjectReader, Objects, Refusal, Tier};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use serde_json::{Value, json};
use tokio::io::AsyncBufReadExt;

use super::download::{Download, safe_parts};
use super::{FILES_AT_ONCE, byte_bar, folder_prefix, no_such_object, of_transfer};
use crate::cli::Failure;
use crate::cli::output::{self, Output, counted, escape, rough_size};
use crate::cli::signals::StopSignals;

#[derive(clap::Args)]
pub(in crate::cli) struct Get {
    /// An object or, if there is none or this ends in a slash, a folder
    name: String,
    /// The file or the folder to write [default: the last part of the name, here]
    target: Option<PathBuf>,
}

#[derive(Default)]
struct Totals {
    objects: u64,
    bytes: u64,
    tiers: BTreeMap<Tier, u64>,
}

impl Get {
    pub async fn run(self, objects: &Objects, out: &mut Output) -> Result<(), Failure> {
        if self.target.as_deref() == Some(Path::new("-")) {
            return Err(Failure::BadInput("use `object cat` for standard output".to_owned()));
        }
        let is_folder = self.name.is_empty() || self.name.ends_with('/');
        let reader = if is_folder { None } else { open_if_there(objects, &self.name).await? };
        let (target, Totals { objects: count, bytes, tiers }) = match reader {
            Some(reader) => self.get_one(reader).await?,
            None => self.get_folder(objects).await?,
        };
        let target = target.to_string_lossy();
        let tiers: Value = tiers.into_iter().map(|(tier, bytes)| (tier.to_string(), bytes)).collect();
        let text = format!("got {} ({}) as {}", counted(count, "object"), rough_size(bytes), escape(&*target));
        out.result(&json!({ "target": target, "objects": count, "bytes": bytes, "bytes_by_tier": tiers }), text)
    }

    async fn get_one(&self, reader: ObjectReader) -> Result<(PathBuf, Totals), Failure> {
        let path = match &self.target {
            Some(folder) if folder.is_dir() => folder.join(self.last_part()?),
            Some(file) => file.clone(),
            None => self.last_part()?.into(),
        };
        let (progress, unwritable) =
            (byte_bar("downloading", Some(reader.info().size)), |error| Failure::in_file(&path, error));
        // A device or a pipe that the user named must not be replaced.
        if self.target.as_ref() == Some(&path) && fs::metadata(&path).is_ok_and(|found| !found.is_file()) {
            let mut device = File::options().write(true).open(&path).map_err(unwritable)?;
            return Ok((path.clone(), copy(reader, &mut device, &path, &progress).await?));
        }
        let name = path.file_name().ok_or_else(|| Failure::in_file(&path, "it cannot be the name of a file"))?;
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let totals = StopSignals::catch()?.or(save(reader, folder, &[name], &progress)).await?;
        Ok((path, totals))
    }

    async fn get_folder(&self, objects: &Objects) -> Result<(PathBuf, Totals), Failure> {
        let prefix = folder_prefix(&self.name);
        let listed: Vec<ObjectInfo> = objects.list(&prefix).try_collect().await?;
        if listed.is_empty() {
            return Err(no_such_object(self.name.clone()));
        }
        let folder = self.target.clone().map_or_else(|| self.last_part().map(PathBuf::from), Ok)?;
        let mut plan = Vec::new();
        for ObjectInfo { name, .. } in &listed {
            let unsafe_name = || {
                let cause =
                    format!("the object {name:?} has no place inside {}, so nothing was written", folder.display());
                Failure::BadInput(cause).advise("Rename it with `object mv`, or get it by itself.")
            };
            plan.push((name, name.strip_prefix(&prefix).and_then(safe_parts).ok_or_else(unsafe_name)?));
        }
        fs::create_dir_all(&folder).map_err(|error| Failure::in_file(&folder, error))?;
        let progress = byte_bar("downloading", Some(listed.iter().map(|info| info.size).fold(0, u64::saturating_add)));
        let get = async |(name, parts): (&String, Vec<&OsStr>)| match open_if_there(objects, name).await? {
            Some(reader) => save(reader, &folder, &parts, &progress).await,
            None => {
                progress.suspend(|| output::note(format!("note: {} was deleted meanwhile", escape(name))));
                Ok(Totals::default())
            }
        };
        let all = stream::iter(plan).map(&get).buffer_unordered(FILES_AT_ONCE);
        let totals =
            StopSignals::catch()?.or(all.try_fold(Totals::default(), async |sum, one| Ok(sum.and(one)))).await?;
        Ok((folder, totals))
    }

    fn last_part(&self) -> Result<OsString, Failure> {
        let last = self.name.trim_end_matches('/').rsplit('/').next().filter(|last| safe_parts(last).is_some());
        last.map(OsString::from).ok_or_else(|| Failure::BadInput(format!("name a target for {:?}", self.name)))
    }
}

impl Totals {
    fn and(mut self, other: Totals) -> Totals {
        other.tiers.into_iter().for_each(|(tier, bytes)| *self.tiers.entry(tier).or_default() += bytes);
        Totals { objects: self.objects + other.objects, bytes: self.bytes + other.bytes, ..self }
    }
}

async fn open_if_there(objects: &Objects, name: &str) -> Result<Option<ObjectReader>, ClientError> {
    match objects.open(name).await {
        Err(ClientError::Refused(Refusal::NoSuchObject(_))) => Ok(None),
        opened => opened.map(Some),
    }
}

async fn save(
    reader: ObjectReader,
    folder: &Path,
    parts: &[&OsStr],
    progress: &ProgressBar,
) -> Result<Totals, Failure> {
    let path = folder.join(parts.iter().collect::<PathBuf>());
    let unwritable = |error: io::Error| Failure::in_file(&path, error);
    let mut download = Download::start(folder, parts).map_err(unwritable)?;
    let totals = copy(reader, &mut download.file, &path, progress).await?;
    download.finish().map_err(unwritable)?;
    Ok(totals)
}

async fn copy(
    mut reader: ObjectReader,
    file: &mut File,
    path: &Path,
    progress: &ProgressBar,
) -> Result<Totals, Failure> {
    loop {
        let chunk = reader.fill_buf().await.map_err(of_transfer)?;
        if chunk.is_empty() {
            return Ok(Totals { objects: 1, bytes: reader.info().size, tiers: reader.bytes_by_tier().clone() });
        }
        file.write_all(chunk).map_err(|error| Failure::in_file(path, error))?;
        let length = chunk.len();
        reader.consume(length);
        progress.inc(length as u64);
    }
}
