//! Answering reads, from the database cache or else from the store.
//!
//! Each read proves its bound first, and only then looks. The store can be ahead of the node's position, so what comes
//! from it is handed on only once the position has caught up: no reply overtakes the feed.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::clock;
use freshbound_protocol::cache::{Fill, Scope};
use freshbound_protocol::data::{Found, Tier};
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::limits::REPLY_BYTES;
use freshbound_protocol::message::{Answer, Answers, CacheStatus, Demand, Page, Read, Refusal, Scan};
use freshbound_protocol::range::Slice;
use freshbound_protocol::time::{LogTime, Moment};

use super::{Turn, Turns};
use crate::consensus::Consensus;
use crate::feed::Holder;
use crate::store::{Space, Store, View};

/// The threads that may be reading the store at once.
const READING_THREADS: usize = 32;

pub struct Reader {
    holder: Arc<Holder>,
    store: Arc<Store>,
    consensus: Arc<Consensus>,
    threads: Turns,
    hits: AtomicU64,
    misses: AtomicU64,
}

/// A view that is within a read's bound, and what the read needs from its catalog.
pub struct Proven<T> {
    pub view: Arc<View>,
    pub found: T,
    pub age: Duration,
}

impl Reader {
    pub fn new(holder: Arc<Holder>, store: Arc<Store>, consensus: Arc<Consensus>) -> Self {
        let threads = Turns::new(READING_THREADS);
        Self { holder, store, consensus, threads, hits: 0.into(), misses: 0.into() }
    }

    pub fn status(&self) -> CacheStatus {
        let (held, hits, misses) = (self.holder.cache.occupancy(), self.hits.load(Relaxed), self.misses.load(Relaxed));
        CacheStatus { entries: held.entries, bytes: held.bytes, capacity: held.capacity, hits, misses }
    }

    /// Answers a read that arrived at `start`.
    pub async fn read(&self, read: Read, start: Moment, turns: &Turns) -> Result<(Answers, Option<Turn>), Refusal> {
        let (cache, mut turn, mut horizon) = (&self.holder.cache, None, None);
        loop {
            let Proven { view, found: space, age } = self.prove_space(&read.space, read.demand, start).await?;
            let (scope, now) = (cache.scope(space.id), clock::now());
            let log_time = *horizon.get_or_insert_with(|| cache.freshness().latest_log_time(now));
            let mut answers: Vec<_> =
                read.keys.iter().map(|key| self.hit(&view, &scope, key, &read.slice, now)).collect();
            drop(view);

            let missed = read.keys.iter().zip(&answers).filter(|(_, hit)| hit.is_none());
            let missed: Vec<Bytes> = missed.map(|(key, _)| key.clone()).collect();
            self.hits.fetch_add((answers.len() - missed.len()) as u64, Relaxed);
            if !missed.is_empty() {
                self.misses.fetch_add(missed.len() as u64, Relaxed);
                if turn.is_none() {
                    turn = Some(turns.take().await);
                }
                let Some(filled) = self.fill(&read, space.id, &scope, missed, log_time).await? else { continue };
                answers.iter_mut().filter(|hit| hit.is_none()).zip(filled).for_each(|(gap, fill)| *gap = Some(fill));
            }
            let answers: Vec<Answer> = answers.into_iter().flatten().collect();
            let mut bytes = 0;
            for answer in &answers {
                bytes += weight(answer.found.as_ref());
                REPLY_BYTES.check(bytes)?;
            }
            return Ok((Answers { space: space.id, age, log_time, answers }, turn));
        }
    }

    /// Answers a scan that arrived at `start`.
    pub async fn scan(&self, scan: Scan, start: Moment, turns: &Turns) -> Result<(Page, Turn), Refusal> {
        let (turn, mut horizon) = (turns.take().await, None);
        loop {
            let Proven { view, found: space, age } = self.prove_space(&scan.space, scan.demand, start).await?;
            let log_time = *horizon.get_or_insert_with(|| self.holder.cache.freshness().latest_log_time(clock::now()));
            let (index, range) = (view.catalog.position.index, scan.range.clone());
            let (rows, next) = self.on_thread(move || view.scan(&space, &range, scan.limit as usize)).await;
            if self.may_hand_on(index, rows.iter().filter_map(|row| row.found.deadline), log_time).await {
                return Ok((Page { age, log_time, rows, next }, turn));
            }
        }
    }

    /// Waits for a view that has `space`.
    pub async fn find_space(&self, space: &str, start: Moment) -> Result<(), Refusal> {
        if self.store.view().catalog.space(space).is_err() {
            let find = |view: &View| view.catalog.space(space).map(|space| ((), view.bound(space)));
            self.prove(Demand::default(), start, find).await?;
        }
        Ok(())
    }

    /// Waits for a view in which `find` finds what a read needs, and its default bound. Only a strong proof shows
    /// that it is not there.
    pub async fn prove<T>(
        &self,
        demand: Demand,
        start: Moment,
        find: impl Fn(&View) -> Result<(T, Duration), Refusal>,
    ) -> Result<Proven<T>, Refusal> {
        let cache = &self.holder.cache;
        loop {
            let age = cache.freshness().age_within(start, Duration::MAX);
            // A token was handed out before the read started, so a strong read reflects it, whoever made it.
            let reflects_token = demand.at_least.is_none_or(|token| {
                self.consensus.cluster().is_some_and(|cluster| token.is_reached(cluster, cache.index()))
            });
            let view = self.store.view();
            let found = find(&view);
            let bound = match &found {
                Ok((_, bound)) if reflects_token => demand.max_staleness.unwrap_or(*bound),
                _ => Duration::ZERO,
            };
            if let Some(age) = age.filter(|&age| age <= bound) {
                if found.is_err() {
                    self.holder.reach(view.catalog.position.index).await;
                }
                return Ok(Proven { view, found: found?.0, age });
            }
            drop(view);
            self.holder.prove(start, bound).await;
        }
    }

    async fn prove_space(&self, name: &str, demand: Demand, start: Moment) -> Result<Proven<Space>, Refusal> {
        let find = |view: &View| view.catalog.store_space(name).map(|space| (space.clone(), view.bound(space)));
        self.prove(demand, start, find).await
    }

    fn hit(&self, view: &View, scope: &Scope, key: &[u8], slice: &Slice, now: Moment) -> Option<Answer> {
        let (cache, longest) = (&self.holder.cache, view.settings.db_cache_time);
        let index = cache.index();
        let hit = view.settings.db_cache.then(|| cache.lookup(scope, key, slice, now))??;
        if !longest.is_zero() && now.since(hit.filled) > longest {
            cache.forget(scope, key);
            return None;
        }
        Some(Answer { found: hit.found, tier: Tier::Memory, true_at: hit.true_at.max(index) })
    }

    /// Reads keys from the store, and offers them to the cache. `None` if the read has to start again.
    async fn fill(
        &self,
        read: &Read,
        id: SpaceId,
        scope: &Scope,
        keys: Vec<Bytes>,
        log_time: LogTime,
    ) -> Result<Option<Vec<Answer>>, Refusal> {
        let cache = &self.holder.cache;
        let ticket = cache.ticket(scope);
        let view = self.store.view();
        let Some(space) = view.catalog.space(&read.space).ok().filter(|space| space.id == id).cloned() else {
            return Ok(None);
        };
        let (true_at, slice, is_caching) = (view.catalog.position.index, read.slice.clone(), view.settings.db_cache);
        let found = self.on_thread(move || read_keys(&view, &space, keys, &slice)).await?;
        if !self.may_hand_on(true_at, found.iter().filter_map(|(_, found)| found.as_ref()?.deadline), log_time).await {
            return Ok(None);
        }
        if is_caching {
            let slice = &read.slice;
            let fills = found.iter().map(|(key, found)| Fill { space: id, key, slice, found: found.as_ref(), true_at });
            cache.admit_all(ticket, fills, clock::now());
        }
        Ok(Some(found.into_iter().map(|(_, found)| Answer { found, tier: Tier::Store, true_at }).collect()))
    }

    /// Waits until the node is at `index`, where keys with these `deadlines` were read. If one may have expired by
    /// `log_time`, only a later entry can say so. Then this waits for one, and returns false.
    pub async fn may_hand_on(
        &self,
        index: u64,
        mut deadlines: impl Iterator<Item = LogTime>,
        log_time: LogTime,
    ) -> bool {
        let is_in_doubt = deadlines.any(|deadline| deadline <= log_time);
        self.holder.reach(index + u64::from(is_in_doubt)).await;
        !is_in_doubt
    }

    pub async fn on_thread<T: Send + 'static>(&self, read: impl FnOnce() -> T + Send + 'static) -> T {
        self.threads.on_thread(read).await
    }
}

fn read_keys(
    view: &View,
    space: &Space,
    keys: Vec<Bytes>,
    slice: &Slice,
) -> Result<Vec<(Bytes, Option<Found>)>, Refusal> {
    let mut bytes = 0;
    let read = |key: Bytes| {
        let found = view.read(space, &key, slice, REPLY_BYTES.most as usize - bytes);
        bytes += weight(found.as_ref());
        REPLY_BYTES.check(bytes)?;
        #[cfg(feature = "faults")]
        if let Some(hooks) = crate::faults::installed() {
            (hooks.after_store_read)(&key);
        }
        Ok((key, found))
    };
    keys.into_iter().map(read).collect()
}

fn weight(found: Option<&Found>) -> usize {
    found.map_or(0, |found| found.content.weight())
}
