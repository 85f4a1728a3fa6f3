//! Summing up ranges of keys and of index entries. The same code makes a check and repeats it.

use bytes::Bytes;
use freshbound_protocol::dependency::{Part, Tracker};
use freshbound_protocol::id::Version;
use freshbound_protocol::limits::REQUEST_ITEMS;
use freshbound_protocol::message::{Check, Tally};
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::time::LogTime;

use super::catalog::Space;
use super::rows::Rows;
use crate::disk::Fault;

/// One space at one moment. Its methods count the rows that they pass off `most_rows`, and stop if those run out.
pub(super) struct Sight<'a> {
    pub rows: &'a Rows,
    pub space: &'a Space,
    pub time: LogTime,
}

impl Sight<'_> {
    pub fn version(&self, key: &[u8]) -> Result<Option<Version>, Fault> {
        Ok(self.rows.head(self.space.shelf, key)?.filter(|head| head.is_live(self.time)).map(|head| head.version))
    }

    /// `None` if the rows ran out.
    pub fn check(&self, part: &Part, range: ByteRange, most_rows: &mut usize) -> Result<Option<Check>, Fault> {
        if let Some(key) = range.single().filter(|_| *part != Part::Hidden) {
            return Ok(Some(Check::Key { key: key.clone(), version: self.version(key)? }));
        }
        let mut tally = Tally::default();
        let is_whole = self.walk(part, &range, most_rows, |_, version| tally.add(version))?;
        let check =
            if *part == Part::Hidden { Check::IndexEntries { range, tally } } else { Check::Keys { range, tally } };
        Ok(is_whole.then_some(check))
    }

    /// A check whose range no longer has its tally. However the ranges overlap, each row is passed once.
    pub fn first_changed<'c>(
        &self,
        part: &Part,
        checks: &[(&'c Check, &ByteRange, Tally)],
        most_rows: &mut usize,
    ) -> Result<Option<&'c Check>, Fault> {
        let mut bounds: Vec<&Bytes> = checks.iter().flat_map(|(_, it, _)| it.end.iter().chain([&it.start])).collect();
        bounds.sort();
        // A name is in a range just if its rank is in that of the bounds, and a rank takes little memory.
        let rank = |name: &[u8]| bounds.partition_point(|bound| bound[..] <= *name);
        let (mut union, mut items) = (Tracker::new([], REQUEST_ITEMS.most as usize), Vec::new());
        checks.iter().for_each(|(_, range, _)| union.add(self.space.id, part.clone(), (*range).clone()));
        for range in union.finish().iter().flat_map(|dependency| &dependency.keys) {
            if !self.walk(part, range, most_rows, |name, version| items.push((rank(name), version)))? {
                return Ok(checks.iter().find(|(_, checked, _)| checked.overlaps(range)).map(|(check, ..)| *check));
            }
        }
        let first_from = |name: &Bytes| items.partition_point(|&(item, _)| item < rank(name));
        let has_changed = |(_, range, tally): &&(_, &ByteRange, Tally)| {
            let inside = items.get(first_from(&range.start)..range.end.as_ref().map_or(items.len(), first_from));
            let inside = inside.unwrap_or_default();
            inside.len() != tally.count as usize || inside.iter().any(|&(_, version)| version > tally.newest)
        };
        Ok(checks.iter().find(has_changed).map(|(check, ..)| *check))
    }

    /// Gives the name and the version of each item in a range, in order. False if the rows ran out.
    fn walk(
        &self,
        part: &Part,
        range: &ByteRange,
        most_rows: &mut usize,
        mut visit: impl FnMut(&[u8], Version),
    ) -> Result<bool, Fault> {
        let mut pass = |name: &[u8], version, is_live| {
            let Some(left) = most_rows.checked_sub(1) else { return false };
            *most_rows = left;
            if is_live {
                visit(name, version);
            }
            true
        };
        if *part != Part::Hidden {
            for row in self.rows.heads(self.space.shelf, range)? {
                let (key, head) = row?;
                if !pass(&key, head.version, head.is_live(self.time)) {
                    return Ok(false);
                }
            }
            return Ok(true);
        }
        // Only the indexes that are ready count: the rows of one that was dropped go at no agreed time.
        for (index, since) in self.space.indexes.iter().filter_map(|index| Some((index, index.ready_since()?))) {
            if range.contains(&index.own_name()) && !pass(&index.own_name(), since, true) {
                return Ok(false);
            }
            let names = range.intersection(&index.entries_in(&ByteRange::ALL));
            for entry in self.rows.index_entries(self.space.shelf, &names)? {
                let entry = entry?;
                if !pass(&entry.name, entry.version, self.rows.is_live(self.space, &entry.key, self.time)?) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
