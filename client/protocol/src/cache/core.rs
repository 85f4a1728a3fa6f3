//! The map and the eviction policy that every memory tier shares. It knows nothing of freshness.

use foldhash::fast::RandomState;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{Equivalent, OptionsBuilder, Weighter};
use smallvec::SmallVec;

/// What the allocator adds to an allocation, with the counter that shares it.
pub(super) const ALLOCATION_OVERHEAD: usize = 32;

/// What the map and the policy keep for an entry, beside its key and value.
const SLOT_OVERHEAD: usize = 48;

/// Sizes the policy's memory of evicted keys.
const TYPICAL_ENTRY_BYTES: u64 = 512;

/// An entry larger than a shard is not kept, so there are few.
const SHARDS: usize = 8;

pub trait Weigh {
    /// The bytes that the value owns on the heap.
    fn heap_bytes(&self) -> usize;
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    generation: u64,
    /// A short one is in the slot itself, which spares a hit one trip to memory.
    bytes: SmallVec<[u8; 24]>,
}

/// Hashes as [`Key`] does, so that a look-up allocates nothing.
#[derive(Hash)]
struct BorrowedKey<'a> {
    generation: u64,
    bytes: &'a [u8],
}

impl Equivalent<Key> for BorrowedKey<'_> {
    #[inline]
    fn equivalent(&self, key: &Key) -> bool {
        self.generation == key.generation && *self.bytes == *key.bytes
    }
}

#[derive(Clone)]
struct ByBytes;

impl<V: Weigh> Weighter<Key, V> for ByBytes {
    fn weight(&self, key: &Key, value: &V) -> u64 {
        // For every two entries the policy remembers an evicted key, which takes a whole slot too.
        let slots = (SLOT_OVERHEAD + size_of::<(Key, V)>()) * 3 / 2;
        let key_bytes = if key.bytes.spilled() { ALLOCATION_OVERHEAD + key.bytes.len() } else { 0 };
        (slots + key_bytes + value.heap_bytes()) as u64
    }
}

/// A concurrent map within a budget of bytes. Keys belong to a generation, so that abandoning one drops them all.
pub struct Core<V> {
    map: Cache<Key, V, ByBytes, RandomState>,
}

impl<V: Weigh + Clone> Core<V> {
    pub fn new(capacity: u64) -> Self {
        // The policy takes its proportions from the first capacity, so that must not be zero.
        let nominal = capacity.clamp(1 << 20, 1 << 30);
        let options = OptionsBuilder::new()
            .shards(SHARDS)
            .weight_capacity(nominal)
            .estimated_items_capacity((nominal / TYPICAL_ENTRY_BYTES) as usize)
            .build()
            .expect("both capacities are given");
        let map = Cache::with_options(options, ByBytes, RandomState::default(), DefaultLifecycle::default());
        map.set_capacity(capacity);
        Self { map }
    }

    #[inline]
    pub fn get(&self, generation: u64, bytes: &[u8]) -> Option<V> {
        self.map.get(&BorrowedKey { generation, bytes })
    }

    /// Like `get`, but does not count as a use.
    pub fn peek(&self, generation: u64, bytes: &[u8]) -> Option<V> {
        self.map.peek(&BorrowedKey { generation, bytes })
    }

    /// The value may be turned away, but whatever the key held before is gone either way.
    pub fn insert(&self, generation: u64, bytes: &[u8], value: V) {
        self.remove(generation, bytes);
        self.map.insert(Key { generation, bytes: SmallVec::from_slice(bytes) }, value);
    }

    pub fn remove(&self, generation: u64, bytes: &[u8]) -> Option<V> {
        self.map.remove(&BorrowedKey { generation, bytes }).map(|(_, value)| value)
    }

    /// Visits every entry.
    pub fn retain(&self, keep: impl Fn(u64, &V) -> bool) {
        self.map.retain(|key, value| keep(key.generation, value));
    }

    pub fn set_capacity(&self, capacity: u64) {
        self.map.set_capacity(capacity);
    }

    pub fn capacity(&self) -> u64 {
        self.map.capacity()
    }

    pub fn entries(&self) -> u64 {
        self.map.len() as u64
    }

    pub fn bytes(&self) -> u64 {
        self.map.weight()
    }
}
