//! A handle on one space. Its reads, writes, queries and watches are added by the modules that carry them out.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{Demand, Read, Reply, Request, Warm, Warming};
use freshbound_protocol::range::Slice;
use tokio::time::Instant;

use crate::driver::{Handle, Job};
use crate::error::{Error, wrong_reply};
use crate::near::SpaceState;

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
}

pub(crate) fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl fmt::Debug for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Space").field(&self.name()).finish()
    }
}
