//! No tier serves a key past its time to live.
//!
//! A key that vanishes early needs no check of its own: to the other checkers that is a read that missed a write.

use super::{Finding, Ledger};

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, read) in ledger.reads() {
        let Some((write, ttl)) = key.source(read).and_then(|write| Some((write, write.write.ttl?))) else { continue };
        finding.checked += 1;
        if ledger.outlasts(write.operation.end..read.operation.start, ttl) {
            let (tier, late) = (&read.sight.tier, read.operation.start - write.operation.end - ttl);
            let claim = format!("tier {tier} served a key {late:.1?} after its time to live had ended");
            finding.violate(claim, [write.operation, read.operation]);
        }
    }
}
