//! Judges reads by what they returned and when, against the log. It uses none of the rules under test.

use std::collections::BTreeMap;
use std::time::Duration;

use super::log::{Key, Log, Query};
use crate::data::Found;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A read returns what its key held after some entry of the log.
    OnceTrue,
    WithinBound,
    HonestAge,
    OwnWrites,
    NeverBackInTime,
    NotPastDeadline,
    /// All that a cache holds is true at its position.
    TrueAtPosition,
    ResultTrueAtPosition,
    /// Once the faults end, every call is answered and every holder catches up.
    Converges,
}

#[derive(Debug)]
pub struct Violation {
    pub rule: Rule,
    #[expect(dead_code, reason = "it is there to be printed")]
    pub evidence: String,
}

#[derive(Default)]
pub struct Verdict {
    pub violations: Vec<Violation>,
    /// How often each notable thing happened. A run in which too little did shows nothing.
    pub tally: BTreeMap<&'static str, u64>,
}

impl Verdict {
    pub fn count(&self, event: &str) -> u64 {
        self.tally.get(event).copied().unwrap_or(0)
    }
}

/// A read in flight, with what its client was owed when it started.
#[derive(Clone, Copy, Debug)]
pub struct Started {
    client: usize,
    query: Query,
    bound: Duration,
    at: u64,
    own_write: u64,
    seen: u64,
}

#[derive(Default)]
pub struct Oracle {
    pub verdict: Verdict,
    /// The index of each client's last acknowledged write.
    own_writes: BTreeMap<usize, u64>,
    /// The earliest index that explains all that each client has read of each key.
    seen: BTreeMap<(usize, Key), u64>,
}

impl Oracle {
    pub fn note(&mut self, event: &'static str) {
        *self.verdict.tally.entry(event).or_default() += 1;
    }

    pub fn require(&mut self, rule: Rule, holds: bool, evidence: impl FnOnce() -> String) {
        if !holds {
            self.verdict.violations.push(Violation { rule, evidence: evidence() });
        }
    }

    pub fn acknowledge(&mut self, client: usize, index: u64) {
        let last = self.own_writes.entry(client).or_default();
        *last = index.max(*last);
    }

    pub fn start(&self, client: usize, query: Query, bound: Duration, at: u64) -> Started {
        let own_write = self.own_writes.get(&client).copied().unwrap_or(0);
        let seen = self.seen.get(&(client, query.key)).copied().unwrap_or(0);
        Started { client, query, bound, at, own_write, seen }
    }

    pub fn judge(&mut self, log: &Log, read: Started, found: &Option<Found>, age: Duration) {
        self.note("read");
        let explains = |index: &u64| log.read(*index, read.query) == *found;
        let Some(newest) = (0..=log.last()).rev().find(explains) else {
            return self.require(Rule::OnceTrue, false, || format!("{read:?} found {found:?}"));
        };
        let evidence = || format!("{read:?} found {found:?}, last true at index {newest}, and gave its age as {age:?}");
        let owed_after = |span: Duration| {
            log.last_committed_before(read.at.saturating_sub(span.as_nanos().try_into().unwrap_or(u64::MAX)))
        };
        let owed = [
            (Rule::WithinBound, owed_after(read.bound)),
            (Rule::HonestAge, owed_after(age)),
            (Rule::OwnWrites, read.own_write),
            (Rule::NeverBackInTime, read.seen),
        ];
        for (rule, index) in owed {
            self.require(rule, newest >= index, || format!("index {index} was owed, but {}", evidence()));
        }
        self.require(Rule::WithinBound, age <= read.bound, evidence);
        let deadline = found.as_ref().and_then(|found| found.deadline);
        self.require(Rule::NotPastDeadline, deadline.is_none_or(|deadline| deadline > log.time_at(read.at)), evidence);

        let floor = owed.iter().map(|&(_, index)| index).max().unwrap_or(0);
        let earliest = (floor..newest).find(explains).unwrap_or(newest);
        let seen = self.seen.entry((read.client, read.query.key)).or_default();
        *seen = earliest.max(*seen);
    }

    /// Checks something that a cache at `position` holds.
    pub fn audit(&mut self, log: &Log, position: u64, query: Query, held: &Option<Found>) {
        self.note("entry audited");
        let truth = log.read(position, query);
        self.require(Rule::TrueAtPosition, *held == truth, || {
            format!("at index {position}, {query:?} is {truth:?}, but a cache holds {held:?}")
        });
    }
}
