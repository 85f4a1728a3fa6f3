//! What the checks of keys ask of a trail, whose value lists its writes, and the order of one connection's commands.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use super::ledger::Key;
use super::{Finding, Ledger};
use crate::chaos::history::{Operation, Outcome, Who};

/// The end of the first read that found `mark`, and the version that the mark made.
pub fn first_finding(operations: &[&Operation], mark: &str) -> Option<(Duration, u64)> {
    let finding = |operation: &&Operation| {
        let (version, _) = operation.sight()?.marks().find(|(_, found)| *found == mark.as_bytes())?;
        Some((operation.end, version))
    };
    operations.iter().filter_map(finding).min()
}

/// The appends that were acknowledged or found, with their versions.
fn appends<'a>(key: &Key<'a>) -> impl Iterator<Item = (u64, &'a Operation)> {
    let acknowledged = key.applied.iter().map(|write| (write.version, write.operation));
    acknowledged.chain(key.doubts.iter().map(|doubt| (doubt.highest_version, doubt.operation)))
}

/// Each mark that a read found is where its append put it.
pub fn check_marks(key: &Key<'_>, finding: &mut Finding) {
    let begun: HashMap<_, _> = appends(key)
        .filter_map(|(version, append)| Some(((version, append.mark()?.as_bytes()), append.start)))
        .collect();
    for read in &key.reads {
        finding.checked += 1;
        let is_explained = |mark: &(u64, &[u8])| begun.get(mark).is_some_and(|&start| start <= read.operation.end);
        if let Some((version, mark)) = read.sight.marks().find(|mark| !is_explained(mark)) {
            let author = key.operations.iter().copied().find(|each| each.mark().map(str::as_bytes) == Some(mark));
            let claim = format!("no append can have put {} at v{version} by then", mark.escape_ascii());
            finding.violate(claim, author.into_iter().chain([read.operation]));
        }
    }
}

pub fn check_none_twice(key: &Key<'_>, finding: &mut Finding) {
    for read in &key.reads {
        finding.checked += 1;
        let mut seen = HashSet::new();
        if let Some((_, mark)) = read.sight.marks().find(|(_, mark)| !seen.insert(*mark)) {
            return finding.violate(format!("{} was appended twice", mark.escape_ascii()), [read.operation]);
        }
    }
}

/// The commands of a pipeline all start at once, so the other checks ask no order of them. They are recorded in the
/// order in which they were sent, and have to take effect in it.
pub fn check_order(ledger: &Ledger<'_>, finding: &mut Finding) {
    for key in &ledger.keys {
        let made: HashMap<_, _> = appends(key).map(|(version, append)| (append.mark(), version)).collect();
        // For each connection, its latest command that was answered, and its latest that had any effect.
        let mut latest: BTreeMap<Who, [Option<(u64, &Operation)>; 2]> = BTreeMap::new();
        for &operation in key.operations.iter().filter(|operation| matches!(operation.who, Who::Connection(..))) {
            let [answered, effective] = latest.entry(operation.who).or_default();
            // A read owes nothing to an append with an unknown outcome, but a later append may not overtake one.
            let (version, missed) = match (operation.sight(), made.get(&operation.mark())) {
                (Some(sight), _) => {
                    let version = sight.version.unwrap_or(0);
                    (version, answered.filter(|&(earlier, _)| version < earlier))
                }
                (None, Some(&version)) => (version, effective.filter(|&(earlier, _)| version <= earlier)),
                (None, None) => continue,
            };
            finding.checked += 1;
            if let Some((_, earlier)) = missed {
                let claim = "a command took effect before one that its connection had sent earlier".to_owned();
                finding.violate(claim, [earlier, operation]);
            }
            if !matches!(operation.outcome, Outcome::Unknown) {
                *answered = Some((version, operation));
            }
            if effective.is_none_or(|(earlier, _)| earlier < version) {
                *effective = Some((version, operation));
            }
        }
    }
}
