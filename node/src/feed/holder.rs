//! A node as a holder: its position, its proof, and ways to wait for either.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use freshbound_protocol::cache::Cache;
use freshbound_protocol::feed::Changes;
use freshbound_protocol::id::Position;
use freshbound_protocol::time::{LogTime, Moment};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Feed, ProofWanted};

pub struct Holder {
    /// The database cache's entries, with the history and the proof that they share with subscribers.
    pub cache: Cache,
    index: watch::Sender<u64>,
    pub(super) proofs: watch::Sender<()>,
    feed: actix::Addr<Feed>,
    /// Whether the feed has a [`ProofWanted`] in its mailbox, which therefore never holds two.
    pub(super) is_feed_woken: AtomicBool,
    /// Why the last ask for a proof failed, if it did.
    pub(super) trouble: Mutex<Option<String>>,
    gaps: AtomicU64,
}

impl Holder {
    /// It starts with no room, until it is given its settings.
    pub fn new(position: Position, feed: actix::Addr<Feed>) -> Self {
        let (proofs, is_feed_woken, trouble, gaps) = Default::default();
        let (cache, index) = (Cache::new(position, 0, 0), watch::Sender::new(position.index));
        Self { cache, index, proofs, feed, is_feed_woken, trouble, gaps }
    }

    pub fn apply(&self, all: Vec<Changes>) {
        all.into_iter().for_each(|changes| self.cache.apply(Arc::new(changes)));
        self.index.send_replace(self.cache.index());
    }

    /// Goes on from `position` after a gap. Subscribers find that the history no longer reaches back to them.
    pub fn reset(&self, position: Position, time: LogTime) {
        self.gaps.fetch_add(1, Relaxed);
        self.cache.reset(position, time);
        self.index.send_replace(position.index);
        self.wake_feed();
    }

    /// How many times it has been reset.
    pub fn gaps(&self) -> u64 {
        self.gaps.load(Relaxed)
    }

    /// Changes whenever the position does.
    pub fn watch_index(&self) -> watch::Receiver<u64> {
        self.index.subscribe()
    }

    /// Waits until the invalidations up to `index` have been carried out.
    pub async fn reach(&self, index: u64) {
        if self.cache.index() < index {
            self.watch_index().wait_for(|&reached| reached >= index).await.expect("the sender is a field of self");
        }
    }

    /// Waits until a read that started at `start` is proven to be within `bound`, and returns its age.
    pub async fn prove(&self, start: Moment, bound: Duration) -> Duration {
        let mut proofs = self.proofs.subscribe();
        loop {
            if let Some(age) = self.cache.freshness().age_within(start, bound) {
                return age;
            }
            self.cache.freshness().want(start, bound);
            self.wake_feed();
            proofs.changed().await.expect("the sender is a field of self");
        }
    }

    /// Why this node cannot prove freshness, if it cannot.
    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    fn wake_feed(&self) {
        if !self.is_feed_woken.swap(true, AcqRel) {
            self.feed.do_send(ProofWanted);
        }
    }
}
