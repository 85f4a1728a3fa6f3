//! Finding and removing the values of one loading cache that the feed invalidates.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::cache::{Computed, Dependents};
use freshbound_protocol::dependency::Part;
use freshbound_protocol::feed::{Invalidation, Target};
use freshbound_protocol::id::SpaceId;
use parking_lot::Mutex;

use super::Cluster;
use crate::cache::fetched::{Allowed, Link};
use crate::cache::{CacheKey, Inner, Shareable};
use crate::clock;
use crate::near::followers::Follower;
use crate::table::{RemovalCause, Terms};

/// What an entry takes in the table and in the registry, beside its key, its value and its dependencies.
const ENTRY_OVERHEAD: usize = 384;

/// From what the entries of one cache depend on to their keys.
pub(super) struct Registry<K>(Mutex<Entries<K>>);

struct Entries<K> {
    last_id: u64,
    keys: HashMap<u64, K>,
    dependents: Dependents<u64>,
    /// How many entries depend on each space.
    spaces: HashMap<SpaceId, usize>,
}

impl<K> Default for Registry<K> {
    fn default() -> Self {
        Self(Mutex::new(Entries {
            last_id: 0,
            keys: HashMap::new(),
            dependents: Dependents::default(),
            spaces: HashMap::new(),
        }))
    }
}

/// An entry's place in the registry, for as long as the entry lives.
pub(in crate::cache) struct Registration<K> {
    id: u64,
    /// Those on which a memoized function uses it.
    pub terms: Computed<()>,
    registry: Arc<Registry<K>>,
}

impl<K> Drop for Registration<K> {
    fn drop(&mut self) {
        // Declared first, so that the key is dropped after the lock is.
        let _key;
        let mut entries = self.registry.0.lock();
        entries.dependents.remove(&self.terms.dependencies, self.id);
        for space in self.terms.dependencies.spaces() {
            if entries.spaces.get_mut(&space).is_some_and(|count| std::mem::replace(count, *count - 1) == 1) {
                entries.spaces.remove(&space);
            }
        }
        _key = entries.keys.remove(&self.id);
    }
}

impl<K: CacheKey, V: Shareable> Cluster<K, V> {
    /// Prepares for a value to go into the table.
    pub fn register(&self, key: &K, allowed: &Allowed) -> (Terms, Link<K>) {
        let Allowed { terms, loaded_ago, bytes, .. } = allowed;
        let key = key.clone();
        let mut entries = self.registry.0.lock();
        entries.last_id += 1;
        let id = entries.last_id;
        entries.keys.insert(id, key);
        entries.dependents.add(&terms.dependencies, id);
        terms.dependencies.spaces().into_iter().for_each(|space| *entries.spaces.entry(space).or_default() += 1);
        drop(entries);

        // Log time may run a little faster than the table's clock.
        let now = self.space.handle.near.cache.freshness().latest_log_time(clock::now());
        let ttl = terms.deadline.map(|deadline| deadline.since(now)).map(|ttl: Duration| ttl - ttl / 128);
        let weight =
            self.is_limited_in_bytes.then(|| ENTRY_OVERHEAD + bytes + Dependents::<u64>::weight(&terms.dependencies));
        let link = Link::Feed(Box::new(Registration {
            id,
            terms: self.terms_of_use(allowed),
            registry: self.registry.clone(),
        }));
        (Terms { written_ago: *loaded_ago, ttl, weight: weight.map(|bytes| bytes as u64) }, link)
    }

    pub fn has_tag(&self, link: &Link<K>, tag: &Bytes) -> bool {
        let mut all = link.registration().into_iter().flat_map(|registration| registration.terms.dependencies.iter());
        let own = self.space.state.id();
        all.any(|it| it.space == own && it.part == Part::Hidden && it.keys.iter().any(|tags| tags.contains(tag)))
    }
}

impl<K: CacheKey, V: Shareable, E: Shareable> Follower for Inner<K, V, E> {
    fn apply(self: Arc<Self>, invalidations: &[Invalidation]) {
        let Some(cluster) = &self.cluster else { return };
        let (mut touched, mut spaces) = (HashMap::new(), Vec::new());
        let entries = cluster.registry.0.lock();
        for invalidation in invalidations {
            if matches!(invalidation.target, Target::AnyKey | Target::Cleared | Target::Dropped | Target::Results) {
                spaces.push(invalidation.space);
            }
            entries
                .dependents
                .find(invalidation, |id| _ = touched.entry(id).or_insert_with(|| entries.keys[&id].clone()));
        }
        drop(entries);
        for (id, key) in touched {
            self.table
                .remove(&key, RemovalCause::ChangedElsewhere, |link| link.registration().is_some_and(|it| it.id == id));
        }
        spaces.sort_unstable();
        spaces.dedup();
        spaces.into_iter().for_each(|space| self.clone().forget(space));
        self.deliver_soon();
    }

    fn forget(self: Arc<Self>, space: SpaceId) {
        if self.cluster.as_ref().is_some_and(|cluster| cluster.registry.0.lock().spaces.contains_key(&space)) {
            let depends =
                |it: &Registration<K>| it.terms.dependencies.iter().any(|dependency| dependency.space == space);
            self.table.remove_where(RemovalCause::ChangedElsewhere, |link| link.registration().is_some_and(depends));
            self.deliver_soon();
        }
    }
}

impl<K: CacheKey, V: Shareable, E: Shareable> Inner<K, V, E> {
    /// On another thread, as the application's listeners and destructors must not hold up the feed.
    fn deliver_soon(self: Arc<Self>) {
        let Some(cluster) = self.cluster.as_ref().filter(|_| self.table.has_undelivered()) else { return };
        if !cluster.is_delivering.swap(true, AcqRel) {
            cluster.runtime.clone().spawn_blocking(move || {
                self.table.deliver();
                // A swap, so that it sees what was removed by whoever found the flag set.
                self.cluster.iter().for_each(|cluster| _ = cluster.is_delivering.swap(false, AcqRel));
                self.deliver_soon();
            });
        }
    }
}
