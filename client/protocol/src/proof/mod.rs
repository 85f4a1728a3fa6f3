//! Proofs of freshness.
//!
//! A holder reads its clock, then asks upstream. The answer comes on the ordered feed, behind every invalidation
//! that upstream knew of, with the age of upstream's own proof. Once those are carried out, the holder reflects every
//! write acknowledged before `asked - age`. One proof covers all that it holds, and uses no clock but its own.
//!
//! A read notes its start, calls [`Freshness::age_within`], and only then looks in a cache or the store.

mod streams;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::streams::{StreamAge, Streams};
use crate::planted::Bug;
use crate::time::{LogTime, Moment};

/// A clock may run slow or fast by one part in this, about 0.2%. That is four times what NTP slews a clock by.
pub const DRIFT: i64 = 512;

/// Log time may outrun a holder's clock by one part in this: both clocks' drift, and the leader's slew.
const LOG_TIME_DRIFT: i64 = 128;

const NEVER: i64 = i64::MIN;

const FASTEST_RENEWAL: Duration = Duration::from_millis(5);
const SLOWEST_RENEWAL: Duration = Duration::from_millis(250);

/// How often to renew a proof so that reads with these bounds do not wait for one.
pub fn renewal_interval(bounds: impl IntoIterator<Item = Duration>) -> Duration {
    // No proof made in advance serves a bound of zero.
    let tightest = bounds.into_iter().filter(|bound| !bound.is_zero()).min().unwrap_or(Duration::MAX);
    (tightest / 4).clamp(FASTEST_RENEWAL, SLOWEST_RENEWAL)
}

/// The most that a clock gains in `span`, rounded up.
fn drift_in(span: Duration) -> Duration {
    span.saturating_add(Duration::from_nanos(DRIFT as u64 - 1)) / DRIFT as u32
}

/// The age at `now` of what a read that started at `start` found, and proved to be at most `age` old then.
pub fn aged(age: Duration, start: Moment, now: Moment) -> Duration {
    let elapsed = now.since(start);
    age.saturating_add(elapsed + elapsed / (DRIFT as u32 - 1) + Duration::from_nanos(1))
}

/// The age, for a read that started at `start`, of a proof that is dated `as_of`.
#[inline]
fn age_of(as_of: Moment, start: Moment) -> Option<Duration> {
    let elapsed = start.0.saturating_sub(as_of.0);
    let age = if elapsed < 0 { 0 } else { elapsed.saturating_add(elapsed / (DRIFT - 1) + 1) };
    (as_of.0 != NEVER).then(|| Duration::from_nanos(age.unsigned_abs()))
}

/// The date of a proof that upstream gave as `age` old. That is true time, and a fast clock counts more.
fn date_of(asked: Moment, age: Duration) -> Moment {
    asked - age - drift_in(age)
}

/// A request for a proof. The holder keeps it until the answer comes.
#[derive(Clone, Copy, Debug)]
pub struct Ask {
    pub asked: Moment,
    /// Upstream renews its own proof first if that is older than this.
    pub max_age: Duration,
}

/// Upstream's answer to an [`Ask`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    /// The age of upstream's proof when the request arrived.
    pub age: Duration,
    /// Log time was no later than this when upstream answered.
    pub log_time: LogTime,
}

/// What a holder has proven, and what its readers are waiting for.
#[derive(Debug)]
pub struct Freshness {
    as_of: AtomicI64,
    /// The oldest `as_of` that would let every waiting read go on.
    wanted: AtomicI64,
    /// Log time less this machine's clock, in microseconds, erring late.
    log_time_offset: AtomicI64,
    log_time_reached: AtomicU64,
    pub streams: Streams,
}

impl Default for Freshness {
    fn default() -> Self {
        let (log_time_offset, log_time_reached, streams) = Default::default();
        Self { as_of: NEVER.into(), wanted: NEVER.into(), log_time_offset, log_time_reached, streams }
    }
}

impl Freshness {
    /// The proven age of a read that started at `start`, if that is within `bound`.
    ///
    /// The age is zero only if the proof was asked for after the start, so a bound of zero is linearizable.
    #[inline]
    pub fn age_within(&self, start: Moment, bound: Duration) -> Option<Duration> {
        age_of(self.as_of(), start).filter(|age| *age <= bound)
    }

    /// The holder reflects every write that was acknowledged before this. With no proof, it is the earliest moment.
    #[inline]
    pub fn as_of(&self) -> Moment {
        Moment(self.as_of.load(Acquire))
    }

    /// Notes that a read is waiting, so that the next ask is good enough for it.
    pub fn want(&self, start: Moment, bound: Duration) {
        let oldest = start - (bound - bound / DRIFT as u32) + Duration::from_nanos(2);
        self.wanted.fetch_max(oldest.0, Relaxed);
    }

    /// What to ask for now, if a read is waiting or a renewal is due. Call it only while no ask is on its way: reads
    /// that arrive meanwhile then share the next one.
    pub fn next_ask(&self, now: Moment, last: Option<Ask>, renewal: Duration) -> Option<Ask> {
        let wanted = self.wanted.load(Relaxed);
        let is_waited_for = wanted > self.as_of.load(Relaxed);
        let is_due = last.is_none_or(|last| now.since(last.asked) >= renewal);
        // Upstream renews at the same pace, so at twice the interval it can answer from the proof that it has.
        let max_age = (renewal * 2).min(now.since(Moment(wanted)));
        // Leaves room for what `accept` adds.
        let max_age = max_age.saturating_sub(drift_in(max_age));
        (is_waited_for || is_due).then_some(Ask { asked: now, max_age })
    }

    /// Takes the answer to `ask`. Every invalidation ahead of it on the feed must have been carried out.
    pub fn accept(&self, ask: Ask, proof: Proof, received: Moment) {
        let asked = if Bug::ProofStampedOnReceipt.is_planted() { received } else { ask.asked };
        let log_time = i64::try_from(proof.log_time.0).unwrap_or(i64::MAX);
        self.log_time_offset.store(log_time.saturating_sub(asked.0 / 1000), Relaxed);
        self.as_of.fetch_max(date_of(asked, proof.age).0, Release);
    }

    /// Forgets the proof, after a gap in the feed.
    pub fn revoke(&self) {
        self.as_of.store(NEVER, Release);
        self.streams.revoke();
    }

    /// Notes the log time of the holder's position.
    pub fn reach(&self, time: LogTime) {
        self.log_time_reached.store(time.0, Release);
    }

    /// The latest that log time can be at `now`. A holder serves nothing whose deadline this has reached.
    pub fn latest_log_time(&self, now: Moment) -> LogTime {
        let unproven = now.0.saturating_sub(self.as_of.load(Acquire)).max(0);
        let own_clock = now.0.saturating_add(unproven / LOG_TIME_DRIFT) / 1000 + 2;
        let estimate = own_clock.saturating_add(self.log_time_offset.load(Relaxed)).max(0).unsigned_abs();
        LogTime(estimate.max(self.log_time_reached.load(Acquire)))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{Ask, Freshness, Proof};
    use crate::time::{LogTime, Moment};

    const SECOND: Duration = Duration::from_secs(1);
    const BOOT: Moment = Moment(0);

    fn proven(asked: Moment, age: Duration, received: Moment) -> Freshness {
        let freshness = Freshness::default();
        freshness.accept(Ask { asked, max_age: age }, Proof { age, log_time: LogTime(0) }, received);
        freshness
    }

    #[test]
    fn no_bound_is_met_before_the_first_proof() {
        assert_eq!(Freshness::default().age_within(BOOT, Duration::MAX), None);
    }

    #[test]
    fn a_proof_dates_from_its_ask_less_the_age_upstream_and_allows_for_drift() {
        let freshness = proven(BOOT, SECOND, BOOT + SECOND * 3);
        let age = freshness.age_within(BOOT + SECOND * 3, Duration::MAX).unwrap();
        assert_eq!(age.as_millis(), 4009);
        assert_eq!(freshness.age_within(BOOT + SECOND * 3, SECOND * 4), None);
    }

    #[test]
    fn a_strong_read_needs_a_proof_asked_for_after_its_start() {
        let freshness = proven(BOOT, Duration::ZERO, BOOT + SECOND);
        assert_eq!(freshness.age_within(BOOT, Duration::ZERO), None);
        assert_eq!(freshness.age_within(Moment(-1), Duration::ZERO), Some(Duration::ZERO));
    }

    #[test]
    fn a_fast_clock_does_not_make_a_proof_seem_to_follow_a_read() {
        // The ask truly comes just under a second after the read starts, so upstream's proof is from before that.
        let freshness = proven(BOOT + SECOND + SECOND / 1024, SECOND, BOOT + SECOND * 2);
        assert_eq!(freshness.age_within(BOOT, Duration::ZERO), None);
    }

    #[test]
    fn the_oldest_answer_that_an_ask_allows_satisfies_the_read_that_waits() {
        for bound in [0, 1, 511, 512, 513, 1_000_000, 99_999_999].map(Duration::from_nanos) {
            let freshness = Freshness::default();
            freshness.want(BOOT, bound);
            let ask = freshness.next_ask(Moment(10), None, SECOND).unwrap();
            freshness.accept(ask, Proof { age: ask.max_age, log_time: LogTime(0) }, Moment(20));
            assert!(freshness.age_within(BOOT, bound).is_some(), "{bound:?}");
            assert!(freshness.next_ask(Moment(30), Some(ask), SECOND).is_none(), "{bound:?}");
        }
    }
}
