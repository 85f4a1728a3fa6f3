//! The loading cache: typed values in front of a slow function, in one process or coherent across a cluster.
//!
//! Values live in a [`Table`]. A miss joins or leads a flight (`load`), and a write supersedes the flights that it
//! overtakes (`write`). With a cluster (`cluster`), a hit also needs the client's proof of freshness, the leader of a
//! flight first asks the value's home node, and a value is kept only if that node says so and the feed has not ended
//! it.

mod builder;
mod bulk;
mod cluster;
mod context;
mod error;
mod fetched;
mod load;
mod loader;
#[cfg(test)]
mod tests;
mod view;
mod write;

use std::borrow::Borrow;
use std::collections::HashMap;
use std::convert::Infallible;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::data::Tier;
use futures_util::TryFutureExt;

pub use self::builder::{CacheBuilder, InCluster, InProcess};
use self::cluster::Cluster;
pub(crate) use self::context::carry;
pub use self::context::{tag, tag_table};
pub use self::error::LoadError;
use self::fetched::{Fetched, Link, Outset};
pub use self::loader::Loader;
use crate::flights::Flights;
use crate::recording;
use crate::table::{CacheStatistics, Table};

/// What the keys of a [`Cache`] must be.
pub trait CacheKey: Hash + Eq + Clone + Send + Sync + 'static {}

impl<K: Hash + Eq + Clone + Send + Sync + 'static> CacheKey for K {}

/// What the values of a [`Cache`], and its loader's errors, must be.
pub trait Shareable: Send + Sync + 'static {}

impl<T: Send + Sync + 'static> Shareable for T {}

/// A loading cache of `V`s by `K`, whose loader fails with `E`. Clones share everything.
///
/// [`Cache::builder`] makes one for this process alone. [`Client::cache`](crate::Client::cache) makes one that loads
/// each value once for the whole cluster, and whose hits reflect every invalidation that is older than the bound.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::num::ParseIntError;
/// use std::time::Duration;
///
/// use freshbound_client::Cache;
///
/// async fn parse(text: String) -> Result<u64, ParseIntError> {
///     text.parse()
/// }
///
/// let numbers = Cache::builder().max_entries(10_000).expire_after_write(Duration::from_secs(60)).build(parse);
/// assert_eq!(*numbers.get("42").await?, 42);
/// assert!(numbers.get("many").await.is_err());
/// numbers.invalidate("42").await?;
/// # Ok(())
/// # }
/// ```
pub struct Cache<K, V, E = Infallible> {
    inner: Arc<Inner<K, V, E>>,
}

struct Inner<K, V, E> {
    table: Table<K, V, Link<K>>,
    flights: Flights<K, Landing<V, E>>,
    loader: Loader<K, V, E>,
    refresh_after: Option<Duration>,
    cluster: Option<Cluster<K, V>>,
}

type Outcome<V, E> = Result<Fetched<V>, LoadError<E>>;

/// What a flight gives to those who joined it. Only in a cluster does its outset matter.
type Landing<V, E> = (Outcome<V, E>, Option<Outset>);

/// A value, and how it is known.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheEntry<V> {
    /// Shared with the cache.
    pub value: Arc<V>,
    /// `Near` for this process, `Memory` or `Peer` for a node, and `Origin` for the loader.
    pub tier: Tier,
    /// The value reflects every invalidation acknowledged more than this long before the read started.
    pub age: Duration,
    /// Whether that is past the bound, which only [`CacheBuilder::serve_stale`] allows, or a memoized function that
    /// reads with a looser bound and is not kept.
    pub is_stale: bool,
}

impl<K: CacheKey, V: Shareable> Cache<K, V> {
    /// Describes a cache that needs no cluster, and no thread of its own. It has no limit unless one is set.
    pub fn builder() -> CacheBuilder<K, V, InProcess> {
        CacheBuilder::in_process()
    }
}

impl<K: CacheKey, V: Shareable, E: Shareable> Cache<K, V, E> {
    /// The value, loaded if need be. Callers who miss together share one load, and one of them takes it over if the
    /// caller who started it is dropped. An error reaches them all, and is not cached.
    ///
    /// In a cluster an error reaches only the waiters of its own process, less those for whom an invalidation may have
    /// outdated it. The others load in turn.
    #[inline]
    pub async fn get<Q>(&self, key: &Q) -> Result<Arc<V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        match self.inner.quick_hit(key) {
            Ok(value) => Ok(value),
            Err(start) => {
                Box::pin(self.inner.get(key.to_owned(), start, None::<load::NoFuture<V, E>>)).await.map(|it| it.value)
            }
        }
    }

    /// Like [`Cache::get`], and also says where the value came from and how old it may be.
    pub async fn get_entry<Q>(&self, key: &Q) -> Result<CacheEntry<V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.inner.get(key.to_owned(), load::Slow::Unlooked, None::<load::NoFuture<V, E>>).await
    }

    /// Like [`Cache::get`], with `load` in place of the loader. It is awaited only if this caller has to load.
    #[inline]
    pub async fn get_with<Q>(&self, key: &Q, load: impl Future<Output = Result<V, E>>) -> Result<Arc<V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        match self.inner.quick_hit(key) {
            Ok(value) => Ok(value),
            // Each layer below would hold a copy of it, and a large one could overflow the stack.
            Err(start) => {
                Box::pin(self.inner.get(key.to_owned(), start, Some(Box::pin(load)))).await.map(|entry| entry.value)
            }
        }
    }

    /// The values of all the keys. Those that are missing are loaded in one call if there is a [bulk
    /// loader](Loader::bulk), and side by side if not. What was loaded is kept even if another key fails.
    pub async fn get_all(&self, keys: impl IntoIterator<Item = K>) -> Result<HashMap<K, Arc<V>>, LoadError<E>> {
        self.inner.get_all(keys.into_iter().collect()).await
    }

    /// The value if this process or the cluster has it. It never loads, and never waits for a load.
    pub async fn get_if_present<Q>(&self, key: &Q) -> Option<Arc<V>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        match self.inner.quick_hit(key) {
            Ok(value) => Some(value),
            Err(load::Slow::Unlooked) if self.inner.cluster.is_none() && !recording::is_on() => {
                self.inner.table.count_miss();
                None
            }
            Err(start) => Box::pin(self.inner.get_if_present(key.to_owned(), start)).await,
        }
    }

    /// Loads the value again, with [`Loader::reload`] if there is an old one. Readers get the old value meanwhile, and
    /// it stays if the load fails.
    ///
    /// In a cluster the new value replaces the old one everywhere, through an invalidation, which also ends the
    /// memoized values that read it.
    pub async fn refresh<Q>(&self, key: &Q) -> Result<Arc<V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.inner.refresh(key.to_owned()).await
    }

    /// Its hits, misses, loads and evictions in this process.
    pub fn statistics(&self) -> CacheStatistics {
        self.inner.table.statistics()
    }

    /// Frees what has expired or was collected, and tells the listeners. Ordinary calls do this a little at a time.
    pub fn clean_up(&self) {
        self.inner.table.clean_up();
    }

    /// A hit, or else the rest of the read. It spares a blocking caller the cost of waiting for a future that is ready.
    #[inline]
    pub(crate) fn hit_or_read<Q>(
        &self,
        key: &Q,
        load: Option<impl Future<Output = Result<V, E>>>,
    ) -> Result<Arc<V>, impl Future<Output = Result<Arc<V>, LoadError<E>>>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        let read = |start| Box::pin(self.inner.get(key.to_owned(), start, load)).map_ok(|entry| entry.value);
        self.inner.quick_hit(key).map_err(read)
    }

    pub(crate) fn is_in_cluster(&self) -> bool {
        self.inner.cluster.is_some()
    }
}

impl<K, V, E> Clone for Cache<K, V, E> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone() }
    }
}

impl<K: CacheKey, V: Shareable, E> fmt::Debug for Cache<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let space = self.inner.cluster.as_ref().map(|cluster| cluster.space.name());
        f.debug_struct("Cache").field("space", &space).field("len", &self.inner.table.len()).finish_non_exhaustive()
    }
}
