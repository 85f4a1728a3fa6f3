//! Reading keys by name.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use freshbound_protocol::range::Slice;
use futures_util::future::BoxFuture;

use super::fetch::{Fetch, near_entry};
use super::{Entry, Options, read_options};
use crate::error::Error;
use crate::space::{Space, copy};
use crate::{clock, recording};

impl Space {
    /// Reads a key, from the near cache if it can.
    #[inline]
    pub fn get<K: AsRef<[u8]>>(&self, key: K) -> Get<'_, K> {
        Get { space: self, key, slice: None, options: Options::default() }
    }

    /// Reads many keys in one round trip. Each is within the bound, but they need not be of the same moment.
    pub fn get_many(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> GetMany {
        let keys = keys.into_iter().map(copy).collect();
        GetMany { space: self.clone(), keys, slice: Slice::ALL, options: Options::default() }
    }
}

static WHOLE: Slice = Slice::ALL;

/// A read of one key. Await it for an [`Entry`].
#[derive(Debug)]
#[must_use = "a read does nothing until it is awaited"]
pub struct Get<'a, K> {
    space: &'a Space,
    key: K,
    /// Boxed to keep a read of a whole key small, as it is moved on the way to a hit.
    slice: Option<Box<Slice>>,
    options: Options,
}

impl<'a, K: AsRef<[u8]>> Get<'a, K> {
    read_options!();

    /// Reads only this part of a record.
    pub fn slice(self, slice: impl Into<Slice>) -> Self {
        Self { slice: Some(Box::new(slice.into())), ..self }
    }

    #[inline]
    pub(crate) fn hit(&self) -> Option<Entry> {
        if recording::is_on() {
            return None;
        }
        let (near, state, demand) = (&*self.space.handle.near, &*self.space.state, &self.options.demand);
        let start = clock::now();
        let age = near.cache.freshness().age_within(start, demand.max_staleness.or_else(|| state.bound())?)?;
        if demand.at_least.is_some_and(|receipt| !near.has_reached(receipt)) {
            return None;
        }
        near_entry(self.space, self.key.as_ref(), self.slice.as_deref().unwrap_or(&WHOLE), start, age)
    }

    #[cold]
    fn miss(&self) -> BoxFuture<'a, Result<Entry, Error>> {
        let slice = self.slice.as_deref().cloned().unwrap_or_default();
        Box::pin(Fetch::new(self.space, slice, self.options).one(copy(&self.key)))
    }
}

impl<'a, K: AsRef<[u8]>> IntoFuture for Get<'a, K> {
    type Output = Result<Entry, Error>;
    type IntoFuture = GetFuture<'a, K>;

    #[inline]
    fn into_future(self) -> Self::IntoFuture {
        GetFuture { get: self, miss: None }
    }
}

/// The future of a [`Get`]. The read starts when it is first polled.
#[must_use = "a read does nothing until it is awaited"]
pub struct GetFuture<'a, K> {
    get: Get<'a, K>,
    miss: Option<BoxFuture<'a, Result<Entry, Error>>>,
}

impl<K> Unpin for GetFuture<'_, K> {}

impl<K: AsRef<[u8]>> Future for GetFuture<'_, K> {
    type Output = Result<Entry, Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        if this.miss.is_none() {
            // A loop of hits would otherwise never yield, and starve the task that brings invalidations and proofs.
            ready!(tokio::task::coop::poll_proceed(context)).made_progress();
            if let Some(entry) = this.get.hit() {
                return Poll::Ready(Ok(entry));
            }
        }
        this.miss.get_or_insert_with(|| this.get.miss()).as_mut().poll(context)
    }
}

/// A read of many keys. Await it for an [`Entry`] for each, in order.
#[derive(Debug)]
#[must_use = "a read does nothing until it is awaited"]
pub struct GetMany {
    space: Space,
    keys: Vec<Bytes>,
    slice: Slice,
    options: Options,
}

impl GetMany {
    read_options!();

    /// Reads only this part of each record.
    pub fn slice(self, slice: impl Into<Slice>) -> Self {
        Self { slice: slice.into(), ..self }
    }
}

impl IntoFuture for GetMany {
    type Output = Result<Vec<Entry>, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { Fetch::new(&self.space, self.slice, self.options).many(self.keys).await })
    }
}
