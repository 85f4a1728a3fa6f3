//! The checkers. Each judges the recorded history against one line of the promise, and none imports the product.
//!
//! They give the product the benefit of every doubt: a write with an unknown outcome may or may not have happened,
//! and a read of an absent key may reflect any removal that could have come before its end. So a violation is proof.

mod bank;
mod convergence;
mod expiry;
mod integrity;
mod ledger;
mod linearizable;
mod loaders;
mod model;
mod objects;
mod phantoms;
mod queries;
mod session;
#[cfg(test)]
mod soundness;
mod staleness;
#[cfg(test)]
mod tests;
mod timeline;
mod traffic;
mod trails;
mod write_skew;
mod writes;

pub use self::ledger::Ledger;
use super::history::Operation;

type Checker = fn(&Ledger<'_>, &mut Finding);

pub const CONVERGENCE: &str = "convergence";
pub const TRAFFIC: &str = "traffic";

/// Every checker, by name. A workload with a promise of its own adds a line.
const CHECKERS: &[(&str, Checker)] = &[
    ("linearizability", linearizable::check),
    ("staleness bound", staleness::check_bound),
    ("honest age", staleness::check_age),
    ("read your writes", session::check_own_writes),
    ("monotonic reads", session::check_monotonic),
    ("connection order", trails::check_order),
    ("receipts", session::check_receipts),
    ("no invented value", integrity::check),
    ("no lost write", writes::check_none_lost),
    ("no doubled write", writes::check_none_doubled),
    ("expiry", expiry::check),
    ("bank balances", bank::check_balances),
    ("bank transfers", bank::check_transfers),
    ("repeatable reads", bank::check_repeats),
    ("no write skew", write_skew::check),
    ("no phantom", phantoms::check),
    ("query moment", queries::check_one_moment),
    ("query bound", queries::check_bound),
    ("query age", queries::check_age),
    ("query own writes", queries::check_own_writes),
    ("monotonic queries", queries::check_monotonic),
    ("loader bound", loaders::check_bound),
    ("loader age", loaders::check_age),
    ("loader own changes", loaders::check_own_changes),
    ("loader values", loaders::check_values),
    ("close-to-open", objects::check_close_to_open),
    ("cached opens", objects::check_bound),
    ("object content", objects::check_content),
    ("no missing block", objects::check_blocks),
    (CONVERGENCE, convergence::check),
    (TRAFFIC, traffic::check),
];

/// Past this many, violations are only counted.
const VIOLATIONS_KEPT: usize = 3;

/// What one checker found.
#[derive(Clone, Debug)]
pub struct Finding {
    pub name: &'static str,
    /// How many things it looked at.
    pub checked: usize,
    pub violated: usize,
    /// The earliest violations.
    pub violations: Vec<Violation>,
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub claim: String,
    /// The few operations that prove the claim, in the order of their starts.
    pub proof: Vec<Operation>,
}

impl Finding {
    pub fn new(name: &'static str) -> Self {
        Self { name, checked: 0, violated: 0, violations: Vec::new() }
    }

    pub fn violate<'a>(&mut self, claim: String, proof: impl IntoIterator<Item = &'a Operation>) {
        let mut proof: Vec<Operation> = proof.into_iter().cloned().collect();
        proof.sort_by_key(|operation| operation.start);
        self.violated += 1;
        self.violations.push(Violation { claim, proof });
        self.violations.sort_by_key(|violation| violation.proof.last().map(|operation| operation.start));
        self.violations.truncate(VIOLATIONS_KEPT);
    }
}

pub fn check_all(ledger: &Ledger<'_>) -> Vec<Finding> {
    let run = |&(name, checker): &(&'static str, Checker)| {
        let mut finding = Finding::new(name);
        checker(ledger, &mut finding);
        finding
    };
    CHECKERS.iter().map(run).collect()
}
