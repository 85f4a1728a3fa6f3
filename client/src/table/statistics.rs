//! Counts of look-ups and loads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::thread;

/// Up to this many threads count their look-ups without sharing a cache line.
const STRIPES: usize = 32;

/// What a cache has counted since it was built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStatistics {
    /// Look-ups that found a value.
    pub hits: u64,
    /// Look-ups that found none, whether they then loaded, waited for a load or gave up.
    pub misses: u64,
    /// Loads and reloads that gave a value.
    pub load_successes: u64,
    /// Loads and reloads that failed.
    pub load_failures: u64,
    /// The time that successes and failures took together, by the cache's clock.
    pub total_load_time: Duration,
    /// Entries that left for size, expired or were collected.
    pub evictions: u64,
}

impl CacheStatistics {
    /// The share of look-ups that were hits. As in Guava, it is 1 before the first.
    pub fn hit_rate(&self) -> f64 {
        match self.hits.saturating_add(self.misses) {
            0 => 1.0,
            lookups => self.hits as f64 / lookups as f64,
        }
    }

    /// The mean time of a load, successful or not. It is zero before the first.
    pub fn average_load_time(&self) -> Duration {
        let loads = u128::from(self.load_successes) + u128::from(self.load_failures);
        self.total_load_time.as_nanos().checked_div(loads).map_or(Duration::ZERO, Duration::from_nanos_u128)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Lookup {
    Hit,
    Miss,
    /// Left out of the statistics, but still paces maintenance.
    Uncounted,
}

#[derive(Default)]
pub(super) struct Counters {
    /// Each stripe is indexed by [`Lookup`].
    lookups: Box<[CachePadded<[AtomicU64; 3]>; STRIPES]>,
    loads: CachePadded<Mutex<CacheStatistics>>,
}

impl Counters {
    /// Returns how many of this kind the thread's stripe has now counted.
    #[inline]
    pub fn count_lookup(&self, lookup: Lookup) -> u64 {
        self.lookups[thread::number() % STRIPES][lookup as usize].fetch_add(1, Relaxed) + 1
    }

    pub fn count_load(&self, succeeded: bool, took: Duration) {
        let mut loads = self.loads.lock();
        loads.load_successes += u64::from(succeeded);
        loads.load_failures += u64::from(!succeeded);
        loads.total_load_time = loads.total_load_time.saturating_add(took);
    }

    pub fn read(&self) -> CacheStatistics {
        let total = |lookup: Lookup| self.lookups.iter().map(|stripe| stripe[lookup as usize].load(Relaxed)).sum();
        CacheStatistics { hits: total(Lookup::Hit), misses: total(Lookup::Miss), ..*self.loads.lock() }
    }
}
