//! The storage under a loading cache: a concurrent map with eviction, expiry, removal listeners and statistics.
//!
//! Entries live in [`shards`]. A hit takes one shard's read lock and leaves its marks in the entry itself. Every
//! change also takes the one lock of the [`ledger`], which is what makes the weight limit exact for the whole table.
//! Whatever leaves is moved to the [`outbox`], so that no listener or destructor runs under a lock, the caller's
//! included. There is no thread: [`maintenance`] is done in bounded slices by those who use the table.
//!
//! Locks are taken in the order ledger, shard, outbox, backlog. The table knows nothing of loaders or clusters.

mod agenda;
mod backlog;
mod clock;
mod entry;
mod ledger;
mod maintenance;
mod memory;
mod outbox;
mod panics;
mod policy;
mod removal;
mod shards;
mod statistics;
#[cfg(test)]
mod tests;
mod thread;
mod weak_key;
mod write;

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use freshbound_protocol::eviction::Ticker;
use parking_lot::Mutex;

pub use self::clock::{Clock, FakeClock};
use self::clock::{Nanos, to_nanos};
use self::entry::Entry;
use self::ledger::Ledger;
use self::maintenance::Alarms;
pub use self::memory::MemoryPressure;
pub(crate) use self::memory::SystemMemory;
use self::outbox::Outbox;
pub(crate) use self::policy::{Listener, Policy, Strength, Terms};
pub use self::removal::{Removal, RemovalCause};
use self::shards::Shards;
pub use self::statistics::CacheStatistics;
use self::statistics::{Counters, Lookup};
pub use self::weak_key::WeakKey;

/// A thread does a slice of maintenance once in this many reads.
const READS_PER_SLICE: u64 = 64;

/// `A` is the owner's attachment to an entry, and is dropped with it.
pub(crate) struct Table<K, V, A> {
    policy: Policy<K, V>,
    shards: Shards<K, V, A>,
    // Padded, so that writers do not take from readers the cache lines of the fields around them.
    ledger: CachePadded<Mutex<Ledger>>,
    outbox: CachePadded<Outbox<K, V, A>>,
    alarms: CachePadded<Alarms>,
    ticker: CachePadded<Ticker>,
    counters: Counters,
}

/// An entry that is ready to go in.
pub(crate) struct Prepared<K, V, A>(Entry<K, V, A>);

/// What a hit found.
pub(crate) struct Seen<V, T> {
    pub value: Arc<V>,
    /// True for one caller in each period of `refresh_after_write`, so a failing reload is not retried by every read.
    pub wants_refresh: bool,
    pub extra: T,
}

impl<K, V, A> Table<K, V, A>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    A: Send + Sync + 'static,
{
    pub fn new(mut policy: Policy<K, V>) -> Self {
        Self {
            shards: Shards::new(),
            ledger: Mutex::new(Ledger::new(&policy)).into(),
            outbox: Outbox::new(std::mem::take(&mut policy.listeners)).into(),
            alarms: Alarms::new().into(),
            ticker: CachePadded::default(),
            counters: Counters::default(),
            policy,
        }
    }

    /// A use of the entry. It counts a hit, but leaves a miss to the caller, who may look again. `look` runs under a
    /// read lock.
    ///
    /// It may run listeners, so the caller must hold no lock.
    #[inline]
    pub fn get<Q, T>(&self, key: &Q, look: impl FnOnce(&A) -> T) -> Option<Seen<V, T>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.shards.hash(key);
        let shard = self.shards.of(hash).read();
        let entry = shard.find(hash, |entry| entry.key.borrow() == key);
        let seen = entry.and_then(|entry| {
            let now = self.now_for(entry);
            let value = entry.live_value(&self.policy, now)?;
            entry.mark.record_use(&self.ticker);
            entry.record_use(&self.policy, now);
            Some(Seen { value, wants_refresh: entry.claim_refresh(&self.policy, now), extra: look(&entry.attachment) })
        });
        let dead = entry.filter(|_| seen.is_none()).map(|entry| entry.id);
        drop(shard);

        let lookup = if seen.is_some() { Lookup::Hit } else { Lookup::Uncounted };
        let is_turn_to_maintain = self.counters.count_lookup(lookup).is_multiple_of(READS_PER_SLICE);
        if let Some(id) = dead {
            self.remove_if_dead(&mut self.ledger.lock(), id);
        }
        if is_turn_to_maintain || dead.is_some() {
            self.deliver();
        }
        seen
    }

    /// Looks without using the entry, counting or running a listener.
    pub fn peek<Q, T>(&self, key: &Q, look: impl FnOnce(&A) -> T) -> Option<(Arc<V>, T)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.shards.hash(key);
        let shard = self.shards.of(hash).read();
        let entry = shard.find(hash, |entry| entry.key.borrow() == key)?;
        Some((entry.live_value(&self.policy, self.now_for(entry))?, look(&entry.attachment)))
    }

    /// The live entries, a shard at a time: one that is there throughout is listed exactly once. It is no use of them.
    pub fn entries(&self) -> Vec<(K, Arc<V>)> {
        let mut entries = Vec::new();
        for shard in self.shards.iter() {
            let shard = shard.read();
            let now = self.now_nanos();
            for entry in shard.iter() {
                entries.extend(entry.live_value(&self.policy, now).map(|value| (entry.key.clone(), value)));
            }
        }
        entries
    }

    /// Includes entries that are expired or collected but not yet freed.
    pub fn len(&self) -> u64 {
        self.ledger.lock().len()
    }

    /// The weight of the entries that [`Self::len`] counts.
    pub fn weight(&self) -> u64 {
        self.ledger.lock().weight()
    }

    pub fn has_undelivered(&self) -> bool {
        self.outbox.has_undelivered()
    }

    pub fn count_miss(&self) {
        self.counters.count_lookup(Lookup::Miss);
    }

    pub fn count_load(&self, succeeded: bool, took: Duration) {
        self.counters.count_load(succeeded, took);
    }

    pub fn statistics(&self) -> CacheStatistics {
        let evictions = self.ledger.lock().evictions();
        CacheStatistics { evictions, ..self.counters.read() }
    }

    pub fn now(&self) -> Duration {
        self.policy.clock.as_ref().map_or_else(|| Duration::from_nanos(clock::system_now()), |clock| clock.now())
    }

    #[inline]
    fn now_nanos(&self) -> Nanos {
        self.policy.clock.as_ref().map_or_else(clock::system_now, |clock| to_nanos(clock.now()).min(clock::LATEST))
    }

    /// Spares the clock for an entry to which every time is the same.
    #[inline]
    fn now_for(&self, entry: &Entry<K, V, A>) -> Nanos {
        if entry.is_timed() { self.now_nanos() } else { 0 }
    }
}
