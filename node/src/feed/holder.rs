//! A node as a holder: its position, its proof, and ways to wait for either.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use arc_swap::ArcSwap;
use freshbound_client::internal::{Proofs, clock};
use freshbound_protocol::cache::Cache;
use freshbound_protocol::feed::{Changes, Target};
use freshbound_protocol::id::{ClusterId, Position, SpaceId};
use freshbound_protocol::message::Outline;
use freshbound_protocol::time::{LogTime, Moment};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Schema;
use super::bells::{Bells, Peal};
use crate::metrics::Meters;
use crate::settings::{self, Startup};
use crate::tier::{Name, Stored, Tier};

/// How many entries are taken from the history while invalidations wait for it.
const ENTRIES_AT_ONCE: usize = 1024;

pub struct Holder {
    /// The database cache's entries, with the history and the proof that they share with subscribers.
    pub cache: Arc<Cache>,
    /// It carries out each invalidation before the cache does, so the position covers it too.
    pub tier: Arc<Tier>,
    pub proofs: Arc<Proofs>,
    pub startup: Startup,
    pub meters: Meters,
    schema: ArcSwap<Schema>,
    outlines: watch::Sender<()>,
    index: watch::Sender<u64>,
    pub(super) bells: Bells,
    /// Why a member's last ask for a proof failed, if it did.
    pub(super) trouble: Mutex<Option<String>>,
    /// What `memory.limit` leaves for the database cache at the moment.
    pub room_in_memory: AtomicU64,
    gaps: AtomicU64,
    /// Where the disk tier is, which for a moment is ahead of the position.
    tier_index: AtomicU64,
    has_unreachable_entries: AtomicBool,
}

impl Holder {
    /// Its cache starts with no room, until the database cache's actor gives it some.
    pub fn new(position: Position, outline: Outline, startup: Startup, tier: Arc<Tier>) -> Self {
        let (proofs, outlines, trouble, gaps, tier_index, has_unreachable_entries) = Default::default();
        let (cache, index) = (Arc::new(Cache::new(position, 0, 0)), watch::Sender::new(position.index));
        let meters = Meters::default();
        let schema = ArcSwap::from_pointee(Schema::new(Arc::new(outline), &startup, &meters.spaces));
        warn_of_excess(&schema.load(), &Outline::default());
        Self {
            cache,
            tier,
            proofs,
            startup,
            meters,
            schema,
            outlines,
            index,
            bells: Bells::default(),
            trouble,
            room_in_memory: u64::MAX.into(),
            gaps,
            tier_index,
            has_unreachable_entries,
        }
    }

    pub fn schema(&self) -> Arc<Schema> {
        self.schema.load_full()
    }

    /// To be called before the changes that led to it are applied.
    pub fn set_outline(&self, outline: Arc<Outline>) {
        let schema = Schema::new(outline, &self.startup, &self.meters.spaces);
        warn_of_excess(&schema, &self.schema().outline);
        self.tier.configure(&schema.settings);
        self.schema.store(Arc::new(schema));
        self.outlines.send_replace(());
    }

    /// Changes whenever the schema does, and so ahead of the position.
    pub fn watch_outline(&self) -> watch::Receiver<()> {
        self.outlines.subscribe()
    }

    pub fn apply(&self, all: impl IntoIterator<Item = Changes>) {
        let mut peal = Peal::default();
        for changes in all {
            peal.add(&changes);
            let mut targets = changes.invalidations.iter().map(|invalidation| &invalidation.target);
            let is_of_whole_space =
                targets.any(|it| matches!(it, Target::AnyKey | Target::Cleared | Target::Dropped | Target::Results));
            self.tier_index.store(changes.position.index, Release);
            self.tier.apply(&changes);
            let changes = Arc::new(changes);
            self.cache.apply(changes.clone());
            self.count_applied(&changes);
            self.has_unreachable_entries.fetch_or(is_of_whole_space, Relaxed);
        }
        self.index.send_replace(self.cache.index());
        self.bells.ring(peal, self.schema.load().settings.feed_history);
    }

    fn count_applied(&self, Changes { invalidations, time, .. }: &Changes) {
        self.meters.invalidations.inc_by(invalidations.len() as u64);
        // An entry that only changes the list of nodes has no time of its own, but that of the one before it.
        if invalidations.iter().any(|invalidation| invalidation.space != SpaceId::SYSTEM)
            && let Some(lag) = self.time_since(*time)
        {
            self.meters.invalidation_lag.observe(lag.as_secs_f64());
        }
    }

    /// It errs long, by about the round trip of a proof. Without a proof the node has no idea of log time.
    pub fn time_since(&self, earlier: LogTime) -> Option<Duration> {
        let (freshness, now) = (self.cache.freshness(), clock::now());
        freshness.age_within(now, Duration::MAX).map(|_| freshness.latest_log_time(now).since(earlier))
    }

    /// Goes on from `position` after a gap. Subscribers find that the history no longer reaches back to them.
    pub fn reset(&self, position: Position, time: LogTime) {
        self.gaps.fetch_add(1, Release);
        self.start_at(position, time);
        self.has_unreachable_entries.store(true, Relaxed);
    }

    /// Gives an edge its first position.
    pub fn start_at(&self, position: Position, time: LogTime) {
        self.tier_index.store(position.index, Release);
        self.tier.reset(position);
        self.cache.reset(position, time);
        self.index.send_replace(position.index);
        self.bells.ring_all();
        self.proofs.wanted.notify_one();
    }

    /// Reads from the disk tier, and ends at or after the position that this reflects.
    pub async fn read_tier(&self, names: Vec<Name>) -> Vec<Option<Stored>> {
        let stored = self.tier.read(names).await;
        self.reach(self.tier_index.load(Acquire)).await;
        stored
    }

    /// Puts the disk tier on the feed once the cluster is known, and again if that changes.
    pub async fn lead_tier(self: Arc<Self>, mut clusters: watch::Receiver<Option<ClusterId>>) {
        loop {
            let cluster = *clusters.borrow_and_update();
            let lead = async {
                if let Some(cluster) = cluster {
                    self.tier.follow(cluster, self.cache.clone());
                    self.prove(clock::now(), Duration::ZERO).await;
                    self.tier.settle();
                }
                std::future::pending().await
            };
            tokio::select! {
                biased;
                changed = clusters.changed() => if changed.is_err() { return },
                () = lead => {}
            }
        }
    }

    /// The position, and the first of the changes after `read`, unless there is a gap between the two.
    pub fn unread_changes(&self, read: Option<Position>) -> (Position, Option<Vec<Arc<Changes>>>) {
        // This waits for changes that are half carried out, which a reply may already reflect.
        self.cache.with_history(|history| {
            // After a gap, an edge's history can hold the same index again, from a log that was written anew.
            let unread = read.filter(|&read| history.passed_through(read)).and_then(|read| history.after(read.index));
            (history.position(), unread.map(|unread| unread.take(ENTRIES_AT_ONCE).cloned().collect()))
        })
    }

    /// All the changes after a recent index, if they are still known.
    pub fn changes_after(&self, index: u64) -> Option<Vec<Arc<Changes>>> {
        self.cache.with_history(|history| Some(history.after(index)?.cloned().collect()))
    }

    /// How many times it has been reset.
    pub fn gaps(&self) -> u64 {
        self.gaps.load(Acquire)
    }

    /// Whether whole spaces have been invalidated since this was last asked. Their entries still take memory.
    pub fn take_need_for_sweep(&self) -> bool {
        self.has_unreachable_entries.swap(false, Relaxed)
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
        self.proofs.wait(self.cache.freshness(), start, bound).await
    }

    /// Why a member cannot prove freshness, if it cannot.
    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }
}

/// A node's own settings were judged when it started. The cluster's can only be judged by each node.
fn warn_of_excess(schema: &Schema, before: &Outline) {
    if schema.outline.settings != before.settings
        && let Some(warning) = settings::excess(&schema.settings)
    {
        tracing::warn!("{warning}");
    }
}
