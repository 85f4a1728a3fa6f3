//! Changes to one space under one version, which can still be taken back.

use std::collections::BTreeSet;

use bytes::Bytes;
use freshbound_protocol::feed::{Invalidation, Target};
use freshbound_protocol::id::{SpaceId, Version, WriterId};
use freshbound_protocol::message::{Failure, Refusal};

use super::catalog::{Catalog, Space};
use super::command::CHANGED_BYTES;
use super::layer::{Packer, RowKey};
use super::layout::{Body, Fields, GARBAGE, Head, Prefix};
use super::rows::Rows;
use crate::disk::Fault;

/// What a row takes in a layer, beside its key and value.
const ROW_OVERHEAD: u64 = 160;

impl Fields {
    /// About what writing them all adds to a layer.
    pub fn dirty_bytes(self) -> u64 {
        self.bytes + self.count * ROW_OVERHEAD
    }
}

/// Why a write was not applied.
pub(super) enum Stop {
    /// Every replica decides the same.
    Failed(Failure),
    Disk(Fault),
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Stop::Disk(fault)
    }
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Stop::Failed(refusal.into())
    }
}

/// The replicated data, and what has changed in it.
pub(super) struct Data {
    pub rows: Rows,
    pub catalog: Catalog,
    /// Written since the last checkpoint began.
    pub dirty_bytes: u64,
    /// Of the entry that is being applied.
    pub invalidations: Vec<Invalidation>,
    /// What its programs have changed, seen and passed over, in bytes.
    pub cost_of_programs: u64,
    packer: Packer,
}

impl Data {
    pub fn new(rows: Rows, catalog: Catalog) -> Self {
        Self {
            rows,
            catalog,
            dirty_bytes: 0,
            invalidations: Vec::new(),
            cost_of_programs: 0,
            packer: Packer::default(),
        }
    }

    /// A draft can take back its changes to one space. These copies share their memory, and take back any.
    pub fn all_or_nothing<T>(&mut self, change: impl FnOnce(&mut Self) -> Result<T, Stop>) -> Result<T, Stop> {
        let before = (self.rows.active.clone(), self.catalog.clone(), self.invalidations.len());
        change(self).inspect_err(|_| {
            (self.rows.active, self.catalog) = (before.0, before.1);
            self.invalidations.truncate(before.2);
        })
    }

    pub fn draft(&mut self, space: &str, writer: WriterId) -> Result<Draft<'_>, Refusal> {
        let space = self.catalog.space(space)?.clone();
        Ok(Draft::new(self, space, Some(writer)))
    }

    /// Outside any draft, so it cannot be taken back. Gives what the active layer had for the row.
    pub fn set_row(&mut self, key: impl Into<RowKey>, value: Option<Bytes>) -> Option<Option<Bytes>> {
        let key = key.into();
        self.dirty_bytes += ROW_OVERHEAD + (key.len() + value.as_ref().map_or(0, Bytes::len)) as u64;
        self.rows.active.insert(key, value.map(|value| self.packer.pack(value)))
    }

    pub fn invalidate_system(&mut self, key: &'static [u8]) {
        let (target, version) = (Target::Hidden { key: key.into() }, self.catalog.last_version);
        self.invalidations.push(Invalidation { space: SpaceId::SYSTEM, target, version, writer: None });
    }
}

/// Dropping a draft that was not committed undoes it.
pub(super) struct Draft<'a> {
    pub data: &'a mut Data,
    pub space: Space,
    pub version: Version,
    /// What the keys that it has written count for against the quota.
    pub own_bytes: u64,
    /// The values that it has put in unique indexes and not yet checked: the index's place, and how its entries start.
    pub unique_values: BTreeSet<(usize, Bytes)>,
    dirty_before: u64,
    writer: Option<WriterId>,
    targets: Vec<Target>,
    /// Each row that was set, with what the active layer had for it.
    undo: Vec<(RowKey, Option<Option<Bytes>>)>,
}

impl<'a> Draft<'a> {
    pub fn new(data: &'a mut Data, space: Space, writer: Option<WriterId>) -> Self {
        let version = data.catalog.next_version();
        Self {
            version,
            dirty_before: data.dirty_bytes,
            data,
            space,
            own_bytes: 0,
            unique_values: BTreeSet::new(),
            writer,
            targets: Vec::new(),
            undo: Vec::new(),
        }
    }

    /// Keeps the changes, with the space under `name`.
    pub fn commit(mut self, name: &str) -> Version {
        self.undo.clear();
        let (space, version, writer) = (self.space.id, self.version, self.writer);
        self.data.invalidations.extend(self.targets.drain(..).map(|target| Invalidation {
            space,
            target,
            version,
            writer,
        }));
        self.data.catalog.last_version = version;
        self.data.catalog.put_space(name, self.space.clone());
        version
    }

    pub fn invalidate(&mut self, target: Target) {
        self.targets.push(target);
    }

    /// What is stored under `key`, even if it has expired.
    pub fn head(&self, key: &[u8]) -> Result<Option<Head>, Fault> {
        self.data.rows.head(self.space.shelf, key)
    }

    pub fn set_row(&mut self, key: Bytes, value: Option<Bytes>) {
        self.swap_row(key, value);
    }

    /// Also gives what the active layer had for the row.
    pub fn swap_row(&mut self, key: Bytes, value: Option<Bytes>) -> Option<Option<Bytes>> {
        let key = RowKey::from(key);
        let previous = self.data.set_row(key.clone(), value);
        self.undo.push((key, previous.clone()));
        previous
    }

    /// Deletes a row. If it never reached a checkpoint, it leaves no deletion that later reads of a range must pass.
    pub fn erase_row(&mut self, key: Bytes) -> Result<(), Fault> {
        self.set_row(key.clone(), None);
        if self.data.rows.get_beneath_active(&key)?.is_none() {
            self.data.rows.active.remove(&key[..]);
        }
        Ok(())
    }

    /// Marks as garbage the rows under a prefix that will never be used again.
    pub fn discard(&mut self, prefix: Prefix) {
        self.set_row([GARBAGE, prefix.as_ref()].concat().into(), Some(Bytes::new()));
    }

    /// Puts `new` in the place of `old`, and keeps the space's counts and indexes true.
    pub fn replace(&mut self, key: &[u8], old: Option<&Head>, new: Option<&Head>) {
        if let Some(old) = old {
            self.lift(key, old);
            match old.body {
                _ if old.number() == new.and_then(Head::number) => {}
                Body::Record(fields) => self.discard(self.space.shelf.fields(fields)),
                Body::LargeValue { number, .. } => self.set_row(self.space.shelf.large_value(number), None),
                Body::Value(_) => {}
            }
        }
        if let Some(new) = new {
            self.space.keys += 1;
            self.space.bytes += key.len() as u64 + new.bytes();
            self.own_bytes += key.len() as u64 + new.bytes();
            let to_expire = new.deadline.map(|deadline| (deadline, Bytes::new()));
            self.space.next_to_expire = self.space.next_to_expire.take().into_iter().chain(to_expire).min();
            self.set_index_rows(key, new, Some(Bytes::new()));
        }
        self.set_row(self.space.shelf.heads().key(key), new.map(Head::encode));
    }

    /// Takes a key out of the space's counts, deadlines and queue. Its head and its content stay where they are.
    pub fn lift(&mut self, key: &[u8], head: &Head) {
        self.space.keys -= 1;
        self.space.bytes -= key.len() as u64 + head.bytes();
        self.set_index_rows(key, head, None);
        if head.version == self.version {
            self.own_bytes = self.own_bytes.saturating_sub(key.len() as u64 + head.bytes());
        }
    }

    /// Refuses a draft that has changed too much.
    pub fn check_size(&self) -> Result<(), Refusal> {
        CHANGED_BYTES.check((self.data.dirty_bytes - self.dirty_before) as usize)
    }

    fn set_index_rows(&mut self, key: &[u8], head: &Head, value: Option<Bytes>) {
        let shelf = self.space.shelf;
        if let Some(deadline) = head.deadline {
            self.set_row(shelf.deadlines().number(deadline.0).key(key), value.clone());
        }
        if let Some(queue) = self.space.queue.as_ref().filter(|queue| head.version > queue.since) {
            self.set_row(shelf.queue(queue.number).number(head.version.0).key(key), value);
        }
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        for (key, previous) in self.undo.drain(..).rev() {
            match previous {
                Some(previous) => self.data.rows.active.insert(key, previous),
                None => self.data.rows.active.remove(&key),
            };
        }
    }
}
