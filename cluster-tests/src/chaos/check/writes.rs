//! An acknowledged write is applied exactly once, and stays applied.

use std::collections::HashMap;
use std::time::Duration;

use super::ledger::Key;
use super::{Finding, Ledger, trails};
use crate::chaos::history::{Call, Change, Operation, PLAIN, Write};

pub fn check_none_lost(ledger: &Ledger<'_>, finding: &mut Finding) {
    let mut by_version = HashMap::new();
    for key in &ledger.keys {
        // A trail has versions of its own.
        let scope = key.is_trail().then(|| &key.operations[0].key);
        for write in &key.applied {
            finding.checked += 1;
            if let Some(other) = by_version.insert((scope, write.version), write.operation) {
                finding.violate(format!("v{} was given to two writes", write.version), [other, write.operation]);
            }
        }
        let mut last_reads = key.reads.iter().filter(|read| read.operation.is_audit && read.read.is_strong());
        if let Some((read, lost)) = last_reads.find_map(|read| Some((read, key.first_missed(read)?))) {
            finding.violate("an acknowledged write is gone from the healed cluster".to_owned(), [lost, read.operation]);
        }
        for pair in counts(key).windows(2).filter(|pair| pair[1].value < pair[0].value + pair[1].own_step) {
            finding.violate("a counter lost an acknowledged increment".to_owned(), proof(pair));
        }
    }
}

pub fn check_none_doubled(ledger: &Ledger<'_>, finding: &mut Finding) {
    for key in &ledger.keys {
        if key.is_trail() {
            trails::check_none_twice(key, finding);
        }
        // Each increment with an unknown outcome can explain one step, once. Those that settle first are spent first.
        let mut spare: Vec<_> = key.doubts.iter().collect();
        spare.sort_by_key(|doubt| doubt.highest_version);
        for pair in counts(key).windows(2) {
            finding.checked += 1;
            let (before, after) = (&pair[0], &pair[1]);
            let mut unexplained = after.value - before.value - after.own_step;
            spare.retain(|doubt| {
                let explains = doubt.highest_version > before.version && doubt.operation.start <= after.end;
                let is_spent = unexplained > 0 && explains;
                unexplained -= i64::from(is_spent);
                !is_spent
            });
            if unexplained > 0 {
                finding.violate(format!("a counter rose by {unexplained} more than it was incremented"), proof(pair));
            }
        }
    }
}

/// The value of a counter at one version.
#[derive(Default)]
struct Count<'a> {
    version: u64,
    value: i64,
    /// One if the witness is itself an increment.
    own_step: i64,
    end: Duration,
    witness: Option<&'a Operation>,
}

/// A counter from zero, through each acknowledged increment, to its value at the audit. Empty for any other key.
fn counts<'a>(key: &Key<'a>) -> Vec<Count<'a>> {
    let mut writes = key.operations.iter().filter(|operation| matches!(operation.call, Call::Write(_))).peekable();
    let increments = |call: &Call| matches!(call, Call::Write(Write { change: Change::Increment, .. }));
    if writes.peek().is_none() || !writes.all(|operation| increments(&operation.call)) {
        return Vec::new();
    }
    let count = |version, value, own_step, operation: &'a Operation| {
        Some(Count { version, value, own_step, end: operation.end, witness: Some(operation) })
    };
    let steps = key.applied.iter().filter_map(|write| count(write.version, write.counter?, 1, write.operation));
    let audit = key.reads.iter().find(|read| read.operation.is_audit && read.read.is_strong());
    let last =
        audit.and_then(|read| count(read.reflects, read.sight.cells.get(PLAIN)?.parse().ok()?, 0, read.operation));
    [Count::default()].into_iter().chain(steps).chain(last).collect()
}

fn proof<'a>(pair: &[Count<'a>]) -> Vec<&'a Operation> {
    pair.iter().filter_map(|count| count.witness).collect()
}
