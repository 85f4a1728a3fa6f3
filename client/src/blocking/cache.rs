//! The loading cache.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::convert::{Infallible, identity};
use std::fmt;
use std::future::Pending;
use std::hash::Hash;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::CacheBuilder;
use super::forward::forward;
use super::loader::{wait_for_many, wait_for_one};
use super::runtime::{join, wait};
use crate::{CacheEntry, CacheKey, CacheStatistics, Error, InProcess, LoadError, Shareable, recording};

/// A loading cache of `V`s by `K`, whose loader is a plain function that fails with `E`. Clones share everything.
///
/// It is as the async [`Cache`](crate::Cache) describes. A read of one key runs the loader on its own thread. The
/// loads of `get_all`, and refreshes in the background, run on others. On all of them, [`tag`](crate::tag) works and
/// a memoized loader's reads are seen.
///
/// ```
/// use freshbound_client::blocking::Cache;
///
/// let numbers = Cache::builder().max_entries(10_000).build(|text: String| text.parse::<u64>());
/// assert_eq!(*numbers.get("42")?, 42);
/// assert!(numbers.get("many").is_err());
/// numbers.invalidate("42")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Cache<K, V, E = Infallible>(pub(super) crate::Cache<K, V, E>);

impl<K: CacheKey, V: Shareable> Cache<K, V> {
    /// Describes a cache that needs no cluster. It has no limit unless one is set.
    pub fn builder() -> CacheBuilder<K, V, InProcess> {
        CacheBuilder(crate::Cache::builder())
    }
}

impl<K: CacheKey, V: Shareable, E: Shareable> Cache<K, V, E> {
    /// The value, loaded if need be. See the async [`Cache::get`](crate::Cache::get).
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Arc<V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.0.hit_or_read(key, None::<Pending<_>>).or_else(wait_for_one)
    }

    /// Like [`Cache::get`], with `load` in place of the loader. It is called only if this caller has to load.
    #[inline]
    pub fn get_with<Q>(&self, key: &Q, load: impl FnOnce() -> Result<V, E>) -> Result<Arc<V>, LoadError<E>>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.0.hit_or_read(key, Some(async { load() })).or_else(wait_for_one)
    }

    forward! { Cache, wait_for_one:
        fn get_entry<Q>(key: &Q) -> Result<CacheEntry<V>, LoadError<E>>
            where { K: Borrow<Q>, Q: ToOwned<Owned = K> + Hash + Eq + ?Sized };
        fn get_if_present<Q>(key: &Q) -> Option<Arc<V>>
            where { K: Borrow<Q>, Q: ToOwned<Owned = K> + Hash + Eq + ?Sized };
        fn refresh<Q>(key: &Q) -> Result<Arc<V>, LoadError<E>>
            where { K: Borrow<Q>, Q: ToOwned<Owned = K> + Hash + Eq + ?Sized };
    }

    forward! { Cache, wait_for_many:
        fn get_all(keys: impl IntoIterator<Item = K>) -> Result<HashMap<K, Arc<V>>, LoadError<E>>;
    }

    forward! { Cache, wait:
        fn put(key: K, value: impl Into<Arc<V>>) -> Result<(), Error>;
        fn put_tagged(key: K, value: impl Into<Arc<V>>, tags: impl IntoIterator<Item = impl AsRef<[u8]>>)
            -> Result<(), Error>;
        fn put_if_absent(key: K, value: impl Into<Arc<V>>) -> Result<Option<Arc<V>>, Error>;
        fn replace(key: K, value: impl Into<Arc<V>>) -> Result<Option<Arc<V>>, Error>;
        fn compute(key: K, change: impl FnMut(Option<Arc<V>>) -> Option<Arc<V>>) -> Result<Option<Arc<V>>, Error>;
        fn invalidate<Q>(key: &Q) -> Result<(), Error>
            where { K: Borrow<Q>, Q: ToOwned<Owned = K> + Hash + Eq + ?Sized };
        fn invalidate_many(keys: impl IntoIterator<Item = K>) -> Result<(), Error>;
        fn invalidate_tag(tag: impl AsRef<[u8]>) -> Result<(), Error>;
        fn invalidate_all() -> Result<(), Error>;
    }

    /// Calls `write`, which changes the key in the origin, so that no cache outlives the change even if this process
    /// does not. See the async [`Cache::update`](crate::Cache::update).
    pub fn update<Q, T>(&self, key: &Q, write: impl FnOnce() -> T) -> Result<T, Error>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        if self.0.is_in_cluster() {
            wait(update_in_cluster(self.0.clone(), key.to_owned(), write))
        } else {
            wait(self.0.update(key, async { write() }))
        }
    }

    forward! { Cache, identity:
        fn contains<Q>(key: &Q) -> bool where { K: Borrow<Q>, Q: Hash + Eq + ?Sized };
        fn iter() -> impl Iterator<Item = (K, Arc<V>)> + use<K, V, E>;
        fn len() -> u64;
        fn is_empty() -> bool;
        fn weight() -> u64;
        fn statistics() -> CacheStatistics;
    }

    /// See the async [`Cache::clean_up`](crate::Cache::clean_up).
    pub fn clean_up(&self) {
        self.0.clean_up();
    }
}

/// A task keeps the intent, as that has to be renewed while `write` holds up this thread.
async fn update_in_cluster<K: CacheKey, V: Shareable, E: Shareable, T>(
    cache: crate::Cache<K, V, E>,
    key: K,
    write: impl FnOnce() -> T,
) -> Result<T, Error> {
    recording::spoil();
    let ((opened, is_open), (writing, is_written)) = (oneshot::channel(), oneshot::channel::<()>());
    let stand_in = async move {
        opened.send(()).ok();
        is_written.await.ok();
    };
    let update = tokio::spawn(async move { cache.update(&key, stand_in).await });
    let output = is_open.await.is_ok().then(write);
    drop(writing);
    join(update).await.map(|()| output.expect("an update that succeeds has opened its intent"))
}

impl<K, V, E> Clone for Cache<K, V, E> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K: CacheKey, V: Shareable, E> fmt::Debug for Cache<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
