//! The CSV and TSV that `export` writes.
//!
//! A spreadsheet runs a cell that starts like a formula, so such a cell gets an apostrophe in front, as does one that
//! starts with an apostrophe. The name of the first column marks the file as ours, and only then does an import take
//! one apostrophe off again. So the file is safe to open and still reads back exactly.

use std::borrow::Cow;

use bytes::Bytes;

use super::{Content, Row};

pub(super) const KEY_COLUMN: &str = "freshbound:key";
/// The only other column of a table of plain values.
pub(super) const VALUE_COLUMN: &str = "freshbound:value";

pub(super) fn is_header(cells: &[String]) -> bool {
    cells.first().is_some_and(|cell| cell == KEY_COLUMN)
}

pub(super) fn guard(cell: &str) -> Cow<'_, str> {
    let is_number = || cell.parse::<f64>().is_ok_and(f64::is_finite);
    let is_formula = cell.trim_start().starts_with(['=', '+', '-', '@']) && !is_number();
    if is_formula || cell.starts_with(['\'', '\t', '\r']) { format!("'{cell}").into() } else { cell.into() }
}

pub(super) fn unguard(cell: &str) -> &str {
    cell.strip_prefix('\'').unwrap_or(cell)
}

/// The row for as many `cells` as there are `names`, the key's included.
pub(super) fn row(names: &[Bytes], cells: &[String]) -> Row {
    let mut cells = cells.iter().map(|cell| Bytes::copy_from_slice(unguard(cell).as_bytes()));
    let key = cells.next().unwrap_or_default();
    let content = match names {
        [_, only] if only == VALUE_COLUMN => Content::Value(cells.next().unwrap_or_default()),
        _ => Content::Fields(names.iter().skip(1).cloned().zip(cells).collect()),
    };
    Row { key, content, ttl: None }
}
