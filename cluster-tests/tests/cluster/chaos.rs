//! Short chaos runs: the product passes them, and fails them with each planted bug.

use std::fs::{self, DirEntry};
use std::process::Stdio;

use clap::Parser;
use cluster_tests::chaos::{self, Options, Verdict};
use cluster_tests::eventually;
use tokio::process::Command;
use tokio::sync::Semaphore;

/// A run is up to ten processes. More at once would starve each other on two cores.
static TURNS: Semaphore = Semaphore::const_new(2);

/// The other workloads and the edges have runs of their own.
const ON_MEMBERS: &str = "--duration 10s --edges 0 --workloads registers,counters,compare-and-set,records,time-to-live,\
                          bank,write-skew,phantoms,cached-queries,loaders";

async fn run(seed: u64, flags: &str, out: &str) -> Verdict {
    let _turn = TURNS.acquire().await.unwrap();
    let options = Options::parse_from(["chaos", "--out", out].into_iter().chain(flags.split(' ')));
    chaos::run(&options, seed).await.unwrap()
}

async fn passes(seed: u64, flags: &str) {
    let verdict = run(seed, flags, concat!(env!("CARGO_TARGET_TMPDIR"), "/chaos")).await;
    assert!(verdict.passed(), "{verdict}");
}

/// By the workloads of single keys. The others would only make the run longer.
async fn is_caught(bug: &str, faults: &str, by: &str) {
    let workloads = "registers,counters,compare-and-set,records,time-to-live";
    is_caught_by_each(bug, &format!("--duration 6s --faults {faults} --workloads {workloads}"), &[by]).await;
}

async fn is_caught_by_each(bug: &str, flags: &str, checks: &[&str]) {
    is_caught_on_seeds(bug, &format!("--edges 0 {flags}"), checks, [0, 1, 2]).await;
}

/// A seed does not fix how processes interleave, so a bug that needs a race gets a few runs to show itself.
async fn is_caught_on_seeds(bug: &str, flags: &str, checks: &[&str], seeds: [u64; 3]) {
    let out = tempfile::tempdir().unwrap();
    let (flags, mut missed_by) = (format!("--plant {bug} {flags}"), checks.to_vec());
    for seed in seeds {
        let verdict = run(seed, &flags, out.path().to_str().unwrap()).await;
        println!("{verdict}");
        missed_by.retain(|check| !verdict.failed_checks().contains(check));
        if missed_by.is_empty() {
            return;
        }
    }
    panic!("the checks {missed_by:?} missed the bug {bug}");
}

#[tokio::test]
async fn seed_1_passes() {
    passes(1, ON_MEMBERS).await;
}

#[tokio::test]
async fn seed_2_passes() {
    passes(2, ON_MEMBERS).await;
}

#[tokio::test]
async fn seed_3_passes() {
    passes(3, ON_MEMBERS).await;
}

#[tokio::test]
async fn keys_and_objects_pass_through_two_levels_of_edges_that_are_killed() {
    passes(3, "--duration 7s --faults kill-edge,delete-cache-files --workloads registers,objects").await;
}

#[tokio::test]
async fn the_redis_protocol_passes_on_members_and_edges() {
    passes(4, "--duration 4s --faults kill,cut-client-connections,kill-edge --workloads redis").await;
}

#[tokio::test]
async fn a_dropped_invalidation_is_caught_over_the_redis_protocol() {
    let flags = "--duration 3s --faults clock-jump --workloads redis";
    is_caught_by_each("dropped-invalidation", flags, &["staleness bound", "bank balances"]).await;
}

#[tokio::test]
async fn a_dropped_invalidation_is_caught() {
    is_caught("dropped-invalidation", "clock-jump", "staleness bound").await;
}

#[tokio::test]
async fn a_proof_stamped_on_receipt_is_caught() {
    is_caught("proof-stamped-on-receipt", "delay-client", "honest age").await;
}

#[tokio::test]
async fn a_fill_that_ignores_its_ticket_is_caught() {
    is_caught("fill-ignores-ticket", "slow-fills", "staleness bound").await;
}

#[tokio::test]
async fn an_acknowledgement_before_the_sync_is_caught() {
    is_caught("ack-before-sync", "kill-all", "no lost write").await;
}

#[tokio::test]
async fn a_retry_applied_twice_is_caught() {
    is_caught("retry-applied-twice", "cut-client-connections", "no doubled write").await;
}

#[tokio::test]
async fn a_query_result_that_outlives_a_dropped_invalidation_is_caught() {
    let flags = "--duration 4s --faults clock-jump --workloads cached-queries";
    is_caught_by_each("dropped-invalidation", flags, &["query bound", "query age"]).await;
}

#[tokio::test]
async fn a_query_result_that_ignores_its_ticket_is_caught() {
    let flags = "--duration 4s --faults slow-fills --workloads cached-queries";
    is_caught_by_each("fill-ignores-ticket", flags, &["query bound", "query age"]).await;
}

#[tokio::test]
async fn a_commit_that_skips_validation_is_caught() {
    let flags = "--duration 4s --faults slow-fills --workloads bank,write-skew,phantoms";
    let checks = ["bank balances", "bank transfers", "no write skew", "no phantom"];
    is_caught_by_each("commit-skips-validation", flags, &checks).await;
}

/// The fault leaves loading caches alone, so that nothing but the workload provokes the bug.
const LOADERS: &str = "--duration 3s --faults clock-jump --workloads loaders";

#[tokio::test]
async fn a_load_that_ignores_its_ticket_is_caught() {
    is_caught_by_each("fill-ignores-ticket", LOADERS, &["loader bound", "loader age", "loader own changes"]).await;
}

#[tokio::test]
async fn a_value_kept_under_the_intent_of_a_dead_updater_is_caught() {
    is_caught_by_each("intent-ignored", LOADERS, &["loader bound"]).await;
}

#[tokio::test]
async fn an_edge_that_restarts_without_catching_up_is_caught() {
    let flags = "--duration 4s --faults kill-edge --workloads registers,counters,records";
    is_caught_on_seeds("restart-trusts-disk", flags, &["staleness bound"], [1, 2, 4]).await;
}

/// Every third seed has a feed history so short that a restart meets a gap.
#[tokio::test]
async fn an_edge_that_checks_no_versions_after_a_gap_is_caught() {
    let flags = "--duration 4s --faults kill-edge --workloads registers,counters,records";
    is_caught_on_seeds("gap-trusts-disk", flags, &["staleness bound"], [0, 3, 6]).await;
}

mod postgres {
    use super::{is_caught_by_each, passes};

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn the_bound_holds_for_direct_writers_through_killed_leaders_and_cut_streams() {
        passes(5, "--duration 25s --faults kill,isolate-leader,cut-stream,kill-edge --workloads postgres").await;
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_hit_that_ignores_the_age_of_the_stream_is_caught() {
        let flags = "--duration 4s --faults cut-stream --workloads postgres";
        is_caught_by_each("stream-age-ignored", flags, &["loader bound", "loader age"]).await;
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_fill_that_misses_a_streamed_commit_is_caught() {
        let flags = "--duration 8s --faults clock-jump --workloads postgres";
        is_caught_by_each("unseen-commit-ignored", flags, &["loader bound"]).await;
    }
}

#[tokio::test]
async fn nodes_and_clients_die_with_a_harness_that_is_killed() {
    let _turn = TURNS.acquire().await.unwrap();
    let out = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_cluster-tests"));
    command.args(["chaos", "--edges", "0", "--faults", "pause-clients", "--out"]).arg(out.path()).stdout(Stdio::null());
    let mut harness = command.kill_on_drop(true).spawn().unwrap();

    let name = out.path().file_name().unwrap().to_str().unwrap();
    eventually("a client process is paused", async || Ok(states_of_processes_naming(name).contains(&'T'))).await;
    harness.kill().await.unwrap();
    eventually("every child has ended", async || Ok(states_of_processes_naming(name).is_empty())).await;
}

/// Each letter is from `/proc/PID/stat`. A process that has ended has no arguments left.
fn states_of_processes_naming(argument: &str) -> Vec<char> {
    let state = |process: DirEntry| {
        let read = |file| fs::read_to_string(process.path().join(file)).ok();
        read("cmdline").filter(|arguments| arguments.contains(argument))?;
        read("stat")?.rsplit_once(") ")?.1.chars().next()
    };
    fs::read_dir("/proc").unwrap().flatten().filter_map(state).collect()
}
