//! Freeing what is expired, collected or wanted back as memory, in slices that hold the ledger only briefly.

use std::hash::Hash;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::clock::{NEVER, Nanos, after};
use super::entry::{Entry, EntryId};
use super::ledger::Ledger;
use super::panics::contain_panic;
use super::{MemoryPressure, RemovalCause, Strength, Table};

/// How many entries a slice looks at for each kind of work that is known to be due.
const SLICE: u64 = 256;

/// Fewer, since most checks find nothing. A slice follows every insert, so checks still outrun new entries.
const WEAK_CHECKS_PER_SLICE: u64 = 8;

const PRESSURE_INTERVAL: Duration = Duration::from_millis(100);

/// When there will next be work, readable without the ledger.
pub(super) struct Alarms {
    /// May be early, and is never late.
    expiry: AtomicU64,
    pressure: AtomicU64,
}

impl Alarms {
    pub fn new() -> Self {
        Self { expiry: NEVER.into(), pressure: 0.into() }
    }

    pub fn set_expiry(&self, ledger: &Ledger) {
        let first = ledger.deadlines.first().map_or(NEVER, |(deadline, _)| deadline);
        if self.expiry.load(Relaxed) != first {
            self.expiry.store(first, Relaxed);
        }
    }

    fn claim_pressure_probe(&self, now: Nanos) -> bool {
        let next = after(now, Some(PRESSURE_INTERVAL));
        self.pressure.fetch_update(Relaxed, Relaxed, |due| (due <= now).then_some(next)).is_ok()
    }
}

impl<K, V, A> Table<K, V, A>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    A: Send + Sync + 'static,
{
    /// Does a slice of maintenance if any is due, then tells the listeners of what has left and drops it.
    ///
    /// The caller must hold no lock. Inside a listener it returns at once, and the outer call takes over.
    pub fn deliver(&self) {
        self.maintain_slice();
        self.outbox.deliver();
    }

    pub fn is_in_listener(&self) -> bool {
        self.outbox.is_delivering_on_this_thread()
    }

    /// Does all the maintenance that is due, and delivers. It does not wait for asynchronous listeners.
    pub fn clean_up(&self) {
        let now = self.now_nanos();
        self.repeat_slices(|ledger| self.expire_slice(ledger, now));
        if self.policy.has_weak_references() {
            let mut unchecked = self.len();
            self.repeat_slices(|ledger| {
                self.check_weak_entries(ledger, unchecked.min(SLICE));
                unchecked = unchecked.saturating_sub(SLICE);
                unchecked > 0
            });
        }
        if let Strength::Soft(pressure) = &self.policy.values {
            self.probe(&**pressure);
            self.repeat_slices(|ledger| self.give_up_slice(ledger));
        }
    }

    /// Delivers after each slice, so that a million removals are never queued at once.
    fn repeat_slices(&self, mut slice: impl FnMut(&mut Ledger) -> bool) {
        loop {
            let has_more = slice(&mut self.ledger.lock());
            self.outbox.deliver();
            if !has_more {
                return;
            }
        }
    }

    fn maintain_slice(&self) {
        let expiry = self.alarms.expiry.load(Relaxed);
        let now = if expiry != NEVER || self.policy.has_soft_values() { self.now_nanos() } else { 0 };
        let may_have_work = expiry <= now || self.policy.has_soft_values() || self.policy.has_weak_references();
        // Were a listener's own calls to add slices, one unlucky caller would be left with all the work.
        if !may_have_work || self.is_in_listener() {
            return;
        }
        if let Strength::Soft(pressure) = &self.policy.values
            && self.alarms.claim_pressure_probe(now)
        {
            self.probe(&**pressure);
        }
        // A reader does not wait for a writer, who will come here next anyway.
        let Some(mut ledger) = self.ledger.try_lock() else { return };
        self.expire_slice(&mut ledger, now);
        self.check_weak_entries(&mut ledger, WEAK_CHECKS_PER_SLICE);
        self.give_up_slice(&mut ledger);
    }

    /// Returns whether more is due.
    fn expire_slice(&self, ledger: &mut Ledger, now: Nanos) -> bool {
        for _ in 0..SLICE {
            let Some(id) = ledger.first_due(now) else { break };
            self.expire_or_refile(ledger, id, now);
        }
        self.alarms.set_expiry(ledger);
        ledger.first_due(now).is_some()
    }

    pub(super) fn expire_or_refile(&self, ledger: &mut Ledger, id: EntryId, now: Nanos) {
        let judge = |entry: &mut Entry<K, V, A>| {
            let death = entry.cause_of_death(&self.policy, now);
            if death.is_none() {
                ledger.file_deadline(entry);
            }
            death
        };
        if let Some((entry, cause)) = self.shards.take_by_id_if(id, judge) {
            self.retire(ledger, entry, cause);
        }
    }

    fn check_weak_entries(&self, ledger: &mut Ledger, count: u64) {
        for _ in 0..count.min(ledger.len()) {
            let Some(id) = ledger.next_weak_entry() else { break };
            self.remove_if_dead(ledger, id);
        }
    }

    fn probe(&self, pressure: &dyn MemoryPressure) {
        let share = contain_panic("a memory pressure probe", || pressure.share_to_release()).unwrap_or(0.0);
        let mut ledger = self.ledger.lock();
        // The cast turns a negative share, or one that is no number, into 0.
        ledger.soft_values_owed = ((ledger.len() as f64 * share).ceil() as u64).min(ledger.len());
    }

    /// Returns whether more soft values are owed.
    fn give_up_slice(&self, ledger: &mut Ledger) -> bool {
        for _ in 0..SLICE {
            let Some((filed_use, id)) = ledger.recency.first().filter(|_| ledger.soft_values_owed > 0) else {
                ledger.soft_values_owed = 0;
                break;
            };
            let judge = |entry: &mut Entry<K, V, A>| {
                if entry.last_use() > filed_use {
                    ledger.file_use(entry);
                    return None;
                }
                self.cause_of_death(entry).or(Some(RemovalCause::Collected))
            };
            if let Some((entry, cause)) = self.shards.take_by_id_if(id, judge) {
                self.retire(ledger, entry, cause);
                ledger.soft_values_owed -= 1;
            }
        }
        ledger.soft_values_owed > 0
    }
}
