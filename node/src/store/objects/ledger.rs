//! The ledger of blocks. Its rows are under shelf 0, `o`. A lease in a key is its version and its nonce.
//!
//! | Key | Value |
//! |---|---|
//! | `b`, lease, serial | the [`Fate`] of a block, from its commit until it is collected |
//! | `d`, version | a [`Demolition`] |
//! | `g`, number | a [`Grave`] |
//! | `l`, lease | the [`Terms`] of a lease that has not ended |
//! | `n` | how many of those there are |
//! | `s`, lease | an [`Ended`] lease, until its last sweep |
//! | `t`, the lease's version, serial | none: the block was collected while its lease could still commit it again |
//!
//! Nothing here can be undone, so each command makes all of its checks first.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::id::{SpaceId, Version};
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{Chore, Fate, Narrowing, Refusal};
use freshbound_protocol::object::{BlockId, ObjectLease};
use freshbound_protocol::range::{ByteRange, successor};
use freshbound_protocol::time::LogTime;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::disk::Fault;
use crate::store::catalog::Space;
use crate::store::draft::{Data, Stop};
use crate::store::layout::{GARBAGE, Prefix, Shelf, ledger};
use crate::store::rows::Rows;

// Replicas must agree on these, so they are part of the format.
const LEASES: Limit = Limit { name: "leases on objects in a cluster", most: 1 << 16 };
const BLOCKS_IN_GRAVE: usize = 256;
/// A step of a demolition ends with the object that takes it past this many objects and blocks.
const DEMOLISHED_IN_STEP: usize = 2048;

/// An upload that was under way when its lease ended lands within this time, so the origin is then swept again.
pub(super) const LATE_UPLOADS: Duration = Duration::from_secs(15 * 60);

pub(super) const DEMOLITIONS: Prefix = ledger(b'd');
pub(super) const GRAVES: Prefix = ledger(b'g');
pub(super) const LIVE_LEASES: Prefix = ledger(b'l');
pub(super) const ENDED_LEASES: Prefix = ledger(b's');
const BLOCKS: Prefix = ledger(b'b');
const LEASE_COUNT: Prefix = ledger(b'n');
const TOMBSTONES: Prefix = ledger(b't');

#[derive(Serialize, Deserialize)]
pub(super) struct Terms {
    pub lease: ObjectLease,
    pub space: SpaceId,
    pub origin: Arc<str>,
    pub deadline: LogTime,
    /// The ids of the objects that it covers, if it does not cover all of its space.
    pub objects: Option<Vec<Version>>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Ended {
    pub lease: ObjectLease,
    pub origin: Arc<str>,
    pub at: LogTime,
    pub was_swept: bool,
}

/// Some blocks that one write took from one object.
#[derive(Debug, Serialize, Deserialize)]
pub struct Grave {
    pub number: u64,
    pub origin: Arc<str>,
    pub blocks: Vec<BlockId>,
    pub(super) space: SpaceId,
    pub(super) object: Version,
    pub(super) died: Version,
}

/// The shelf of a space that was cleared or dropped, whose blocks are being moved to graves.
#[derive(Serialize, Deserialize)]
pub(super) struct Demolition {
    space: SpaceId,
    origin: Arc<str>,
    shelf: Shelf,
    died: Version,
    next: Bytes,
}

impl Data {
    pub(super) fn take_lease(&mut self, space: &str, nonce: u64, time: Duration) -> Result<(), Stop> {
        let (space, objects) = self.catalog.object_space(space)?;
        let (lease, deadline) = (ObjectLease { since: self.catalog.next_version(), nonce }, self.catalog.time + time);
        let terms = Terms { lease, space: space.id, origin: objects.origin.clone(), deadline, objects: None };
        let count = self.lease_count()? + 1;
        LEASES.check(count as usize)?;
        self.put(LEASE_COUNT.key(&[]), &count);
        self.put(lease_key(LIVE_LEASES, lease), &terms);
        Ok(())
    }

    pub(super) fn renew_lease(
        &mut self,
        lease: ObjectLease,
        time: Duration,
        to: Option<Narrowing>,
    ) -> Result<(), Stop> {
        let mut terms = self.live_lease(lease)?;
        terms.deadline = terms.deadline.max(self.catalog.time + time);
        if let Some(Narrowing(mut objects)) = to {
            objects.retain(|object| terms.objects.as_ref().is_none_or(|covered| covered.contains(object)));
            terms.objects = Some(objects);
        }
        self.put(lease_key(LIVE_LEASES, lease), &terms);
        Ok(())
    }

    pub(super) fn live_lease(&self, lease: ObjectLease) -> Result<Terms, Stop> {
        let live = self.rows.terms(lease)?.filter(|terms| self.catalog.time < terms.deadline);
        Ok(live.ok_or(Refusal::LeaseLapsed)?)
    }

    pub(super) fn end_lease(&mut self, lease: ObjectLease, may_have_written: bool) -> Result<(), Fault> {
        let Some(Terms { origin, .. }) = self.rows.terms(lease)? else { return Ok(()) };
        let count = self.lease_count()?.saturating_sub(1);
        self.put(LEASE_COUNT.key(&[]), &count);
        self.erase(lease_key(LIVE_LEASES, lease))?;
        if may_have_written {
            self.put(lease_key(ENDED_LEASES, lease), &Ended { lease, origin, at: self.catalog.time, was_swept: false });
            self.mark_as_garbage(TOMBSTONES.number(lease.since.0));
        }
        Ok(())
    }

    /// After a recovery. The part of the log that was lost may have ended any of them, and swept its blocks.
    pub(in crate::store) fn end_all_leases(&mut self) -> Result<(), Fault> {
        let all: Vec<Terms> = self.rows.entries(LIVE_LEASES, &ByteRange::ALL)?.collect::<Result<_, _>>()?;
        all.into_iter().try_for_each(|terms| self.end_lease(terms.lease, true))
    }

    /// Refuses blocks that were committed before, or are listed twice: the first to die would take the other with it.
    pub(super) fn check_unborn(&self, blocks: &[BlockId]) -> Result<(), Stop> {
        let mut seen = HashSet::new();
        for &block in blocks {
            if !seen.insert(block.serial) || self.rows.fate(block)? != Fate::Pending {
                return Err(Refusal::Invalid(format!("the block {block} cannot be committed twice")).into());
            }
        }
        Ok(())
    }

    pub(super) fn enter_blocks(&mut self, blocks: &[BlockId]) {
        blocks.iter().for_each(|&block| self.put(block_key(block), &Fate::Named));
    }

    pub(super) fn bury(&mut self, space: &Space, object: Version, died: Version, blocks: &[BlockId]) {
        if let Some(objects) = &space.objects {
            self.dig(space.id, &objects.origin, object, died, blocks);
        }
    }

    /// Takes over the shelf that an object space has left at `died`. A small one is done with at once.
    pub(in crate::store) fn abandon_shelf(&mut self, space: &Space, died: Version) -> Result<(), Fault> {
        let Some(objects) = &space.objects else { return Ok(()) };
        let (space, origin, shelf) = (space.id, objects.origin.clone(), space.shelf);
        self.demolish(Demolition { space, origin, shelf, died, next: Bytes::new() })
    }

    pub(super) fn tidy(&mut self, chores: Vec<Chore>) -> Result<(), Fault> {
        for chore in chores {
            match chore {
                Chore::Reap(lease) => {
                    if self.rows.terms(lease)?.is_some_and(|terms| terms.deadline <= self.catalog.time) {
                        self.end_lease(lease, true)?;
                    }
                }
                Chore::Swept { lease, is_last: true } => self.erase(lease_key(ENDED_LEASES, lease))?,
                Chore::Swept { lease, is_last: false } => {
                    if let Some(ended) = self.rows.entry::<Ended>(&lease_key(ENDED_LEASES, lease))? {
                        self.put(lease_key(ENDED_LEASES, lease), &Ended { was_swept: true, ..ended });
                    }
                }
                Chore::Collected(grave) => self.forget_grave(grave)?,
                Chore::Demolish => {
                    let first = self.rows.entries(DEMOLITIONS, &ByteRange::ALL)?.next().transpose()?;
                    first.map_or(Ok(()), |demolition| self.demolish(demolition))?;
                }
            }
        }
        Ok(())
    }

    fn demolish(&mut self, mut demolition: Demolition) -> Result<(), Fault> {
        let (shelf, key, mut work) = (demolition.shelf, DEMOLITIONS.number(demolition.died.0).key(&[]), 0);
        while work < DEMOLISHED_IN_STEP {
            let first = self.rows.heads(shelf, &ByteRange::starting_at(&demolition.next))?.next().transpose()?;
            let Some((name, head)) = first else {
                self.mark_as_garbage(shelf.all());
                return self.erase(key);
            };
            let object = self.rows.object_under(shelf, head)?;
            let blocks = self.rows.blocks(shelf, object.record)?;
            self.dig(demolition.space, &demolition.origin, object.attributes.id, demolition.died, &blocks);
            (demolition.next, work) = (successor(&name), work + 1 + blocks.len());
        }
        self.put(key, &demolition);
        Ok(())
    }

    fn dig(&mut self, space: SpaceId, origin: &Arc<str>, object: Version, died: Version, blocks: &[BlockId]) {
        for blocks in blocks.chunks(BLOCKS_IN_GRAVE) {
            blocks.iter().for_each(|&block| self.put(block_key(block), &Fate::Doomed));
            let number = self.catalog.new_number();
            let grave = Grave { number, origin: origin.clone(), blocks: blocks.to_vec(), space, object, died };
            self.put(GRAVES.number(number).key(&[]), &grave);
        }
    }

    fn forget_grave(&mut self, number: u64) -> Result<(), Fault> {
        let key = GRAVES.number(number).key(&[]);
        for block in self.rows.entry::<Grave>(&key)?.into_iter().flat_map(|grave| grave.blocks) {
            self.erase(block_key(block))?;
            if self.rows.terms(block.lease)?.is_some() {
                self.put(tombstone_key(block), &());
            }
        }
        self.erase(key)
    }

    fn lease_count(&self) -> Result<u64, Fault> {
        Ok(self.rows.entry(LEASE_COUNT.as_ref())?.unwrap_or(0))
    }

    pub(in crate::store) fn mark_as_garbage(&mut self, prefix: Prefix) {
        self.put([GARBAGE, prefix.as_ref()].concat().into(), &());
    }

    fn put(&mut self, key: Bytes, value: &impl Serialize) {
        self.set_row(key, Some(codec::encode(value).into()));
    }

    /// A row that never reached a checkpoint leaves no deletion for the collector's scans to pass.
    fn erase(&mut self, key: Bytes) -> Result<(), Fault> {
        if self.rows.get_beneath_active(&key)?.is_some() {
            self.set_row(key, None);
        } else {
            self.rows.active.remove(&key[..]);
        }
        Ok(())
    }
}

impl Rows {
    pub(super) fn terms(&self, lease: ObjectLease) -> Result<Option<Terms>, Fault> {
        self.entry(&lease_key(LIVE_LEASES, lease))
    }

    /// The tombstones of a lease that has ended are garbage, which replicas remove at different times.
    pub(super) fn fate(&self, block: BlockId) -> Result<Fate, Fault> {
        Ok(match self.entry(&block_key(block))? {
            Some(fate) => fate,
            None if self.terms(block.lease)?.is_some() && self.get(&tombstone_key(block))?.is_none() => Fate::Pending,
            None => Fate::Gone,
        })
    }

    pub(super) fn entries<T: DeserializeOwned>(
        &self,
        table: Prefix,
        names: &ByteRange,
    ) -> Result<impl Iterator<Item = Result<T, Fault>> + use<'_, T>, Fault> {
        Ok(self.range(table, names)?.map(|row| Ok(codec::decode(&row?.1)?)))
    }

    fn entry<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, Fault> {
        Ok(self.get(key)?.map(|value| codec::decode(&value)).transpose()?)
    }
}

pub(super) fn lease_name(lease: ObjectLease) -> Vec<u8> {
    [lease.since.0.to_be_bytes(), lease.nonce.to_be_bytes()].concat()
}

fn lease_key(table: Prefix, lease: ObjectLease) -> Bytes {
    table.key(&lease_name(lease))
}

fn block_key(block: BlockId) -> Bytes {
    BLOCKS.key(&[lease_name(block.lease), block.serial.to_be_bytes().into()].concat())
}

fn tombstone_key(block: BlockId) -> Bytes {
    TOMBSTONES.number(block.lease.since.0).key(&block.serial.to_be_bytes())
}
