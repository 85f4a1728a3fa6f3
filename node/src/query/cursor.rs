//! A result that is streamed. Its task keeps the view and the paused query, and no thread, between batches.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_client::clock;
use freshbound_protocol::data::Tier;
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{Delivered, Ended, Failure, NotCached, QueryAnswer, QueryCall, Refusal};
use freshbound_protocol::proof::aged;
use freshbound_protocol::time::Moment;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::execution::Execution;
use super::{MOST_STREAMS, Queries, Timing};
use crate::cache::Proven;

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
    let (opened, mut paused) = (Instant::now(), None);
    loop {
        let idle = queries.store.view().settings.idle_timeout;
        let Ok(ask) = timeout(idle, inbox.recv()).await else { return Some(idle) };
        let (timing, mut caller) = ask?;
        let next = async {
            LIFETIME.check(opened.elapsed().as_secs() as usize)?;
            let (mut execution, age) = match paused.take() {
                Some((execution, age, then)) => (execution, aged(age, then, timing.start)),
                None => start(queries, &call, timing.start).await?,
            };
            let advance = move |patience| execution.advance(patience, Some(BATCH_BYTES)).map(|it| (it, execution));
            let (findings, execution) = queries.on_thread(timing.deadline, advance).await?;
            let delivered = Delivered::Batch { findings: Arc::new(findings), is_last: execution.is_over() };
            paused = (!execution.is_over()).then_some((execution, age, timing.start));
            let (not_cached, time_in_node) = (Some(NotCached::Streamed), clock::now().since(timing.start));
            Ok::<_, Refusal>(QueryAnswer { delivered, age, tier: Tier::Store, not_cached, time_in_node })
        };
        let batch = tokio::select! {
            batch = next => batch,
            () = caller.closed() => return None,
        };
        let has_more = batch.is_ok() && paused.is_some();
        if caller.send(batch.map_err(Failure::from)).is_err() || !has_more {
            return None;
        }
    }
}

/// A stream cannot start again when it meets a key that may have expired, so it waits for a view that has none.
async fn start(queries: &Queries, call: &QueryCall, start: Moment) -> Result<(Execution, Duration), Refusal> {
    let mut horizon = None;
    loop {
        let Proven { view, age, .. } = queries.prove(call, start).await?;
        let log_time = *horizon.get_or_insert_with(|| queries.holder.cache.freshness().latest_log_time(clock::now()));
        let spaces = call.spaces().filter_map(|name| view.catalog.space(name).ok());
        let deadlines = spaces.filter_map(|space| space.first_deadline()).filter(|_| view.catalog.time < log_time);
        if queries.reader.may_hand_on(view.catalog.position.index, deadlines, log_time).await {
            queries.runs.fetch_add(1, Relaxed);
            return Ok((Execution::new(call, view, log_time, None)?, age));
        }
    }
}
