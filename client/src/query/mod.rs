//! Running a query, from the near cache if it can.

mod result;
mod stream;

use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::cache::Kept;
use freshbound_protocol::codec;
use freshbound_protocol::data::Tier;
use freshbound_protocol::dependency::Dependencies;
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

/// A result in the near cache, and its age.
type Hit = (Arc<Kept>, Duration);

impl Space {
    /// Runs a query that starts in this space.
    ///
    #[doc = crate::example::start!()]
    /// use freshbound_client::{IndexDefinition, Query, Span};
    ///
    /// let planets = client.ensure_space("planets", Default::default()).await?;
    /// planets.put_record("earth", [("moons", "1")]).await?;
    /// planets.put_record("mars", [("moons", "2")]).await?;
    /// planets.ensure_index(IndexDefinition::number("by_moons", "moons")).await?;
    ///
    /// let with_several = Query::index("by_moons", Span::range(2..));
    /// let result = planets.query(&with_several).cache(true).await?; // kept until a write changes it
    /// assert_eq!(result.rows()[0].key, "mars");
    #[doc = crate::example::end!()]
    pub fn query(&self, query: &Query) -> RunQuery {
        RunQuery::new(self.clone(), query.clone())
    }
}

/// A query that has not been run. Await it for a [`QueryResult`], or [`stream`](RunQuery::stream) its rows.
///
/// The result is true of one moment, which is within the bound: by default the tightest of the spaces that it reads.
#[derive(Debug)]
#[must_use = "a query does nothing until it is awaited"]
pub struct RunQuery {
    space: Space,
    pub(crate) query: Query,
    cache: Option<bool>,
    pub(crate) options: Options,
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

    pub(crate) async fn run(self) -> Result<QueryResult, Error> {
        let (start, deadline) = (clock::now(), self.space.handle.deadline(self.options.timeout));
        if recording::is_on() {
            let reading = recording::Reading::begin();
            return Box::pin(self.run_recorded(deadline)).await.inspect(|_| reading.finish());
        }
        let key = self.near_key();
        if let Some(key) = &key
            && let Some((kept, age)) = self.near_hit(key, start, deadline).await?
        {
            let (findings, time_in_node) = (kept.computed.result.clone(), Duration::ZERO);
            return Ok(QueryResult { findings, tier: Tier::Near, age, not_cached: None, time_in_node });
        }
        let delivery = if key.is_some() { Delivery::ToKeep } else { Delivery::Whole };
        Box::pin(self.fetch(key, delivery, deadline)).await.map(QueryResult::from)
    }

    /// What the result depends on, or else the answer that does not say.
    pub(crate) async fn dependencies(self) -> Result<Result<Arc<Dependencies>, QueryResult>, Error> {
        let (key, deadline) = (self.near_key(), self.space.handle.deadline(self.options.timeout));
        if let Some(key) = &key
            && let Some((kept, _)) = self.near_hit(key, clock::now(), deadline).await?
        {
            return Ok(Ok(kept.computed.dependencies.clone()));
        }
        Ok(match self.fetch(key, Delivery::Tracked, deadline).await? {
            QueryAnswer { delivered: Delivered::ToKeep(computed), .. } => Ok(computed.dependencies),
            answer => Err(answer.into()),
        })
    }

    /// Asks the node, and keeps its answer under `key` if it may.
    async fn fetch(self, key: Option<Vec<u8>>, delivery: Delivery, deadline: Instant) -> Result<QueryAnswer, Error> {
        let handle = self.space.handle.clone();
        let (near, ticket) = (&handle.near, key.as_ref().map(|_| handle.near.cache.result_ticket()));
        let answer = ask(&handle, Request::Query(self.call(delivery)), deadline).await?;
        let Some((key, ticket)) = key.zip(ticket) else { return Ok(answer) };
        // PostgreSQL's answer can be ahead of the feed, and then what is held must not be served after it.
        if answer.tier == Tier::Origin {
            near.cache.forget_result(&key);
        }
        if let (Delivered::ToKeep(computed), None) = (&answer.delivered, answer.not_cached) {
            let key = key.into_boxed_slice().into();
            near.cache.admit_result(ticket, key, computed.clone(), near.room_for_results(), clock::now()).ok();
        }
        Ok(answer)
    }

    /// For a memoized function, which needs the result's dependencies whether or not it is cached.
    async fn run_recorded(self, deadline: Instant) -> Result<QueryResult, Error> {
        // A hit of the function's cache would not check the age of a change stream.
        let (handle, is_trackable) = (self.space.handle.clone(), self.is_trackable() && self.query.sql().is_none());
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
    fn near_key(&self) -> Option<Vec<u8>> {
        let Self { space, query, cache, .. } = self;
        (space.handle.near.is_enabled && *cache != Some(false) && self.is_trackable())
            .then(|| codec::encode(&(space.name(), query, cache.is_some())))
    }

    /// Subscribes to each space that the query reads, proves the bound, and only then looks.
    async fn near_hit(&self, key: &[u8], start: Moment, deadline: Instant) -> Result<Option<Hit>, Error> {
        let (near, demand) = (&self.space.handle.near, self.options.demand);
        let mut tightest = Duration::MAX;
        let joined: Vec<_> =
            self.query.joined_spaces().map(|name| Space::new(self.space.handle.clone(), name)).collect();
        for space in [&self.space].into_iter().chain(&joined) {
            let is_held = || demand.max_staleness.is_some() && near.cache.lookup_result(key, start).is_some();
            if space.state.bound().is_none() && !is_held() {
                Box::pin(space.subscribe(deadline)).await?;
            }
            tightest = tightest.min(space.state.bound().unwrap_or_default());
        }
        let bound = demand.max_staleness.unwrap_or(tightest);
        if bound.is_zero() || demand.at_least.is_some_and(|receipt| !near.has_reached(receipt)) {
            return Ok(None);
        }
        let age = match near.cache.freshness().age_within(start, bound) {
            Some(age) => age,
            None if near.cache.lookup_result(key, start).is_none() => return Ok(None),
            None => {
                let proven = Box::pin(timeout_at(deadline, near.prove(start, bound))).await;
                proven.map_err(|_| Error::NotFresh(near.trouble()))?
            }
        };
        let stream_age = match self.query.sql() {
            Some(_) => near.cache.freshness().streams.age_within(self.space.state.id(), start, bound),
            None => Some(age),
        };
        Ok(stream_age.and_then(|stream_age| Some((near.cache.lookup_result(key, clock::now())?, age.max(stream_age)))))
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
