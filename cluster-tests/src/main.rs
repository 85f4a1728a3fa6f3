//! The harness's one binary. The environment can give it the role of a process that the harness starts.

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use cluster_tests::measure::{failover, large, objects, postgres};
use cluster_tests::{bench, chaos, role};

/// As in the `freshbound` binary, which this one stands in for as a node.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Runs real Freshbound clusters on loopback, to check their promise and to measure them.
#[derive(Parser)]
enum Command {
    /// Measures Freshbound beside quick_cache, moka, Redis and etcd
    Bench(bench::Options),
    /// Checks the promise under a seeded schedule of faults
    Chaos(chaos::Options),
    /// Measures how long writes stop when the leader does
    Failover(failover::Options),
    /// Measures a restart and a join, with many keys
    Large(large::Options),
    /// Measures warm and cold reads, writeback and memory of object spaces
    Objects(objects::Options),
    /// Measures a near hit against PostgreSQL, and the change stream under pgbench
    Postgres(postgres::Options),
}

fn main() -> ExitCode {
    role::play().unwrap_or_else(|| match run(&Command::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    })
}

/// Says whether everything passed.
#[tokio::main]
async fn run(command: &Command) -> Result<bool> {
    match command {
        Command::Bench(options) => bench::compare(options).await,
        Command::Chaos(options) => chaos::campaign(options).await,
        Command::Failover(options) => failover::measure(options).await.map(|()| true),
        Command::Large(options) => large::measure(options).await.map(|()| true),
        Command::Postgres(options) => postgres::measure(options).await.map(|()| true),
        Command::Objects(options) => objects::measure(options).await.map(|()| true),
    }
}
