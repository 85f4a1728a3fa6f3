//! `object put`, `get`, `cat`, `ls`, `stat`, `mv` and `rm`. A folder is the objects whose names start with it and a
//! slash.

mod download;
mod get;
mod put;

use std::io::SeekFrom;
use std::time::SystemTime;

use freshbound_client::{Error as ClientError, ObjectInfo, Objects, Refusal, SpaceSource};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncSeekExt};

use super::output::{self, Output, counted, escape, rough_size, rough_time};
use super::{Failure, Target};
use crate::settings::units::parse_size;

/// The files of a folder that are in transit together.
const FILES_AT_ONCE: usize = 8;
const DELETIONS_AT_ONCE: usize = 64;

#[derive(clap::Subcommand)]
pub(super) enum ObjectCommand {
    /// Upload a file, or the files in a folder
    Put(put::Put),
    /// Download an object, or a folder of them
    Get(get::Get),
    /// Print an object
    Cat(Cat),
    /// List objects, with their sizes
    Ls {
        /// Only those whose names start with this
        #[arg(default_value = "", hide_default_value = true)]
        prefix: String,
    },
    /// Show an object's size, version and time of writing
    Stat { name: String },
    /// Rename an object, in place of any that has the new name
    Mv { from: String, to: String },
    /// Delete objects
    Rm {
        #[arg(required = true)]
        names: Vec<String>,
        /// Also delete all that is in folders of these names
        #[arg(short, long)]
        recursive: bool,
    },
}

#[derive(clap::Args)]
pub(super) struct Cat {
    name: String,
    /// Start this far into it
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "0")]
    offset: u64,
    /// Print no more than this
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    length: Option<u64>,
    /// Go on printing what is appended, until the object is deleted
    #[arg(short, long)]
    follow: bool,
}

impl ObjectCommand {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let objects = open_objects(target).await?;
        let result = match self {
            ObjectCommand::Put(put) => put.run(&objects, out).await,
            ObjectCommand::Get(get) => get.run(&objects, out).await,
            ObjectCommand::Cat(cat) => cat.run(&objects, out).await,
            ObjectCommand::Ls { prefix } => list(&objects, &prefix, out).await,
            ObjectCommand::Stat { name } => stat(&objects, name, out).await,
            ObjectCommand::Mv { from, to } => rename(&objects, &from, &to, out).await,
            ObjectCommand::Rm { names, recursive } => remove(&objects, names, recursive, out).await,
        };
        // Without a node, this would only take another time-out.
        if !matches!(result, Err(Failure::Client(ClientError::Unavailable(_) | ClientError::OutcomeUnknown(_)))) {
            objects.release_leases().await;
        }
        result
    }
}

pub(super) async fn open_objects(target: &Target) -> Result<Objects, Failure> {
    let client = target.connect().await?;
    let mut spaces = client.spaces().await?;
    // A space that the token may not read is not listed, and this says so.
    if spaces.iter().all(|space| space.name != target.space)
        && let Err(denied @ ClientError::Refused(Refusal::NotPermitted { .. })) =
            client.space(&target.space).indexes().await
    {
        return Err(denied.into());
    }
    spaces.retain(|space| space.options.source == SpaceSource::Objects);
    if !spaces.iter().any(|space| space.name == target.space) {
        let advice = match spaces.first() {
            Some(space) => format!("Name one with --space, such as --space {}.", space.name),
            None => "Make one with `freshbound space create NAME --objects ORIGIN`.".to_owned(),
        };
        return Err(Failure::BadInput(format!("there is no object space named {:?}", target.space)).advise(advice));
    }
    let objects = client.objects(&target.space);
    Ok(match target.timeout {
        Some(timeout) => objects.block_timeout(timeout),
        None => objects,
    })
}

impl Cat {
    async fn run(self, objects: &Objects, out: &mut Output) -> Result<(), Failure> {
        if out.is_json() {
            return Err(Failure::BadInput("object cat prints the object's own bytes, so it has no --json".to_owned()));
        }
        let mut reader = if self.follow { objects.follow(&self.name).await? } else { objects.open(&self.name).await? };
        reader.seek(SeekFrom::Start(self.offset)).await.map_err(of_transfer)?;
        let mut reader = reader.take(self.length.unwrap_or(u64::MAX));
        loop {
            let chunk = reader.fill_buf().await.map_err(of_transfer)?;
            if chunk.is_empty() {
                return Ok(());
            }
            out.bytes(chunk).and_then(|()| out.flush())?;
            let length = chunk.len();
            reader.consume(length);
        }
    }
}

async fn list(objects: &Objects, prefix: &str, out: &mut Output) -> Result<(), Failure> {
    let mut listing = objects.list(prefix);
    while let Some(info) = listing.try_next().await? {
        let text = format!("{:>11}  {:>12}  {}", rough_size(info.size), age(&info), escape(&info.name));
        out.result(&document(&info), text)?;
    }
    Ok(())
}

async fn stat(objects: &Objects, name: String, out: &mut Output) -> Result<(), Failure> {
    let Some(info) = objects.stat(&name).await? else { return stat_folder(objects, name, out).await };
    let size = format!("{} ({})", rough_size(info.size), counted(info.size, "byte"));
    let rows =
        [("name", info.name.clone()), ("size", size), ("version", info.version.to_string()), ("written", age(&info))];
    out.result(&document(&info), output::columns(rows.map(|(label, value)| vec![label.to_owned(), value])))
}

async fn stat_folder(objects: &Objects, name: String, out: &mut Output) -> Result<(), Failure> {
    let folder = folder_prefix(&name);
    let add = async |(count, size), info: ObjectInfo| Ok((count + 1, size + info.size));
    let (count, size) = objects.list(&folder).try_fold((0, 0), add).await?;
    if count == 0 {
        return Err(no_such_object(name));
    }
    let text = format!("{}: {}, {}", escape(&folder), counted(count, "object"), rough_size(size));
    out.result(&json!({ "name": folder, "objects": count, "size": size }), text)
}

async fn rename(objects: &Objects, from: &str, to: &str, out: &mut Output) -> Result<(), Failure> {
    let version = objects.rename(from, to).await?.version;
    out.result(&json!({ "name": to, "version": version.0 }), format!("renamed {} to {}", escape(from), escape(to)))
}

async fn remove(objects: &Objects, names: Vec<String>, recursive: bool, out: &mut Output) -> Result<(), Failure> {
    let (progress, mut absent) = (super::import::progress_bar("deleting", None), None);
    for name in names {
        if name.is_empty() {
            return Err(Failure::BadInput("name an object or a folder; `space clear` deletes them all".to_owned()));
        }
        let before = progress.position();
        let in_folder = recursive.then(|| objects.list(&folder_prefix(&name)).map_ok(|info| info.name));
        let doomed = stream::iter([Ok(name.clone())]).chain(stream::iter(in_folder).flatten());
        let delete = |name: String| {
            let progress = &progress;
            async move { objects.delete(&name).await.map(|existed| progress.inc(existed.into())) }
        };
        doomed.try_for_each_concurrent(DELETIONS_AT_ONCE, delete).await?;
        if progress.position() == before {
            absent.get_or_insert(name);
        }
    }
    let deleted = progress.position();
    drop(progress);
    out.result(&json!({ "deleted": deleted }), format!("deleted {}", counted(deleted, "object")))?;
    let hint = if recursive { "" } else { "; a folder needs --recursive" };
    absent.map_or(Ok(()), |name| Err(Failure::Absent(format!("there is no object named {name:?}{hint}"))))
}

fn document(info: &ObjectInfo) -> Value {
    let modified = info.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    json!({ "name": info.name, "size": info.size, "version": info.version.0, "modified_ms": modified })
}

fn age(info: &ObjectInfo) -> String {
    format!("{} ago", rough_time(info.modified.elapsed().unwrap_or_default()))
}

/// What the names in a folder start with. The empty name stands for the whole space.
fn folder_prefix(folder: &str) -> String {
    if folder.is_empty() || folder.ends_with('/') { folder.to_owned() } else { format!("{folder}/") }
}

fn no_such_object(name: String) -> Failure {
    ClientError::from(Refusal::NoSuchObject(name)).into()
}

/// Of an error from a reader or a writer.
fn of_transfer(error: std::io::Error) -> Failure {
    error.downcast::<ClientError>().map_or_else(|other| Failure::BadInput(other.to_string()), Failure::from)
}

/// It is drawn only on a terminal, and wiped when it is dropped.
pub(super) fn byte_bar(doing: &'static str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{msg} {wide_bar} {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left"),
        None => (ProgressBar::no_length(), "{msg}: {bytes}, {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_message(doing).with_finish(ProgressFinish::AndClear)
}
