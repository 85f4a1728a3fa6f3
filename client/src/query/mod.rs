//! Running a query, from the near cache if it can.

mod result;
mod stream;

use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::{Delivered, Delivery, QueryAnswer, QueryCall, Reply, Request};
use freshbound_protocol::query::Query;
use freshbound_protocol::time::Moment;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

pub use self::result::QueryResult;
pub use self::stream::QueryStream;
use crate::driver::{Handle, Job};
use crate::error::{Error, WRONG_REPLY};
use crate::read::{Options, read_options};
use crate::space::Space;
use crate::{clock, recording};

/// A query that has not been run. Await it for a [`QueryResult`], or [`stream`](RunQuery::stream) its rows.
///
/// The result is true of one moment, which is within the bound: by default the tightest of the spaces that it reads.
#[derive(Debug)]
#[must_use = "a query does nothing until it is awaited"]
pub struct RunQuery {
    space: Space,
    query: Query,
    cache: Option<bool>,
    options: Options,
}

impl RunQuery {
    pub(crate) fn new(space: Space, query: Query) -> Self {
        Self { space, query, cache: None, options: Options::default() }
    }

    read_options!();

    /// Whether to use the query cache. Without this, the setting `query_cache.mode` decides; `off` always does.
    pub fn cache(self, cache: bool) -> Self {
        Self { cache: Some(cache), ..self }
    }

    /// Starts the query, and fetches its rows in batches as they are taken. The time limit is for each batch.
    pub async fn stream(self) -> Result<QueryStream, Error> {
        recording::spoil();
        let (handle, timeout) = (self.space.handle.clone(), self.options.timeout);
        QueryStream::open(handle, timeout, |cursor| self.call(Delivery::Stream(cursor))).await
    }

    async fn run(self) -> Result<QueryResult, Error> {
        let (handle, start) = (self.space.handle.clone(), clock::now());
        let (near, deadline) = (&handle.near, handle.deadline(self.options.timeout));
        if recording::is_on() {
            let reading = recording::Reading::begin();
            return self.run_recorded(deadline).await.inspect(|_| reading.finish());
        }
        let Some(key) = self.near_key() else {
            return ask(&handle, Request::Query(self.call(Delivery::Whole)), deadline).await.map(QueryResult::from);
        };
        if let Some(result) = self.near_result(&key, start, deadline).await? {
            return Ok(result);
        }
        let ticket = near.cache.result_ticket();
        let answer = ask(&handle, Request::Query(self.call(Delivery::ToKeep)), deadline).await?;
        if let Delivered::ToKeep(computed) = &answer.delivered {
            near.cache.admit_result(ticket, key, computed.clone(), near.room_for_results(), clock::now()).ok();
        }
        Ok(answer.into())
    }

    /// For a memoized function, which needs the result's dependencies whether or not it is cached.
    async fn run_recorded(self, deadline: Instant) -> Result<QueryResult, Error> {
        let (handle, is_trackable) = (self.space.handle.clone(), self.is_trackable());
        let call = self.call(Delivery::Tracked);
        for space in call.spaces().map(|name| Space::new(handle.clone(), name)).collect::<Vec<_>>() {
            space.follow(deadline).await?;
        }
        let answer = ask(&handle, Request::Query(call), deadline).await?;
        match &answer.delivered {
            Delivered::ToKeep(computed) if is_trackable => recording::depend_on(&handle.near, computed),
            _ => recording::spoil(),
        }
        Ok(answer.into())
    }

    /// Whether the feed that a client can follow says when its result changes.
    fn is_trackable(&self) -> bool {
        !(self.query.is_random() || self.query.reads_the_time() || self.query.reads_system_data())
    }

    /// `None` if the near cache can be of no use. The flag is part of the key, as only nodes know the mode.
    fn near_key(&self) -> Option<Bytes> {
        let Self { space, query, cache, .. } = self;
        (space.handle.near.is_enabled && *cache != Some(false) && self.is_trackable())
            .then(|| [&query.cache_key(space.name())[..], &[cache.is_some().into()]].concat().into())
    }

    /// Subscribes to each space that the query reads, proves the bound, and only then looks.
    async fn near_result(&self, key: &[u8], start: Moment, deadline: Instant) -> Result<Option<QueryResult>, Error> {
        let (near, demand) = (&self.space.handle.near, self.options.demand);
        let mut tightest = Duration::MAX;
        for name in [self.space.name()].into_iter().chain(self.query.joined_spaces()) {
            let space = Space::new(self.space.handle.clone(), name);
            let is_held = || demand.max_staleness.is_some() && near.cache.lookup_result(key, start).is_some();
            if space.state.bound().is_none() && !is_held() {
                space.subscribe(deadline).await?;
            }
            tightest = tightest.min(space.state.bound().unwrap_or_default());
        }
        let bound = demand.max_staleness.unwrap_or(tightest);
        if bound.is_zero() || demand.at_least.is_some_and(|token| !near.has_reached(token)) {
            return Ok(None);
        }
        let age = match near.cache.freshness().age_within(start, bound) {
            Some(age) => age,
            None if near.cache.lookup_result(key, start).is_none() => return Ok(None),
            None => {
                timeout_at(deadline, near.prove(start, bound)).await.map_err(|_| Error::NotFresh(near.trouble()))?
            }
        };
        Ok(near.cache.lookup_result(key, clock::now()).map(|kept| QueryResult {
            findings: kept.computed.result.clone(),
            tier: Tier::Near,
            age,
            not_cached: None,
            time_in_node: Duration::ZERO,
        }))
    }

    fn call(self, delivery: Delivery) -> Box<QueryCall> {
        let Self { space, query, cache, options } = self;
        Box::new(QueryCall { space: space.name().to_owned(), query, demand: options.demand, cache, delivery })
    }
}

impl IntoFuture for RunQuery {
    type Output = Result<QueryResult, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

async fn ask(handle: &Handle, request: Request, deadline: Instant) -> Result<QueryAnswer, Error> {
    match handle.call(Job::Request(request), deadline).await? {
        Reply::Query(answer) => Ok(answer),
        _ => Err(Error::NotFresh(WRONG_REPLY.to_owned())),
    }
}
