//! A read reflects every write acknowledged more than its bound before it started, and the same goes for its age.

use super::{Finding, Ledger};

pub fn check_bound(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, read) in ledger.reads() {
        let Some(bound) = read.read.bound else { continue };
        finding.checked += 1;
        let (staleness, tier) = (key.staleness(read), &read.sight.tier);
        if staleness > bound {
            let claim = format!("a read from tier {tier} was {staleness:.1?} stale, and its bound was {bound:?}");
            finding.violate(claim, key.first_missed(read).into_iter().chain([read.operation]));
        } else if read.sight.age > bound {
            finding.violate(format!("a read from tier {tier} reported an age past its bound"), [read.operation]);
        }
    }
}

pub fn check_age(ledger: &Ledger<'_>, finding: &mut Finding) {
    for (key, read) in ledger.reads() {
        finding.checked += 1;
        let (staleness, age, tier) = (key.staleness(read), read.sight.age, &read.sight.tier);
        if staleness > age {
            let claim = format!("a read from tier {tier} was {staleness:.1?} stale, and reported an age of {age:.1?}");
            finding.violate(claim, key.first_missed(read).into_iter().chain([read.operation]));
        }
    }
}
