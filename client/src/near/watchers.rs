//! Turning the feed into the events of watches.

use bytes::Bytes;
use freshbound_protocol::feed::{ChangeCause, Invalidation, Target};
use freshbound_protocol::id::Version;
use freshbound_protocol::range::ByteRange;
use parking_lot::Mutex;
use tokio::sync::mpsc;

/// A watch that falls this far behind gets a gap.
const MOST_QUEUED_EVENTS: usize = 1 << 16;

/// Something that a [`Watch`](crate::Watch) saw. A read made after it reflects it.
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

struct Watcher {
    range: ByteRange,
    events: mpsc::Sender<Event>,
}

/// The watches of one space. One that would miss an event is dropped from here, and its stream reports the gap.
#[derive(Default)]
pub(crate) struct Watchers(Mutex<Vec<Watcher>>);

impl Watchers {
    pub fn add(&self, range: ByteRange) -> mpsc::Receiver<Event> {
        let (events, receiver) = mpsc::channel(MOST_QUEUED_EVENTS);
        let mut watchers = self.0.lock();
        watchers.retain(|watcher| !watcher.events.is_closed());
        watchers.push(Watcher { range, events });
        receiver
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
