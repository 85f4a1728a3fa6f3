//! The feed of one space, as a stream for the application.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use freshbound_protocol::range::ByteRange;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use tokio::sync::mpsc;

use crate::error::Error;
use crate::near::watchers::Event;
use crate::space::Space;

impl Space {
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
        crate::recording::spoil();
        let events = listen(self, &range).await?;
        let events = stream::unfold(Some((self.clone(), range, events)), |state| async move {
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
        Ok(Watch { events: events.fuse().boxed() })
    }
}

/// The changes to a range of keys, in log order and across failover. It ends with an error if the space is dropped.
#[must_use = "a stream does nothing until it is polled"]
pub struct Watch {
    events: BoxStream<'static, Result<Event, Error>>,
}

impl Watch {
    /// The next event. Dropping this future loses none.
    pub async fn recv(&mut self) -> Option<Result<Event, Error>> {
        self.events.next().await
    }
}

async fn listen(space: &Space, range: &ByteRange) -> Result<mpsc::Receiver<Event>, Error> {
    let events = space.state.watchers.add(range.clone());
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
