//! What one client may see, whatever its bound: its own writes, nothing older than it saw before, and what a receipt
//! stands for.

use std::collections::BTreeMap;

use super::ledger::Answered;
use super::{Finding, Ledger};
use crate::chaos::history::{Operation, Who};

/// A place in the life of a key: a version, and whether the key has vanished since that write.
type Stage = (u64, bool);

fn latest_stage(read: &Answered<'_>) -> Stage {
    (read.reflects, read.sight.version.is_none())
}

pub fn check_own_writes(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, read) in ledger.reads() {
        let mut own = key.applied.iter().rev().filter(|write| write.operation.who == read.operation.who);
        let Some(last) = own.find(|write| write.operation.end < read.operation.start) else { continue };
        finding.checked += 1;
        if read.reflects < last.version {
            finding.violate("a client did not see its own write".to_owned(), [last.operation, read.operation]);
        }
    }
}

pub fn check_monotonic(ledger: &Ledger<'_>, finding: &mut Finding) {
    for key in &ledger.keys {
        let mut sessions: BTreeMap<Who, Vec<&Answered<'_>>> = BTreeMap::new();
        key.reads.iter().for_each(|read| sessions.entry(read.operation.who).or_default().push(read));
        sessions.into_values().for_each(|reads| check_session(&reads, finding));
    }
}

/// Sweeps through the starts and ends of one client's reads of one key. Reads that overlap owe each other nothing.
fn check_session(reads: &[&Answered<'_>], finding: &mut Finding) {
    let ends =
        |(at, read): (usize, &&Answered<'_>)| [(read.operation.start, false, at), (read.operation.end, true, at)];
    let mut events: Vec<_> = reads.iter().enumerate().flat_map(ends).collect();
    events.sort_unstable();
    let mut floor: (Stage, Option<&Operation>) = ((0, false), None);
    let mut floor_at_start = vec![floor.0; reads.len()];
    for (_, is_end, at) in events {
        let read = reads[at];
        if is_end {
            let earliest = read.sight.version.map_or((floor_at_start[at].0, true), |version| (version, false));
            if earliest > floor.0 {
                floor = (earliest, Some(read.operation));
            }
            continue;
        }
        floor_at_start[at] = floor.0;
        finding.checked += 1;
        if latest_stage(read) < floor.0 {
            let proof = floor.1.into_iter().chain([read.operation]);
            finding.violate("a key went back in time for one client".to_owned(), proof);
        }
    }
}

pub fn check_receipts(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, read) in ledger.reads() {
        let Some(version) = read.read.at_least else { continue };
        finding.checked += 1;
        if read.reflects < version {
            let write = key.applied.iter().find(|write| write.version == version).map(|write| write.operation);
            let claim = "a read did not reflect the write whose receipt it carried".to_owned();
            finding.violate(claim, write.into_iter().chain([read.operation]));
        }
    }
}
