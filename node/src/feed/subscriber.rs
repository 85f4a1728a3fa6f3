//! One connection's place in the history.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::feed::{Changes, Target};
use freshbound_protocol::id::{Position, SpaceId};
use freshbound_protocol::message::{FromNode, Outline};
use freshbound_protocol::time::{LogTime, Moment};

use super::Holder;
use super::bells::Ear;

/// The changes of consecutive entries go in one message, until it weighs this much.
const MERGED_BYTES: usize = 64 << 10;

pub struct Subscriber {
    /// How far the history has been read. `None` if the subscriber has yet to be told where it starts.
    read: Option<Position>,
    /// Progress that the subscriber has not been told of, as nothing in it concerns its spaces.
    untold: Option<Changes>,
    interest: Interest,
    ear: Ear,
}

pub enum Interest {
    /// A client's.
    Spaces(HashSet<SpaceId>),
    /// An edge's, with the outline that it was last sent. It gets each entry by itself, so that its history has every
    /// position at which its own subscribers may want to resume.
    Everything(Option<Arc<Outline>>),
}

impl Subscriber {
    /// Waits until the holder is no longer behind `resume`, so that the subscriber never goes back in time. If a
    /// proof from after `start` comes first, the log never reached `resume`: it was put back from a copy.
    pub async fn resume(holder: &Holder, resume: Option<Position>, interest: Interest, start: Moment) -> Self {
        if let Some(resume) = resume {
            tokio::select! {
                biased;
                () = holder.reach(resume.index) => {}
                _ = holder.prove(start, Duration::ZERO) => {}
            }
        }
        let read = resume.filter(|&resume| holder.cache.with_history(|history| history.passed_through(resume)));
        let mut ear = Ear::default();
        match &interest {
            Interest::Spaces(spaces) => spaces.iter().for_each(|&space| ear.listen(&holder.bells, Some(space))),
            Interest::Everything(_) => ear.listen(&holder.bells, None),
        }
        Self { read, untold: None, interest, ear }
    }

    /// Has the feed start with a reset, which leaves no space subscribed.
    pub fn start_afresh(&mut self) {
        self.read = None;
    }

    /// Adds a space, from the position that was last read.
    pub fn add(&mut self, holder: &Holder, space: SpaceId) {
        if let Interest::Spaces(spaces) = &mut self.interest {
            spaces.insert(space);
            self.ear.listen(&holder.bells, Some(space));
        }
    }

    /// Waits until there may be changes for it. Of the rest it is enough to tell it ahead of a reply.
    pub async fn news(&mut self) {
        self.ear.hear().await;
    }

    /// Whether the history has been read up to `index`.
    pub fn has_read(&self, index: u64) -> bool {
        self.read.is_some_and(|read| read.index >= index)
    }

    /// Sends what has changed in the subscriber's spaces, until that weighs about `most_bytes` or is all there is.
    /// Returns the holder's position, which covers whatever was read from the node before this call.
    pub fn send_changes(&mut self, holder: &Holder, most_bytes: usize, mut send: impl FnMut(FromNode)) -> u64 {
        let (mut sent_bytes, mut merged_bytes) = (0, 0);
        loop {
            let (position, unread) = holder.unread_changes(self.read);
            self.send_outline(holder, &mut send);
            let Some(unread) = unread else {
                (self.read, self.untold) = (Some(position), None);
                if let Interest::Spaces(spaces) = &mut self.interest {
                    spaces.clear();
                }
                // Until its next proof, the subscriber has no use for the time.
                send(FromNode::Reset { position, time: LogTime::default() });
                return position.index;
            };
            for changes in unread {
                merged_bytes += self.merge(&changes);
                if merged_bytes >= MERGED_BYTES || matches!(self.interest, Interest::Everything(_)) {
                    sent_bytes += std::mem::take(&mut merged_bytes);
                    self.send_position(&mut send);
                    if sent_bytes >= most_bytes {
                        return position.index;
                    }
                }
            }
            if self.has_read(position.index) {
                if merged_bytes > 0 {
                    self.send_position(send);
                }
                return position.index;
            }
        }
    }

    /// It is read after the history, and so is no older than the changes that follow it.
    fn send_outline(&mut self, holder: &Holder, send: impl FnOnce(FromNode)) {
        let Interest::Everything(told) = &mut self.interest else { return };
        let outline = holder.schema().outline.clone();
        if told.replace(outline.clone()).is_none_or(|told| !Arc::ptr_eq(&told, &outline)) {
            send(FromNode::Outline(outline));
        }
    }

    /// Reads the next changes, and returns the weight of those that concern the subscriber.
    fn merge(&mut self, changes: &Changes) -> usize {
        self.read = Some(changes.position);
        let Interest::Spaces(spaces) = &mut self.interest else {
            self.untold = Some(changes.clone());
            return changes.weight();
        };
        let untold = self.untold.get_or_insert_default();
        (untold.position, untold.time) = (changes.position, changes.time);
        let mut bytes = 0;
        for invalidation in &changes.invalidations {
            if spaces.contains(&invalidation.space) {
                bytes += invalidation.weight();
                untold.invalidations.push(invalidation.clone());
            }
            if invalidation.target == Target::Dropped {
                spaces.remove(&invalidation.space);
            }
        }
        bytes
    }

    /// Tells the subscriber how far it is. Replies go behind this.
    pub fn send_position(&mut self, send: impl FnOnce(FromNode)) {
        if let Some(untold) = self.untold.take() {
            send(FromNode::Feed(untold));
        }
    }
}
