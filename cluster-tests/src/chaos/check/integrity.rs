//! A read returns what the key held at the version that it names: nothing made up, and no mix of two moments.

use std::collections::BTreeSet;

use super::ledger::{Answered, Key};
use super::{Finding, Ledger, trails};
use crate::chaos::history::{Call, Change, Operation, PLAIN};

/// What a write leaves in one cell.
#[derive(PartialEq)]
enum Left<'a> {
    Nothing,
    Text(&'a str),
    /// A count, if it was acknowledged.
    Count(Option<i64>),
}

impl<'a> Left<'a> {
    /// `None` if the write leaves the cell alone.
    fn by(change: &'a Change, counter: Option<i64>, cell: &str) -> Option<Self> {
        match change {
            Change::Put(value) if cell == PLAIN => Some(Left::Text(value)),
            Change::Increment if cell == PLAIN => Some(Left::Count(counter)),
            Change::Put(_) | Change::Increment | Change::Append(_) | Change::Delete => Some(Left::Nothing),
            Change::PutRecord(fields) => Some(fields.get(cell).map_or(Left::Nothing, |value| Left::Text(value))),
            Change::SetFields(fields) => fields.get(cell).map(|value| Left::Text(value)),
            Change::DeleteFields(names) => names.iter().any(|name| name == cell).then_some(Left::Nothing),
        }
    }

    fn explains(&self, seen: Option<&str>) -> bool {
        match (self, seen) {
            (Left::Nothing, None) => true,
            (Left::Text(text), Some(seen)) => *text == seen,
            (Left::Count(count), Some(seen)) => {
                seen.parse::<i64>().is_ok_and(|seen| count.is_none_or(|count| count == seen))
            }
            _ => false,
        }
    }
}

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    for key in &ledger.keys {
        if key.is_trail() {
            trails::check_marks(key, finding);
            continue;
        }
        let cells: BTreeSet<&str> = key.operations.iter().flat_map(|operation| cells_named(operation)).collect();
        for read in &key.reads {
            let Some(version) = read.sight.version else { continue };
            finding.checked += 1;
            if !has_author(key, read, version) {
                finding.violate(format!("no write can have made v{version} of this key by then"), [read.operation]);
            } else if !fits_slice(read) {
                finding.violate("a read returned more than its slice".to_owned(), [read.operation]);
            } else if let Some((cell, writer)) = cells.iter().find_map(|cell| wrong_cell(key, read, version, cell)) {
                let part = if cell == PLAIN { "the value".to_owned() } else { format!("field {cell:?}") };
                finding
                    .violate(format!("{part} is not what v{version} held"), writer.into_iter().chain([read.operation]));
            }
        }
    }
}

fn cells_named(operation: &Operation) -> Vec<&str> {
    let cells = match &operation.call {
        Call::Read(_) => operation.sight().map(|sight| &sight.cells),
        Call::Query(_) | Call::Transaction(_) | Call::Loading(_) | Call::Object(_) => None,
        Call::Write(write) => match &write.change {
            Change::PutRecord(fields) | Change::SetFields(fields) => Some(fields),
            Change::Put(_) | Change::Increment | Change::Append(_) => return vec![PLAIN],
            Change::Delete | Change::DeleteFields(_) => None,
        },
    };
    cells.into_iter().flat_map(|cells| cells.keys().map(String::as_str)).collect()
}

fn has_author(key: &Key<'_>, read: &Answered<'_>, version: u64) -> bool {
    let end = read.operation.end;
    match key.source(read) {
        Some(write) => write.operation.start <= end,
        None => key.doubts.iter().any(|doubt| doubt.operation.start <= end && version <= doubt.highest_version),
    }
}

fn fits_slice(read: &Answered<'_>) -> bool {
    let (slice, cells) = (&read.read.slice, &read.sight.cells);
    cells.len() <= slice.most_fields() && cells.keys().all(|name| slice.spans(name))
}

/// The cell and its last acknowledged writer, if the read speaks of the cell and no write explains what it says.
fn wrong_cell<'a, 'c>(
    key: &Key<'a>,
    read: &Answered<'_>,
    version: u64,
    cell: &'c str,
) -> Option<(&'c str, Option<&'a Operation>)> {
    let (slice, cells) = (&read.read.slice, &read.sight.cells);
    let is_past_limit = cells.len() == slice.most_fields() && cells.keys().last().is_none_or(|last| **last < *cell);
    if !slice.spans(cell) || is_past_limit {
        return None;
    }
    let seen = cells.get(cell).map(String::as_str);
    let earlier = &key.applied[..key.applied.partition_point(|write| write.version <= version)];
    let last = earlier.iter().rev().find_map(|each| Some((each, Left::by(&each.write.change, each.counter, cell)?)));
    let (writer, left) = last.map_or((None, Left::Nothing), |(writer, left)| (Some(writer), left));
    let written = writer.map_or(0, |writer| writer.version);
    let mut later_doubts = key.doubts.iter().filter(|doubt| {
        written < version && written < doubt.highest_version && doubt.operation.start <= read.operation.end
    });
    let is_explained = left.explains(seen)
        || later_doubts.any(|doubt| Left::by(&doubt.write.change, None, cell).is_some_and(|left| left.explains(seen)));
    (!is_explained).then(|| (cell, writer.map(|writer| writer.operation)))
}
