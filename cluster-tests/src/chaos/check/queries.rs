//! The result of a query is true of one moment, and that moment keeps the promises that a read does.

use std::collections::BTreeMap;

use super::timeline::{Dated, Timeline};
use super::{Finding, Ledger};
use crate::chaos::history::{Operation, Who};

pub fn check_one_moment(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (_, result) in ledger.results() {
        finding.checked += 1;
        if result.moments.is_empty() {
            let claim = format!("a result from tier {} is true of no moment up to its end", result.found.tier);
            finding.violate(claim, [result.operation]);
        }
    }
}

pub fn check_bound(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (timeline, result) in ledger.results() {
        let Some(bound) = result.query.bound else { continue };
        finding.checked += 1;
        let (staleness, tier) = (timeline.staleness(result), &result.found.tier);
        if staleness > bound {
            let claim = format!("a result from tier {tier} was {staleness:.1?} stale, and its bound was {bound:?}");
            finding.violate(claim, timeline.outdated_by(result).into_iter().chain([result.operation]));
        } else if result.found.age > bound {
            finding.violate(format!("a result from tier {tier} reported an age past its bound"), [result.operation]);
        }
    }
}

pub fn check_age(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (timeline, result) in ledger.results() {
        finding.checked += 1;
        let (staleness, age, tier) = (timeline.staleness(result), result.found.age, &result.found.tier);
        if staleness > age {
            let claim =
                format!("a result from tier {tier} was {staleness:.1?} stale, and reported an age of {age:.1?}");
            finding.violate(claim, timeline.outdated_by(result).into_iter().chain([result.operation]));
        }
    }
}

pub fn check_own_writes(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (timeline, result) in ledger.results() {
        let is_own = |write: &Operation| write.who == result.operation.who && write.end < result.operation.start;
        finding.checked += usize::from(timeline.writes.iter().any(|write| is_own(write)));
        if let Some(own) = timeline.missed(result).find(|write| is_own(write)) {
            let other = timeline.outdated_by(result).filter(|write| !std::ptr::eq(*write, own));
            let claim = "a result is of a moment before its client's own write".to_owned();
            finding.violate(claim, other.into_iter().chain([own, result.operation]));
        }
    }
}

pub fn check_monotonic(ledger: &Ledger<'_>, finding: &mut Finding) {
    for timeline in &ledger.timelines {
        let mut sessions: BTreeMap<Who, Vec<&Dated<'_>>> = BTreeMap::new();
        for result in timeline.results.iter().filter(|result| !result.moments.is_empty()) {
            sessions.entry(result.operation.who).or_default().push(result);
        }
        sessions.into_values().for_each(|results| check_session(timeline, &results, finding));
    }
}

/// Gives each of one client's results the earliest moment that those before it allow. Queries that overlap owe each
/// other nothing.
fn check_session(timeline: &Timeline<'_>, results: &[&Dated<'_>], finding: &mut Finding) {
    let ends = |(at, it): (usize, &&Dated<'_>)| [(it.operation.start, false, at), (it.operation.end, true, at)];
    let mut events: Vec<_> = results.iter().enumerate().flat_map(ends).collect();
    events.sort_unstable();
    let (mut floor, mut witness) = (0, None);
    let mut earliest = vec![None; results.len()];
    for (_, is_end, at) in events {
        let result = results[at];
        if is_end {
            if let Some(moment) = earliest[at].filter(|&moment| moment > floor) {
                (floor, witness) = (moment, Some(result.operation));
            }
            continue;
        }
        finding.checked += 1;
        earliest[at] = result.moments.iter().copied().find(|&moment| moment >= floor);
        if earliest[at].is_none() {
            let proof = timeline.outdated_by(result).into_iter().chain(witness).chain([result.operation]);
            finding.violate("results went back in time for one client".to_owned(), proof);
        }
    }
}
