//! A seeded simulation of the feed, proofs, tickets, fills and computed results.
//!
//! Voters and clients run the real [`Cache`](crate::cache::Cache) on clocks that drift, over connections that are
//! slow, stall and break. Raft is left out: there is one log, which voters follow late. An oracle judges every read
//! against that log and against true time, which no holder can see.
//!
//! `SIMULATION_SEEDS=17..18 cargo test -p freshbound-protocol every_read` replays a seed, or runs a longer range.

mod client;
mod holder;
mod log;
mod network;
mod oracle;
mod results;
mod voter;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;

use self::oracle::{Rule, Verdict};
use self::world::World;

const DEFAULT_SEEDS: Range<u64> = 0..24;

/// How many seeds a flaw may survive.
const SEEDS_TO_CATCH_A_FLAW: u64 = 24;

/// A way for holders to break the protocol, which the oracle must notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    ServesWithoutProof,
    StampsProofOnReceipt,
    IgnoresAgeUpstream,
    ClockPastAllowance,
    IgnoresLogTime,
    DropsInvalidations,
    FillIgnoresTicket,
    JoinsWithoutCheck,
    KeepsEntriesThroughReset,
    ReplyOvertakesFeed,
    ProofOvertakesFeed,
    ServesBeforeResumePosition,
}

fn simulate(seed: u64, flaw: Option<Flaw>) -> Verdict {
    catch_unwind(|| World::new(seed, flaw).run()).unwrap_or_else(|_| panic!("seed {seed} panicked"))
}

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("SIMULATION_SEEDS") else { return DEFAULT_SEEDS };
    let parse = |(first, end): (&str, &str)| Some(first.parse().ok()?..end.parse().ok()?);
    range.split_once("..").and_then(parse).expect("SIMULATION_SEEDS is a range, like 0..1000")
}

#[test]
fn every_read_keeps_the_promise() {
    let mut verdicts = Vec::new();
    for seed in seeds() {
        let verdict = simulate(seed, None);
        assert!(verdict.violations.is_empty(), "seed {seed} failed: {:#?}", verdict.violations[0]);
        let (hits, reads) = (verdict.count("near hit"), verdict.count("read"));
        assert!(reads > 1000 && hits > reads / 5, "seed {seed} shows too little: {:#?}", verdict.tally);
        verdicts.push(verdict);
    }
    // A single seed may miss a rare event, but the default range must not.
    if seeds() == DEFAULT_SEEDS {
        for event in [
            "memory hit",
            "hit with a deadline",
            "hit on an absence",
            "hit on a slice",
            "fill stored",
            "fill turned away",
            "load shared",
            "load not shared",
            "result kept",
            "result turned away",
            "result hit",
            "failover",
            "feed resumed",
            "subscriber reset",
            "snapshot installed",
            "entry audited",
        ] {
            let count: u64 = verdicts.iter().map(|verdict| verdict.count(event)).sum();
            assert!(count >= DEFAULT_SEEDS.end, "{event:?} happened only {count} times");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(simulate(1, None).tally, simulate(1, None).tally);
}

#[track_caller]
fn assert_caught(flaw: Flaw, rule: Rule) {
    let breaks_rule = |seed| simulate(seed, Some(flaw)).violations.iter().any(|violation| violation.rule == rule);
    assert!((0..SEEDS_TO_CATCH_A_FLAW).any(breaks_rule), "{flaw:?} was never seen to break {rule:?}");
}

#[test]
fn the_oracle_catches_reads_past_their_bound() {
    assert_caught(Flaw::ServesWithoutProof, Rule::WithinBound);
    assert_caught(Flaw::ProofOvertakesFeed, Rule::WithinBound);
    assert_caught(Flaw::FillIgnoresTicket, Rule::WithinBound);
    assert_caught(Flaw::KeepsEntriesThroughReset, Rule::WithinBound);
}

#[test]
fn the_oracle_catches_ages_that_flatter() {
    assert_caught(Flaw::StampsProofOnReceipt, Rule::HonestAge);
    assert_caught(Flaw::IgnoresAgeUpstream, Rule::HonestAge);
    assert_caught(Flaw::ClockPastAllowance, Rule::HonestAge);
}

#[test]
fn the_oracle_catches_a_client_missing_its_own_write() {
    assert_caught(Flaw::ReplyOvertakesFeed, Rule::OwnWrites);
    assert_caught(Flaw::JoinsWithoutCheck, Rule::OwnWrites);
}

#[test]
fn the_oracle_catches_a_key_going_back_in_time() {
    assert_caught(Flaw::ServesBeforeResumePosition, Rule::NeverBackInTime);
}

#[test]
fn the_oracle_catches_a_key_outliving_its_deadline() {
    assert_caught(Flaw::IgnoresLogTime, Rule::NotPastDeadline);
}

#[test]
fn the_audit_catches_entries_that_are_no_longer_true() {
    assert_caught(Flaw::DropsInvalidations, Rule::TrueAtPosition);
}

#[test]
fn the_oracle_catches_results_that_are_no_longer_true() {
    assert_caught(Flaw::DropsInvalidations, Rule::ResultTrueAtPosition);
    assert_caught(Flaw::FillIgnoresTicket, Rule::ResultTrueAtPosition);
    assert_caught(Flaw::KeepsEntriesThroughReset, Rule::ResultTrueAtPosition);
}
