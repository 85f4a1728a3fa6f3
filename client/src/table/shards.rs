//! The map that owns the entries, split so that readers seldom meet each other or a writer.

use std::hash::{BuildHasher, Hash};

use crossbeam_utils::CachePadded;
use foldhash::fast::RandomState;
use freshbound_protocol::eviction::Usage;
use hashbrown::HashTable;
use parking_lot::RwLock;

use super::entry::{Entry, EntryId};

const SHARDS: usize = 64;

type Shard<K, V, A> = HashTable<Entry<K, V, A>>;
type PaddedShard<K, V, A> = CachePadded<RwLock<Shard<K, V, A>>>;

pub(super) struct Shards<K, V, A> {
    hasher: RandomState,
    shards: Box<[PaddedShard<K, V, A>; SHARDS]>,
}

impl<K, V, A> Shards<K, V, A> {
    pub fn new() -> Self {
        Self { hasher: RandomState::default(), shards: Box::new(std::array::from_fn(|_| CachePadded::default())) }
    }

    #[inline]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        self.hasher.hash_one(key)
    }

    /// Chosen by middle bits, because the shard's own table uses those at both ends.
    #[inline]
    pub fn of(&self, hash: u64) -> &RwLock<Shard<K, V, A>> {
        &self.shards[(hash >> 32) as usize % SHARDS]
    }

    pub fn iter(&self) -> impl Iterator<Item = &RwLock<Shard<K, V, A>>> {
        self.shards.iter().map(|shard| &**shard)
    }

    pub fn spend(&self, id: EntryId, uses: u8) -> Usage {
        let shard = self.of(id.hash).read();
        shard.find(id.hash, |entry| entry.id == id).expect("the policy has only what the shards have").mark.spend(uses)
    }

    /// Shows `judge` the entry that `is_wanted` picks, if any, and takes it out if there is a verdict.
    pub fn take_if<T>(
        &self,
        hash: u64,
        is_wanted: impl FnMut(&Entry<K, V, A>) -> bool,
        judge: impl FnOnce(&mut Entry<K, V, A>) -> Option<T>,
    ) -> Option<(Entry<K, V, A>, T)> {
        let mut shard = self.of(hash).write();
        let mut found = shard.find_entry(hash, is_wanted).ok()?;
        let verdict = judge(found.get_mut())?;
        let (entry, _) = found.remove();
        shrink_if_sparse(&mut shard);
        Some((entry, verdict))
    }

    pub fn take_by_id_if<T>(
        &self,
        id: EntryId,
        judge: impl FnOnce(&mut Entry<K, V, A>) -> Option<T>,
    ) -> Option<(Entry<K, V, A>, T)> {
        self.take_if(id.hash, |entry| entry.id == id, judge)
    }
}

/// Whether a collection should give memory back. The margin is wide, so that the cost is amortised.
pub(super) fn is_sparse(len: usize, capacity: usize) -> bool {
    capacity > 64 && len < capacity / 8
}

pub(super) fn shrink_if_sparse<K, V, A>(shard: &mut Shard<K, V, A>) {
    if is_sparse(shard.len(), shard.capacity()) {
        shard.shrink_to(shard.len() * 2, |entry| entry.id.hash);
    }
}
