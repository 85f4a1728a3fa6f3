//! Queries, and the query cache in front of them.
//!
//! A query proves its bound, and then either finds its result in the cache or runs on one view of the store, on a
//! thread of its own. It notes what it reads, and its result stays cached until one of those things is invalidated.
//! The results are in the same [`Cache`](freshbound_protocol::cache::Cache) as the database cache's entries, so one
//! position and one proof cover both.

mod cursor;
mod execution;
mod operands;
mod policy;
mod row;
mod run;
mod sources;
mod steps;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::clock;
use freshbound_client::flights::{Flights, Turn as Flight};
use freshbound_protocol::cache::{Computed, Rejection, Ticket};
use freshbound_protocol::data::Tier;
use freshbound_protocol::dependency::{Dependencies, MOST_RANGES};
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::limits::REQUEST_ITEMS;
use freshbound_protocol::message::{
    Delivered, Delivery, NotCached, QueryAnswer, QueryCall, QueryStatus, Refusal, Work,
};
use freshbound_protocol::query::Source;
use freshbound_protocol::time::{LogTime, Moment};
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub use self::cursor::Cursor;
use self::execution::Execution;
pub use self::operands::Operands;
pub use self::policy::report;
use self::run::Patience;
use crate::cache::{Proven, Reader, Turn, Turns};
use crate::feed::Holder;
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
    store: Arc<Store>,
    reader: Arc<Reader>,
    threads: Turns,
    streams: Arc<Semaphore>,
    flights: Flights<Bytes, (Ticket, Ran)>,
    hits: AtomicU64,
    runs: AtomicU64,
}

#[derive(Clone)]
struct Ran {
    computed: Computed,
    tier: Tier,
    not_cached: Option<NotCached>,
}

/// What a run is for.
struct Purpose {
    /// Why the result is not to be cached. If it is, the ticket for that.
    caching: Result<Ticket, NotCached>,
    is_in_transaction: bool,
    pending: Vec<Work>,
}

impl Queries {
    pub fn new(holder: Arc<Holder>, store: Arc<Store>, reader: Arc<Reader>) -> Self {
        let (threads, streams) = (Turns::new(QUERY_THREADS), Arc::new(Semaphore::new(MOST_STREAMS)));
        Self { holder, store, reader, threads, streams, flights: Flights::default(), hits: 0.into(), runs: 0.into() }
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
    ) -> Result<(QueryAnswer, Option<Turn>), Refusal> {
        let (call, cache) = (Arc::new(call), &self.holder.cache);
        let (mut turn, mut horizon, mut first_proof, mut joins_left) = (None, None, None, MOST_JOINS);
        loop {
            let Proven { view, found: objection, age } = self.prove(&call, timing.start).await?;
            let log_time = *horizon.get_or_insert_with(|| cache.freshness().latest_log_time(clock::now()));
            let mut lead = None;
            if objection.is_none() {
                let key = call.query.cache_key(&call.space);
                let (joined, age_at_joining) = *first_proof.get_or_insert((cache.index(), age));
                if let Some(hit) = self.hit(&key) {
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
                        drop((view, turn.take()));
                        let Some(landed) = flight.result().await else { continue };
                        let (ticket, ran) = &*landed;
                        if cache.may_share_result(*ticket, &ran.computed, joined, clock::now()) {
                            let mut shared = ran.clone();
                            shared.computed.true_at = joined.max(ran.computed.true_at);
                            return Ok((shared.into_answer(&call, age_at_joining, timing), None));
                        }
                        joins_left -= 1;
                        continue;
                    }
                    Flight::Join(_) => {}
                }
            }
            self.open_scopes(&call, view);
            if turn.is_none() {
                turn = Some(turns.take().await);
            }
            let ticket = cache.result_ticket();
            let purpose =
                Purpose { caching: objection.map_or(Ok(ticket), Err), is_in_transaction: false, pending: Vec::new() };
            if let Some(ran) = self.run(&call, self.store.view(), purpose, log_time, timing).await? {
                lead.into_iter().for_each(|lead| lead.finish((ticket, ran.clone())));
                return Ok((ran.into_answer(&call, age, timing), turn));
            }
        }
    }

    /// Answers a query over the `pending` writes of a transaction. Also gives what it read, and the view beneath those
    /// writes that it read it from.
    pub async fn answer_in_transaction(
        &self,
        call: QueryCall,
        pending: Vec<Work>,
        timing: Timing,
    ) -> Result<(QueryAnswer, Arc<Dependencies>, Arc<View>), Refusal> {
        let (call, cache, mut horizon) = (Arc::new(call), &self.holder.cache, None);
        loop {
            let Proven { view, found: objection, age } = self.prove(&call, timing.start).await?;
            let log_time = *horizon.get_or_insert_with(|| cache.freshness().latest_log_time(clock::now()));
            let objection = objection.or((!pending.is_empty()).then_some(NotCached::SeesUncommittedWrites));
            self.open_scopes(&call, view);
            let (ticket, view) = (cache.result_ticket(), self.store.view());
            let index = view.catalog.position.index;
            self.holder.reach(index).await;
            // A result has been true from when it was computed until now, and so was in this view if it is no newer.
            let key = objection.is_none().then(|| call.query.cache_key(&call.space));
            let kept = key.and_then(|key| cache.lookup_result(&key, clock::now()));
            let ran = match kept.filter(|kept| kept.computed.true_at <= index && is_narrow(&kept.computed.dependencies))
            {
                Some(kept) => Some(self.count_hit(kept.computed.clone())),
                None => {
                    let caching = objection.map_or(Ok(ticket), Err);
                    let purpose = Purpose { caching, is_in_transaction: true, pending: pending.clone() };
                    self.run(&call, view.clone(), purpose, log_time, timing).await?
                }
            };
            if let Some(ran) = ran {
                let dependencies = ran.computed.dependencies.clone();
                return Ok((ran.into_answer(&call, age, timing), dependencies, view));
            }
        }
    }

    /// Waits for a view that has the query's spaces and index, and finds whether the result may be cached.
    async fn prove(&self, call: &QueryCall, start: Moment) -> Result<Proven<Option<NotCached>>, Refusal> {
        let find = |view: &View| {
            let own = view.catalog.store_space(&call.space)?;
            if let Source::Index { name, .. } = &call.query.source {
                own.ready_index(name)?;
            }
            let mut joined = call.query.joined_spaces().map(|name| view.catalog.store_space(name));
            let bound = joined.try_fold(view.bound(own), |bound, space| space.map(|it| bound.min(view.bound(it))))?;
            Ok((policy::objection(call, view, own), bound))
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
        Ran { computed, tier: Tier::Memory, not_cached: None }
    }

    /// A ticket covers only the spaces that had a scope before it.
    fn open_scopes(&self, call: &QueryCall, view: Arc<View>) {
        let spaces = call.spaces().filter_map(|name| view.catalog.space(name).ok()).map(|space| space.id);
        spaces.chain([SpaceId::SYSTEM]).for_each(|space| drop(self.holder.cache.scope(space)));
    }

    /// Runs a query, and offers its result to the cache. `None` if a key may have expired, and it has to start again.
    async fn run(
        &self,
        call: &Arc<QueryCall>,
        view: Arc<View>,
        Purpose { caching, is_in_transaction, pending }: Purpose,
        log_time: LogTime,
        timing: Timing,
    ) -> Result<Option<Ran>, Refusal> {
        self.runs.fetch_add(1, Relaxed);
        let true_at = view.catalog.position.index;
        let allowance = view.catalog.space(&call.space).map(|space| policy::allowance(&view, space));
        let exact = is_in_transaction.then_some(REQUEST_ITEMS.most as usize);
        let most_ranges = exact.or((caching.is_ok() || call.delivery == Delivery::Tracked).then_some(MOST_RANGES));
        let to_run = call.clone();
        let computed = self.on_thread(timing.deadline, move |patience| {
            let view = if pending.is_empty() { view } else { view.with_pending(pending)? };
            let mut execution = Execution::new(&to_run, view, log_time, most_ranges)?;
            let findings = Arc::new(execution.advance(patience, None)?);
            #[cfg(feature = "faults")]
            if let Some(hooks) = crate::faults::installed() {
                (hooks.after_store_read)(&[]);
            }
            let dependencies = Arc::new(execution.run.take_dependencies());
            Ok::<_, Refusal>(Computed { result: findings, dependencies, deadline: execution.run.deadline, true_at })
        });
        let computed = computed.await;
        if !self.reader.may_hand_on(true_at, computed.iter().filter_map(|it| it.deadline), log_time).await {
            return Ok(None);
        }
        let (computed, allowance) = (computed?, allowance?);
        let kept = caching.and_then(|ticket| {
            if !computed.result.warnings.is_empty() {
                return Err(NotCached::Warned);
            }
            let key = call.query.cache_key(&call.space);
            let admitted = self.holder.cache.admit_result(ticket, key, computed.clone(), allowance, clock::now());
            admitted.map_err(|rejection| match rejection {
                Rejection::TooLarge => NotCached::TooLarge,
                Rejection::Outdated => NotCached::ChangedMeanwhile,
            })
        });
        Ok(Some(Ran { computed, tier: Tier::Store, not_cached: kept.err() }))
    }

    /// Dropping the future asks the work to stop.
    async fn on_thread<T: Send + 'static>(
        &self,
        deadline: Instant,
        work: impl FnOnce(Patience) -> T + Send + 'static,
    ) -> T {
        let (abandoned, longest) = (CancellationToken::new(), self.store.view().settings.query_time);
        let _abandon = abandoned.clone().drop_guard();
        let work = move || {
            let started = std::time::Instant::now();
            // It ends a little early, so that the caller hears why.
            let left = deadline.into_std().saturating_duration_since(started);
            work(Patience { started, limit: longest.min(left - left / 10), abandoned })
        };
        self.threads.on_thread(work).await
    }
}

/// Dependencies that may have been widened would make a transaction validate keys that it never read.
fn is_narrow(dependencies: &Dependencies) -> bool {
    dependencies.iter().map(|dependency| dependency.keys.len()).sum::<usize>() < MOST_RANGES / 2
}

impl Ran {
    fn into_answer(self, call: &QueryCall, age: Duration, timing: Timing) -> QueryAnswer {
        let Ran { computed, tier, not_cached } = self;
        let delivered = match call.delivery {
            Delivery::ToKeep if not_cached.is_none() => Delivered::ToKeep(computed),
            Delivery::Tracked => Delivered::ToKeep(computed),
            _ => Delivered::Whole(computed.result),
        };
        QueryAnswer { delivered, age, tier, not_cached, time_in_node: clock::now().since(timing.start) }
    }
}
