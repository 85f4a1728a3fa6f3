//! Describing a loading cache.

use std::convert::Infallible;
use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::forward::options;
use super::runtime::{self, wait};
use super::{Cache, Loader};
use crate::{CacheKey, Clock, Error, InCluster, InProcess, MemoryPressure, Removal, Shareable, WeakKey};

/// The options of a [`Cache`]. `Place` is [`InProcess`] or [`InCluster`].
#[must_use]
pub struct CacheBuilder<K, V, Place>(pub(super) crate::CacheBuilder<K, V, Place>);

impl<K: CacheKey, V: Shareable, Place> CacheBuilder<K, V, Place> {
    options! { CacheBuilder:
        fn max_entries(entries: u64);
        fn max_weight(weight: u64, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static);
        fn expire_after_write(time: Duration);
        fn expire_after_access(time: Duration);
        fn expire_after(time: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static);
        fn refresh_after_write(time: Duration);
        fn clock(clock: impl Clock);
        fn weak_values();
        fn soft_values();
        fn soft_values_under(pressure: impl MemoryPressure);
    }

    /// See [`crate::CacheBuilder::on_removal`]. The listener may block. Weighers, `expire_after` and the destructors of
    /// values must not, as the thread that serves the connections can run them.
    pub fn on_removal(self, listener: impl Fn(Removal<K, V>) + Send + Sync + 'static) -> Self {
        Self(self.0.on_removal(move |removal| runtime::off_the_worker(|| listener(removal))))
    }
}

impl<K: CacheKey, V: Shareable> CacheBuilder<K, V, InProcess> {
    /// Makes the cache, with `load` as its loader.
    pub fn build<E: Shareable>(self, load: impl Fn(K) -> Result<V, E> + Send + Sync + 'static) -> Cache<K, V, E> {
        self.build_with(Loader::new(load))
    }

    /// For a cache that is filled by `put`, or by `get_with` and functions that cannot fail.
    pub fn build_without_loader(self) -> Cache<K, V, Infallible> {
        self.build_with(Loader::none())
    }

    /// Makes the cache, with a loader that may also load in bulk, or reload.
    pub fn build_with<E: Shareable>(self, loader: Loader<K, V, E>) -> Cache<K, V, E> {
        if let Err(cause) = runtime::start() {
            tracing::warn!(%cause, "the client's thread did not start, so each load runs on its caller's");
        }
        Cache(self.0.build_with(loader.0))
    }
}

impl<T: Shareable, V: Shareable> CacheBuilder<WeakKey<T>, V, InProcess> {
    options! { CacheBuilder: fn weak_keys(); }
}

impl<K: CacheKey + Serialize, V: Shareable + Serialize + DeserializeOwned> CacheBuilder<K, V, InCluster> {
    options! { CacheBuilder:
        fn max_bytes(bytes: u64);
        fn max_staleness(bound: Duration);
        fn clean_wait(wait: Duration);
        fn serve_stale(serve_stale: bool);
        fn patience(patience: Duration);
        fn lease_time(time: Duration);
        fn intent_time(time: Duration);
        fn version(version: &str);
        fn tables_of(space: &str);
    }

    /// Makes the cache, with `load` as its loader, and the loader space if that does not exist.
    pub fn build<E: Shareable>(
        self,
        load: impl Fn(K) -> Result<V, E> + Send + Sync + 'static,
    ) -> Result<Cache<K, V, E>, Error> {
        self.build_with(Loader::new(load))
    }

    /// Like `build`, with a loader that is [memoized](crate::Loader::memoized).
    pub fn memoize<E: Shareable>(
        self,
        compute: impl Fn(K) -> Result<V, E> + Send + Sync + 'static,
    ) -> Result<Cache<K, V, E>, Error> {
        self.build_with(Loader::new(compute).memoized())
    }

    /// For a cache that is filled by `put`, or by `get_with` and functions that cannot fail.
    pub fn build_without_loader(self) -> Result<Cache<K, V, Infallible>, Error> {
        self.build_with(Loader::none())
    }

    /// Like `build`, with a loader that may also load in bulk, or reload.
    pub fn build_with<E: Shareable>(self, loader: Loader<K, V, E>) -> Result<Cache<K, V, E>, Error> {
        wait(self.0.build_with(loader.0)).map(Cache)
    }
}

impl<K, V, Place: fmt::Debug> fmt::Debug for CacheBuilder<K, V, Place> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
