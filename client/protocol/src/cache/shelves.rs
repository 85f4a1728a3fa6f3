//! The computed results that a cache holds, within exact limits for each space. It knows nothing of freshness.
//!
//! Eviction is SIEVE: a hand moves from old to new, spares what was used since it last passed, and takes the rest.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use foldhash::fast::RandomState;

use super::dependents::Dependents;
use super::results::{Allowance, Kept};
use crate::feed::Invalidation;
use crate::id::SpaceId;

/// The space that a result counts against, and a number that rises with each result.
pub(super) type Id = (SpaceId, u64);

pub struct Shelves<T> {
    by_key: HashMap<Bytes, Arc<Kept<T>>, RandomState>,
    by_space: HashMap<SpaceId, Shelf<T>, RandomState>,
    dependents: Dependents<Id>,
    bytes: u64,
}

struct Shelf<T> {
    results: BTreeMap<u64, Arc<Kept<T>>>,
    bytes: u64,
    hand: u64,
}

impl<T> Default for Shelves<T> {
    fn default() -> Self {
        Self { by_key: HashMap::default(), by_space: HashMap::default(), dependents: Dependents::default(), bytes: 0 }
    }
}

impl<T> Shelves<T> {
    pub(super) fn get(&self, key: &[u8]) -> Option<&Arc<Kept<T>>> {
        self.by_key.get(key)
    }

    pub(super) fn len(&self) -> usize {
        self.by_key.len()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn spaces(&self) -> Vec<SpaceId> {
        self.by_space.keys().copied().collect()
    }

    /// The results of a space from this number on, oldest first.
    pub(super) fn starting_at(&self, (space, number): Id) -> impl Iterator<Item = &Arc<Kept<T>>> {
        self.by_space.get(&space).into_iter().flat_map(move |shelf| shelf.results.range(number..).map(|(_, kept)| kept))
    }

    /// Evicts until there is room. The result must fit in the allowance by itself.
    pub(super) fn insert(&mut self, kept: Kept<T>, allowance: Allowance) {
        if let Some(replaced) = self.by_key.get(&kept.key) {
            self.remove(replaced.id);
        }
        let (space, number) = kept.id;
        while let Some(shelf) = self.by_space.get(&space)
            && (shelf.results.len() as u64 >= allowance.results || shelf.bytes + kept.bytes > allowance.bytes)
        {
            self.evict(space);
        }
        while self.bytes + kept.bytes > allowance.bytes_of_all_spaces && self.evict_from_largest() {}
        let empty = || Shelf { results: BTreeMap::new(), bytes: 0, hand: 0 };
        let (kept, shelf) = (Arc::new(kept), self.by_space.entry(space).or_insert_with(empty));
        self.dependents.add(&kept.computed.dependencies, kept.id);
        self.bytes += kept.bytes;
        shelf.bytes += kept.bytes;
        shelf.results.insert(number, kept.clone());
        self.by_key.insert(kept.key.clone(), kept);
    }

    pub(super) fn invalidate(&mut self, invalidation: &Invalidation) {
        let mut touched = Vec::new();
        self.dependents.find(invalidation, |id| touched.push(id));
        touched.into_iter().for_each(|id| self.remove(id));
    }

    pub(super) fn remove(&mut self, (space, number): Id) {
        let Some(shelf) = self.by_space.get_mut(&space) else { return };
        let Some(kept) = shelf.results.remove(&number) else { return };
        shelf.bytes -= kept.bytes;
        if shelf.results.is_empty() {
            self.by_space.remove(&space);
        }
        self.bytes -= kept.bytes;
        self.by_key.remove(&kept.key);
        self.dependents.remove(&kept.computed.dependencies, kept.id);
    }

    /// False if there is nothing to evict.
    pub(super) fn evict_from_largest(&mut self) -> bool {
        let largest = self.by_space.iter().max_by_key(|(_, shelf)| shelf.bytes).map(|(&space, _)| space);
        largest.map(|space| self.evict(space)).is_some()
    }

    fn evict(&mut self, space: SpaceId) {
        let Some(Shelf { results, hand, .. }) = self.by_space.get_mut(&space) else { return };
        // Hits wait for this lock, so the second time round finds one.
        let mut in_turn = results.range(*hand..).chain(results.iter().cycle());
        let Some((&number, _)) = in_turn.find(|(_, kept)| !kept.is_used.swap(false, Relaxed)) else { return };
        // From the newest it goes back to the oldest, or it would take each new result in turn.
        *hand = results.range(number + 1..).next().map_or(0, |(&next, _)| next);
        self.remove((space, number));
    }

    #[cfg(test)]
    pub(super) fn audit(&mut self) {
        assert_eq!(self.bytes, self.by_key.values().map(|kept| kept.bytes).sum::<u64>());
        let all: Vec<Id> = self.by_key.values().map(|kept| kept.id).collect();
        all.into_iter().for_each(|id| self.remove(id));
        assert!(self.by_key.is_empty() && self.by_space.is_empty() && self.dependents.is_empty() && self.bytes == 0);
    }
}
