//! The cache as a map. Nothing here loads, and only a write counts as a use of an entry.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use super::cluster::{Cluster, WRITE_ATTEMPTS};
use super::fetched::Link;
use super::{Cache, CacheKey, Shareable};
use crate::error::Error;
use crate::recording;
use crate::table::RemovalCause;

impl<K: CacheKey, V: Shareable, E: Shareable> Cache<K, V, E> {
    /// Whether this process holds a value. In a cluster it holds none while it has no proof of freshness.
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.is_in_sight() && self.inner.table.peek(key, |_| ()).is_some()
    }

    /// What this process holds, in no order. An entry that is there throughout the call is given exactly once.
    pub fn iter(&self) -> impl Iterator<Item = (K, Arc<V>)> + use<K, V, E> {
        if self.is_in_sight() { self.inner.table.entries() } else { Vec::new() }.into_iter()
    }

    /// How many values this process holds. Until [`Cache::clean_up`], it may count some that have expired.
    pub fn len(&self) -> u64 {
        recording::spoil();
        self.inner.table.len()
    }

    /// Whether [`Cache::len`] is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The weight of the values that [`Cache::len`] counts.
    pub fn weight(&self) -> u64 {
        recording::spoil();
        self.inner.table.weight()
    }

    /// Puts the value unless there is one, which it then returns. It is atomic as [`Cache::compute`] is.
    pub async fn put_if_absent(&self, key: K, value: impl Into<Arc<V>>) -> Result<Option<Arc<V>>, Error> {
        let value = value.into();
        self.change(key, |old| old.or_else(|| Some(value.clone()))).await.map(|(old, _)| old)
    }

    /// Puts the value only if there is one, which it then returns. It is atomic as [`Cache::compute`] is.
    pub async fn replace(&self, key: K, value: impl Into<Arc<V>>) -> Result<Option<Arc<V>>, Error> {
        let value = value.into();
        self.change(key, |old| old.map(|_| value.clone())).await.map(|(old, _)| old)
    }

    /// Replaces the value, or its absence, with what `change` makes of it, and returns that. To change nothing, return
    /// what was given. `change` runs under no lock, and runs again if another write came first.
    ///
    /// In a cluster it holds the key's lease, and what it makes of a value that is invalidated meanwhile is not stored.
    /// The value is still only cached: it can be evicted at any time, and is lost with its home node.
    pub async fn compute(
        &self,
        key: K,
        change: impl FnMut(Option<Arc<V>>) -> Option<Arc<V>>,
    ) -> Result<Option<Arc<V>>, Error> {
        self.change(key, change).await.map(|(_, new)| new)
    }

    /// Returns the old value and the new.
    async fn change(
        &self,
        key: K,
        mut change: impl FnMut(Option<Arc<V>>) -> Option<Arc<V>>,
    ) -> Result<(Option<Arc<V>>, Option<Arc<V>>), Error> {
        let inner = &*self.inner;
        recording::spoil();
        let held = || inner.table.peek(&key, |_| ()).map(|(value, ())| value);
        if let Some(cluster) = &inner.cluster {
            return self.change_in_cluster(cluster, key, change).await;
        }
        loop {
            let old = held();
            let new = change(old.clone());
            // What it finds is dropped outside the lock, as it may be the last of its value.
            let mut found = None;
            let is_unchanged = || is_same(&old, found.insert(held()));
            let is_done = match &new {
                _ if is_same(&old, &new) => true,
                Some(value) => inner.insert_if(key.clone(), value.clone(), Vec::new(), is_unchanged),
                None => inner.remove_if(&key, RemovalCause::Explicit, is_unchanged),
            };
            if is_done {
                return Ok((old, new));
            }
        }
    }

    async fn change_in_cluster(
        &self,
        cluster: &Cluster<K, V>,
        key: K,
        mut change: impl FnMut(Option<Arc<V>>) -> Option<Arc<V>>,
    ) -> Result<(Option<Arc<V>>, Option<Arc<V>>), Error> {
        // It gives out the old value, so it is a read too.
        if !cluster.standing().await.is_proven() {
            return Err(Error::NotApplied(format!(
                "freshness is not proven, and {}",
                cluster.space.handle.near.trouble()
            )));
        }
        let held =
            || self.inner.table.peek(&key, Link::terms).and_then(|(value, terms)| Some((value, terms?.dependencies)));
        let mut attempts_left = WRITE_ATTEMPTS;
        loop {
            let (lease, shared) = cluster.claim_to_write(&key).await?;
            let (old, made_from) = shared.or_else(held).unzip();
            let new = change(old.clone());
            let is_done = match &new {
                _ if is_same(&old, &new) => true,
                Some(value) if attempts_left > 0 => {
                    let made_from = made_from.map(Arc::unwrap_or_clone).unwrap_or_default();
                    self.inner.put_under(cluster, lease, &key, value.clone(), Vec::new(), made_from).await?
                }
                _ => self.invalidate_many([key.clone()]).await.map(|()| true)?,
            };
            if is_done {
                return Ok((old, new));
            }
            attempts_left -= 1;
        }
    }

    fn is_in_sight(&self) -> bool {
        recording::spoil();
        self.inner.cluster.as_ref().is_none_or(Cluster::is_fresh)
    }
}

fn is_same<V>(one: &Option<Arc<V>>, other: &Option<Arc<V>>) -> bool {
    one.as_ref().map(Arc::as_ptr) == other.as_ref().map(Arc::as_ptr)
}
