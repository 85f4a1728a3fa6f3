//! Auditing the query cache, by running queries again.
//!
//! A run ends once the position has reached the view that it read. So a result that was held before the run, and still
//! is after it, claims to be true of that view. PostgreSQL can be ahead of the position, so there the claim
//! holds only once the change stream has passed the run.

use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::cache::Kept;
use freshbound_protocol::message::{Audit, Delivery, Demand, QueryCall, Stale};
use freshbound_protocol::query::{Findings, Query, Sql};
use tokio::time::{Instant, sleep};

use super::Inspector;
use super::audit::Reservoir;
use crate::cache::Turns;
use crate::query::{Timing, describe};

/// A query is left out if, going by its first run, it would take an audit past this.
const MOST_RUN_TIME: Duration = Duration::from_secs(2);

const STREAM_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct CachedResult {
    space: String,
    kept: Arc<Kept>,
}

impl CachedResult {
    pub fn as_stale(&self) -> Stale {
        Stale::Result { space: self.space.clone(), query: describe(0, &self.kept, clock::now()).query }
    }
}

impl Inspector {
    /// Counts what it compares in `audit`, and returns what is stale.
    pub(super) async fn audit_results(
        &self,
        suspects: &[CachedResult],
        samples: usize,
        deadline: Instant,
        audit: &mut Audit,
    ) -> Vec<CachedResult> {
        let mut sample = self.sample_results(samples).await;
        sample.retain(|result| !suspects.iter().any(|suspect| Arc::ptr_eq(&suspect.kept, &result.kept)));
        let (mut stale, mut budget) = (Vec::new(), MOST_RUN_TIME);
        for (index, result) in suspects.iter().cloned().chain(sample).enumerate() {
            // What was stale stays so until it is shown to be true, or is gone.
            let verdict = self.is_stale(&result, &mut budget, deadline).await;
            let Some(is_stale) = verdict.or((index < suspects.len()).then_some(true)) else { continue };
            if self.holder.cache.still_has(&result.kept, clock::now()) {
                audit.results += 1;
                stale.extend(is_stale.then_some(result));
            }
        }
        stale
    }

    /// `None` if that cannot be told now.
    async fn is_stale(&self, result: &CachedResult, budget: &mut Duration, deadline: Instant) -> Option<bool> {
        let held = &result.kept.computed.result;
        *budget = budget.checked_sub(held.statistics.run_time)?;
        let found = self.run_again(result, deadline).await?;
        let differs = substance(held) != substance(&found);
        (!differs || found.sql.is_none() || self.stream_catches_up(&result.space).await).then_some(differs)
    }

    async fn sample_results(&self, most: usize) -> Vec<CachedResult> {
        let (cache, schema) = (self.holder.cache.clone(), self.holder.schema());
        let draw = move || {
            let mut sample = Reservoir::new(most);
            for (name, space) in &schema.outline.spaces {
                let offer = |kept: Arc<Kept>| {
                    if is_repeatable(&kept) {
                        sample.offer(|| CachedResult { space: name.clone(), kept });
                    }
                };
                cache.for_each_result(space.id, clock::now(), offer);
            }
            sample.taken
        };
        self.threads.on_thread(draw).await
    }

    /// Waits a moment for a heartbeat from after this call, and says whether one came.
    async fn stream_catches_up(&self, space: &str) -> bool {
        let (start, streams) = (clock::now(), &self.holder.cache.freshness().streams);
        let Ok(id) = self.holder.schema().space(space).map(|space| space.id) else { return false };
        while streams.as_of(id) <= start && clock::now() < start + STREAM_PATIENCE {
            sleep(STREAM_PATIENCE / 100).await;
        }
        streams.as_of(id) > start
    }

    /// `None` if the query no longer runs, as when its index was dropped.
    async fn run_again(&self, result: &CachedResult, deadline: Instant) -> Option<Arc<Findings>> {
        let (space, query) = (result.space.clone(), Query::from_cache_key(&result.kept.key)?);
        let call = QueryCall { space, query, demand: Demand::default(), cache: Some(false), delivery: Delivery::Whole };
        let (answer, _) =
            self.queries.answer(call, Timing { start: clock::now(), deadline }, &Turns::new(1)).await.ok()?;
        Some(answer.delivered.findings().clone())
    }
}

/// A statement may rightly give its rows in another order each time, or other rows. A look-up may not.
fn is_repeatable(kept: &Kept) -> bool {
    let is_look_up = |query: Query| matches!(query.sql(), Some(Sql::Row { .. }));
    kept.computed.result.sql.is_none() || Query::from_cache_key(&kept.key).is_some_and(is_look_up)
}

/// Without the statistics, which are of one run.
fn substance(findings: &Findings) -> impl PartialEq {
    (&findings.rows, findings.count, &findings.aggregate, findings.count_before_limit, &findings.sql)
}
