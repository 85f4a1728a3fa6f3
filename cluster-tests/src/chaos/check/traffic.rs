//! A cluster that refuses everything breaks no promise, and a cache that never hits is never stale. Neither passes.

use std::collections::BTreeMap;

use super::{Finding, Ledger};
use crate::chaos::history::{Call, Operation, Outcome};

type Test = fn(&Operation) -> bool;

/// The fewest of each in a second, on average. A quiet machine does dozens of times as many.
const FLOORS: [(&str, f64, Test); 5] = [
    ("acknowledged writes", 5.0, is_applied),
    ("answered reads", 25.0, |operation| operation.sight().is_some()),
    ("strong reads", 2.0, |each| each.sight().is_some() && matches!(&each.call, Call::Read(read) if read.is_strong())),
    ("near-cache hits", 10.0, |operation| operation.sight().is_some_and(|sight| sight.tier == "near")),
    ("database-cache hits", 2.0, |operation| operation.sight().is_some_and(|sight| sight.tier == "memory")),
];

fn is_applied(operation: &Operation) -> bool {
    matches!(operation.outcome, Outcome::Applied { .. })
}

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    let work = || ledger.history.operations.iter().filter(|operation| !operation.is_audit);
    for (what, rate, test) in FLOORS {
        let count = work().filter(|operation| test(operation)).count();
        let least = (rate * ledger.history.length.as_secs_f64()).ceil().max(1.0) as usize;
        if count < least {
            finding.violate(format!("only {count} {what}, and a run this long needs {least} to mean anything"), []);
        }
    }
    let mut has_worked: BTreeMap<&str, bool> = BTreeMap::new();
    for operation in work() {
        finding.checked += 1;
        *has_worked.entry(&operation.space).or_default() |= is_applied(operation);
        if matches!(operation.outcome, Outcome::Unexpected(_)) {
            finding.violate("a call failed in a way that no fault explains".to_owned(), [operation]);
        }
    }
    for (space, _) in has_worked.into_iter().filter(|(_, has_worked)| !has_worked) {
        finding.violate(format!("no write to {space} succeeded"), []);
    }
}
