//! The feed of one space, as a stream for the application.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use freshbound_protocol::feed::{ChangeCause, Invalidation, Target};
use freshbound_protocol::id::Version;
use freshbound_protocol::range::ByteRange;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::error::Error;
use crate::space::Space;

/// A watch that falls this far behind gets a gap.
const MOST_QUEUED_EVENTS: usize = 1 << 16;

/// Something that a [`Watch`] saw. A read made after it reflects it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A key was written or removed.
    #[non_exhaustive]
    Changed {
        /// The key that changed.
        key: Bytes,
        /// Of the write.
        version: Version,
        /// What happened to it.
        cause: ChangeCause,
    },
    /// Every key of the space was removed.
    #[non_exhaustive]
    Cleared {
        /// Of the write.
        version: Version,
    },
    /// Some changes were missed, so any key may have changed. The watch goes on from here.
    Gap,
}

/// The changes to a range of keys, in log order and across failover. It ends with an error if the space is dropped.
#[must_use = "a stream does nothing until it is polled"]
pub struct Watch {
    events: BoxStream<'static, Result<Event, Error>>,
}

impl Watch {
    pub(crate) async fn start(space: Space, range: ByteRange) -> Result<Self, Error> {
        crate::recording::spoil();
        let events = listen(&space, &range).await?;
        let events = stream::unfold(Some((space, range, events)), |state| async move {
            let (space, range, mut events) = state?;
            if let Some(event) = events.recv().await {
                return Some((Ok(event), Some((space, range, events))));
            }
            loop {
                match listen(&space, &range).await {
                    Ok(events) => return Some((Ok(Event::Gap), Some((space, range, events)))),
                    Err(Error::NotFresh(_)) => {}
                    Err(error) => return Some((Err(error), None)),
                }
            }
        });
        Ok(Self { events: events.fuse().boxed() })
    }

    /// The next event. Dropping this future loses none.
    pub async fn recv(&mut self) -> Option<Result<Event, Error>> {
        self.events.next().await
    }
}

async fn listen(space: &Space, range: &ByteRange) -> Result<mpsc::Receiver<Event>, Error> {
    let (sender, events) = mpsc::channel(MOST_QUEUED_EVENTS);
    space.state.watchers.add(Watcher { range: range.clone(), events: sender });
    space.subscribe(space.handle.deadline(None)).await?;
    Ok(events)
}

impl Stream for Watch {
    type Item = Result<Event, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.events.poll_next_unpin(context)
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").finish_non_exhaustive()
    }
}

struct Watcher {
    range: ByteRange,
    events: mpsc::Sender<Event>,
}

/// The watches of one space. One that would miss an event is dropped from here, and its stream reports the gap.
#[derive(Default)]
pub(crate) struct Watchers(Mutex<Vec<Watcher>>);

impl Watchers {
    fn add(&self, watcher: Watcher) {
        let mut watchers = self.0.lock();
        watchers.retain(|watcher| !watcher.events.is_closed());
        watchers.push(watcher);
    }

    pub fn tell(&self, invalidation: &Invalidation) {
        let version = invalidation.version;
        self.0.lock().retain(|watcher| {
            let event = match &invalidation.target {
                _ if invalidation.key().is_some_and(|key| !watcher.range.contains(key)) => return true,
                Target::Key { key, cause } => Event::Changed { key: key.clone(), version, cause: *cause },
                Target::Fields { key, .. } => Event::Changed { key: key.clone(), version, cause: ChangeCause::Written },
                Target::Cleared => Event::Cleared { version },
                Target::Settings | Target::Hidden { .. } | Target::Results => return true,
                Target::AnyKey | Target::Dropped => return false,
            };
            watcher.events.try_send(event).is_ok()
        });
    }

    pub fn interrupt(&self) {
        self.0.lock().clear();
    }
}
