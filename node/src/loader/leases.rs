//! Who may load or write each value at the moment. A lease only saves work: nothing that is kept depends on it.

use std::collections::HashMap;

use bytes::Bytes;
use freshbound_protocol::id::LeaseId;
use freshbound_protocol::message::LEASE_TIME;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;
use tokio::time::Instant;

/// What a lease takes, beside its slot.
const LEASE_OVERHEAD: usize = 448;

#[derive(Default)]
pub(super) struct Leases(Mutex<Table>);

#[derive(Default)]
pub(super) struct Table {
    by_slot: HashMap<Bytes, Lease>,
    bytes: usize,
    next_purge: Option<Instant>,
}

pub(super) struct Lease {
    pub id: LeaseId,
    pub is_for_write: bool,
    pub expires: Instant,
    /// It never sends: those who wait wake when it is dropped.
    pub ended: watch::Sender<()>,
}

impl Leases {
    pub fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock()
    }

    pub fn len(&self) -> usize {
        let mut table = self.lock();
        table.purge();
        table.by_slot.len()
    }
}

impl Table {
    pub fn live(&self, slot: &[u8]) -> Option<&Lease> {
        self.by_slot.get(slot).filter(|lease| Instant::now() < lease.expires)
    }

    /// Ends any other lease on the slot. `None` if there is no room in `most_bytes`: the caller loads without one.
    pub fn grant(&mut self, slot: &Bytes, is_for_write: bool, most_bytes: usize) -> Option<LeaseId> {
        self.remove(slot);
        self.purge();
        if self.bytes + weight(slot) > most_bytes {
            return None;
        }
        let (id, expires) = (LeaseId(fastrand::u64(..)), Instant::now() + LEASE_TIME);
        self.bytes += weight(slot);
        self.by_slot.insert(slot.clone(), Lease { id, is_for_write, expires, ended: watch::Sender::new(()) });
        Some(id)
    }

    pub fn renew(&mut self, slot: &[u8], id: LeaseId) {
        if let Some(lease) = self.by_slot.get_mut(slot).filter(|lease| lease.id == id) {
            lease.expires = Instant::now() + LEASE_TIME;
        }
    }

    /// False if it had been ended already.
    pub fn release(&mut self, slot: &[u8], id: LeaseId) -> bool {
        let is_held = self.by_slot.get(slot).is_some_and(|lease| lease.id == id);
        if is_held {
            self.remove(slot);
        }
        is_held
    }

    fn remove(&mut self, slot: &[u8]) {
        if self.by_slot.remove(slot).is_some() {
            self.bytes -= weight(slot);
        }
    }

    /// Frees the leases of holders that went away, unless that was done lately.
    fn purge(&mut self) {
        let now = Instant::now();
        if self.next_purge.is_none_or(|next| next <= now) {
            self.next_purge = Some(now + LEASE_TIME);
            self.bytes -=
                self.by_slot.extract_if(|_, lease| lease.expires <= now).map(|(slot, _)| weight(&slot)).sum::<usize>();
        }
    }
}

fn weight(slot: &[u8]) -> usize {
    LEASE_OVERHEAD + slot.len()
}
