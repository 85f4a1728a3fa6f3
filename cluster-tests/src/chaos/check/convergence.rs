//! Once the cluster is healed and quiet, every replica and every cache says the same of every key.

use std::collections::BTreeSet;

use super::{Finding, Ledger};
use crate::chaos::history::Who;

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    let operations = &ledger.history.operations;
    let holders: BTreeSet<Who> = operations.iter().filter(|each| each.is_audit).map(|each| each.who).collect();
    for key in ledger.keys.iter().filter(|key| !key.applied.is_empty()) {
        finding.checked += 1;
        let audits: Vec<_> = key.reads.iter().filter(|read| read.operation.is_audit).collect();
        let Some(first) = audits.first() else {
            finding.violate("a key that was written was not audited".to_owned(), [key.applied[0].operation]);
            continue;
        };
        let agreed = (first.sight.version, &first.sight.cells);
        if let Some(other) = audits.iter().find(|other| (other.sight.version, &other.sight.cells) != agreed) {
            finding.violate("two holders differ after healing".to_owned(), [first.operation, other.operation]);
        } else if let Some(silent) = holders.iter().find(|&&who| audits.iter().all(|read| read.operation.who != who)) {
            finding.violate(format!("{silent} gave no answer for a key after healing"), [first.operation]);
        }
    }
}
