//! A cluster that refuses everything breaks no promise, and a cache that never hits is never stale. Neither passes.

use std::collections::{BTreeMap, BTreeSet};

use super::{Finding, Ledger};
use crate::chaos::history::{
    Call, Deed, Errand, Notice, ObjectCall, Opened, Operation, Outcome, Place, Sequel, Source, Step, Who,
};
use crate::chaos::workload::{
    WORKLOADS, bank, cached_queries, loaders, objects, phantoms, postgres, redis, write_skew,
};

/// What to count, and the fewest of it in a second, on average. A run of any length needs one.
type Floor = (&'static str, f64, fn(&Operation) -> bool);

/// For the workloads of single keys, together. A quiet machine does dozens of times as many.
const KEY_FLOORS: &[Floor] = &[
    ("acknowledged writes", 5.0, is_applied),
    ("answered reads", 25.0, |operation| operation.sight().is_some()),
    ("strong reads", 2.0, is_strong_read),
    ("near-cache hits", 10.0, |operation| operation.sight().is_some_and(|sight| sight.tier == "near")),
    ("database-cache hits", 2.0, |operation| operation.sight().is_some_and(|sight| sight.tier == "memory")),
];

/// For the same workloads, of the calls of clients that use only an edge.
const EDGE_FLOORS: &[Floor] = &[
    ("writes acknowledged through an edge", 1.0, is_applied),
    ("hits in an edge's memory", 1.0, |operation| operation.sight().is_some_and(|sight| sight.tier == "memory")),
    ("hits on an edge's disk", 1.0, |operation| operation.sight().is_some_and(|sight| sight.tier == "disk")),
];

/// For each other workload, by its spaces. Its calls count towards these alone.
const GROUP_FLOORS: [(&[&str], &[Floor]); 8] = [
    (
        &bank::SPACES,
        &[
            ("committed transfers", 0.5, has_committed_a_write),
            ("committed reads of every account", 0.2, |each| each.committed().is_some_and(|it| it.is_read_only())),
            ("transactions that read a key again after its eviction", 0.0, has_read_an_evicted_key),
        ],
    ),
    (
        &[write_skew::SPACE],
        &[
            ("committed changes to a pair", 0.5, has_committed_a_write),
            ("answered queries of a pair", 0.5, |operation| operation.found().is_some()),
        ],
    ),
    (
        &[phantoms::SPACE],
        &[
            ("committed changes to a range", 0.2, |each| has_committed_a_write(each) && counts_a_range(each)),
            ("committed changes to an index", 0.2, |each| has_committed_a_write(each) && !counts_a_range(each)),
        ],
    ),
    (
        &cached_queries::SPACES,
        &[
            ("acknowledged writes under queries", 1.0, is_applied),
            ("results from a near cache", 5.0, |each| each.found().is_some_and(|found| found.tier == "near")),
            ("results from a node's cache", 0.5, |each| each.found().is_some_and(|found| found.tier == "memory")),
        ],
    ),
    (
        &[loaders::SPACE],
        &[
            ("near hits of a loading cache", 5.0, |each| is_served_from(each, &["near"])),
            ("hits shared through a home node", 0.5, |each| is_served_from(each, &["memory", "peer"])),
            ("finished loads", 1.0, |each| ended(each, Errand::Load, Sequel::Finished)),
            ("acknowledged updates", 0.1, |each| has_told(each, Notice::Update)),
            ("acknowledged invalidations of a key", 0.1, |each| has_told(each, Notice::Invalidate)),
            ("acknowledged invalidations of a tag", 0.1, |each| has_told(each, Notice::InvalidateTag)),
            ("processes killed in an update", 0.02, |each| ended(each, Errand::Change(Notice::Update), Sequel::Killed)),
            ("processes killed in a load", 0.02, |each| ended(each, Errand::Load, Sequel::Killed)),
            ("processes stopped in a load", 0.02, |each| ended(each, Errand::Load, Sequel::Stopped)),
        ],
    ),
    (
        &[postgres::SPACE],
        &[
            ("commits in PostgreSQL", 1.0, |each| has_told(each, Notice::Stream)),
            ("near hits in front of PostgreSQL", 5.0, |each| is_served_from(each, &["near"])),
            ("hits on a node in front of PostgreSQL", 1.0, |each| is_served_from(each, &["memory", "disk", "peer"])),
            ("reads that went to PostgreSQL", 1.0, |each| is_served_from(each, &["origin"])),
        ],
    ),
    (
        &[objects::SPACE],
        &[
            ("created objects", 0.1, |each| closed(each) == Some(Place::Create)),
            ("appends", 0.05, |each| closed(each) == Some(Place::Append)),
            ("writes at an offset", 0.05, |each| matches!(closed(each), Some(Place::At(_)))),
            ("renames", 0.02, |each| is_applied(each) && matches!(each.call, Call::Object(ObjectCall::Rename { .. }))),
            ("deleted objects", 0.02, |each| matches!(each.outcome, Outcome::Deleted)),
            ("objects read after a strong open", 0.5, |each| opened(each).is_some() && is_strong_open(each)),
            ("objects read after a cached open", 0.5, |each| opened(each).is_some() && !is_strong_open(each)),
            ("readers held open across a change", 0.02, |each| opened(each).is_some_and(|it| it.was_overtaken)),
            ("objects of more than a block read", 0.0, |each| {
                opened(each).is_some_and(|it| it.content.sectors() > objects::SECTORS_IN_BLOCK)
            }),
        ],
    ),
    (
        &redis::SPACES,
        &[
            ("acknowledged appends", 2.0, is_applied),
            ("reads over the Redis protocol", 5.0, |operation| operation.sight().is_some()),
            ("strong reads over the Redis protocol", 0.5, is_strong_read),
            ("transfers under WATCH", 0.2, |each| has_committed_a_write(each) && !each.key.ends_with(redis::DEALT)),
            ("acknowledged MSETs", 0.1, |each| has_committed_a_write(each) && each.key.ends_with(redis::DEALT)),
            ("reads of every account over the Redis protocol", 0.5, |each| {
                each.committed().is_some_and(|it| it.is_read_only())
            }),
        ],
    ),
];

/// Of the connections of clients that use only an edge.
const REDIS_EDGE_FLOORS: &[Floor] = &[
    ("appends acknowledged through an edge", 0.5, is_applied),
    ("reads over the Redis protocol of an edge", 1.0, |operation| operation.sight().is_some()),
];

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    let work = || ledger.history.operations.iter().filter(|operation| !operation.is_audit);
    let edge_clients = &ledger.history.edge_clients;
    let mut of_keys: Vec<&Operation> = work().collect();
    for (spaces, floors) in GROUP_FLOORS {
        let own: Vec<_> = of_keys.extract_if(.., |operation| spaces.contains(&operation.space.as_str())).collect();
        if !own.is_empty() {
            check_floors(ledger, floors, &own, finding);
        }
    }
    if !of_keys.is_empty() || work().next().is_none() {
        check_floors(ledger, KEY_FLOORS, &of_keys, finding);
        if !edge_clients.is_empty() {
            of_keys.retain(|operation| edge_clients.iter().any(|&client| operation.who == Who::Client(client)));
            check_floors(ledger, EDGE_FLOORS, &of_keys, finding);
        }
    }
    if !edge_clients.is_empty() && work().any(|operation| matches!(operation.who, Who::Connection(..))) {
        let is_on_edge = |each: &&Operation| matches!(each.who, Who::Connection(it, _) if edge_clients.contains(&it));
        check_floors(ledger, REDIS_EDGE_FLOORS, &work().filter(is_on_edge).collect::<Vec<_>>(), finding);
    }
    check_every_kind_is_cached(ledger, finding);
    check_no_workload_is_idle(ledger, finding);

    let mut has_worked: BTreeMap<&str, bool> = BTreeMap::new();
    for operation in work() {
        finding.checked += 1;
        if !operation.is_on_origin() {
            *has_worked.entry(&operation.space).or_default() |=
                is_applied(operation) || has_committed_a_write(operation);
        }
        if matches!(operation.outcome, Outcome::Unexpected(_)) {
            finding.violate("a call failed in a way that no fault explains".to_owned(), [operation]);
        }
    }
    for (space, _) in has_worked.into_iter().filter(|(_, has_worked)| !has_worked) {
        finding.violate(format!("no write to {space} succeeded"), []);
    }
}

fn check_floors(ledger: &Ledger<'_>, floors: &[Floor], work: &[&Operation], finding: &mut Finding) {
    for (what, rate, test) in floors {
        let count = work.iter().filter(|operation| test(operation)).count();
        let least = (rate * ledger.history.length.as_secs_f64()).ceil().max(1.0) as usize;
        if count < least {
            finding.violate(format!("only {count} {what}, and a run this long needs {least} to mean anything"), []);
        }
    }
}

fn check_every_kind_is_cached(ledger: &Ledger<'_>, finding: &mut Finding) {
    let mut tiers: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for (_, result) in ledger.results().filter(|(_, result)| !result.operation.is_audit) {
        tiers.entry(result.query.question.source.kind()).or_default().insert(&result.found.tier);
    }
    for (kind, tiers) in tiers {
        for tier in ["near", "memory"].into_iter().filter(|tier| !tiers.contains(tier)) {
            finding.violate(format!("no query by {kind} was answered from tier {tier}"), []);
        }
    }
}

/// Floors apply only to spaces that were called.
fn check_no_workload_is_idle(ledger: &Ledger<'_>, finding: &mut Finding) {
    let work = ledger.history.operations.iter().filter(|operation| !operation.is_audit);
    let called: BTreeSet<&str> = work.map(|operation| &*operation.space).collect();
    for workload in WORKLOADS.iter().filter(|workload| ledger.history.workloads.contains(&workload.name())) {
        if !workload.spaces().into_iter().chain(workload.object_space()).any(|space| called.contains(space)) {
            finding.violate(format!("the workload {} made no call", workload.name()), []);
        }
    }
}

fn is_applied(operation: &Operation) -> bool {
    matches!(operation.outcome, Outcome::Applied { .. })
}

fn is_strong_read(operation: &Operation) -> bool {
    operation.sight().is_some() && matches!(&operation.call, Call::Read(read) if read.is_strong())
}

fn has_committed_a_write(operation: &Operation) -> bool {
    operation.committed().is_some_and(|transaction| !transaction.is_read_only())
}

fn is_served_from(operation: &Operation, tiers: &[&str]) -> bool {
    operation.served().is_some_and(|served| tiers.contains(&served.tier.as_str()))
}

fn has_told(operation: &Operation, notice: Notice) -> bool {
    ended(operation, Errand::Change(notice), Sequel::Finished)
}

fn ended(operation: &Operation, errand: Errand, sequel: Sequel) -> bool {
    matches!(operation.call, Call::Loading(own) if own == errand)
        && matches!(&operation.outcome, Outcome::Visited(visit) if visit.sequel == sequel)
}

/// Where a writer that was closed had written.
fn closed(operation: &Operation) -> Option<Place> {
    let Call::Object(ObjectCall::Write { place, .. }) = operation.call else { return None };
    is_applied(operation).then_some(place)
}

fn opened(operation: &Operation) -> Option<&Opened> {
    if let Outcome::Opened(opened) = &operation.outcome { Some(opened) } else { None }
}

fn is_strong_open(operation: &Operation) -> bool {
    matches!(operation.call, Call::Object(ObjectCall::Open { bound, .. }) if bound.is_zero())
}

fn counts_a_range(operation: &Operation) -> bool {
    steps(operation)
        .iter()
        .any(|step| matches!(&step.deed, Deed::Queried { question, .. } if matches!(question.source, Source::Range(_))))
}

fn has_read_an_evicted_key(operation: &Operation) -> bool {
    let mut seen = BTreeSet::new();
    steps(operation).iter().any(|step| {
        matches!(&step.deed, Deed::Got { key, tier, .. } if !seen.insert((&step.space, key)) && tier != "transaction")
    })
}

fn steps(operation: &Operation) -> &[Step] {
    operation.transaction().map_or(&[], |transaction| &transaction.steps)
}
