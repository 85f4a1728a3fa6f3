//! An open finds what the last close left, or what was there within its bound, and its reader gives all of that.

mod order;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use self::order::{Search, search};
use super::{Finding, Ledger};
use crate::chaos::history::{Call, HOLE, ObjectCall, Operation, Outcome, SECTOR_BYTES, Who};

/// How many of the changes before a call that fits no order are shown with it.
const CHANGES_SHOWN: usize = 5;

/// The name and the bound of an open.
fn open(operation: &Operation) -> Option<(char, Duration)> {
    if let Call::Object(ObjectCall::Open { name, bound }) = operation.call { Some((name, bound)) } else { None }
}

fn is_cached(operation: &Operation) -> bool {
    open(operation).is_some_and(|(_, bound)| !bound.is_zero())
}

pub fn check_close_to_open(ledger: &Ledger<'_>, finding: &mut Finding) {
    for folder in &ledger.folders {
        let strong = || folder.iter().copied().filter(|operation| !is_cached(operation));
        finding.checked += strong().count();
        report(search(strong()), folder, "no order of the changes and strong opens of a folder explains this", finding);
    }
}

/// A folder that fails without its cached opens says nothing about them.
pub fn check_bound(ledger: &Ledger<'_>, finding: &mut Finding) {
    for folder in &ledger.folders {
        if matches!(search(folder.iter().copied().filter(|operation| !is_cached(operation))), Search::Ordered) {
            finding.checked += folder.iter().filter(|operation| is_cached(operation)).count();
            let claim = "a cached open found what its name did not hold within the bound";
            report(search(folder.iter().copied()), folder, claim, finding);
        }
    }
}

fn report(search: Search<'_>, folder: &[&Operation], claim: &str, finding: &mut Finding) {
    match search {
        Search::Ordered => {}
        Search::Stuck(stuck) => {
            let earlier = folder.iter().copied().filter(|each| each.start < stuck.end && !std::ptr::eq(*each, stuck));
            let changes = earlier
                .filter(|each| matches!(each.outcome, Outcome::Applied { .. } | Outcome::Deleted | Outcome::Unknown));
            finding.violate(claim.to_owned(), changes.rev().take(CHANGES_SHOWN).chain([stuck]));
        }
        Search::GaveUp => {
            finding.violate("the search for an order of a folder's calls gave up".to_owned(), [folder[0]])
        }
    }
}

/// A reader gives as many bytes as it said, all from writes that may have closed, and the same as any of its version.
pub fn check_content(ledger: &Ledger<'_>, finding: &mut Finding) {
    for folder in &ledger.folders {
        let written = |operation: &&Operation| match (&operation.call, &operation.outcome) {
            (&Call::Object(ObjectCall::Write { stamp, .. }), Outcome::Applied { .. } | Outcome::Unknown) => {
                Some((stamp, operation.start))
            }
            _ => None,
        };
        let stamps: BTreeMap<u64, Duration> =
            folder.iter().filter_map(written).chain([(HOLE, Duration::ZERO)]).collect();
        let mut firsts = BTreeMap::new();
        for &operation in folder {
            let Outcome::Opened(opened) = &operation.outcome else { continue };
            finding.checked += 1;
            let (first, agreed) = *firsts.entry(opened.version).or_insert((operation, &opened.content));
            if opened.content.0.iter().any(|(stamp, _)| stamps.get(stamp).is_none_or(|&start| start > operation.end)) {
                finding.violate("a reader gave bytes that no writer had closed there".to_owned(), [operation]);
            } else if (opened.content.sectors() * SECTOR_BYTES) as u64 != opened.size {
                finding.violate("a reader did not give as many bytes as its object has".to_owned(), [operation]);
            } else if opened.content != *agreed {
                finding.violate("two readers of one version gave different bytes".to_owned(), [first, operation]);
            }
        }
    }
}

/// No call meets a lost block, and at the end every holder reads every name to its last byte.
pub fn check_blocks(ledger: &Ledger<'_>, finding: &mut Finding) {
    let audits = ledger.folders.iter().flatten().filter(|operation| operation.is_audit);
    let holders: BTreeSet<Who> = audits.map(|operation| operation.who).collect();
    for folder in &ledger.folders {
        for &operation in folder {
            finding.checked += 1;
            if matches!(operation.outcome, Outcome::BlockMissing(_)) {
                finding.violate("a block of an object that was open is missing".to_owned(), [operation]);
            } else if operation.is_audit && operation.error().is_some() {
                finding.violate("an object could not be read after healing".to_owned(), [operation]);
            }
        }
        if let Some(silent) = holders.iter().find(|&&who| !folder.iter().any(|it| it.is_audit && it.who == who)) {
            finding.violate(format!("{silent} did not read a folder after healing"), [folder[0]]);
        }
    }
}
