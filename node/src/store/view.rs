//! Reading the store as it was at one log entry. Reads of keys may block on the disk.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::{Content, Found};
use freshbound_protocol::limits::ITEM_OVERHEAD;
use freshbound_protocol::message::Row;
use freshbound_protocol::range::{ByteRange, Slice};

use super::catalog::{Catalog, Space};
use super::checkpoint::Checkpoint;
use super::index::IndexEntry;
use super::layout::{Body, Head};
use super::rows::Rows;
use crate::disk::{Fault, InFile};
use crate::settings::Settings;

/// A page of a scan ends with the value or field that takes it past this.
const PAGE_BYTES: usize = 4 << 20;

/// A page passes over at most this many keys, counting those that have expired.
const PAGE_KEYS: usize = 20_000;

pub struct View {
    pub(super) rows: Rows,
    pub catalog: Catalog,
    /// This node's, with the cluster's on top.
    pub settings: Arc<Settings>,
}

impl View {
    pub fn checkpoint(&self) -> &Arc<Checkpoint> {
        &self.rows.checkpoint
    }

    /// The bound of reads in `space` that name none.
    pub fn bound(&self, space: &Space) -> Duration {
        space.options.max_staleness.unwrap_or(self.settings.max_staleness)
    }

    /// Reads a slice of a key. A record stops at the field that takes it past `most_bytes`.
    pub fn read(&self, space: &Space, key: &[u8], slice: &Slice, most_bytes: usize) -> Option<Found> {
        self.head(space, key).map(|head| self.found(space, &head, slice, most_bytes))
    }

    /// The same, unless the key holds a record or a large value.
    pub fn read_small(&self, space: &Space, key: &[u8]) -> Option<Option<Found>> {
        self.if_small(self.or_halt(self.rows.head(space.shelf, key)))
    }

    /// The same, if the key was written since the last checkpoint. This never blocks.
    pub fn read_recent(&self, space: &Space, key: &[u8]) -> Option<Option<Found>> {
        let row = self.rows.get_in_memory(&space.shelf.heads().key(key))?;
        self.if_small(row.map(|row| self.or_halt(Head::decode(&row))))
    }

    /// The head of a key that exists.
    pub fn head(&self, space: &Space, key: &[u8]) -> Option<Head> {
        self.or_halt(self.rows.head(space.shelf, key)).filter(|head| head.is_live(self.catalog.time))
    }

    /// The first keys of a range. One that has expired has no head.
    pub fn heads(&self, space: &Space, keys: &ByteRange, most: usize) -> Vec<(Bytes, Option<Head>)> {
        let heads = self.or_halt(self.rows.heads(space.shelf, keys)).take(most).map(|row| self.or_halt(row));
        heads.map(|(key, head)| (key, head.is_live(self.catalog.time).then_some(head))).collect()
    }

    /// The first entries in a range of one index, with those of keys that have expired.
    pub fn index_entries(&self, space: &Space, names: &ByteRange, most: usize) -> Vec<IndexEntry> {
        self.or_halt(self.rows.index_entries(space.shelf, names).and_then(|entries| entries.take(most).collect()))
    }

    /// The plain value.
    pub fn value(&self, space: &Space, head: &Head) -> Option<Bytes> {
        self.or_halt(self.rows.value(space.shelf, head))
    }

    pub fn field(&self, space: &Space, head: &Head, name: &[u8]) -> Option<Bytes> {
        self.or_halt(self.rows.field(space.shelf, head, name))
    }

    /// The plain value or a slice of the record, which stops at the field that takes it past `most_bytes`.
    pub fn content(&self, space: &Space, head: &Head, slice: &Slice, most_bytes: usize) -> Content {
        self.or_halt(self.rows.content(space.shelf, head, slice, most_bytes))
    }

    /// The first rows of a range, and the key that the next page starts at.
    pub fn scan(&self, space: &Space, range: &ByteRange, limit: usize) -> (Vec<Row>, Option<Bytes>) {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for (passed, row) in self.or_halt(self.rows.heads(space.shelf, range)).enumerate() {
            let (key, head) = self.or_halt(row);
            let fields = head.record().map_or(0, |record| record.count as usize);
            let weight = key.len() + head.bytes() as usize + (1 + fields) * ITEM_OVERHEAD;
            if rows.len() == limit || passed == PAGE_KEYS || (!rows.is_empty() && bytes + weight > PAGE_BYTES) {
                return (rows, Some(key));
            }
            if head.is_live(self.catalog.time) {
                let found = self.found(space, &head, &Slice::ALL, PAGE_BYTES);
                let is_complete = !matches!(&found.content, Content::Record(read) if read.len() < fields);
                rows.push(Row { key, found, is_complete });
                bytes += weight;
            }
        }
        (rows, None)
    }

    pub(super) fn or_halt<T>(&self, read: Result<T, Fault>) -> T {
        read.or_halt(&self.checkpoint().path)
    }

    fn if_small(&self, stored: Option<Head>) -> Option<Option<Found>> {
        match stored.filter(|head| head.is_live(self.catalog.time)) {
            None => Some(None),
            Some(Head { version, deadline, body: Body::Value(value) }) => {
                Some(Some(Found { version, deadline, content: Content::Value(value) }))
            }
            Some(_) => None,
        }
    }

    fn found(&self, space: &Space, head: &Head, slice: &Slice, most_bytes: usize) -> Found {
        Found { version: head.version, deadline: head.deadline, content: self.content(space, head, slice, most_bytes) }
    }
}
