//! A transaction's record cache and index cache. They only save work: what must be validated is in its footprints.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::cache::{Held, Weigh};
use freshbound_protocol::message::IndexEntries;
use freshbound_protocol::proof::aged;
use freshbound_protocol::time::Moment;
use hashlink::LinkedHashMap;

/// What an entry takes in a map, beside its own bytes.
const ENTRY_OVERHEAD: usize = 256;

/// The place of a space among the transaction's, and a key or a look-up there.
pub(super) type Name = (usize, Bytes);

/// How old something was when it was read.
#[derive(Clone, Copy)]
pub(super) struct Dated {
    pub start: Moment,
    pub age: Duration,
}

impl Dated {
    pub fn age_at(self, now: Moment) -> Duration {
        aged(self.age, self.start, now)
    }
}

pub(super) struct Record {
    pub held: Held,
    pub dated: Dated,
}

/// What the store had for an index look-up.
pub(super) struct Looked {
    pub entries: IndexEntries,
    pub dated: Dated,
}

pub(super) struct Caches {
    /// The most records. Pinned ones count, but may go past it.
    pub size: usize,
    /// The least recently used comes first.
    records: LinkedHashMap<Name, Record>,
    /// The records that were modified, with what was read of them.
    pinned: HashMap<Name, Option<Record>>,
    lookups: LinkedHashMap<Name, Arc<Looked>>,
    pub index_weight: usize,
    pub evictable_bytes: usize,
    pub pinned_bytes: usize,
}

impl Caches {
    pub fn new(size: usize) -> Self {
        let (records, pinned, lookups, index_weight, evictable_bytes, pinned_bytes) = Default::default();
        Self { size, records, pinned, lookups, index_weight, evictable_bytes, pinned_bytes }
    }

    /// How many records can be evicted, and how many are pinned.
    pub fn record_counts(&self) -> (usize, usize) {
        (self.records.len(), self.pinned.len())
    }

    pub fn record(&mut self, name: &Name) -> Option<&Record> {
        match self.pinned.get(name) {
            Some(pinned) => pinned.as_ref(),
            None => self.records.to_back(name).map(|record| &*record),
        }
    }

    /// Adds to what is known of a record, which must still have the same version.
    pub fn keep_record(&mut self, name: Name, mut record: Record) {
        if let Some(older) = self.forget_record(&name) {
            record.held = record.held.with_slices_of(&older.held);
        }
        self.put_record(name, record);
    }

    pub fn forget_record(&mut self, name: &Name) -> Option<Record> {
        let (record, bytes) = match self.pinned.get_mut(name) {
            Some(pinned) => (pinned.take()?, &mut self.pinned_bytes),
            None => (self.records.remove(name)?, &mut self.evictable_bytes),
        };
        *bytes -= record_bytes(name, &record);
        Some(record)
    }

    pub fn pin(&mut self, name: Name) {
        let record = self.forget_record(&name);
        self.pinned.insert(name.clone(), None);
        record.into_iter().for_each(|record| self.put_record(name.clone(), record));
    }

    pub fn lookup(&mut self, name: &Name) -> Option<Arc<Looked>> {
        self.lookups.to_back(name).cloned()
    }

    /// One that weighs more than the whole index cache is not kept, and evicts nothing.
    pub fn keep_lookup(&mut self, name: Name, looked: Arc<Looked>) {
        self.forget_lookup(&name);
        if index_weight(&looked) <= self.size / 2 {
            self.index_weight += index_weight(&looked);
            self.evictable_bytes += lookup_bytes(&name, &looked);
            self.lookups.insert(name, looked);
        }
    }

    /// Evicts down to the size, and to `most_bytes` of what can be evicted.
    pub fn trim(&mut self, most_bytes: usize) {
        while (self.records.len() + self.pinned.len() > self.size || self.evictable_bytes > most_bytes)
            && let Some((name, record)) = self.records.pop_front()
        {
            self.evictable_bytes -= record_bytes(&name, &record);
        }
        while (self.index_weight > self.size / 2 || self.evictable_bytes > most_bytes)
            && let Some(name) = self.lookups.front().map(|(name, _)| name.clone())
        {
            self.forget_lookup(&name);
        }
    }

    fn put_record(&mut self, name: Name, record: Record) {
        let bytes = record_bytes(&name, &record);
        if let Some(pinned) = self.pinned.get_mut(&name) {
            self.pinned_bytes += bytes;
            *pinned = Some(record);
        } else {
            self.evictable_bytes += bytes;
            self.records.insert(name, record);
        }
    }

    fn forget_lookup(&mut self, name: &Name) {
        if let Some(looked) = self.lookups.remove(name) {
            self.index_weight -= index_weight(&looked);
            self.evictable_bytes -= lookup_bytes(name, &looked);
        }
    }
}

fn index_weight(looked: &Looked) -> usize {
    2 + looked.entries.found.len()
}

fn record_bytes((_, key): &Name, record: &Record) -> usize {
    ENTRY_OVERHEAD + key.len() + record.held.heap_bytes()
}

fn lookup_bytes((_, lookup): &Name, looked: &Looked) -> usize {
    let entries = looked.entries.found.iter().map(|(name, _)| 2 * size_of::<(Bytes, Bytes)>() + name.len());
    ENTRY_OVERHEAD + lookup.len() + looked.entries.names.weight() + entries.sum::<usize>()
}
