//! Lines to cells, by the quoting rules of RFC 4180.
//!
//! The `csv` crate reads anything without complaint, so one stray quote would swallow the rows after it. An import
//! has to refuse that and name the line, which is why this reader is our own.

use std::mem;

use super::{ImportError, at_line};
use crate::text::Line;

const MAX_ROW_BYTES: usize = 64 << 20;
pub(super) const MAX_COLUMNS: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Dialect {
    pub delimiter: char,
    /// Whether a quote at the start of a cell opens a quoted cell, or is a character like any other.
    pub quotes: bool,
    /// Whether a space after the delimiter belongs to it, as in `id, name`.
    pub spaced: bool,
}

/// The cells of one row, and the line on which it starts.
#[derive(Clone, Debug, Default)]
pub(super) struct Cells {
    pub line: u64,
    pub cells: Vec<String>,
}

impl Cells {
    /// How many cells hold something. Old Windows tools end a file with Ctrl-Z.
    pub fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !matches!(cell.trim(), "" | "\x1a")).count()
    }
}

pub(super) struct Splitter {
    dialect: Dialect,
    row: Cells,
    row_bytes: usize,
    /// A quoted cell that runs on into the next line, and the line of its opening quote.
    open: Option<(u64, String)>,
}

impl Splitter {
    pub fn new(dialect: Dialect) -> Self {
        Splitter { dialect, row: Cells::default(), row_bytes: 0, open: None }
    }

    /// Takes the next line, and returns the row if this line ends one.
    pub fn push(&mut self, line: Line) -> Result<Option<Cells>, ImportError> {
        if self.open.is_none() {
            (self.row.line, self.row_bytes) = (line.number, 0);
        }
        self.row_bytes += line.text.len() + line.ending.len();
        if self.row_bytes > MAX_ROW_BYTES {
            let reason = format!("the row is over the limit of {} MiB; is a quote left open?", MAX_ROW_BYTES >> 20);
            return Err(at_line(self.row.line, reason));
        }
        let mut rest = Some(line.text);
        while let Some(text) = rest {
            if self.row.cells.len() == MAX_COLUMNS {
                return Err(at_line(self.row.line, format!("the row is over the limit of {MAX_COLUMNS} columns")));
            }
            rest = match (self.open.take(), text.strip_prefix('"').filter(|_| self.dialect.quotes)) {
                (Some((opened, cell)), _) => self.quoted_cell(opened, cell, text, line)?,
                (None, Some(inside)) => self.quoted_cell(line.number, String::new(), inside, line)?,
                (None, None) => {
                    let (cell, rest) = self.split(text);
                    self.row.cells.push(cell.to_owned());
                    rest
                }
            };
        }
        Ok(self.open.is_none().then(|| mem::take(&mut self.row)))
    }

    /// Refuses a file that ends inside a quoted cell.
    pub fn finish(&self) -> Result<(), ImportError> {
        match self.open {
            Some((line, _)) => Err(at_line(line, "a quote is never closed; if quotes are plain text, use --no-quotes")),
            None => Ok(()),
        }
    }

    /// Reads on to the closing quote. Returns what follows the next delimiter, if the line has one.
    fn quoted_cell<'a>(
        &mut self,
        opened: u64,
        mut cell: String,
        mut text: &'a str,
        line: Line,
    ) -> Result<Option<&'a str>, ImportError> {
        while let Some((inside, after)) = text.split_once('"') {
            cell.push_str(inside);
            if let Some(after) = after.strip_prefix('"') {
                cell.push('"');
                text = after;
                continue;
            }
            let (stray, rest) = self.split(after);
            if !stray.trim().is_empty() {
                let reason = format!(
                    "text follows the closing quote of a cell that opens on line {opened}. Double a quote inside a \
                     cell, or use --no-quotes if quotes are plain text"
                );
                return Err(at_line(line.number, reason));
            }
            self.row.cells.push(cell);
            return Ok(rest);
        }
        cell.extend([text, line.ending]);
        self.open = Some((opened, cell));
        Ok(None)
    }

    fn split<'a>(&self, text: &'a str) -> (&'a str, Option<&'a str>) {
        let Some((cell, rest)) = text.split_once(self.dialect.delimiter) else { return (text, None) };
        (cell, Some(rest.strip_prefix(' ').filter(|_| self.dialect.spaced).unwrap_or(rest)))
    }
}
