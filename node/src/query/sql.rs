//! What is different about a query of a PostgreSQL space: its further age, and where a miss goes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_protocol::cache::Computed;
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::{
    Delivered, Delivery, Demand, Failure, NotCached, QueryAnswer, QueryCall, Reply, Request,
};
use freshbound_protocol::query::{Findings, Sql};
use freshbound_protocol::time::Moment;
use tokio::time::Instant;

use super::{Made, Queries, Timing};
use crate::cache::computed::{Shelf, recall};
use crate::postgres::{Databases, Outcome, Postgres};
use crate::source::{Upstream, tier_of_upstream, wrong_reply};

impl Queries {
    /// The age of what is cached, for a call whose proof is `proven` old. `None` if that is beyond its bound.
    pub(super) fn age_of_cache(&self, call: &QueryCall, proven: Duration, start: Moment) -> Option<Duration> {
        match call.query.sql() {
            Some(_) => Some(proven.max(self.stream_age(&call.space, call.demand.max_staleness, start)?)),
            None => Some(proven),
        }
    }

    /// `cached_age` is that of [`Queries::age_of_cache`], if the call uses the cache.
    pub(super) async fn run_sql(
        &self,
        call: &QueryCall,
        sql: &Sql,
        is_cached: bool,
        cached_age: Option<Duration>,
        timing: Timing,
    ) -> Result<Made, Failure> {
        let is_tracked = is_cached || call.delivery == Delivery::Tracked;
        match &self.databases {
            Databases::Directly(postgres) => self.run_at_origin(postgres, call, sql, is_tracked, timing).await,
            Databases::Through(upstream) => {
                let key = cached_age.filter(|_| is_cached).map(|_| call.query.cache_key(&call.space));
                if let Some(key) = key
                    && let Some(recalled) = recall(&self.holder, Shelf::Results, &key).await
                {
                    return Ok(Made { age: cached_age, ..Made::new(recalled.computed, Tier::Disk) });
                }
                // An edge's own proof says nothing of the stream's age upstream, so it passes the bound on.
                let bound = call.demand.max_staleness.unwrap_or(self.holder.schema().query_bound(call)?);
                let demand = Demand { max_staleness: Some(bound), at_least: None };
                let delivery = if is_tracked { Delivery::Tracked } else { Delivery::Whole };
                ask(upstream, QueryCall { demand, cache: Some(is_cached), delivery, ..call.clone() }, timing).await
            }
        }
    }

    async fn run_at_origin(
        &self,
        postgres: &Postgres,
        call: &QueryCall,
        sql: &Sql,
        is_tracked: bool,
        timing: Timing,
    ) -> Result<Made, Failure> {
        self.runs.fetch_add(1, Relaxed);
        // It ends a little early, so that the caller hears why.
        let (now, schema) = (Instant::now(), self.holder.schema());
        let left = timing.deadline.saturating_duration_since(now);
        let deadline = now + schema.settings.query_time.min(left - left / 10);
        let (Outcome { findings, dependencies }, true_at) =
            postgres.run(&call.space, sql, is_tracked, deadline).await?;
        // Such a result would be right to keep, but could not be served, and the caller should know why.
        let is_behind = self.stream_age(&call.space, None, timing.start).is_none();
        let dependencies = dependencies.and_then(|it| if is_behind { Err(NotCached::StreamBehind) } else { Ok(it) });
        let flaw = dependencies.as_ref().err().copied().filter(|_| is_tracked);
        let (result, dependencies) = (Arc::new(findings), Arc::new(dependencies.unwrap_or_default()));
        let computed = Computed { result, dependencies, deadline: None, true_at };
        Ok(Made { computed, tier: Tier::Origin, age: Some(Duration::ZERO), flaw })
    }

    /// `None` if it is beyond `bound`, or without one beyond the space's.
    fn stream_age(&self, space: &str, bound: Option<Duration>, start: Moment) -> Option<Duration> {
        let schema = self.holder.schema();
        let space = schema.space(space).ok()?;
        self.holder.cache.freshness().streams.age_within(space.id, start, bound.unwrap_or(schema.bound(space)))
    }
}

async fn ask(upstream: &Upstream, call: QueryCall, timing: Timing) -> Result<Made, Failure> {
    let (is_tracked, request) = (call.delivery == Delivery::Tracked, Request::Query(Box::new(call)));
    let Reply::Query(QueryAnswer { delivered, tier, age, not_cached, .. }) =
        upstream.relay.call(request, timing.deadline).await?
    else {
        return Err(wrong_reply());
    };
    let untracked =
        |result: Arc<Findings>| Computed { result, dependencies: Arc::default(), deadline: None, true_at: 0 };
    let (computed, flaw) = match delivered {
        Delivered::ToKeep(computed) => (computed, None),
        Delivered::Whole(result) => {
            (untracked(result), is_tracked.then(|| not_cached.unwrap_or(NotCached::Untrackable)))
        }
        Delivered::Batch { .. } => return Err(wrong_reply()),
    };
    Ok(Made { computed, tier: tier_of_upstream(tier), age: Some(age), flaw })
}
