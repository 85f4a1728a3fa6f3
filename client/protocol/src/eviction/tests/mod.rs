//! The policy under the simplest owner. Hashes and workloads are seeded, and each cache is audited when it is dropped.

mod workloads;

use std::collections::HashMap;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::{Eviction, Id, Mark, Ticker};

#[derive(Default)]
struct Owner {
    limit: u64,
    entries: HashMap<u64, (Mark, u64), FixedState>,
    eviction: Eviction<u64>,
    ticker: Ticker,
}

impl Owner {
    fn new(limit: u64) -> Self {
        let mut owner = Self::default();
        owner.limit = limit;
        owner
    }

    /// Returns whether it was a hit, and inserts the key if not.
    fn read(&mut self, key: u64, weight: u64) -> bool {
        if let Some((mark, _)) = self.entries.get(&key) {
            mark.record_use(&self.ticker);
            return true;
        }
        self.entries.insert(key, (Mark::new(&self.ticker), weight));
        let is_full = self.eviction.weight() + u128::from(weight) > self.limit.into();
        self.eviction.admit(id(key), weight, is_full, &self.ticker, |id, uses| self.entries[&id.serial].0.spend(uses));
        while self.eviction.weight() > self.limit.into() {
            let victim = self.eviction.evict(|id, uses| self.entries[&id.serial].0.spend(uses)).unwrap();
            self.entries.remove(&victim.serial).unwrap();
        }
        false
    }

    /// In per cent, with every weight 1.
    fn hit_ratio(&mut self, keys: &[u64]) -> f64 {
        keys.iter().filter(|&&key| self.read(key, 1)).count() as f64 * 100.0 / keys.len() as f64
    }

    fn invalidate(&mut self, key: u64) {
        if let Some((mark, _)) = self.entries.remove(&key) {
            self.eviction.remove(id(key), &mark);
        }
    }

    fn audit(&self) {
        let admitted: HashMap<_, _> = self.eviction.audit().into_iter().collect();
        assert_eq!(admitted, self.entries.iter().map(|(&key, &(_, weight))| (id(key), weight)).collect());
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.audit();
        }
    }
}

fn id(key: u64) -> Id<u64> {
    Id { serial: key, hash: FixedState::default().hash_one(key) }
}

#[test]
fn the_newest_entry_stays_if_it_fits_whatever_the_weights_and_removals() {
    let mut rng = fastrand::Rng::with_seed(1);
    for limit in [0, 1, 2, 7, 100, 1000] {
        let mut cache = Owner::new(limit);
        for _ in 0..2000 {
            let (key, heaviest) = (rng.u64(..60), if rng.u8(..20) == 0 { limit + 1 } else { limit / 20 + 1 });
            let weight = rng.u64(1..=heaviest);
            if rng.u8(..5) == 0 {
                cache.invalidate(key);
            } else if !cache.read(key, weight) {
                assert_eq!(cache.entries.contains_key(&key), weight <= limit);
            }
            cache.audit();
        }
    }
}

#[test]
fn a_key_that_was_invalidated_gets_its_place_back_at_once() {
    let mut cache = Owner::new(100);
    cache.hit_ratio(&Vec::from_iter((0..200).chain([50])));
    cache.invalidate(50);
    // The scan takes the room that this left.
    cache.hit_ratio(&Vec::from_iter((200..205).chain([50]).chain(1000..2000)));
    assert!(cache.read(50, 1));
}

#[test]
fn a_search_for_a_victim_ends_even_if_every_entry_is_always_in_use() {
    let (mut cache, busy) = (Owner::new(3000), Mark::default());
    cache.hit_ratio(&Vec::from_iter(0..3000));
    let asked = std::cell::Cell::new(0);
    let victim = cache.eviction.evict(|_, uses| {
        asked.set(asked.get() + 1);
        (0..3).for_each(|_| busy.record_use(&cache.ticker));
        busy.spend(uses)
    });
    cache.entries.remove(&victim.unwrap().serial);
    assert!(asked.get() < 1100, "{asked:?}");
}

#[test]
fn its_memory_is_what_it_says_and_follows_the_entries_down() {
    let (mut eviction, ticker, mark) = (Eviction::<()>::default(), Ticker::default(), Mark::default());
    let (mut keys, mut bytes) = (0.., 0);
    for limit in [5000, 14_000, 3000] {
        let heap = allocation_counter::measure(|| {
            for key in keys.by_ref().take(20_000) {
                let is_full = eviction.entries() >= limit;
                eviction.admit(Id { serial: (), hash: id(key).hash }, 1, is_full, &ticker, |_, uses| mark.spend(uses));
                while eviction.entries() > limit {
                    eviction.evict(|_, uses| mark.spend(uses));
                }
            }
        });
        bytes += heap.bytes_current;
        let share = bytes as f64 / (limit * Eviction::<()>::BYTES_PER_ENTRY) as f64;
        assert!((0.8..1.15).contains(&share), "{share:.2} of what it says for {limit} entries");
    }
}
