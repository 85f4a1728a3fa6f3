//! What voters and clients have in common: a clock of their own, and the real cache with its proof.

use std::sync::Arc;
use std::time::Duration;

use super::Flaw;
use super::log::{Key, Query, SPACES};
use super::network::Answer;
use super::world::Surroundings;
use crate::cache::{Cache, Fill, Hit, Scope, Ticket};
use crate::feed::Changes;
use crate::id::{Position, SpaceId};
use crate::proof::{Ask, Proof};
use crate::time::{LogTime, Moment};

/// The allowance that the protocol states, one part in 512, in parts per million.
const MOST_DRIFT: i64 = 1953;

/// Nothing is evicted for lack of room, as the cache's hasher would choose differently in each run.
const CAPACITY: u64 = 1 << 20;

pub struct Holder {
    pub cache: Cache,
    scopes: Vec<(SpaceId, Arc<Scope>)>,
    flaw: Option<Flaw>,
    boot: i64,
    drift: i64,
    renewal: Duration,
    last_ask: Option<Ask>,
    is_asking: bool,
}

impl Holder {
    pub fn new(around: &mut Surroundings) -> Self {
        let (rng, flaw) = (&mut around.network.rng, around.flaw);
        let drift = match flaw {
            Some(Flaw::ClockPastAllowance) => -20 * MOST_DRIFT,
            _ => [-MOST_DRIFT, -MOST_DRIFT, MOST_DRIFT, rng.i64(-MOST_DRIFT..MOST_DRIFT)][rng.usize(..4)],
        };
        Self {
            // The history is short enough for fills and subscribers to fall off its end.
            cache: Cache::new(Position::default(), CAPACITY, rng.usize(1000..12_000)),
            scopes: SPACES.map(|space| (space, Arc::default())).into(),
            flaw,
            boot: rng.i64(0..1 << 50),
            drift,
            renewal: Duration::from_millis(rng.u64(10..120)),
            last_ask: None,
            is_asking: false,
        }
    }

    pub fn clock(&self, around: &Surroundings) -> Moment {
        Moment(self.boot + around.network.now as i64 * (1_000_000 + self.drift) / 1_000_000)
    }

    pub fn attach(&self, space: SpaceId) {
        self.cache.attach(space, self.scope(space));
    }

    /// The age of a read, if it may go on. If not, the next ask will be good enough for it.
    pub fn prove(&self, start: Moment, bound: Duration) -> Option<Duration> {
        let freshness = self.cache.freshness();
        if self.flaw == Some(Flaw::ServesWithoutProof) {
            return freshness.age_within(start, Duration::MAX).map(|age| age.min(bound));
        }
        let age = freshness.age_within(start, bound);
        if age.is_none() {
            freshness.want(start, bound);
        }
        age
    }

    pub fn next_ask(&mut self, now: Moment) -> Option<Ask> {
        if self.is_asking {
            return None;
        }
        let ask = self.cache.freshness().next_ask(now, self.last_ask, self.renewal)?;
        (self.last_ask, self.is_asking) = (Some(ask), true);
        Some(ask)
    }

    pub fn abandon_ask(&mut self) {
        (self.last_ask, self.is_asking) = (None, false);
    }

    pub fn accept(&mut self, mut proof: Proof, now: Moment) {
        let mut ask = self.last_ask.expect("a proof answers an ask");
        match self.flaw {
            Some(Flaw::StampsProofOnReceipt) => ask.asked = now,
            Some(Flaw::IgnoresAgeUpstream) => proof.age = Duration::ZERO,
            Some(Flaw::IgnoresLogTime) => proof.log_time = LogTime(0),
            _ => {}
        }
        self.cache.freshness().accept(ask, proof, now);
        self.is_asking = false;
    }

    pub fn apply(&self, mut changes: Arc<Changes>) {
        if self.flaw == Some(Flaw::DropsInvalidations) {
            Arc::make_mut(&mut changes).invalidations.retain(|invalidation| invalidation.version.0 % 16 != 0);
        }
        self.cache.apply(changes);
    }

    pub fn reset(&self, position: Position, time: LogTime) {
        if self.flaw == Some(Flaw::KeepsEntriesThroughReset) {
            return self.cache.apply(Arc::new(Changes { position, time, invalidations: Vec::new() }));
        }
        self.cache.reset(position, time);
    }

    pub fn lookup(&self, query: Query, now: Moment) -> Option<Hit> {
        self.cache.lookup(self.scope(query.key.space), &query.key.name, &query.slice(), now)
    }

    pub fn ticket(&self, query: Query) -> Ticket {
        self.cache.ticket(self.scope(query.key.space))
    }

    pub fn admit(&self, mut ticket: Ticket, query: Query, answer: &Answer, around: &mut Surroundings) {
        let mut true_at = answer.true_at;
        if self.flaw == Some(Flaw::FillIgnoresTicket) {
            (ticket, true_at) = (self.ticket(query), self.cache.index());
        }
        let now = self.clock(around);
        let is_stored = with_fill(query, answer, |fill| self.cache.admit(ticket, Fill { true_at, ..fill }, now));
        around.oracle.note(if is_stored { "fill stored" } else { "fill turned away" });
    }

    pub fn may_share(&self, ticket: Ticket, query: Query, answer: &Answer, joined: u64, now: Moment) -> bool {
        with_fill(query, answer, |fill| self.cache.may_share(ticket, fill, joined, now))
    }

    pub fn evict(&self, key: Key) {
        self.cache.forget(self.scope(key.space), &key.name);
        self.cache.sweep(None);
    }

    pub fn audit(&self, around: &mut Surroundings) {
        for query in Query::all() {
            if let Some(hit) = self.lookup(query, self.clock(around)) {
                around.oracle.audit(&around.log, self.cache.index(), query, &hit.found);
                around.oracle.audit(&around.log, hit.true_at, query, &hit.found);
            }
        }
    }

    fn scope(&self, space: SpaceId) -> &Arc<Scope> {
        &self.scopes.iter().find(|(id, _)| *id == space).expect("the spaces are fixed").1
    }
}

fn with_fill<T>(query: Query, answer: &Answer, take: impl FnOnce(Fill<'_>) -> T) -> T {
    let (Key { space, name }, slice) = (query.key, query.slice());
    take(Fill { space, key: &name, slice: &slice, found: answer.found.as_ref(), true_at: answer.true_at })
}
