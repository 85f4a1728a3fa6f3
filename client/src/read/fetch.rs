//! A read that could not be served at once: it subscribes, waits for a proof, or asks the node and fills.

use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::cache::Fill;
use freshbound_protocol::data::Tier;
use freshbound_protocol::dependency::Part;
use freshbound_protocol::message::{Answer, Answers, Demand, Read, Reply, Request};
use freshbound_protocol::range::{ByteRange, Slice};
use freshbound_protocol::time::{LogTime, Moment};
use tokio::time::{Instant, timeout_at};

use super::{Entry, Options};
use crate::clock;
use crate::driver::Job;
use crate::error::{Error, WRONG_REPLY};
use crate::flights::Turn;
use crate::near::Loaded;
use crate::recording::{self, Note};
use crate::space::Space;

/// Looks in the near cache, for a read whose `age` has just been proven.
#[inline(always)]
pub(super) fn near_entry(space: &Space, key: &[u8], slice: &Slice, now: Moment, age: Duration) -> Option<Entry> {
    let cache = &space.handle.near.cache;
    cache.visit(&space.state.scope, key, now, |held| {
        let log_time = held.deadline().map_or_else(LogTime::default, |_| cache.freshness().latest_log_time(now));
        Some(Entry { found: held.answer(slice)?, tier: Tier::Near, age, log_time })
    })?
}

pub(super) struct Fetch<'a> {
    space: &'a Space,
    slice: Slice,
    demand: Demand,
    start: Moment,
    deadline: Instant,
}

impl<'a> Fetch<'a> {
    pub fn new(space: &'a Space, slice: Slice, options: Options) -> Self {
        let deadline = space.handle.deadline(options.timeout);
        Self { space, slice, demand: options.demand, start: clock::now(), deadline }
    }

    pub async fn one(self, key: Bytes) -> Result<Entry, Error> {
        let notes = |entry: &Entry| vec![self.note(&key, entry)];
        recording::read(self.space, self.deadline, self.read_one(key.clone()), notes).await
    }

    pub async fn many(self, keys: Vec<Bytes>) -> Result<Vec<Entry>, Error> {
        let notes = |entries: &Vec<Entry>| keys.iter().zip(entries).map(|(key, entry)| self.note(key, entry)).collect();
        recording::read(self.space, self.deadline, self.read_many(&keys), notes).await
    }

    /// An entry shows its version too, but a function that is memoized should not depend on that.
    fn note(&self, key: &Bytes, entry: &Entry) -> Note {
        let deadline = entry.found.as_ref().and_then(|found| found.deadline);
        Note { part: Part::Fields(self.slice.range.clone()), keys: ByteRange::only(key), deadline }
    }

    async fn read_one(&self, key: Bytes) -> Result<Entry, Error> {
        let Some(age) = self.prove_near(std::slice::from_ref(&key)).await? else {
            return Ok(Entry::of(&self.ask(vec![key]).await?.answers, 0));
        };
        let cache = &self.space.handle.near.cache;
        let joined = cache.index();
        if let Some(entry) = near_entry(self.space, &key, &self.slice, clock::now(), age) {
            return Ok(entry);
        }
        match self.space.state.loads.take_turn((key.clone(), self.slice.clone(), self.demand)) {
            Turn::Lead(lead) => {
                let loaded = self.ask(vec![key]).await?;
                let own = Entry::of(&loaded.answers, 0);
                lead.finish(loaded);
                return Ok(own);
            }
            Turn::Join(load) => {
                if let Ok(Some(loaded)) = timeout_at(self.deadline, load.result()).await
                    && cache.may_share(loaded.ticket, self.fill(&key, &loaded.answers, 0), joined, clock::now())
                {
                    return Ok(Entry { age, ..Entry::of(&loaded.answers, 0) });
                }
            }
        }
        Ok(Entry::of(&self.ask(vec![key]).await?.answers, 0))
    }

    async fn read_many(&self, keys: &[Bytes]) -> Result<Vec<Entry>, Error> {
        let age = self.prove_near(keys).await?;
        let now = clock::now();
        let hits: Vec<_> = keys.iter().map(|key| near_entry(self.space, key, &self.slice, now, age?)).collect();
        let misses: Vec<_> =
            keys.iter().zip(&hits).filter(|(_, hit)| hit.is_none()).map(|(key, _)| key.clone()).collect();
        if misses.is_empty() {
            return Ok(hits.into_iter().flatten().collect());
        }
        let answers = self.ask(misses).await?.answers;
        let mut asked = (0..answers.answers.len()).map(|at| Entry::of(&answers, at));
        Ok(hits.into_iter().filter_map(|hit| hit.or_else(|| asked.next())).collect())
    }

    /// The age at which the near cache may answer this read, or `None` if it is quicker to ask the node.
    async fn prove_near(&self, keys: &[Bytes]) -> Result<Option<Duration>, Error> {
        let (near, state) = (&self.space.handle.near, &self.space.state);
        if !near.is_enabled || self.demand.max_staleness == Some(Duration::ZERO) {
            return Ok(None);
        }
        // What is held stays true through a change of settings, so only a read that needs them waits for them.
        let is_held = |key: &Bytes| near.cache.lookup(&state.scope, key, &self.slice, self.start).is_some();
        if state.bound().is_none() && (self.demand.max_staleness.is_none() || !keys.iter().all(is_held)) {
            self.space.subscribe(self.deadline).await?;
        }
        let Some(bound) = self.demand.max_staleness.or_else(|| state.bound()) else { return Ok(None) };
        if self.demand.at_least.is_some_and(|receipt| !near.has_reached(receipt)) {
            return Ok(None);
        }
        let age = near.cache.freshness().age_within(self.start, bound);
        if age.is_some() || bound.is_zero() || !keys.iter().all(is_held) {
            return Ok(age);
        }
        let proven = timeout_at(self.deadline, near.prove(self.start, bound)).await;
        proven.map(Some).map_err(|_| Error::NotFresh(near.trouble()))
    }

    /// Asks the node, which proves the bound itself, and offers its answers to the near cache.
    async fn ask(&self, keys: Vec<Bytes>) -> Result<Loaded, Error> {
        let near = &self.space.handle.near;
        let ticket = near.cache.ticket(&self.space.state.scope);
        let space = self.space.name().to_owned();
        let read = Read { space, keys: keys.clone(), slice: self.slice.clone(), demand: self.demand };
        let answers = match self.space.handle.call(Job::Request(Request::Read(read)), self.deadline).await? {
            Reply::Answers(answers) if answers.answers.len() == keys.len() => answers,
            _ => return Err(Error::NotFresh(WRONG_REPLY.to_owned())),
        };
        if near.is_enabled {
            let fills = keys.iter().enumerate().map(|(at, key)| self.fill(key, &answers, at));
            near.cache.admit_all(ticket, fills, clock::now());
        }
        Ok(Loaded { ticket, answers })
    }

    fn fill<'f>(&'f self, key: &'f [u8], answers: &'f Answers, at: usize) -> Fill<'f> {
        let Answer { found, true_at, .. } = &answers.answers[at];
        Fill { space: answers.space, key, slice: &self.slice, found: found.as_ref(), true_at: *true_at }
    }
}
