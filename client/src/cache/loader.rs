//! The functions that a cache loads with.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryFutureExt};

use super::{CacheKey, Shareable};

type Function<In, Out, E> = Box<dyn Fn(In) -> BoxFuture<'static, Result<Out, E>> + Send + Sync>;
type Bulk<K, V, E> = Function<Vec<K>, Vec<(K, V)>, E>;
type Reload<K, V, E> = Function<(K, Arc<V>), Arc<V>, E>;

/// How a cache gets its values, for [`CacheBuilder::build_with`](super::CacheBuilder::build_with).
#[must_use]
pub struct Loader<K, V, E> {
    pub(super) one: Option<Function<K, Arc<V>, E>>,
    pub(super) many: Option<Bulk<K, V, E>>,
    pub(super) again: Option<Reload<K, V, E>>,
    pub(super) is_memoized: bool,
}

impl<K: CacheKey, V: Shareable, E: Shareable> Loader<K, V, E> {
    /// Loads one key at a time.
    pub fn new<F>(load: impl Fn(K) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        Self { one: Some(Box::new(move |key| load(key).map_ok(Arc::new).boxed())), ..Self::none() }
    }

    /// For a cache that is filled by `get_with` and `put`, or by a bulk loader alone.
    pub fn none() -> Self {
        Self { one: None, many: None, again: None, is_memoized: false }
    }

    /// Loads the keys that `get_all` misses, in one call. It may return other keys too, which are cached but not
    /// returned. If there is no other loader, it also serves `get`.
    pub fn bulk<F, I>(self, load: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, V)>,
    {
        Self { many: Some(Box::new(move |keys| load(keys).map_ok(|all| all.into_iter().collect()).boxed())), ..self }
    }

    /// Refreshes a value, given the old one, which it may return. The new value also has the old one's tags and
    /// dependencies. Without this, a refresh is an ordinary load.
    pub fn reload<F>(self, reload: impl Fn(K, Arc<V>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Arc<V>, E>> + Send + 'static,
    {
        Self { again: Some(Box::new(move |(key, old)| reload(key, old).boxed())), ..self }
    }

    /// Makes each value depend on whatever its load reads through the cache's client: keys, slices, scans, queries and
    /// the values of its other caches. It is dropped everywhere when any of that changes or is due for a refresh. This
    /// needs a cluster.
    ///
    /// Only reads in the load's own task are seen, not those in a task that it spawns. A value is not kept if its load
    /// used a transaction, a stream, a random or timed query, another client, an in-process cache or a value that could
    /// not be kept, or if it gave up on a read.
    pub fn memoized(self) -> Self {
        Self { is_memoized: true, ..self }
    }
}

impl<K, V, E> fmt::Debug for Loader<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loader").field("is_memoized", &self.is_memoized).finish_non_exhaustive()
    }
}
