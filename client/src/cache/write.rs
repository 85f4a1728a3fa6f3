//! Writes. Each first does its part in this process, and supersedes the loads that it overtakes. Without a cluster that
//! is all, and none can fail.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::dependency::Dependencies;
use freshbound_protocol::limits::TAGS;
use freshbound_protocol::message::Subject;

use super::cluster::{Cluster, Lease, Put, WRITE_ATTEMPTS};
use super::fetched::Link;
use super::load::Right;
use super::{Cache, CacheKey, Inner, Shareable};
use crate::error::Error;
use crate::recording;
use crate::space::copy;
use crate::table::{RemovalCause, Terms};

impl<K: CacheKey, V: Shareable, E: Shareable> Cache<K, V, E> {
    /// Replaces the value, in every process. If it fails, the old value is invalidated as by [`Cache::invalidate`].
    ///
    /// In a cluster it only invalidates while an intent is open on the key. If the key's home has no room for the
    /// value, no other process gets it.
    ///
    /// Two writers who each write the origin and then `put` can leave the cache with the earlier value. Use
    /// [`Cache::update`] for that.
    pub async fn put(&self, key: K, value: impl Into<Arc<V>>) -> Result<(), Error> {
        self.inner.put(key, value.into(), Vec::new()).await
    }

    /// Like [`Cache::put`], with tags for [`Cache::invalidate_tag`].
    pub async fn put_tagged(
        &self,
        key: K,
        value: impl Into<Arc<V>>,
        tags: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), Error> {
        let tags: Vec<Bytes> = tags.into_iter().map(copy).collect();
        TAGS.check(tags.len())?;
        self.inner.put(key, value.into(), tags).await
    }

    /// Drops the value, here at once and in every other process within the bound. Call it after writing the origin.
    ///
    /// If the cluster cannot be reached it returns an error, and is retried in the background for as long as the client
    /// lives. Until that succeeds, this cache keeps nothing new.
    pub async fn invalidate<Q>(&self, key: &Q) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        self.invalidate_many([key.to_owned()]).await
    }

    /// Like [`Cache::invalidate`] for each key, in one write.
    pub async fn invalidate_many(&self, keys: impl IntoIterator<Item = K>) -> Result<(), Error> {
        let keys: Vec<K> = keys.into_iter().collect();
        keys.iter().for_each(|key| self.inner.remove(key, RemovalCause::Explicit));
        let Some(cluster) = self.inner.cluster.as_ref().filter(|_| !keys.is_empty()) else { return Ok(()) };
        // A key that has no name was never cached, and must not keep the others from being invalidated.
        let (named, unnamed): (Vec<_>, Vec<_>) = keys.iter().map(|key| cluster.subject(key)).partition(Result::is_ok);
        cluster.invalidate(named.into_iter().flatten().collect()).await?;
        unnamed.into_iter().try_for_each(|subject| subject.map(drop))
    }

    /// Like [`Cache::invalidate`], for the values whose loader called [`tag`](crate::tag) with this. It looks at every
    /// value that this process holds.
    pub async fn invalidate_tag(&self, tag: impl AsRef<[u8]>) -> Result<(), Error> {
        let (tag, cluster) = (copy(tag), self.inner.cluster.as_ref());
        let is_tagged =
            |link: &Link<K>| cluster.map_or_else(|| link.tags().contains(&tag), |it| it.has_tag(link, &tag));
        self.inner.remove_where(is_tagged);
        let Some(cluster) = cluster else { return Ok(()) };
        cluster.invalidate(vec![Subject::Tag(tag)]).await.map(drop)
    }

    /// Like [`Cache::invalidate`], for every value.
    pub async fn invalidate_all(&self) -> Result<(), Error> {
        self.inner.remove_where(|_| true);
        let Some(cluster) = &self.inner.cluster else { return Ok(()) };
        cluster.invalidate(vec![Subject::All]).await.map(drop)
    }

    /// Runs `write`, which changes the key in the origin, so that no cache outlives the change even if this process
    /// does not. It logs an intent, runs `write`, and invalidates. While an intent is open the key is loaded but not
    /// kept.
    ///
    /// It fails, without running `write`, if the intent cannot be logged. If the process dies, is cut off or drops
    /// this future, the intent ends by itself after [its time](super::CacheBuilder::intent_time), with an invalidation.
    /// A change that reaches the origin later than that is not covered: if it cannot be invalidated either, the error
    /// is [`Error::Unannounced`].
    pub async fn update<Q, T>(&self, key: &Q, write: impl Future<Output = T>) -> Result<T, Error>
    where
        K: Borrow<Q>,
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
    {
        let key = key.to_owned();
        let _afterwards = Remove { inner: &self.inner, key: &key };
        let Some(cluster) = &self.inner.cluster else { return Ok(write.await) };
        self.inner.remove(&key, RemovalCause::Explicit);
        cluster.update(cluster.subject(&key)?, write).await
    }
}

/// Removes a key when it is dropped, and so even if a write was cancelled or panicked.
struct Remove<'a, K: CacheKey, V: Shareable, E: Shareable> {
    inner: &'a Inner<K, V, E>,
    key: &'a K,
}

impl<K: CacheKey, V: Shareable, E: Shareable> Drop for Remove<'_, K, V, E> {
    fn drop(&mut self) {
        self.inner.remove(self.key, RemovalCause::Explicit);
    }
}

impl<K: CacheKey, V: Shareable, E: Shareable> Inner<K, V, E> {
    async fn put(&self, key: K, value: Arc<V>, tags: Vec<Bytes>) -> Result<(), Error> {
        let Some(cluster) = &self.cluster else {
            self.insert_if(key, value, tags, || true);
            return Ok(());
        };
        recording::spoil();
        self.remove(&key, RemovalCause::Replaced);
        for _ in 0..WRITE_ATTEMPTS {
            let lease = cluster.claim_to_put(&key).await?;
            if self.put_under(cluster, lease, &key, value.clone(), tags.clone(), Dependencies::default()).await? {
                return Ok(());
            }
        }
        cluster.invalidate(vec![cluster.subject(&key)?]).await.map(drop)
    }

    /// False if it was overtaken, and has to start over.
    pub(super) async fn put_under(
        &self,
        cluster: &Cluster<K, V>,
        lease: Lease,
        key: &K,
        value: Arc<V>,
        tags: Vec<Bytes>,
        made_from: Dependencies,
    ) -> Result<bool, Error> {
        self.remove(key, RemovalCause::Replaced);
        let writes = self.flights.writes();
        let Put::Done(fetched) = cluster.put(key, value, tags, made_from, lease).await? else { return Ok(false) };
        fetched.iter().for_each(|fetched| self.keep(key, fetched, Right::AfterWrites(writes)));
        Ok(true)
    }

    /// Only without a cluster. No other write comes between `condition` and the insertion.
    pub(super) fn insert_if(&self, key: K, value: Arc<V>, tags: Vec<Bytes>, condition: impl FnOnce() -> bool) -> bool {
        let mut entry = Some(self.table.prepare(key.clone(), value, Terms::default(), Link::Tags(tags.into())));
        let insert = || entry.take_if(|_| condition()).map(|entry| self.table.insert(entry)).is_some();
        let is_inserted = self.flights.supersede(Some(&key), insert);
        self.table.deliver();
        is_inserted
    }

    pub(super) fn remove(&self, key: &K, cause: RemovalCause) {
        self.remove_if(key, cause, || true);
    }

    pub(super) fn remove_if(&self, key: &K, cause: RemovalCause, condition: impl FnOnce() -> bool) -> bool {
        let remove = || condition().then(|| self.table.remove(key, cause, |_| true)).is_some();
        let holds = self.flights.supersede(Some(key), remove);
        self.table.deliver();
        holds
    }

    fn remove_where(&self, condition: impl FnMut(&Link<K>) -> bool) {
        self.flights.supersede(None, || {
            self.table.remove_where(RemovalCause::Explicit, condition);
            true
        });
        self.table.deliver();
    }
}
