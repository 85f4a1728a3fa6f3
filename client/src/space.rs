//! A handle on one space: where every read and write of a key starts.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{
    Command, Demand, Invalidate, Mutation, Read, Reply, Request, Subject, Warm, Warming,
};
use freshbound_protocol::query::Query;
use freshbound_protocol::range::{ByteRange, Slice};
use serde::Serialize;
use tokio::time::Instant;

use crate::driver::{Handle, Job};
use crate::error::{Error, wrong_reply};
use crate::near::SpaceState;
use crate::query::RunQuery;
use crate::read::{Get, GetMany, Scan};
use crate::watch::Watch;
use crate::write::{Counted, Write, Written};

/// A named keyspace. A key holds a plain value or a record, which is an ordered map of fields.
///
/// Each call returns a builder that does nothing until it is awaited. Writes of one client are applied in the order
/// in which their futures were first polled, so many can be in flight at once.
///
#[doc = crate::example::start!()]
/// use freshbound_client::Slice;
///
/// let people = client.ensure_space("people", Default::default()).await?;
/// people.put_record("grace", [("city", "Arlington"), ("follows/ada", "")]).await?;
/// people.set_fields("grace", [("follows/alan", "")]).await?;
///
/// let follows = people.get("grace").slice(Slice::prefix("follows/").limit(100)).await?;
/// assert_eq!(follows.fields().map(|fields| fields.len()), Some(2));
/// assert!(!people.get("nobody").await?.exists());
#[doc = crate::example::end!()]
#[derive(Clone)]
pub struct Space {
    pub(crate) handle: Arc<Handle>,
    pub(crate) state: Arc<SpaceState>,
}

impl Space {
    pub(crate) fn new(handle: Arc<Handle>, name: &str) -> Self {
        Self { state: handle.near.space(name), handle }
    }

    /// What the space is called.
    pub fn name(&self) -> &str {
        &self.state.name
    }

    /// Reads a key, from the near cache if it can.
    #[inline]
    pub fn get<K: AsRef<[u8]>>(&self, key: K) -> Get<'_, K> {
        Get::new(self, key)
    }

    /// Reads many keys in one round trip. Each is within the bound, but they need not be of the same moment.
    pub fn get_many(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> GetMany {
        GetMany::new(self.clone(), keys.into_iter().map(copy).collect())
    }

    /// Reads the keys in `range`, in order and a page at a time.
    ///
    #[doc = crate::example::start!()]
    /// use freshbound_client::ByteRange;
    ///
    /// let words = client.ensure_space("words", Default::default()).await?;
    /// words.put("anvil", "").await?;
    /// words.put("bucket", "").await?;
    ///
    /// let (mut rows, mut keys) = (words.scan(ByteRange::prefix("a")).rows(), Vec::new());
    /// while let Some(row) = rows.recv().await {
    ///     keys.push(row?.key);
    /// }
    /// assert_eq!(keys, ["anvil"]);
    #[doc = crate::example::end!()]
    pub fn scan(&self, range: ByteRange) -> Scan {
        Scan::new(self.clone(), range)
    }

    /// Runs a query that starts in this space.
    ///
    #[doc = crate::example::start!()]
    /// use freshbound_client::{IndexDefinition, Query, Span};
    ///
    /// let planets = client.ensure_space("planets", Default::default()).await?;
    /// planets.put_record("earth", [("moons", "1")]).await?;
    /// planets.put_record("mars", [("moons", "2")]).await?;
    /// planets.ensure_index(IndexDefinition::number("by_moons", "moons")).await?;
    ///
    /// let with_several = Query::index("by_moons", Span::range(2..));
    /// let result = planets.query(&with_several).cache(true).await?; // kept until a write changes it
    /// assert_eq!(result.rows()[0].key, "mars");
    #[doc = crate::example::end!()]
    pub fn query(&self, query: &Query) -> RunQuery {
        RunQuery::new(self.clone(), query.clone())
    }

    /// Reports each change to the keys in `range`, from the moment that this returns.
    ///
    #[doc = crate::example::start!()]
    /// use freshbound_client::{ByteRange, Event};
    ///
    /// let flags = client.ensure_space("flags", Default::default()).await?;
    /// let mut watch = flags.watch(ByteRange::ALL).await?;
    /// flags.put("dark_mode", "on").await?;
    /// assert!(matches!(watch.recv().await, Some(Ok(Event::Changed { key, .. })) if key == "dark_mode"));
    #[doc = crate::example::end!()]
    pub async fn watch(&self, range: ByteRange) -> Result<Watch, Error> {
        Watch::start(self.clone(), range).await
    }

    /// Replaces whatever the key holds, and its time to live, with a plain value.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Write {
        self.write(Mutation::put(key, value))
    }

    /// Like [`Space::put`], with the value as JSON. [`Entry::json`](crate::Entry::json) reads it back.
    pub fn put_json<T: Serialize + ?Sized>(&self, key: impl AsRef<[u8]>, value: &T) -> Write {
        Write::new(self.clone(), json_put(key, value).map(|put| vec![put]))
    }

    /// Replaces whatever the key holds, and its time to live, with a record.
    pub fn put_record(
        &self,
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Write {
        self.write(Mutation::put_record(key, fields))
    }

    /// Writes some fields of a record, which is made if the key is absent. It costs nothing for the other fields.
    pub fn set_fields(
        &self,
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Write {
        self.write(Mutation::set_fields(key, fields))
    }

    /// Deletes some fields of a record, and the key with the last of them.
    pub fn delete_fields(&self, key: impl AsRef<[u8]>, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Write {
        self.write(Mutation::delete_fields(key, names))
    }

    /// Removes a key. [`Written::changed`] says whether it existed.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Write {
        self.write(Mutation::delete(key))
    }

    /// Adds to a counter: a plain value that is a 64-bit integer in decimal. An absent one counts as zero.
    pub fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Write<Counted> {
        Write::counting(self.clone(), Mutation::increment(key, by))
    }

    /// Like [`Space::increment`], for a field of a record.
    pub fn increment_field(&self, key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, by: i64) -> Write<Counted> {
        Write::counting(self.clone(), Mutation::increment_field(key, field, by))
    }

    /// Gives a key that exists a new time to live.
    pub fn expire(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Write {
        self.write(Mutation::expire(key, ttl))
    }

    /// Takes away a key's time to live.
    pub fn persist(&self, key: impl AsRef<[u8]>) -> Write {
        self.write(Mutation::persist(key))
    }

    /// Applies all of the mutations, in order and under one version, or none of them.
    ///
    #[doc = crate::example::start!()]
    /// use freshbound_client::Mutation;
    ///
    /// let shop = client.ensure_space("orders", Default::default()).await?;
    /// let order = Mutation::put_record("order/7", [("product", "anvil")]).if_absent();
    /// shop.mutate(vec![order, Mutation::increment("count", 1)]).await?;
    /// assert_eq!(shop.get("count").await?.json()?, Some(1));
    #[doc = crate::example::end!()]
    pub fn mutate(&self, mutations: Vec<Mutation>) -> Write {
        Write::new(self.clone(), Ok(mutations))
    }

    /// Removes every key, in a time that does not depend on how many there are.
    pub async fn clear(&self) -> Result<Written, Error> {
        Written::of(&self.handle, Command::ClearSpace { space: self.name().to_owned() }, None).await
    }

    /// Invalidates values of a loader space, in every process. A key is named by its JSON, or if it is text by that
    /// text. Unlike [`Cache::invalidate`](crate::Cache::invalidate), it is not retried after it has failed.
    pub async fn invalidate(&self, subjects: Vec<Subject>) -> Result<Written, Error> {
        let invalidate =
            Invalidate { space: self.name().to_owned(), subjects, intent: None, default_clean_wait: Duration::ZERO };
        Written::of(&self.handle, Command::Invalidate(invalidate), None).await
    }

    /// Puts keys in the disk tier of the client's node, which must be an edge, looks for them there, or drops them. For
    /// each, it gives the bytes that the tier has now or, after an eviction, had. The client's time limit is for it
    /// all.
    pub async fn warm(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        warming: Warming,
    ) -> Result<Vec<Option<u64>>, Error> {
        let keys = keys.into_iter().map(copy).collect();
        let demand = Demand { max_staleness: Some(Duration::ZERO), at_least: None };
        let read = Read { space: self.name().to_owned(), keys, slice: Slice::ALL, demand };
        let request = Request::Warm(Box::new(Warm { read, warming }));
        match self.handle.call(Job::Request(request), self.handle.deadline(None)).await? {
            Reply::Warmed(sizes) => Ok(sizes),
            _ => Err(wrong_reply()),
        }
    }

    /// Subscribes unless it has, and gives the space's id.
    pub(crate) async fn follow(&self, deadline: Instant) -> Result<SpaceId, Error> {
        if self.state.bound().is_none() {
            self.subscribe(deadline).await?;
        }
        Ok(self.state.id())
    }

    /// Has the space's invalidations sent to this client, and learns its bound.
    pub(crate) async fn subscribe(&self, deadline: Instant) -> Result<(), Error> {
        self.handle.call(Job::Subscribe(self.state.clone()), deadline).await.map(drop)
    }

    fn write(&self, mutation: Mutation) -> Write {
        self.mutate(vec![mutation])
    }
}

pub(crate) fn json_put<T: Serialize + ?Sized>(key: impl AsRef<[u8]>, value: &T) -> Result<Mutation, Error> {
    serde_json::to_vec(value).map(|json| Mutation::put(key, json)).map_err(|error| Error::Encoding(error.to_string()))
}

pub(crate) fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl fmt::Debug for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Space").field(&self.name()).finish()
    }
}
