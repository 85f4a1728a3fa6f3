//! One connection's place in the history.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::feed::{Changes, Target};
use freshbound_protocol::id::{Position, SpaceId};
use freshbound_protocol::message::FromNode;
use freshbound_protocol::time::{LogTime, Moment};

use super::Holder;

/// The changes of consecutive entries go in one message, until it weighs this much.
const MERGED_BYTES: usize = 64 << 10;

pub struct Subscriber {
    /// How far the history has been read. `None` if the subscriber has yet to be told where it starts.
    read: Option<Position>,
    /// Progress that the subscriber has not been told of, as nothing in it concerns its spaces.
    untold: Option<Changes>,
    spaces: HashSet<SpaceId>,
}

impl Subscriber {
    /// Waits until the holder is no longer behind `resume`, so that the subscriber never goes back in time. If a
    /// proof from after `start` comes first, the log never reached `resume`: it was put back from a copy.
    pub async fn resume(holder: &Holder, resume: Option<Position>, spaces: Vec<SpaceId>, start: Moment) -> Self {
        if let Some(resume) = resume {
            tokio::select! {
                biased;
                () = holder.reach(resume.index) => {}
                _ = holder.prove(start, Duration::ZERO) => {}
            }
        }
        let read = resume.filter(|&resume| holder.cache.with_history(|history| history.passed_through(resume)));
        Self { read, untold: None, spaces: spaces.into_iter().collect() }
    }

    /// Adds a space, from the position that was last read.
    pub fn add(&mut self, space: SpaceId) {
        self.spaces.insert(space);
    }

    /// Sends what has changed in the subscriber's spaces, up to the holder's position.
    pub fn send_changes(&mut self, holder: &Holder, mut send: impl FnMut(FromNode)) {
        // This waits for changes that are half carried out, which a reply may already reflect.
        let (position, unread) = holder.cache.with_history(|history| {
            let unread = self.read.and_then(|read| history.after(read.index));
            (history.position(), unread.map(|unread| unread.cloned().collect::<Vec<Arc<Changes>>>()))
        });
        self.read = Some(position);
        let Some(unread) = unread else {
            self.spaces.clear();
            self.untold = None;
            // Until its next proof, the subscriber has no use for the time.
            return send(FromNode::Reset { position, time: LogTime::default() });
        };
        let mut merged_bytes = 0;
        for changes in unread {
            let untold = self.untold.get_or_insert_default();
            (untold.position, untold.time) = (changes.position, changes.time);
            for invalidation in &changes.invalidations {
                if self.spaces.contains(&invalidation.space) {
                    merged_bytes += invalidation.weight();
                    untold.invalidations.push(invalidation.clone());
                }
                if invalidation.target == Target::Dropped {
                    self.spaces.remove(&invalidation.space);
                }
            }
            if merged_bytes >= MERGED_BYTES {
                merged_bytes = 0;
                self.send_position(&mut send);
            }
        }
        if merged_bytes > 0 {
            self.send_position(send);
        }
    }

    /// Tells the subscriber how far it is. Replies go behind this.
    pub fn send_position(&mut self, send: impl FnOnce(FromNode)) {
        if let Some(untold) = self.untold.take() {
            send(FromNode::Feed(untold));
        }
    }
}
