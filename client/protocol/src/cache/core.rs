//! The map that holds the entries of a near cache or a database cache, within a budget. It knows nothing of freshness.
//!
//! A hit hashes once, takes one shard's read lock and marks its slot. Every change also takes the lock of the policy,
//! and takes it first. So the budget and the order of eviction are those of the whole map, however keys fall in shards.

mod keys;

use std::hash::{BuildHasher, Hasher};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use crate::dense::{Dense, part_of};
use crate::eviction::{Eviction, Id, Mark, Ticker, Usage};

/// What the allocator adds to an allocation, with the counter that shares it.
pub(super) const ALLOCATION_OVERHEAD: usize = 32;

/// An entry is not kept if it would take more than one part in this many of the budget.
const LARGEST_ENTRY_DIVISOR: u64 = 8;

const SHARDS: usize = 64;

/// Hashes decide which ghosts the policy forgets, so a simulation replays exactly only if they are the same each time.
#[cfg(test)]
pub(super) type KeyHasher = foldhash::fast::FixedState;
#[cfg(not(test))]
pub(super) type KeyHasher = foldhash::fast::RandomState;

pub trait Weigh {
    /// The bytes that the value owns on the heap.
    fn heap_bytes(&self) -> usize;
}

struct Slot<V> {
    generation: u64,
    /// A short one is in the slot itself, which spares a hit one trip to memory.
    key: SmallVec<[u8; 24]>,
    mark: Mark,
    value: V,
}

impl<V: Weigh> Slot<V> {
    #[inline]
    fn is(&self, generation: u64, key: &[u8]) -> bool {
        self.generation == generation && *self.key == *key
    }

    fn weight(&self) -> u64 {
        let key_bytes = if self.key.spilled() { ALLOCATION_OVERHEAD + self.key.len() } else { 0 };
        (Shard::<V>::BYTES_PER_ITEM + Eviction::<()>::BYTES_PER_ENTRY + key_bytes + self.value.heap_bytes()) as u64
    }
}

type Shard<V> = Dense<Slot<V>, 1>;

struct Budget {
    capacity: u64,
    /// It names an entry by its hash alone, so of two keys that share all 64 bits only the later is kept.
    eviction: Eviction<()>,
}

impl Budget {
    fn lacks_room_for(&self, weight: u64) -> bool {
        self.eviction.weight() + u128::from(weight) > u128::from(self.capacity)
    }
}

/// A concurrent map within a budget of bytes. Keys belong to a generation, so that abandoning one drops them all.
pub struct Core<V> {
    hasher: KeyHasher,
    shards: Box<[CachePadded<RwLock<Shard<V>>>; SHARDS]>,
    ticker: CachePadded<Ticker>,
    budget: Box<Mutex<Budget>>,
}

impl<V: Weigh + Clone> Core<V> {
    pub fn new(capacity: u64) -> Self {
        Self {
            hasher: KeyHasher::default(),
            shards: Box::new(std::array::from_fn(|_| CachePadded::default())),
            ticker: CachePadded::default(),
            budget: Box::new(Mutex::new(Budget { capacity, eviction: Eviction::default() })),
        }
    }

    /// Changes to the key's shard wait for `at`.
    #[inline]
    pub fn visit<T>(&self, generation: u64, key: &[u8], at: impl FnOnce(&V) -> T) -> Option<T> {
        self.look(
            self.hash(generation, key),
            |slot| slot.is(generation, key),
            |slot| {
                slot.mark.record_use(&self.ticker);
                at(&slot.value)
            },
        )
    }

    /// This does not count as a use.
    pub fn peek(&self, generation: u64, key: &[u8]) -> Option<V> {
        self.look(self.hash(generation, key), |slot| slot.is(generation, key), |slot| slot.value.clone())
    }

    /// The value may be turned away, but whatever the key held before is gone either way.
    pub fn insert(&self, generation: u64, key: &[u8], value: V) {
        let hash = self.hash(generation, key);
        let mut slot = Slot { generation, key: SmallVec::from_slice(key), mark: Mark::new(&self.ticker), value };
        let (weight, budget) = (slot.weight(), &mut *self.budget.lock());
        if let Some(old) = self.take(hash, |old| self.hash_of(old) == hash) {
            slot.mark = old.mark.inherited(&self.ticker);
            budget.eviction.remove(id(hash), &old.mark);
        }
        if weight > budget.capacity / LARGEST_ENTRY_DIVISOR {
            return;
        }
        self.shard(hash).write().push(slot, |slot| self.hash_of(slot));
        let is_full = budget.lacks_room_for(weight);
        budget.eviction.admit(id(hash), weight, is_full, &self.ticker, |id, uses| self.spend(id, uses));
        self.evict_excess(budget);
    }

    pub fn remove(&self, generation: u64, key: &[u8]) -> Option<V> {
        self.remove_if(self.hash(generation, key), |slot| slot.is(generation, key))
    }

    /// Visits every entry that is there throughout. It may ask twice about one, and changes go on meanwhile.
    pub fn retain(&self, keep: impl Fn(u64, &V) -> bool) {
        let is_unwanted = |slot: &Slot<V>| !keep(slot.generation, &slot.value);
        for shard in self.shards.iter() {
            let unwanted: Vec<u64> =
                shard.read().items().iter().filter(|slot| is_unwanted(slot)).map(|slot| self.hash_of(slot)).collect();
            for hash in unwanted {
                self.remove_if(hash, |slot| self.hash_of(slot) == hash && is_unwanted(slot));
            }
        }
    }

    pub fn set_capacity(&self, capacity: u64) {
        let budget = &mut *self.budget.lock();
        budget.capacity = capacity;
        self.evict_excess(budget);
    }

    pub fn capacity(&self) -> u64 {
        self.budget.lock().capacity
    }

    pub fn entries(&self) -> u64 {
        self.budget.lock().eviction.entries() as u64
    }

    pub fn bytes(&self) -> u64 {
        self.budget.lock().eviction.weight() as u64
    }

    #[inline]
    fn hash(&self, generation: u64, key: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        hasher.write_u64(generation);
        hasher.finish()
    }

    fn hash_of(&self, slot: &Slot<V>) -> u64 {
        self.hash(slot.generation, &slot.key)
    }

    #[inline]
    fn shard(&self, hash: u64) -> &RwLock<Shard<V>> {
        &self.shards[part_of(hash, SHARDS)]
    }

    #[inline]
    fn look<T>(&self, hash: u64, is_wanted: impl Fn(&Slot<V>) -> bool, at: impl FnOnce(&Slot<V>) -> T) -> Option<T> {
        let shard = self.shard(hash).read();
        shard.find(hash, is_wanted).map(|place| at(&shard[place]))
    }

    /// The caller has the budget locked, and keeps the policy in step.
    fn take(&self, hash: u64, is_wanted: impl Fn(&Slot<V>) -> bool) -> Option<Slot<V>> {
        let mut shard = self.shard(hash).write();
        shard.find(hash, is_wanted).map(|place| shard.swap_remove(place, |slot| self.hash_of(slot)))
    }

    fn remove_if(&self, hash: u64, is_wanted: impl Fn(&Slot<V>) -> bool) -> Option<V> {
        let mut budget = self.budget.lock();
        let slot = self.take(hash, is_wanted)?;
        budget.eviction.remove(id(hash), &slot.mark);
        Some(slot.value)
    }

    fn spend(&self, Id { hash, .. }: Id<()>, uses: u8) -> Usage {
        let usage = self.look(hash, |slot| self.hash_of(slot) == hash, |slot| slot.mark.spend(uses));
        usage.expect("the policy has only what the shards have")
    }

    fn evict_excess(&self, budget: &mut Budget) {
        while budget.lacks_room_for(0)
            && let Some(Id { hash, .. }) = budget.eviction.evict(|id, uses| self.spend(id, uses))
        {
            self.take(hash, |slot| self.hash_of(slot) == hash);
        }
    }

    /// Checks that the policy has just the entries of the shards, at their true weights.
    #[cfg(test)]
    pub fn audit(&self) {
        let budget = self.budget.lock();
        let (mut admitted, mut held) = (budget.eviction.audit(), Vec::new());
        for shard in self.shards.iter() {
            let shard = shard.read();
            shard.audit(|slot| self.hash_of(slot));
            held.extend(shard.items().iter().map(|slot| (id(self.hash_of(slot)), slot.weight())));
        }
        admitted.sort_unstable();
        held.sort_unstable();
        assert!(admitted == held && !budget.lacks_room_for(0));
    }
}

fn id(hash: u64) -> Id<()> {
    Id { serial: (), hash }
}
