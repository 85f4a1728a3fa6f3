//! No committed transaction, and no query, counts more members than are allowed. A transaction counts its own.

use super::{Finding, Ledger};
use crate::chaos::history::{Deed, Step};
use crate::chaos::workload::phantoms::{MOST_MEMBERS, SPACE};

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    for operation in ledger.groups_in(SPACE).flat_map(|group| &group.operations).copied() {
        let counts: Vec<usize> = match (operation.committed(), operation.found()) {
            (Some(transaction), _) => transaction.steps.iter().filter_map(count).collect(),
            (_, Some(found)) => vec![found.rows.count],
            _ => continue,
        };
        finding.checked += 1;
        if let Some(count) = counts.iter().find(|&&count| count > MOST_MEMBERS) {
            finding.violate(format!("there are {count} members, and room for {MOST_MEMBERS}"), [operation]);
        } else if let [before, after] = counts[..] {
            // Between its two counts it added a member if there was room, and removed one if not.
            let expected = if before < MOST_MEMBERS { before + 1 } else { before - 1 };
            if after != expected {
                finding.violate(format!("a count after a pending write was {after}, not {expected}"), [operation]);
            }
        }
    }
}

fn count(step: &Step) -> Option<usize> {
    match &step.deed {
        Deed::Queried { rows, .. } | Deed::LookedUp { rows, .. } => Some(rows.count),
        Deed::Got { .. } | Deed::Wrote { .. } => None,
    }
}
