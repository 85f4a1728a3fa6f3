//! What a read has proven before it looks, and so what it may be given.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_protocol::cache::Computed;
use freshbound_protocol::data::Tier;
use freshbound_protocol::feed::Invalidation;
use freshbound_protocol::proof::aged;
use freshbound_protocol::time::Moment;
use tokio::time::timeout_at;

use super::Cluster;
use crate::cache::fetched::{Allowed, Basis, Fetched, Outset};
use crate::cache::{CacheEntry, CacheKey, Shareable};
use crate::{clock, recording};

pub(in crate::cache) struct Standing {
    start: Moment,
    bound: Duration,
    /// The age of what the table holds, if that may be served.
    age: Option<Duration>,
    /// Whether the cluster can be used. If not, the read goes to the loader and keeps nothing.
    is_proven: bool,
    /// The client's position once that was settled.
    index: u64,
}

impl Standing {
    /// With no cluster, every write is known at once.
    pub const IN_PROCESS: Self =
        Self { start: Moment(0), bound: Duration::ZERO, age: Some(Duration::ZERO), is_proven: true, index: 0 };

    pub fn is_proven(&self) -> bool {
        self.is_proven
    }

    pub fn may_hit(&self) -> bool {
        self.age.is_some()
    }

    pub fn entry<V>(&self, value: Arc<V>, tier: Tier) -> CacheEntry<V> {
        let age = self.age.unwrap_or_default();
        CacheEntry { value, tier, age, is_stale: age > self.bound }
    }

    /// What the table holds, and what a home has, reflects every invalidation before this.
    pub(super) fn as_of(&self) -> Moment {
        self.start - self.age.unwrap_or(Duration::MAX)
    }

    /// Whether a result that no invalidation vouches for is young enough by itself, and knows all that the caller does.
    fn is_met_by(&self, as_of: Moment, index: u64) -> bool {
        self.index <= index && self.age_of(as_of) <= self.bound
    }

    /// The age, for this read, of what reflects every invalidation before `as_of`.
    fn age_of(&self, as_of: Moment) -> Duration {
        if as_of > self.start { Duration::ZERO } else { aged(Duration::ZERO, as_of, self.start) }
    }
}

impl<K: CacheKey, V: Shareable> Cluster<K, V> {
    /// Whether a read that starts now is within its bound, without waiting.
    #[inline]
    pub fn is_fresh(&self) -> bool {
        self.bound().is_some_and(|bound| self.age(clock::now()).is_some_and(|age| age <= bound))
    }

    /// Whether the cluster was found to be out of reach, and has not been heard of since.
    pub fn is_out(&self) -> bool {
        /// Any client that is in touch with a quorum has a proof that is younger than this.
        const RECENT: Duration = Duration::from_millis(750);
        let is_heard_of = || self.space.handle.near.cache.freshness().age_within(clock::now(), RECENT).is_some();
        self.has_lost_patience.load(Relaxed) && !is_heard_of()
    }

    pub async fn standing(&self) -> Standing {
        let (near, start) = (&self.space.handle.near, clock::now());
        // In an outage nothing else here waits, and a loop of reads could starve the task that would end it.
        tokio::task::coop::consume_budget().await;
        let mut proven = None;
        if !self.is_out() {
            let deadline = self.space.handle.deadline(Some(self.options.patience));
            if self.space.follow(deadline).await.is_ok()
                && self.follow_tables(deadline).await
                && let Some(bound) = self.bound()
            {
                proven = timeout_at(deadline, near.prove(start, bound)).await.ok().map(|age| (age, bound));
            }
            if self.has_lost_patience.load(Relaxed) != proven.is_none() {
                self.has_lost_patience.store(proven.is_none(), Relaxed);
            }
        }
        let bound = proven.map(|(_, bound)| bound).or_else(|| self.bound()).unwrap_or_default();
        let any_age = self.age(start);
        // A change stream cannot be hurried, so there is no waiting for one.
        let proven = proven.filter(|_| self.tables.is_none() || any_age.is_some_and(|age| age <= bound));
        let age = proven.map(|(age, _)| any_age.map_or(age, |any_age| any_age.max(age)));
        let age = age.or(any_age.filter(|&age| age <= bound || self.options.serves_stale));
        // The cluster may still have what this process has failed to invalidate.
        let is_proven = proven.is_some() && self.backlog.is_empty();
        Standing { start, bound, age, is_proven, index: near.cache.index() }
    }

    pub fn proven_as_of(&self) -> Moment {
        let freshness = self.space.handle.near.cache.freshness();
        self.tables.iter().map(|tables| freshness.streams.as_of(tables.state.id())).fold(freshness.as_of(), Moment::min)
    }

    /// Of what is held, for a read that started at `start`.
    #[inline]
    fn age(&self, start: Moment) -> Option<Duration> {
        let freshness = self.space.handle.near.cache.freshness();
        let age = freshness.age_within(start, Duration::MAX)?;
        let Some(tables) = &self.tables else { return Some(age) };
        Some(age.max(freshness.streams.age_within(tables.state.id(), start, Duration::MAX)?))
    }

    pub fn outset(&self, standing: &Standing, reads_what_is_held: bool) -> Outset {
        let as_of = if reads_what_is_held { self.proven_as_of() } else { clock::now() };
        Outset { as_of, index: self.index(), is_followed: standing.is_proven }
    }

    /// Whether the client knows of an invalidation of `key` after its position `index`.
    pub fn has_heard_of(&self, key: &K, index: u64) -> bool {
        let Ok((name, _)) = self.codec.names(key) else { return false };
        self.is_any_since(index, |it| it.touches(self.space.state.id(), &name)) == Some(true)
    }

    /// Whether a caller may take the error of a flight that it joined. What an error depends on is not known, so any
    /// invalidation counts against it.
    pub fn may_share_error(&self, Outset { as_of, index, is_followed }: Outset, standing: &Standing) -> bool {
        standing.is_met_by(as_of, index)
            || (is_followed && standing.is_proven && self.is_any_since(index, |_| true) == Some(false))
    }

    /// Whether a caller may take the result of a flight that it joined.
    pub fn may_share(&self, fetched: &Fetched<V>, standing: &Standing) -> bool {
        match &fetched.basis {
            Basis::InCluster { allowed: Some(allowed), .. } if standing.is_proven => {
                let cache = &self.space.handle.near.cache;
                cache.may_share_result(allowed.ticket, &allowed.terms, standing.index, clock::now())
            }
            Basis::InCluster { as_of, index, .. } => standing.is_met_by(*as_of, *index),
            Basis::InProcess { .. } => false,
        }
    }

    pub fn hand_out(&self, Fetched { value, tier, basis }: Fetched<V>, standing: &Standing) -> CacheEntry<V> {
        let Basis::InCluster { as_of, allowed, .. } = basis else { return standing.entry(value, tier) };
        let allowed = allowed.filter(|_| standing.is_proven);
        match &allowed {
            Some(allowed) => self.note_use(Some(&self.terms_of_use(allowed)), standing),
            None => recording::spoil_as_of(as_of),
        }
        let age = allowed.and(standing.age).unwrap_or(Duration::MAX).min(standing.age_of(as_of));
        CacheEntry { value, tier, age, is_stale: age > standing.bound }
    }

    /// A refresh that falls due replaces a value with no invalidation, so what is made from the value ends then.
    pub(super) fn terms_of_use(&self, Allowed { terms, loaded_ago, .. }: &Allowed) -> Computed<()> {
        let now = || self.space.handle.near.cache.freshness().latest_log_time(clock::now());
        let due = self.expiry.refresh_after.map(|time| now() + time.saturating_sub(*loaded_ago));
        Computed { deadline: terms.deadline.into_iter().chain(due).min(), ..terms.clone() }
    }

    /// Tells a memoized function that is running that it has used a value on these terms, or one that has none.
    pub fn note_use(&self, terms: Option<&Computed<()>>, standing: &Standing) {
        match terms.filter(|_| standing.is_proven) {
            // A hit of the function's own cache would not check the age of the change stream.
            _ if self.tables.is_some() => recording::spoil_as_of(standing.as_of()),
            Some(terms) => recording::depend_on(&self.space.handle.near, terms),
            None => recording::spoil(),
        }
    }

    /// `None` if the client's history does not go back to `index`.
    fn is_any_since(&self, index: u64, matches: impl Fn(&Invalidation) -> bool) -> Option<bool> {
        let cache = &self.space.handle.near.cache;
        cache.with_history(|history| Some(history.after(index)?.flat_map(|it| &it.invalidations).any(matches)))
    }

    #[inline]
    fn bound(&self) -> Option<Duration> {
        self.options.max_staleness.or_else(|| self.space.state.bound())
    }
}
