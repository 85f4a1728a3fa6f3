//! A loading cache or a PostgreSQL space serves only what the origin held, and misses no change for longer than it may.
//!
//! The origin numbers the changes of each key, so a read has missed exactly those with a higher number than its own.

use std::time::Duration;

use super::{Finding, Ledger};
use crate::chaos::history::{Call, Errand, Notice, Operation, Outcome, Sequel, Served, Visit};
use crate::chaos::workload::loaders::INTENT_TIME;

/// Even under a fault of the nodes, an intent is open for this long after its update started. Log time leaps only after
/// a stop of all nodes, which takes longer.
const SURELY_OPEN: Duration = Duration::from_millis(500);

/// One key of the origin.
#[derive(Default)]
pub struct OriginKey<'a> {
    changes: Vec<Changed<'a>>,
    gets: Vec<Got<'a>>,
}

struct Changed<'a> {
    operation: &'a Operation,
    visit: &'a Visit,
    /// From when the bound counts. `None` if nothing was promised.
    due: Option<Duration>,
}

pub struct Got<'a> {
    pub operation: &'a Operation,
    pub bound: Duration,
    pub served: &'a Served,
}

impl<'a> OriginKey<'a> {
    pub fn new(ledger: &Ledger<'_>, operations: &[&'a Operation]) -> Self {
        let mut key = Self::default();
        operations.iter().for_each(|operation| key.add(ledger, operation));
        key
    }

    fn add(&mut self, ledger: &Ledger<'_>, operation: &'a Operation) {
        match (&operation.call, &operation.outcome) {
            (&Call::Loading(Errand::Get(bound)), Outcome::Served(served)) => {
                self.gets.push(Got { operation, bound, served });
            }
            (&Call::Loading(Errand::Change(notice)), Outcome::Visited(visit)) => {
                let intent_end = ledger.earliest_expiry(operation, INTENT_TIME).max(operation.start + SURELY_OPEN);
                let due = match notice {
                    // The intent covers the change, whether or not its writer lives to invalidate.
                    Notice::Update => (visit.at <= intent_end).then_some(visit.at),
                    _ => (visit.sequel == Sequel::Finished).then_some(operation.end),
                };
                self.changes.push(Changed { operation, visit, due });
            }
            _ => {}
        }
    }

    /// For how long a change that `got` misses had been due when it started.
    pub fn staleness(&self, got: &Got<'_>) -> Duration {
        self.missed(got).map(|(due, _)| got.operation.start.saturating_sub(due)).max().unwrap_or_default()
    }

    fn proof(&self, got: &Got<'a>) -> impl Iterator<Item = &'a Operation> {
        let first_missed = self.missed(got).min_by_key(|&(due, _)| due);
        first_missed.map(|(_, change)| change.operation).into_iter().chain([got.operation])
    }

    fn missed(&self, got: &Got<'_>) -> impl Iterator<Item = (Duration, &Changed<'a>)> {
        let seen = got.served.revision.number;
        let later = self.changes.iter().filter(move |change| change.visit.revision.number > seen);
        later.filter_map(|change| Some((change.due?, change)))
    }
}

impl<'a> Ledger<'a> {
    /// Every answer of a loading cache, with its key.
    pub fn gets(&self) -> impl Iterator<Item = (&OriginKey<'a>, &Got<'a>)> {
        self.origin.iter().flat_map(|key| key.gets.iter().map(move |got| (key, got)))
    }
}

pub fn check_bound(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, got) in ledger.gets() {
        finding.checked += 1;
        let (staleness, bound, tier) = (key.staleness(got), got.bound, &got.served.tier);
        if staleness > bound {
            let claim = format!("a value from tier {tier} was {staleness:.1?} stale, and its bound was {bound:?}");
            finding.violate(claim, key.proof(got));
        } else if got.served.age > bound {
            finding.violate(format!("a value from tier {tier} reported an age past its bound"), [got.operation]);
        }
    }
}

pub fn check_age(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, got) in ledger.gets() {
        finding.checked += 1;
        let (staleness, Served { tier, age, .. }) = (key.staleness(got), got.served);
        if staleness > *age {
            let claim = format!("a value from tier {tier} was {staleness:.1?} stale, and reported an age of {age:.1?}");
            finding.violate(claim, key.proof(got));
        }
    }
}

pub fn check_own_changes(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, got) in ledger.gets() {
        finding.checked += 1;
        let is_own = |change: &&Changed<'_>| {
            change.operation.who == got.operation.who
                && !matches!(change.operation.call, Call::Loading(Errand::Change(Notice::Stream)))
                && change.visit.sequel == Sequel::Finished
                && change.operation.end < got.operation.start
        };
        if let Some(own) = key.missed(got).map(|(_, change)| change).find(is_own) {
            finding.violate("a client missed its own change to the origin".to_owned(), [own.operation, got.operation]);
        }
    }
}

pub fn check_values(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, Got { operation, served: Served { revision, .. }, .. }) in ledger.gets() {
        finding.checked += 1;
        let source = key.changes.iter().find(|change| change.visit.revision.number == revision.number);
        let was_held = match source {
            Some(change) => change.visit.revision == *revision && change.operation.start <= operation.end,
            None => revision.number == 0 && revision.text == operation.key,
        };
        if !was_held {
            let proof = source.map(|change| change.operation).into_iter().chain([*operation]);
            finding.violate("a loading cache served what the origin had not held".to_owned(), proof);
        }
    }
}

#[cfg(test)]
mod tests;
