//! Answering reads, from the database cache or else from the node's source.
//!
//! Each read proves its bound first, and only then looks. The store can be ahead of the node's position, so what comes
//! from it is handed on only once the position has caught up: no reply overtakes the feed.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::cache::Scope;
use freshbound_protocol::data::Tier;
use freshbound_protocol::limits::REPLY_BYTES;
use freshbound_protocol::message::{
    Answer, Answers, CacheStatus, Demand, Failure, Page, Read, Refusal, Reply, Request, Scan,
};
use freshbound_protocol::range::Slice;
use freshbound_protocol::time::{LogTime, Moment};

use super::fill::{Missed, weight};
use super::{Turn, Turns};
use crate::feed::{Holder, Schema};
use crate::settings::Settings;
use crate::source::{Source, wrong_reply};
use crate::store::Store;

pub struct Reader {
    pub(super) holder: Arc<Holder>,
    pub(super) source: Source,
    threads: Turns,
    pub(super) hits: AtomicU64,
    pub(super) misses: AtomicU64,
}

impl Reader {
    pub fn new(holder: Arc<Holder>, source: Source) -> Self {
        let threads = Turns::new(holder.schema().settings.buffers.reading_threads);
        Self { holder, source, threads, hits: 0.into(), misses: 0.into() }
    }

    pub fn status(&self) -> CacheStatus {
        let (held, hits, misses) = (self.holder.cache.occupancy(), self.hits.load(Relaxed), self.misses.load(Relaxed));
        CacheStatus { entries: held.entries, bytes: held.bytes, capacity: held.capacity, hits, misses }
    }

    /// Answers a read that arrived at `start`.
    pub async fn read(&self, read: Read, start: Moment, turns: &Turns) -> Result<(Answers, Option<Turn>), Failure> {
        let (cache, mut turn, mut horizon) = (&self.holder.cache, None, None);
        let find = |schema: &Arc<Schema>| {
            let space = schema.store_space(&read.space)?;
            Ok(((space.id, space.meters.clone(), schema.clone()), schema.bound(space)))
        };
        loop {
            let gaps = self.holder.gaps();
            let ((space, meters, schema), age) = self.prove(read.demand, start, find).await?;
            let (scope, now) = (cache.scope(space), clock::now());
            let log_time = *horizon.get_or_insert_with(|| cache.freshness().latest_log_time(now));
            let mut answers: Vec<_> =
                read.keys.iter().map(|key| self.hit(&schema.settings, &scope, key, &read.slice, now)).collect();

            let missed = read.keys.iter().zip(&answers).filter(|(_, hit)| hit.is_none());
            let keys: Vec<Bytes> = missed.map(|(key, _)| key.clone()).collect();
            self.hits.fetch_add((answers.len() - keys.len()) as u64, Relaxed);
            meters.memory.count(answers.len() - keys.len(), keys.len());
            if !keys.is_empty() {
                self.misses.fetch_add(keys.len() as u64, Relaxed);
                if turn.is_none() {
                    turn = Some(turns.take().await);
                }
                let missed = Missed { name: &read.space, space, scope: &scope, slice: &read.slice, keys, log_time };
                // A gap revokes the proof that this read went on with.
                let Some(filled) = self.fill(missed).await?.filter(|_| self.holder.gaps() == gaps) else { continue };
                if matches!(self.source, Source::Edge(_)) && self.holder.tier.is_on() {
                    let on_disk = filled.iter().filter(|answer| answer.tier == Tier::Disk).count();
                    meters.disk.count(on_disk, filled.len() - on_disk);
                }
                answers.iter_mut().filter(|hit| hit.is_none()).zip(filled).for_each(|(gap, fill)| *gap = Some(fill));
            }
            let answers: Vec<Answer> = answers.into_iter().flatten().collect();
            let mut bytes = 0;
            for answer in &answers {
                bytes += weight(answer.found.as_ref());
                REPLY_BYTES.check(bytes)?;
            }
            return Ok((Answers { space, age, log_time, answers }, turn));
        }
    }

    /// Answers a scan that arrived at `start`. Scans are not cached.
    pub async fn scan(&self, scan: Scan, start: Moment, turns: &Turns) -> Result<(Page, Turn), Failure> {
        let turn = turns.take().await;
        match &self.source {
            Source::Member(replica) => Ok((self.scan_store(&replica.store, scan, start).await?, turn)),
            Source::Edge(upstream) => {
                let demand = upstream.demand(scan.demand, [&*scan.space].into_iter());
                let reply = upstream.ask(Request::Scan(Scan { demand, ..scan })).await?;
                if let Reply::Page(page) = reply { Ok((page, turn)) } else { Err(wrong_reply()) }
            }
        }
    }

    /// Waits for a schema that has `space`.
    pub async fn find_space(&self, space: &str, start: Moment) -> Result<(), Refusal> {
        if self.holder.schema().space(space).is_err() {
            let find = |schema: &Arc<Schema>| schema.space(space).map(|space| ((), schema.bound(space)));
            self.prove(Demand::default(), start, find).await?;
        }
        Ok(())
    }

    /// Waits until a read is proven to be within its bound, and returns its age. `find` gives what the read needs, from
    /// the schema or from a view of the store that it takes, and the default bound. Only a strong proof shows that what
    /// it needs is not there.
    pub async fn prove<T>(
        &self,
        demand: Demand,
        start: Moment,
        find: impl Fn(&Arc<Schema>) -> Result<(T, Duration), Refusal>,
    ) -> Result<(T, Duration), Refusal> {
        let cache = &self.holder.cache;
        loop {
            let age = cache.freshness().age_within(start, Duration::MAX);
            // A receipt was handed out before the read started, so a strong read reflects it, whoever made it.
            let reflects_receipt = demand.at_least.is_none_or(|receipt| {
                self.source.cluster().is_some_and(|cluster| receipt.is_reached(cluster, cache.index()))
            });
            let schema = self.holder.schema();
            let found = find(&schema);
            let bound = match &found {
                Ok((_, bound)) if reflects_receipt => demand.max_staleness.unwrap_or(*bound),
                _ => Duration::ZERO,
            };
            if let Some(age) = age.filter(|&age| age <= bound) {
                if found.is_err() {
                    let seen = match &self.source {
                        Source::Member(replica) => replica.store.view().catalog.position.index,
                        Source::Edge(_) => schema.outline.index,
                    };
                    self.holder.reach(seen).await;
                }
                return Ok((found?.0, age));
            }
            drop(found);
            self.holder.meters.proof_waits.inc_by((!bound.is_zero()).into());
            self.holder.prove(start, bound).await;
        }
    }

    async fn scan_store(&self, store: &Store, scan: Scan, start: Moment) -> Result<Page, Refusal> {
        let find = |_: &_| {
            let view = store.view();
            let space = view.catalog.store_space(&scan.space)?.clone();
            let bound = view.bound(&space);
            Ok(((view, space), bound))
        };
        let mut horizon = None;
        loop {
            let ((view, space), age) = self.prove(scan.demand, start, find).await?;
            let log_time = *horizon.get_or_insert_with(|| self.holder.cache.freshness().latest_log_time(clock::now()));
            let (index, range) = (view.catalog.position.index, scan.range.clone());
            let (rows, next) = self.on_thread(move || view.scan(&space, &range, scan.limit as usize)).await;
            if self.may_hand_on(index, rows.iter().filter_map(|row| row.found.deadline), log_time).await {
                return Ok(Page { age, log_time, rows, next });
            }
        }
    }

    fn hit(&self, settings: &Settings, scope: &Scope, key: &[u8], slice: &Slice, now: Moment) -> Option<Answer> {
        let (cache, longest) = (&self.holder.cache, settings.db_cache_time);
        let index = cache.index();
        let hit = settings.db_cache.then(|| cache.lookup(scope, key, slice, now))??;
        if !longest.is_zero() && now.since(hit.filled) > longest {
            cache.forget(scope, key);
            return None;
        }
        Some(Answer { found: hit.found, tier: Tier::Memory, true_at: hit.true_at.max(index) })
    }

    /// Waits until a member is at `index`, where keys with these `deadlines` were read. If one may have expired by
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
