//! Looking at what a cache holds, for an operator. Nothing here counts as a use.

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::{Cache, Held};
use crate::id::SpaceId;

/// What a cache has dropped, or turned away, for want of room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Evictions {
    pub entries: u64,
    pub results: u64,
    pub values: u64,
}

impl Cache {
    pub fn evictions(&self) -> Evictions {
        let results = self.results.read().evictions();
        Evictions { entries: self.evicted_entries.load(Relaxed), results, values: self.values.read().evictions() }
    }

    /// Runs a change to the entries, under the history's lock. What a sweep frees in that very moment counts too.
    pub(super) fn count_evictions(&self, adds_one: bool, change: impl FnOnce()) {
        let without_evictions = self.entries.entries() + u64::from(adds_one);
        change();
        self.evicted_entries.fetch_add(without_evictions.saturating_sub(self.entries.entries()), Relaxed);
    }

    /// What is held of a key, even if it may have expired.
    pub fn peek(&self, space: SpaceId, key: &[u8]) -> Option<Held> {
        self.entries.peek(self.generation(space)?, key)
    }

    /// Visits the key of each entry that a read can reach. One that comes or goes meanwhile may be left out.
    pub fn for_each_key(&self, mut visit: impl FnMut(SpaceId, &[u8])) {
        let spaces: HashMap<u64, SpaceId> =
            self.scopes.read().iter().map(|(&space, scope)| (scope.generation.load(Acquire), space)).collect();
        self.entries.for_each_key(|generation, key| {
            if let Some(&space) = spaces.get(&generation) {
                visit(space, key);
            }
        });
    }
}
