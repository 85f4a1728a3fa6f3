//! Writing rows out.
//!
//! JSON Lines holds everything. A table holds only text in equal columns, so CSV and TSV refuse a row that would not
//! read back as it is, rather than lose some of it.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tempfile::NamedTempFile;

use super::marked_table::{self, KEY_COLUMN, VALUE_COLUMN};
use super::{Content, Format, Row, excerpt};

/// A record continues on a new line past either of these, which keeps lines within what an import reads.
const MAX_LINE_FIELDS: usize = 10_000;
const MAX_LINE_FIELD_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the key {key} {reason}, which a table cannot hold; export as JSON Lines instead")]
    NotTabular { key: String, reason: &'static str },
}

/// Where an export goes.
pub enum Destination {
    /// Written beside its path and renamed when complete, so a failed export leaves the old file as it was.
    Replacement { draft: NamedTempFile, path: PathBuf },
    /// Standard output, a pipe or a device.
    Stream(Box<dyn Write>),
}

impl Destination {
    /// A file that is replaced keeps its permissions.
    pub fn at(path: &Path) -> io::Result<Destination> {
        let destination = Self::with_mode(path, 0o666)?;
        if let (Destination::Replacement { draft, .. }, Ok(existing)) = (&destination, fs::metadata(path)) {
            draft.as_file().set_permissions(existing.permissions())?;
        }
        Ok(destination)
    }

    /// For secrets: only its owner can read the file.
    pub fn private_at(path: &Path) -> io::Result<Destination> {
        Self::with_mode(path, 0o600)
    }

    fn with_mode(path: &Path, mode: u32) -> io::Result<Destination> {
        if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
            return Ok(Destination::Stream(Box::new(File::create(path)?)));
        }
        // Through a symbolic link, it is the target that gets replaced.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let draft = tempfile::Builder::new()
            .prefix(".freshbound-export-")
            .make_in(path.parent().unwrap_or(&path), |draft| {
                File::options().write(true).create_new(true).mode(mode).open(draft)
            })?;
        Ok(Destination::Replacement { draft, path })
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Destination::Replacement { draft, .. } => draft.as_file_mut(),
            Destination::Stream(stream) => stream,
        }
    }

    pub fn commit(self) -> io::Result<()> {
        match self {
            Destination::Replacement { draft, path } => {
                draft.as_file().sync_all()?;
                draft.persist(&path).map_err(|failed| failed.error)?;
                crate::disk::sync_parent(&path)
            }
            Destination::Stream(mut stream) => stream.flush(),
        }
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer().flush()
    }
}

/// An export under way. Dropped before [`Export::finish`], it replaces nothing.
pub struct Export(Writer);

enum Writer {
    JsonLines(BufWriter<Destination>),
    Table(Box<TableWriter>),
}

impl Export {
    pub fn new(destination: Destination, format: Format) -> Export {
        let delimiter = match format {
            Format::Jsonl => return Export(Writer::JsonLines(BufWriter::new(destination))),
            Format::Csv => b',',
            Format::Tsv => b'\t',
        };
        // Quoting all text keeps a cell whole in a spreadsheet that splits on another delimiter too.
        let quoting = csv::QuoteStyle::NonNumeric;
        let csv = csv::WriterBuilder::new().delimiter(delimiter).quote_style(quoting).from_writer(destination);
        Export(Writer::Table(Box::new(TableWriter { csv, columns: None })))
    }

    pub fn write(&mut self, row: Row) -> Result<(), ExportError> {
        match &mut self.0 {
            Writer::JsonLines(out) => {
                for part in row.split(MAX_LINE_FIELDS, MAX_LINE_FIELD_BYTES) {
                    serde_json::to_writer(&mut *out, &part.to_json()).map_err(io::Error::from)?;
                    out.write_all(b"\n")?;
                }
                Ok(())
            }
            Writer::Table(table) => table.write(&row),
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self.0 {
            Writer::JsonLines(out) => out.into_inner()?.commit(),
            Writer::Table(table) => table.csv.into_inner().map_err(csv::IntoInnerError::into_error)?.commit(),
        }
    }
}

impl Row {
    /// The same content in rows of at most `max_fields` fields and `max_bytes` bytes, or one field if that is larger.
    pub fn split(self, max_fields: usize, max_bytes: usize) -> Vec<Row> {
        let (fields, continues) = match self.content {
            Content::Value(_) => return vec![self],
            Content::Fields(fields) => (fields, false),
            Content::MoreFields(fields) => (fields, true),
        };
        let (mut parts, mut part, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (name, value) in fields {
            let size = name.len() + value.len();
            if !part.is_empty() && (part.len() == max_fields || bytes + size > max_bytes) {
                parts.push(std::mem::take(&mut part));
                bytes = 0;
            }
            bytes += size;
            part.push((name, value));
        }
        parts.push(part);
        let row = |(index, part)| {
            let content = if continues || index > 0 { Content::MoreFields(part) } else { Content::Fields(part) };
            Row { key: self.key.clone(), content, ttl: self.ttl }
        };
        parts.into_iter().enumerate().map(row).collect()
    }
}

struct TableWriter {
    csv: csv::Writer<Destination>,
    /// Fixed by the first row.
    columns: Option<Vec<Bytes>>,
}

impl TableWriter {
    fn write(&mut self, row: &Row) -> Result<(), ExportError> {
        let refuse = |reason| ExportError::NotTabular { key: excerpt(&row.key), reason };
        let is_reserved = |name: &Bytes| name == KEY_COLUMN || name == VALUE_COLUMN;
        let (names, values): (Vec<Bytes>, Vec<Bytes>) = match &row.content {
            _ if row.ttl.is_some() => return Err(refuse("has a time to live")),
            _ if String::from_utf8_lossy(&row.key).trim().is_empty() => return Err(refuse("is blank")),
            Content::MoreFields(_) => return Err(refuse("is a very large record")),
            Content::Fields(fields) if fields.iter().any(|(name, _)| is_reserved(name)) => {
                return Err(refuse("has a field named like an export's own columns"));
            }
            Content::Fields(fields) => fields.iter().cloned().unzip(),
            Content::Value(value) => (vec![VALUE_COLUMN.into()], vec![value.clone()]),
        };
        let binary = || refuse("has bytes that are not UTF-8");
        match &self.columns {
            Some(columns) if *columns == names => {}
            Some(_) => return Err(refuse("has other fields than the keys before it")),
            None => {
                self.write_cells(guarded(KEY_COLUMN.as_bytes(), &names).ok_or_else(binary)?)?;
                self.columns = Some(names);
            }
        }
        Ok(self.write_cells(guarded(&row.key, &values).ok_or_else(binary)?)?)
    }

    fn write_cells(&mut self, cells: Vec<String>) -> io::Result<()> {
        // The error's kind is kept, so that a closed pipe is still known as one.
        self.csv.write_record(cells).map_err(|error| match error.kind() {
            csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), error),
            _ => io::Error::other(error),
        })
    }
}

fn guarded(first: &[u8], rest: &[Bytes]) -> Option<Vec<String>> {
    let cells = std::iter::once(first).chain(rest.iter().map(|cell| &cell[..]));
    cells.map(|cell| Some(marked_table::guard(str::from_utf8(cell).ok()?).into_owned())).collect()
}
