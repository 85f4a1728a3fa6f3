//! Once the cluster is healed and quiet, every replica and every cache says the same of every key and query.

use std::collections::{BTreeMap, BTreeSet};

use super::ledger::Group;
use super::{Finding, Ledger};
use crate::chaos::history::{Call, Deed, Operation, Question, Rows, Who};

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    let operations = ledger.history.operations.iter().filter(|each| !each.is_on_objects());
    let holders: BTreeSet<Who> = operations.filter(|each| each.is_audit).map(|each| each.who).collect();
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
    ledger.groups.iter().for_each(|group| check_group(group, &holders, finding));
}

fn check_group(group: &Group<'_>, holders: &BTreeSet<Who>, finding: &mut Finding) {
    let mut by_question: BTreeMap<_, Vec<(&Operation, &Rows)>> = BTreeMap::new();
    for &operation in group.operations.iter().filter(|operation| operation.is_audit) {
        for (space, question, rows) in answers(operation) {
            by_question.entry((space, question)).or_default().push((operation, rows));
        }
    }
    if by_question.is_empty() {
        finding.violate("a group that was used was not audited".to_owned(), [group.operations[0]]);
    }
    for audits in by_question.into_values() {
        finding.checked += 1;
        let (first, agreed) = audits[0];
        if let Some(&(other, _)) = audits.iter().find(|(_, rows)| *rows != agreed) {
            finding.violate("two answers to a query differ after healing".to_owned(), [first, other]);
        } else if let Some(silent) = holders.iter().find(|&&who| audits.iter().all(|(audit, _)| audit.who != who)) {
            finding.violate(format!("{silent} gave no answer to a query after healing"), [first]);
        }
    }
}

/// The space, question and rows of a query, or of each query in a transaction that committed.
fn answers(operation: &Operation) -> Vec<(&str, &Question, &Rows)> {
    if let (Call::Query(query), Some(found)) = (&operation.call, operation.found()) {
        return vec![(&operation.space, &query.question, &found.rows)];
    }
    let steps = operation.committed().into_iter().flat_map(|transaction| &transaction.steps);
    let queries = steps.filter_map(|step| match &step.deed {
        Deed::Queried { question, rows } => Some((step.space.as_str(), question, rows)),
        _ => None,
    });
    queries.collect()
}
