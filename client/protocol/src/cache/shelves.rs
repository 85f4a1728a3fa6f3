//! The computed results that a cache holds, within exact limits for each space. It knows nothing of freshness.
//!
//! Each space has an order of [`Eviction`] of its own. When all together are over their limit, the largest gives way.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::fast::RandomState;

use super::core::KeyHasher;
use super::dependents::Dependents;
use super::results::{Allowance, Kept};
use crate::eviction::{self, Eviction, Mark, Ticker};
use crate::feed::Invalidation;
use crate::id::SpaceId;

/// The space that a result counts against, and a number that rises with each result.
pub(super) type Id = (SpaceId, u64);

pub struct Shelves<T> {
    by_key: HashMap<Bytes, Arc<Kept<T>>, KeyHasher>,
    by_space: HashMap<SpaceId, Shelf<T>, RandomState>,
    dependents: Dependents<Id>,
    bytes: u64,
    evictions: u64,
}

struct Shelf<T> {
    results: BTreeMap<u64, Arc<Kept<T>>>,
    eviction: Box<Eviction<u64>>,
    ticker: Ticker,
}

impl<T> Shelf<T> {
    fn is_over(&self, allowance: Allowance) -> bool {
        self.results.len() as u64 > allowance.results || self.eviction.weight() > allowance.bytes.into()
    }
}

impl<T> Default for Shelves<T> {
    fn default() -> Self {
        let (by_key, by_space, dependents) = Default::default();
        Self { by_key, by_space, dependents, bytes: 0, evictions: 0 }
    }
}

impl<T> Shelves<T> {
    pub(super) fn get(&self, key: &[u8]) -> Option<&Arc<Kept<T>>> {
        self.by_key.get(key)
    }

    /// Notes a hit on a result that is on its shelf.
    pub(super) fn record_use(&self, kept: &Kept<T>) {
        kept.mark.record_use(&self.by_space[&kept.id.0].ticker);
    }

    pub(super) fn len(&self) -> usize {
        self.by_key.len()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(super) fn evictions(&self) -> u64 {
        self.evictions
    }

    pub(super) fn spaces(&self) -> Vec<SpaceId> {
        self.by_space.keys().copied().collect()
    }

    /// The results of a space from this number on, oldest first.
    pub(super) fn starting_at(&self, (space, number): Id) -> impl Iterator<Item = &Arc<Kept<T>>> {
        self.by_space.get(&space).into_iter().flat_map(move |shelf| shelf.results.range(number..).map(|(_, kept)| kept))
    }

    /// Evicts until there is room. The result must fit in the allowance by itself.
    pub(super) fn insert(&mut self, mut kept: Kept<T>, allowance: Allowance) {
        if let Some(replaced) = self.by_key.get(&kept.key) {
            self.remove(replaced.id);
        }
        let ((space, number), id) = (kept.id, self.id_for_eviction(&kept));
        let empty = || Shelf { results: BTreeMap::new(), eviction: Box::default(), ticker: Ticker::default() };
        let shelf = self.by_space.entry(space).or_insert_with(empty);
        kept.mark = Mark::new(&shelf.ticker);
        let kept = Arc::new(kept);
        self.dependents.add(&kept.computed.dependencies, kept.id);
        self.bytes += kept.bytes;
        shelf.results.insert(number, kept.clone());
        let is_full = shelf.results.len() as u64 > allowance.results
            || shelf.eviction.weight() + u128::from(kept.bytes) > allowance.bytes.into()
            || self.bytes > allowance.bytes_of_all_spaces;
        let spend = |id: eviction::Id<u64>, uses| shelf.results[&id.serial].mark.spend(uses);
        shelf.eviction.admit(id, kept.bytes, is_full, &shelf.ticker, spend);
        self.by_key.insert(kept.key.clone(), kept);

        while self.by_space.get(&space).is_some_and(|shelf| shelf.is_over(allowance)) {
            self.evict(space);
        }
        let has_older_result = |each, shelf: &Shelf<T>| each != space || shelf.results.len() > 1;
        while self.bytes > allowance.bytes_of_all_spaces && self.evict_from_largest_that(has_older_result) {}
    }

    pub(super) fn invalidate(&mut self, invalidation: &Invalidation) {
        let mut touched = Vec::new();
        self.dependents.find(invalidation, |id| touched.push(id));
        touched.into_iter().for_each(|id| self.remove(id));
    }

    pub(super) fn remove(&mut self, (space, number): Id) {
        let Some(kept) = self.by_space.get_mut(&space).and_then(|shelf| shelf.results.remove(&number)) else { return };
        let id = self.id_for_eviction(&kept);
        let shelf = self.by_space.get_mut(&space).expect("the result was on it");
        shelf.eviction.remove(id, &kept.mark);
        if shelf.results.is_empty() {
            self.by_space.remove(&space);
        }
        self.bytes -= kept.bytes;
        self.by_key.remove(&kept.key);
        self.dependents.remove(&kept.computed.dependencies, kept.id);
    }

    /// False if there is nothing to evict.
    pub(super) fn evict_from_largest(&mut self) -> bool {
        self.evict_from_largest_that(|_, _| true)
    }

    fn evict_from_largest_that(&mut self, may_lose: impl Fn(SpaceId, &Shelf<T>) -> bool) -> bool {
        let shelves = self.by_space.iter().filter(|&(&space, shelf)| may_lose(space, shelf));
        let largest = shelves.max_by_key(|(_, shelf)| shelf.eviction.weight()).map(|(&space, _)| space);
        largest.map(|space| self.evict(space)).is_some()
    }

    fn evict(&mut self, space: SpaceId) {
        let Some(Shelf { results, eviction, .. }) = self.by_space.get_mut(&space) else { return };
        let victim = eviction.evict(|id, uses| results[&id.serial].mark.spend(uses));
        self.evictions += 1;
        self.remove((space, victim.expect("no shelf is empty").serial));
    }

    fn id_for_eviction(&self, kept: &Kept<T>) -> eviction::Id<u64> {
        eviction::Id { serial: kept.id.1, hash: self.by_key.hasher().hash_one(&kept.key) }
    }

    #[cfg(test)]
    pub(super) fn audit(&mut self) {
        assert_eq!(self.bytes, self.by_key.values().map(|kept| kept.bytes).sum::<u64>());
        for shelf in self.by_space.values() {
            let mut admitted = shelf.eviction.audit();
            admitted.sort_unstable();
            assert!(shelf.results.values().map(|kept| (self.id_for_eviction(kept), kept.bytes)).eq(admitted));
        }
        let all: Vec<Id> = self.by_key.values().map(|kept| kept.id).collect();
        all.into_iter().for_each(|id| self.remove(id));
        assert!(self.by_key.is_empty() && self.by_space.is_empty() && self.dependents.is_empty() && self.bytes == 0);
    }
}
