//! What a read has proven before it looks, and so what it may be given.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_protocol::cache::Computed;
use freshbound_protocol::data::Tier;
use freshbound_protocol::proof::aged;
use freshbound_protocol::time::Moment;
use tokio::time::timeout_at;

use super::Cluster;
use crate::cache::fetched::{Basis, Fetched};
use crate::cache::{CacheEntry, CacheKey, Shareable};
use crate::{clock, recording};

pub(in crate::cache) struct Standing {
    pub(super) start: Moment,
    bound: Duration,
    /// The age of what the table holds, if that may be served.
    pub(super) age: Option<Duration>,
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

    /// The age, for this read, of what reflects every invalidation before `as_of`.
    fn age_of(&self, as_of: Moment) -> Duration {
        if as_of > self.start { Duration::ZERO } else { aged(Duration::ZERO, as_of, self.start) }
    }
}

impl<K: CacheKey, V: Shareable> Cluster<K, V> {
    /// Whether a read that starts now is within its bound, without waiting.
    #[inline]
    pub fn is_fresh(&self) -> bool {
        self.bound()
            .is_some_and(|bound| self.space.handle.near.cache.freshness().age_within(clock::now(), bound).is_some())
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
        let mut proven = None;
        if !self.is_out() {
            let deadline = self.space.handle.deadline(Some(self.options.patience));
            if self.space.follow(deadline).await.is_ok()
                && let Some(bound) = self.bound()
            {
                proven = timeout_at(deadline, near.prove(start, bound)).await.ok().map(|age| (age, bound));
            }
            if self.has_lost_patience.load(Relaxed) != proven.is_none() {
                self.has_lost_patience.store(proven.is_none(), Relaxed);
            }
        }
        let bound = proven.map(|(_, bound)| bound).or_else(|| self.bound()).unwrap_or_default();
        let any_age = near.cache.freshness().age_within(start, Duration::MAX);
        let age = proven.map(|(age, _)| age).or(any_age.filter(|&age| age <= bound || self.options.serves_stale));
        // The cluster may still have what this process has failed to invalidate.
        let is_proven = proven.is_some() && self.backlog.is_empty();
        Standing { start, bound, age, is_proven, index: self.index() }
    }

    /// Whether a caller may take the result of a flight that it joined.
    pub fn may_share(&self, fetched: &Fetched<V>, standing: &Standing) -> bool {
        match &fetched.basis {
            Basis::InCluster { allowed: Some(allowed), .. } if standing.is_proven => {
                let cache = &self.space.handle.near.cache;
                cache.may_share_result(allowed.ticket, &allowed.terms, standing.index, clock::now())
            }
            // No invalidation vouches for it, so it has to be young enough by itself, and to know all that the caller does.
            Basis::InCluster { as_of, index, .. } => {
                standing.index <= *index && standing.age_of(*as_of) <= standing.bound
            }
            Basis::InProcess { .. } => false,
        }
    }

    pub fn hand_out(&self, Fetched { value, tier, basis }: Fetched<V>, standing: &Standing) -> CacheEntry<V> {
        let Basis::InCluster { as_of, allowed, .. } = basis else { return standing.entry(value, tier) };
        self.note_use(allowed.as_ref().map(|allowed| &allowed.terms), standing);
        let proven = standing.age.filter(|_| standing.is_proven && allowed.is_some());
        let age = proven.unwrap_or(Duration::MAX).min(standing.age_of(as_of));
        CacheEntry { value, tier, age, is_stale: false }
    }

    /// Tells a memoized function that is running that it has used a value on these terms, or one that has none.
    pub fn note_use(&self, terms: Option<&Computed<()>>, standing: &Standing) {
        match terms.filter(|_| standing.is_proven) {
            Some(terms) => recording::depend_on(&self.space.handle.near, terms),
            None => recording::spoil(),
        }
    }

    #[inline]
    fn bound(&self) -> Option<Duration> {
        self.options.max_staleness.or_else(|| self.space.state.bound())
    }
}
