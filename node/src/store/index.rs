//! Indexes, and the names of their entries.
//!
//! An entry is a key of its space's hidden keyspace: the index's number, the value's sort key, and the record's key.
//! The number alone stands for the index itself. In the sort key a zero byte is followed by a one, and two zero bytes
//! end it, so entries sort by value first whatever bytes that has.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::id::Version;
use freshbound_protocol::limits::INDEXED_VALUE_BYTES;
use freshbound_protocol::message::{IndexDefinition, IndexInfo, IndexState, Refusal};
use freshbound_protocol::range::ByteRange;
use serde::{Deserialize, Serialize};

use crate::disk::Fault;

const END_OF_VALUE: [u8; 2] = [0, 0];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Index {
    pub number: u64,
    pub definition: Arc<IndexDefinition>,
    pub(super) entries: u64,
    pub(super) progress: Progress,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Progress {
    /// Writes maintain it already. The keys that were there before are being added, from this one on.
    Building(Bytes),
    ReadySince(Version),
    Failed(Refusal),
}

#[derive(Clone, Debug)]
pub struct IndexEntry {
    /// In the hidden keyspace.
    pub name: Bytes,
    pub key: Bytes,
    /// Of the write that gave the key this value.
    pub version: Version,
}

impl Index {
    pub fn info(&self) -> IndexInfo {
        let state = match &self.progress {
            Progress::Building(_) => IndexState::Building,
            Progress::ReadySince(_) => IndexState::Ready,
            Progress::Failed(refusal) => IndexState::Failed(refusal.clone()),
        };
        IndexInfo { definition: (*self.definition).clone(), state, entries: self.entries }
    }

    /// The hidden key that is invalidated when the index is dropped.
    pub fn own_name(&self) -> Bytes {
        Bytes::copy_from_slice(&self.number.to_be_bytes())
    }

    /// The names of the entries whose sort keys are in `values`.
    pub fn entries_in(&self, values: &ByteRange) -> ByteRange {
        let end = values.end.as_ref().map(|end| escaped(self.number, end).into());
        ByteRange {
            start: escaped(self.number, &values.start).into(),
            end: end.or(ByteRange::prefix(self.own_name()).end),
        }
    }

    pub fn entry_name(&self, value: &Bytes, key: &[u8]) -> Result<Option<Bytes>, Refusal> {
        entry_name(self.number, &self.definition, value, key)
    }

    pub(super) fn is_building(&self) -> bool {
        matches!(self.progress, Progress::Building(_))
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(self.progress, Progress::Failed(_))
    }

    pub(super) fn ready_since(&self) -> Option<Version> {
        if let Progress::ReadySince(version) = self.progress { Some(version) } else { None }
    }
}

/// The name of the entry for `key` in an index, if its field has this value. There is none for a value of another kind.
pub fn entry_name(
    number: u64,
    definition: &IndexDefinition,
    value: &Bytes,
    key: &[u8],
) -> Result<Option<Bytes>, Refusal> {
    let Some(sort_key) = definition.kind.sort_key(value) else { return Ok(None) };
    INDEXED_VALUE_BYTES.check(sort_key.len())?;
    Ok(Some([&escaped(number, &sort_key)[..], &END_OF_VALUE, key].concat().into()))
}

fn escaped(number: u64, sort_key: &[u8]) -> Vec<u8> {
    let mut name = number.to_be_bytes().to_vec();
    for &byte in sort_key {
        name.push(byte);
        name.extend((byte == 0).then_some(1));
    }
    name
}

/// Splits the name of an entry into what all entries with its value start with, and its key.
pub(super) fn split_entry(name: &Bytes) -> Result<(Bytes, Bytes), Fault> {
    let value = name.get(size_of::<u64>()..).unwrap_or_default();
    let end = value.windows(END_OF_VALUE.len()).position(|pair| pair == END_OF_VALUE);
    let end = end.ok_or_else(|| Fault::damaged("an index entry has no key"))? + size_of::<u64>() + END_OF_VALUE.len();
    Ok((name.slice(..end), name.slice(end..)))
}
