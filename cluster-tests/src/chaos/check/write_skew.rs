//! No committed transaction, and no query, finds both keys of a pair unset.

use std::collections::BTreeSet;

use super::{Finding, Ledger};
use crate::chaos::workload::write_skew::{SPACE, UNSET};

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    for operation in ledger.groups_in(SPACE).flat_map(|group| &group.operations).copied() {
        let values: Vec<_> = match (operation.committed(), operation.found()) {
            (Some(transaction), _) => transaction.values_read().map(|((_, key), value)| (key, value)).collect(),
            (_, Some(found)) => found.rows.values().collect(),
            _ => continue,
        };
        finding.checked += 1;
        let unset: BTreeSet<&str> =
            values.into_iter().filter(|&(_, value)| value == UNSET).map(|(key, _)| key).collect();
        if unset.len() > 1 {
            finding.violate("both keys of a pair are unset".to_owned(), [operation]);
        }
    }
}
