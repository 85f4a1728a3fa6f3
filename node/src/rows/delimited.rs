//! The rows of a CSV or TSV file, below its header.
//!
//! A row with more or fewer cells than the others is refused: an unquoted delimiter, a file cut short and a footer all
//! look like that, and padding or trimming it would put values under the wrong names.

use std::io::BufRead;

use bytes::Bytes;

use super::cells::{Cells, Splitter};
use super::header::Header;
use super::links::Cell;
use super::{Content, ImportError, Row, at_line, excerpt, marked_table};
use crate::text::Lines;

pub(super) struct DelimitedRows<R> {
    lines: Lines<R>,
    splitter: Splitter,
    header: Header,
    /// The header's names, shared by all rows.
    names: Vec<Bytes>,
    /// The line and width of the first row. It may differ from the header by a delimiter that ends every line.
    first_row: Option<(u64, usize)>,
}

impl<R: BufRead> DelimitedRows<R> {
    pub fn new(lines: Lines<R>, header: Header) -> Self {
        let names = header.names.iter().cloned().map(Bytes::from).collect();
        DelimitedRows { lines, splitter: Splitter::new(header.dialect), header, names, first_row: None }
    }

    /// The next row and the line on which it starts.
    pub fn next_row(&mut self) -> Result<Option<(u64, Row)>, ImportError> {
        while let Some(line) = self.lines.next_line()? {
            if line.number < self.header.line {
                continue;
            }
            match self.splitter.push(line)? {
                Some(row) if row.line > self.header.line && row.filled() > 0 => {
                    let line = row.line;
                    return self.record(row).map(|row| Some((line, row))).map_err(|reason| at_line(line, reason));
                }
                _ => {}
            }
        }
        self.splitter.finish().map(|()| None)
    }

    fn record(&mut self, row: Cells) -> Result<Row, String> {
        self.check_width(&row)?;
        if self.header.marked {
            return Ok(marked_table::row(&self.names, &row.cells));
        }
        let header = &self.header;
        let key = row.cells.get(header.key_column).filter(|key| !key.trim().is_empty());
        let key =
            key.ok_or_else(|| format!("the key column {} is empty", excerpt(&header.names[header.key_column])))?;
        let is_name = |(cell, name): (&String, &String)| cell.trim_start_matches('\u{feff}').trim() == name;
        if header.names.len() > 1 && row.cells.iter().zip(&header.names).all(is_name) {
            return Err("the header is repeated here; were two files joined?".to_owned());
        }
        let key = Bytes::from(key.clone());
        // R and pandas leave the first column, their row labels, unnamed. It keeps the empty name.
        let is_unnamed = |column: usize| column > 0 && header.names.get(column).is_none_or(String::is_empty);
        let mut cells = row.cells.iter().enumerate();
        if let Some((column, cell)) = cells.find(|(column, cell)| is_unnamed(*column) && !cell.trim().is_empty()) {
            return Err(format!("column {} holds {}, but has no name in the header", column + 1, excerpt(cell)));
        }
        if let Some(links) = &header.links {
            let cells = header.names.iter().zip(&row.cells).map(|(name, text)| Cell { name, text, is_json: false });
            return links.row(key, &cells.collect::<Vec<_>>());
        }
        let mut fields = Vec::with_capacity(self.names.len());
        let cells = self.names.iter().zip(row.cells).filter(|(name, cell)| !name.is_empty() || !cell.trim().is_empty());
        fields.extend(cells.map(|(name, cell)| (name.clone(), cell.into())));
        Ok(Row { key, content: Content::Fields(fields), ttl: None })
    }

    fn check_width(&mut self, row: &Cells) -> Result<(), String> {
        let (width, columns) = (row.cells.len(), self.names.len());
        let (first_line, first_width) = *self.first_row.get_or_insert((row.line, width));
        let only_blanks_differ = || {
            let mut unmatched = row.cells.iter().skip(columns).chain(self.header.names.iter().skip(width));
            !self.header.marked && unmatched.all(|cell| cell.trim().is_empty())
        };
        let (other, expected) = if width != columns && !only_blanks_differ() {
            (format!("the header on line {}", self.header.line), columns)
        } else if width != first_width {
            (format!("line {first_line}"), first_width)
        } else {
            return Ok(());
        };
        let hint = if width.max(expected) > columns {
            format!("a cell that holds {:?} needs quotes", self.header.dialect.delimiter)
        } else {
            "is it cut short, or a footer?".to_owned()
        };
        let cells = if width == 1 { "cell" } else { "cells" };
        Err(format!("the row has {width} {cells}, but {other} has {expected}; {hint}"))
    }
}
