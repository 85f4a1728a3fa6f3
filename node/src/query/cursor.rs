//! A result that is streamed. Its task keeps the view and the paused query, and no thread, between batches. On
//! an edge it keeps a stream of the upstream's open.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::data::Tier;
use freshbound_protocol::id::CursorId;
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{
    Delivered, Delivery, Ended, Failure, NotCached, QueryAnswer, QueryCall, Refusal, Reply, Request,
};
use freshbound_protocol::proof::aged;
use freshbound_protocol::time::Moment;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::execution::Execution;
use super::{MOST_STREAMS, Queries, Timing};
use crate::source::{Source, Upstream, wrong_reply};
use crate::store::Store;

const BATCH_BYTES: usize = 256 << 10;

const LIFETIME: Limit = Limit { name: "seconds that a result may be streamed for", most: 3600 };

/// How long a stream that was left idle can still say so.
const LAST_WORDS: Duration = Duration::from_secs(600);

type Ask = (Timing, oneshot::Sender<Result<QueryAnswer, Failure>>);

/// Dropping it ends the stream.
pub struct Cursor(mpsc::Sender<Ask>);

impl Cursor {
    /// Starts on the current thread. The query does not, until the first batch is asked for.
    pub fn open(queries: Arc<Queries>, call: QueryCall) -> Result<Self, Refusal> {
        let full = |_| Limit { name: "streams open on a node", most: MOST_STREAMS as u64 }.refusal(MOST_STREAMS + 1);
        let place = queries.streams.clone().try_acquire_owned().map_err(full)?;
        let (asks, mut inbox) = mpsc::channel(1);
        actix::spawn(async move {
            let idle = serve(&queries, call, &mut inbox).await;
            drop(place);
            if let Some(idle) = idle
                && let Ok(Some((_, caller))) = timeout(LAST_WORDS, inbox.recv()).await
            {
                caller.send(Err(Failure::Ended(Ended::Idle(idle)))).ok();
            }
        });
        Ok(Self(asks))
    }

    pub fn is_over(&self) -> bool {
        self.0.is_closed()
    }

    /// Dropping the future ends the stream, as its batch would be lost.
    pub fn next_batch(&self, timing: Timing) -> impl Future<Output = Result<QueryAnswer, Failure>> + use<> {
        let (caller, batch) = oneshot::channel();
        self.0.try_send((timing, caller)).ok();
        async { batch.await.unwrap_or(Err(Failure::Ended(Ended::Lost))) }
    }
}

/// Returns how long the stream was idle, if that is what ended it.
async fn serve(queries: &Queries, call: QueryCall, inbox: &mut mpsc::Receiver<Ask>) -> Option<Duration> {
    let (opened, mut paused, mut relayed) = (Instant::now(), None, None);
    loop {
        let idle = queries.holder.schema().settings.idle_timeout;
        let Ok(ask) = timeout(idle, inbox.recv()).await else { return Some(idle) };
        let (timing, mut caller) = ask?;
        let next = async {
            LIFETIME.check(opened.elapsed().as_secs() as usize)?;
            match &queries.source {
                Source::Member(replica) => Ok(advance(queries, &replica.store, &call, &mut paused, timing).await?),
                Source::Edge(upstream) => relay(upstream, &call, &mut relayed, timing).await,
            }
        };
        let batch = tokio::select! {
            batch = next => batch,
            () = caller.closed() => return None,
        };
        let has_more = matches!(batch, Ok(QueryAnswer { delivered: Delivered::Batch { is_last: false, .. }, .. }));
        if caller.send(batch).is_err() || !has_more {
            return None;
        }
    }
}

/// A query between two batches, with its age and when it had that.
type Paused = (Execution, Duration, Moment);

async fn advance(
    queries: &Queries,
    store: &Store,
    call: &QueryCall,
    paused: &mut Option<Paused>,
    timing: Timing,
) -> Result<QueryAnswer, Refusal> {
    let (mut execution, age) = match paused.take() {
        Some((execution, age, then)) => (execution, aged(age, then, timing.start)),
        None => start(queries, store, call, timing.start).await?,
    };
    let advance = move |patience| execution.advance(patience, Some(BATCH_BYTES)).map(|it| (it, execution));
    let (findings, execution) = queries.on_thread(timing.deadline, advance).await?;
    let delivered = Delivered::Batch { findings: Arc::new(findings), is_last: execution.is_over() };
    *paused = Some((execution, age, timing.start));
    let (not_cached, time_in_node) = (Some(NotCached::Streamed), clock::now().since(timing.start));
    Ok(QueryAnswer { delivered, age, tier: Tier::Store, not_cached, time_in_node })
}

/// A stream cannot start again when it meets a key that may have expired, so it waits for a view that has none.
async fn start(
    queries: &Queries,
    store: &Store,
    call: &QueryCall,
    start: Moment,
) -> Result<(Execution, Duration), Refusal> {
    let mut horizon = None;
    loop {
        let (_, age) = queries.prove(call, start).await?;
        let view = store.view();
        let log_time = *horizon.get_or_insert_with(|| queries.holder.cache.freshness().latest_log_time(clock::now()));
        let spaces = call.spaces().filter_map(|name| view.catalog.space(name).ok());
        let deadlines = spaces.filter_map(|space| space.first_deadline()).filter(|_| view.catalog.time < log_time);
        if queries.reader.may_hand_on(view.catalog.position.index, deadlines, log_time).await {
            queries.runs.fetch_add(1, Relaxed);
            return Ok((Execution::new(call, view, log_time, None)?, age));
        }
    }
}

/// A stream of an edge's upstream. It is lost if the edge moves to another.
struct Relayed<'a>(&'a Upstream, CursorId);

impl Drop for Relayed<'_> {
    fn drop(&mut self) {
        self.0.relay.notify(Request::CloseCursor(self.1));
    }
}

async fn relay<'a>(
    upstream: &'a Upstream,
    call: &QueryCall,
    relayed: &mut Option<Relayed<'a>>,
    timing: Timing,
) -> Result<QueryAnswer, Failure> {
    let request = match relayed {
        Some(Relayed(_, id)) => Request::NextBatch(*id),
        None => {
            let delivery = Delivery::Stream(relayed.insert(Relayed(upstream, CursorId(upstream.relay.new_id()))).1);
            let demand = upstream.demand(call.demand, call.spaces());
            Request::Query(Box::new(QueryCall { demand, delivery, ..call.clone() }))
        }
    };
    if let Reply::Query(batch) = upstream.relay.call(request, timing.deadline).await? {
        Ok(batch)
    } else {
        Err(wrong_reply())
    }
}
