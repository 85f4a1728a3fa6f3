//! Queries, and the query cache in front of them.
//!
//! A query proves its bound, and then either finds its result in the cache or runs on one view of the store, on a
//! thread of its own. It notes what it reads, and its result stays cached until one of those things is invalidated. An
//! edge has its upstream run it, and keeps the result in the same way.
//! The results are in the same [`Cache`](freshbound_protocol::cache::Cache) as the database cache's entries, so one
//! position and one proof cover both.

mod compute;
mod cursor;
mod execution;
mod operands;
mod policy;
mod row;
mod run;
mod sources;
mod sql;
mod steps;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::{Flights, Turn as Flight, clock};
use freshbound_protocol::cache::{Computed, Rejection, Ticket};
use freshbound_protocol::data::Tier;
use freshbound_protocol::dependency::{Dependencies, MOST_RANGES};
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::limits::REQUEST_ITEMS;
use freshbound_protocol::message::{
    Delivered, Delivery, Failure, NotCached, QueryAnswer, QueryCall, QueryStatus, Refusal, Work,
};
use freshbound_protocol::query;
use freshbound_protocol::time::Moment;
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub use self::cursor::Cursor;
pub use self::operands::Operands;
pub use self::policy::{describe, may_list, report};
use crate::cache::computed::{Shelf, shelve};
use crate::cache::{Reader, Turn, Turns};
use crate::feed::{Holder, Schema};
use crate::metrics::SpaceMeters;
use crate::postgres::Databases;
use crate::source::Source;
use crate::store::{Store, View};

/// The threads that may be running queries at once. They are not those of reads, which therefore never wait for one.
const QUERY_THREADS: usize = 64;

/// Each stream keeps a view, and so keeps the store from reusing pages.
const MOST_STREAMS: usize = 256;

/// A caller who cannot take the result of a run that it joined may join the next, which starts late enough for it.
const MOST_JOINS: u32 = 2;

/// When a call arrived, and when its caller gives up.
#[derive(Clone, Copy)]
pub struct Timing {
    pub start: Moment,
    pub deadline: Instant,
}

pub struct Queries {
    holder: Arc<Holder>,
    source: Source,
    reader: Arc<Reader>,
    databases: Databases,
    threads: Turns,
    streams: Arc<Semaphore>,
    flights: Flights<Bytes, (Ticket, Ran)>,
    hits: AtomicU64,
    runs: AtomicU64,
}

/// A result, and where it came from.
#[derive(Clone)]
struct Made {
    computed: Computed,
    tier: Tier,
    /// If it is not that of the call's own proof.
    age: Option<Duration>,
    /// Why its dependencies say nothing. Then it is for its own caller alone.
    flaw: Option<NotCached>,
}

impl Made {
    fn new(computed: Computed, tier: Tier) -> Self {
        Self { computed, tier, age: None, flaw: None }
    }
}

#[derive(Clone)]
struct Ran {
    made: Made,
    not_cached: Option<NotCached>,
}

/// Why a result is not to be cached. If it is, the ticket for that.
type Caching = Result<Ticket, NotCached>;

impl Queries {
    pub fn new(holder: Arc<Holder>, source: Source, reader: Arc<Reader>, databases: Databases) -> Self {
        let (threads, streams) = (Turns::new(QUERY_THREADS), Arc::new(Semaphore::new(MOST_STREAMS)));
        let (flights, hits, runs) = Default::default();
        Self { holder, source, reader, databases, threads, streams, flights, hits, runs }
    }

    pub fn status(&self) -> QueryStatus {
        let ((results, bytes), open_streams) =
            (self.holder.cache.results_held(), MOST_STREAMS - self.streams.available_permits());
        let (hits, runs) = (self.hits.load(Relaxed), self.runs.load(Relaxed));
        QueryStatus { results, bytes, hits, runs, open_streams: open_streams as u64 }
    }

    /// Answers a query whole. It takes one of its connection's `turns` if it has to run.
    pub async fn answer(
        &self,
        call: QueryCall,
        timing: Timing,
        turns: &Turns,
    ) -> Result<(QueryAnswer, Option<Turn>), Failure> {
        let (call, cache) = (Arc::new(call), &self.holder.cache);
        let (mut turn, mut horizon, mut first_proof, mut joins_left) = (None, None, None, MOST_JOINS);
        loop {
            let gaps = self.holder.gaps();
            let ((objection, meters), age) = self.prove(&call, timing.start).await?;
            let log_time = *horizon.get_or_insert_with(|| cache.freshness().latest_log_time(clock::now()));
            let (mut lead, cached_age) = (None, self.age_of_cache(&call, age, timing.start));
            if let (None, Some(age)) = (objection, cached_age) {
                let key = call.query.cache_key(&call.space);
                let (joined, age_at_joining) = *first_proof.get_or_insert((cache.index(), age));
                if let Some(hit) = self.hit(&key) {
                    meters.queries.count_one(true);
                    return Ok((hit.into_answer(&call, age, timing), turn));
                }
                // Other connections may join whoever leads, so that must not have to wait for its own.
                if turn.is_none() {
                    turn = Some(turns.take().await);
                    continue;
                }
                match self.flights.take_turn(key) {
                    Flight::Lead(own) => lead = Some(own),
                    Flight::Join(flight) if joins_left > 0 => {
                        drop(turn.take());
                        let Some(landed) = flight.result().await else { continue };
                        let (ticket, ran) = &*landed;
                        let Made { computed, flaw, .. } = &ran.made;
                        if flaw.is_none() && cache.may_share_result(*ticket, computed, joined, clock::now()) {
                            meters.queries.count_one(false);
                            let mut shared = ran.clone();
                            (shared.made.computed.true_at, shared.made.age) = (joined.max(computed.true_at), None);
                            return Ok((shared.into_answer(&call, age_at_joining, timing), None));
                        }
                        joins_left = if flaw.is_some() { 0 } else { joins_left - 1 };
                        continue;
                    }
                    Flight::Join(_) => {}
                }
            }
            if turn.is_none() {
                turn = Some(turns.take().await);
            }
            let ticket = self.ticket(&call);
            let caching = objection.map_or(Ok(ticket), Err);
            let is_tracked = caching.is_ok() || call.delivery == Delivery::Tracked;
            let made = match (call.query.sql(), &self.source) {
                (Some(sql), _) => Some(self.run_sql(&call, sql, caching.is_ok(), cached_age, timing).await?),
                (None, Source::Member(replica)) => {
                    let (view, most_ranges) = (replica.store.view(), is_tracked.then_some(MOST_RANGES));
                    self.compute(&call, view, Vec::new(), most_ranges, log_time, timing)
                        .await?
                        .map(|it| Made::new(it, Tier::Store))
                }
                (None, Source::Edge(upstream)) => Some(self.fetch(upstream, &call, caching.is_ok(), timing).await?),
            };
            // A gap revokes the proof that this query went on with.
            if let Some(made) = made.filter(|_| self.holder.gaps() == gaps) {
                let ran = self.keep_in_tiers(&call, made, caching);
                if objection.is_none() {
                    meters.queries.count_one(ran.made.tier == Tier::Disk);
                }
                lead.into_iter().for_each(|lead| lead.finish((ticket, ran.clone())));
                return Ok((ran.into_answer(&call, age, timing), turn));
            }
        }
    }

    /// Answers a query over the `pending` writes of a transaction. Also gives what it read, and the view beneath those
    /// writes that it read it from.
    pub async fn answer_in_transaction(
        &self,
        store: &Store,
        call: QueryCall,
        pending: &[Work],
        timing: Timing,
    ) -> Result<(QueryAnswer, Arc<Dependencies>, Arc<View>), Refusal> {
        if call.query.sql().is_some() {
            return Err(Refusal::Invalid("SQL cannot be part of a transaction".to_owned()));
        }
        let (call, cache, mut horizon) = (Arc::new(call), &self.holder.cache, None);
        loop {
            let ((objection, meters), age) = self.prove(&call, timing.start).await?;
            let log_time = *horizon.get_or_insert_with(|| cache.freshness().latest_log_time(clock::now()));
            let objection = objection.or((!pending.is_empty()).then_some(NotCached::SeesUncommittedWrites));
            let (ticket, view) = (self.ticket(&call), store.view());
            let index = view.catalog.position.index;
            self.holder.reach(index).await;
            // A result has been true from when it was computed until now, and so was in this view if it is no newer.
            let key = objection.is_none().then(|| call.query.cache_key(&call.space));
            let kept = key.and_then(|key| cache.lookup_result(&key, clock::now()));
            let ran = match kept.filter(|kept| kept.computed.true_at <= index && is_narrow(&kept.computed.dependencies))
            {
                Some(kept) => Some(self.count_hit(kept.computed.clone())),
                None => {
                    let (caching, exact) = (objection.map_or(Ok(ticket), Err), Some(REQUEST_ITEMS.most as usize));
                    let computed = self.compute(&call, view.clone(), pending.to_vec(), exact, log_time, timing).await?;
                    let not_cached = computed.as_ref().and_then(|computed| self.keep(&call, computed, caching).err());
                    computed.map(|computed| Ran { made: Made::new(computed, Tier::Store), not_cached })
                }
            };
            if let Some(ran) = ran {
                if objection.is_none() {
                    meters.queries.count_one(ran.made.tier == Tier::Memory);
                }
                let dependencies = ran.made.computed.dependencies.clone();
                return Ok((ran.into_answer(&call, age, timing), dependencies, view));
            }
        }
    }

    /// Waits until the query's spaces and index are found within its bound. Gives why the result may not be cached, if
    /// it may not, the meters of its space, and the age.
    async fn prove(
        &self,
        call: &QueryCall,
        start: Moment,
    ) -> Result<((Option<NotCached>, Arc<SpaceMeters>), Duration), Refusal> {
        let find = |schema: &Arc<Schema>| {
            let bound = schema.query_bound(call)?;
            // An edge leaves this to its upstream.
            if let (query::Source::Index { name, .. }, Source::Member(replica)) = (&call.query.source, &self.source) {
                replica.store.view().catalog.space(&call.space)?.ready_index(name)?;
            }
            let space = schema.space(&call.space)?;
            Ok(((policy::objection(call, &schema.settings, space), space.meters.clone()), bound))
        };
        self.reader.prove(call.demand, start, find).await
    }

    fn hit(&self, key: &[u8]) -> Option<Ran> {
        let index = self.holder.cache.index();
        let computed = &self.holder.cache.lookup_result(key, clock::now())?.computed;
        Some(self.count_hit(Computed { true_at: computed.true_at.max(index), ..computed.clone() }))
    }

    fn count_hit(&self, computed: Computed) -> Ran {
        self.hits.fetch_add(1, Relaxed);
        Ran { made: Made::new(computed, Tier::Memory), not_cached: None }
    }

    fn ticket(&self, call: &QueryCall) -> Ticket {
        let (cache, schema) = (&self.holder.cache, self.holder.schema());
        // It covers only the spaces that had a scope before it.
        let spaces = call.spaces().filter_map(|name| schema.space(name).ok()).map(|space| space.id);
        spaces.chain([SpaceId::SYSTEM]).for_each(|space| drop(cache.scope(space)));
        cache.result_ticket()
    }

    /// Offers a result to the cache, and on an edge to the disk tier.
    fn keep_in_tiers(&self, call: &QueryCall, made: Made, caching: Caching) -> Ran {
        let (key, Made { computed, tier, flaw, .. }) = (|| call.query.cache_key(&call.space), &made);
        let not_cached = flaw.or_else(|| self.keep(call, computed, caching).err());
        match (caching, not_cached) {
            (Ok(ticket), None) if matches!(self.source, Source::Edge(_)) && *tier != Tier::Disk => {
                shelve(&self.holder, Shelf::Results, &key(), ticket, computed);
            }
            (Ok(_), Some(_)) if *tier == Tier::Origin => self.holder.cache.forget_result(&key()),
            _ => {}
        }
        Ran { made, not_cached }
    }

    /// Offers a result to the cache.
    fn keep(&self, call: &QueryCall, computed: &Computed, caching: Caching) -> Result<(), NotCached> {
        let (ticket, schema) = (caching?, self.holder.schema());
        if !computed.result.warnings.is_empty() {
            return Err(NotCached::Warned);
        }
        let space = schema.space(&call.space).map_err(|_| NotCached::ChangedMeanwhile)?;
        let (key, allowance) = (call.query.cache_key(&call.space), policy::allowance(&schema.settings, space));
        let admitted = self.holder.cache.admit_result(ticket, key, computed.clone(), allowance, clock::now());
        admitted.map_err(|rejection| match rejection {
            Rejection::TooLarge => NotCached::TooLarge,
            Rejection::Outdated => NotCached::ChangedMeanwhile,
        })
    }
}

/// Dependencies that may have been widened would make a transaction validate keys that it never read.
fn is_narrow(dependencies: &Dependencies) -> bool {
    dependencies.iter().map(|dependency| dependency.keys.len()).sum::<usize>() < MOST_RANGES / 2
}

impl Ran {
    fn into_answer(self, call: &QueryCall, age: Duration, timing: Timing) -> QueryAnswer {
        let Ran { made: Made { computed, tier, age: own_age, flaw }, not_cached } = self;
        let delivered = match call.delivery {
            Delivery::ToKeep if not_cached.is_none() => Delivered::ToKeep(computed),
            Delivery::Tracked if flaw.is_none() => Delivered::ToKeep(computed),
            _ => Delivered::Whole(computed.result),
        };
        let (age, time_in_node) = (own_age.unwrap_or(age), clock::now().since(timing.start));
        QueryAnswer { delivered, age, tier, not_cached, time_in_node }
    }
}
