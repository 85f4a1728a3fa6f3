//! Import and export files: CSV, TSV and JSON Lines, as people save them.
//!
//! Everything here is a stream of [`Row`]s and knows nothing of the cluster. An [`Import`] reads its file twice: once
//! to check all of it, so that a doubt about the last line stops it before the first is written, and once to hand
//! the rows out. Where a file can be read in two ways, the reader stops and names the option that settles it; what it
//! concluded from good evidence, it reports as a note. An export marks itself as one, and reads back exactly.

mod cells;
mod code_page;
mod delimited;
mod export;
mod header;
mod import;
pub mod json;
mod json_lines;
mod keys;
mod links;
mod marked_table;
mod repeats;
mod sort;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
pub use export::{Destination, Export, ExportError};
pub use import::{Import, ImportOptions, Input};
pub use keys::KeyList;
pub use links::{Label, LinkOptions};

use crate::text::TextError;

/// One key's content, or a further part of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub key: Bytes,
    pub content: Content,
    /// What was left of the key's life when it was exported.
    pub ttl: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Content {
    Value(Bytes),
    /// A record, which replaces whatever the key held.
    Fields(Vec<(Bytes, Bytes)>),
    /// Fields added to a record: a link, or more of the row before, so that a record of any size streams.
    MoreFields(Vec<(Bytes, Bytes)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Csv,
    Tsv,
    #[value(alias = "ndjson")]
    Jsonl,
}

impl Format {
    /// The format that a file's name suggests.
    pub fn of_path(path: &Path) -> Option<Format> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "csv" => Some(Format::Csv),
            "tsv" | "tab" => Some(Format::Tsv),
            "jsonl" | "ndjson" | "json" => Some(Format::Jsonl),
            _ => None,
        }
    }
}

/// Why a file cannot be imported.
#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("cannot use a temporary file (set TMPDIR to a directory with room): {0}")]
    Scratch(io::Error),
    #[error("line {line}: {reason}")]
    AtLine { line: u64, reason: String },
    #[error("the file is empty")]
    Empty,
    #[error("the file is an export, not an edge list; import it without --link")]
    ExportAsEdgeList,
    #[error("the file changed while it was being read")]
    Changed,
}

fn at_line(line: u64, reason: impl Into<String>) -> ImportError {
    ImportError::AtLine { line, reason: reason.into() }
}

/// The start of someone's text, quoted and escaped for a message.
pub fn excerpt(text: impl AsRef<[u8]>) -> String {
    const MAX_CHARS: usize = 60;
    let text = String::from_utf8_lossy(text.as_ref());
    match text.char_indices().nth(MAX_CHARS) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
