//! Carrying the feed out on loading caches. The driver does it before it takes any later proof or reply.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use freshbound_protocol::cache::Cache;
use freshbound_protocol::feed::{Changes, Invalidation};
use freshbound_protocol::id::SpaceId;
use parking_lot::Mutex;

/// The loading caches of one client.
pub(crate) struct Followers {
    caches: Mutex<Vec<Weak<dyn Follower>>>,
    /// While changes are being carried out, the position before them. Otherwise the greatest number.
    settled: AtomicU64,
}

impl Default for Followers {
    fn default() -> Self {
        Self { caches: Mutex::default(), settled: u64::MAX.into() }
    }
}

pub(crate) trait Follower: Send + Sync {
    fn apply(self: Arc<Self>, invalidations: &[Invalidation]);

    fn forget(self: Arc<Self>, space: SpaceId);
}

impl Followers {
    pub fn add(&self, cache: &Arc<impl Follower + 'static>) {
        let mut followers = self.caches.lock();
        followers.retain(|follower| follower.strong_count() > 0);
        followers.push(Arc::downgrade(cache) as _);
    }

    /// Carries changes out on `near` and then on the loading caches, so that no value that they end can still be
    /// admitted.
    pub fn apply(&self, near: &Cache, changes: &Arc<Changes>) {
        self.settled.store(near.index(), SeqCst);
        near.apply(changes.clone());
        if !changes.invalidations.is_empty() {
            self.all().into_iter().for_each(|follower| follower.apply(&changes.invalidations));
        }
        self.settled.store(u64::MAX, SeqCst);
    }

    /// The position of `near`, or an earlier one if the loading caches have yet to reach that.
    pub fn index(&self, near: &Cache) -> u64 {
        near.index().min(self.settled.load(SeqCst))
    }

    /// Drops what depends on a space that is no longer followed.
    pub fn forget(&self, space: SpaceId) {
        self.all().into_iter().for_each(|follower| follower.forget(space));
    }

    fn all(&self) -> Vec<Arc<dyn Follower>> {
        self.caches.lock().iter().filter_map(Weak::upgrade).collect()
    }
}
