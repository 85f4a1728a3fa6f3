//! Getting a result that is not cached: a member runs the query, and an edge asks its disk, or else its upstream.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use freshbound_protocol::cache::Computed;
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::{
    Delivered, Delivery, Failure, QueryAnswer, QueryCall, Refusal, Reply, Request, Work,
};
use freshbound_protocol::time::LogTime;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::execution::Execution;
use super::run::Patience;
use super::{Made, Queries, Timing};
use crate::cache::computed::{Shelf, recall};
use crate::source::{ANY_PROOF, Upstream, tier_of_upstream, wrong_reply};
use crate::store::View;

impl Queries {
    /// Runs a query over `pending` writes, and notes up to `most_ranges` of what it reads. `None` if a key may have
    /// expired, and it has to start again.
    pub(super) async fn compute(
        &self,
        call: &Arc<QueryCall>,
        view: Arc<View>,
        pending: Vec<Work>,
        most_ranges: Option<usize>,
        log_time: LogTime,
        timing: Timing,
    ) -> Result<Option<Computed>, Refusal> {
        self.runs.fetch_add(1, Relaxed);
        let (true_at, call) = (view.catalog.position.index, call.clone());
        let computed = self.on_thread(timing.deadline, move |patience| {
            let view = if pending.is_empty() { view } else { view.with_pending(pending)? };
            let mut execution = Execution::new(&call, view, log_time, most_ranges)?;
            let findings = Arc::new(execution.advance(patience, None)?);
            #[cfg(feature = "faults")]
            if let Some(hooks) = crate::faults::installed() {
                (hooks.after_store_read)(&[]);
            }
            let dependencies = Arc::new(execution.run.take_dependencies());
            Ok(Computed { result: findings, dependencies, deadline: execution.run.deadline, true_at })
        });
        let computed = computed.await;
        let is_settled = self.reader.may_hand_on(true_at, computed.iter().filter_map(|it| it.deadline), log_time).await;
        is_settled.then_some(computed).transpose()
    }

    /// For a query whose bound an edge has proven.
    pub(super) async fn fetch(
        &self,
        upstream: &Upstream,
        call: &QueryCall,
        is_cached: bool,
        timing: Timing,
    ) -> Result<Made, Failure> {
        if is_cached
            && let Some(recalled) = recall(&self.holder, Shelf::Results, &call.query.cache_key(&call.space)).await
        {
            return Ok(Made::new(recalled.computed, Tier::Disk));
        }
        ask(upstream, call, is_cached, timing).await
    }

    /// Dropping the future asks the work to stop.
    pub(super) async fn on_thread<T: Send + 'static>(
        &self,
        deadline: Instant,
        work: impl FnOnce(Patience) -> T + Send + 'static,
    ) -> T {
        let (abandoned, longest) = (CancellationToken::new(), self.holder.schema().settings.query_time);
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

/// The result has its dependencies if it is to be cached or tracked.
async fn ask(upstream: &Upstream, call: &QueryCall, is_cached: bool, timing: Timing) -> Result<Made, Failure> {
    let delivery = if is_cached || call.delivery == Delivery::Tracked { Delivery::Tracked } else { Delivery::Whole };
    let call = QueryCall { demand: ANY_PROOF, cache: Some(is_cached), delivery, ..call.clone() };
    let Reply::Query(QueryAnswer { delivered, tier, .. }) =
        upstream.relay.call(Request::Query(Box::new(call)), timing.deadline).await?
    else {
        return Err(wrong_reply());
    };
    let computed = match delivered {
        Delivered::ToKeep(computed) => computed,
        Delivered::Whole(result) if delivery == Delivery::Whole => {
            Computed { result, dependencies: Arc::default(), deadline: None, true_at: 0 }
        }
        _ => return Err(wrong_reply()),
    };
    Ok(Made::new(computed, tier_of_upstream(tier)))
}
