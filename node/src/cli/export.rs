//! `export`: a strong scan, with the rest of each large record read in slices.
//!
//! Each page is of one moment, and the export as a whole is not: it holds every write acknowledged before it started,
//! and any of those made while it ran.

use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use freshbound_client::{ByteRange, Entry, Error as ClientError, Field, Refusal, Slice, Space};
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use serde_json::json;

use super::import::progress_bar;
use super::output::{self, Output, counted, escape};
use super::range::Range;
use super::read::pairs;
use super::signals::StopSignals;
use super::{Failure, Target};
use crate::rows::{self, Content, Destination, ExportError, Format, Row};

/// A slice is asked for by its number of fields, which is fitted to this size as the record is read.
const SLICE_BYTES: usize = 4 << 20;
const MAX_SLICE_FIELDS: usize = 50_000;

#[derive(clap::Args)]
pub(super) struct Export {
    /// The file to write, which is replaced only once the export is whole; - is standard output
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Only JSON Lines holds every kind of key [default: by the file's name, or else jsonl]
    #[arg(long)]
    format: Option<Format>,
    #[command(flatten)]
    range: Range,
}

impl Export {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let (path, range) = (&*self.file, self.range.resolve()?);
        let format = self.format.or_else(|| Format::of_path(path)).unwrap_or(Format::Jsonl);
        let space = target.open_space().await?;
        if path == Path::new("-") {
            return match format {
                _ if !out.is_terminal() => {
                    let export = rows::Export::new(Destination::Stream(Box::new(io::stdout())), format);
                    save(&space, range, export, path, ProgressBar::hidden()).await.map(drop)
                }
                Format::Jsonl => read_rows(&space, range, |row| out.document(&row.to_json())).await,
                // A table has no way to escape a control character.
                _ => Err(Failure::BadInput("send CSV or TSV to a file or a pipe, not to a terminal".to_owned())),
            };
        }
        let destination = Destination::at(path).map_err(|error| Failure::in_file(path, error))?;
        let has_draft = matches!(destination, Destination::Replacement { .. });
        let saving = save(&space, range, rows::Export::new(destination, format), path, progress_bar("exporting", None));
        // Dropping the export removes its draft.
        let keys = if has_draft { StopSignals::catch()?.or(saving).await? } else { saving.await? };
        let file = path.to_string_lossy();
        let text = format!("exported {} to {}", counted(keys, "key"), escape(&*file));
        out.result(&json!({ "keys": keys, "space": target.space, "file": file }), text)
    }
}

/// Returns the number of keys.
async fn save(
    space: &Space,
    range: ByteRange,
    mut export: rows::Export,
    path: &Path,
    progress: ProgressBar,
) -> Result<u64, Failure> {
    let write = |row: Row| {
        progress.inc(u64::from(!matches!(row.content, Content::MoreFields(_))));
        export.write(row).map_err(|error| unwritable(path, error))
    };
    read_rows(space, range, write).await?;
    export.finish().map_err(|error| unwritable(path, error.into()))?;
    Ok(progress.position())
}

async fn read_rows(
    space: &Space,
    range: ByteRange,
    mut write: impl FnMut(Row) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut rows = space.scan(range).strong().rows();
    while let Some(row) = rows.try_next().await? {
        let content = match row.entry.fields() {
            Some(fields) => Content::Fields(pairs(fields)),
            None => Content::Value(row.entry.value().cloned().unwrap_or_default()),
        };
        write(Row { key: row.key.clone(), content, ttl: row.entry.ttl() })?;
        if !row.is_complete {
            read_rest(space, &row.key, row.entry, &mut write).await?;
        }
    }
    Ok(())
}

/// Reads on from the first `part` of a record.
async fn read_rest(
    space: &Space,
    key: &Bytes,
    mut part: Entry,
    mut write: impl FnMut(Row) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let (version, mut has_changed) = (part.version(), false);
    while let Some(fields @ [.., last]) = part.fields().map(|fields| &fields[..]) {
        let weight: usize = fields.iter().map(Field::weight).sum();
        let fitting = (fields.len().saturating_mul(SLICE_BYTES) / weight).clamp(1, MAX_SLICE_FIELDS);
        part = read_slice(space, key, ByteRange::after(&last.name), fitting as u32).await?;
        has_changed |= part.version() != version;
        if let Some(more) = part.fields().filter(|more| !more.is_empty()) {
            write(Row { key: key.clone(), content: Content::MoreFields(pairs(more)), ttl: part.ttl() })?;
        }
    }
    if has_changed {
        output::note(format!("note: {} changed while it was read, so its fields are not of one moment", escape(key)));
    }
    Ok(())
}

async fn read_slice(space: &Space, key: &[u8], range: ByteRange, mut limit: u32) -> Result<Entry, ClientError> {
    loop {
        match space.get(key).slice(Slice::from(range.clone()).limit(limit)).strong().await {
            // The fields ahead are larger than those behind.
            Err(ClientError::Refused(Refusal::OverLimit { .. })) if limit > 1 => limit = limit.div_ceil(8),
            result => return result,
        }
    }
}

fn unwritable(path: &Path, error: ExportError) -> Failure {
    match error {
        ExportError::Io(error) if error.kind() == io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        ExportError::Io(error) => Failure::in_file(path, error),
        ExportError::NotTabular { .. } => Failure::BadInput(error.to_string()),
    }
}
