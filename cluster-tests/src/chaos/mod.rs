//! The chaos harness: real nodes and real clients under a seeded schedule of faults, judged by what the clients saw.
//!
//! A run has four parts that know little of each other. Workloads make calls and record a history. Faults strike
//! meanwhile. Checkers read the history, and the report shows it. A seed fixes the faults and each task's choices,
//! but not how the processes interleave, so a failure may take a few runs of its seed to show again.

mod arena;
mod audit;
mod check;
mod clients;
mod database;
mod edges;
mod fault;
mod history;
mod options;
mod origin;
mod report;
mod run;
mod session;
mod soak;
mod victim;
mod workload;

use anyhow::Result;
use futures_util::{StreamExt, stream};

pub(crate) use self::clients::play as play_clients;
pub use self::fault::Fault;
pub use self::options::Options;
pub use self::run::{Verdict, run};
pub(crate) use self::victim::play as play_victim;

/// Runs the seeds that `options` asks for, prints how each went, and says whether all passed.
pub async fn campaign(options: &Options) -> Result<bool> {
    let seeds = options.seeds();
    if let Some(length) = options.soak {
        return soak::soak(options, seeds.start, length).await;
    }
    if seeds.end - seeds.start == 1 {
        println!("seed {}: running for {:?}", seeds.start, options.duration);
        let verdict = run(options, seeds.start).await?;
        print!("{verdict}");
        return Ok(verdict.passed());
    }

    let (mut failed, mut operations, mut faults) = (Vec::new(), 0, 0);
    let runs = stream::iter(seeds.clone()).map(async |seed| (seed, run(options, seed).await));
    let mut runs = runs.buffer_unordered(options.jobs.get());
    while let Some((seed, result)) = runs.next().await {
        match &result {
            Ok(verdict) if verdict.passed() => println!("{}", report::headline(verdict)),
            Ok(verdict) => println!("{verdict}"),
            Err(error) => println!("seed {seed}: FAILED to run: {error:#}"),
        }
        if let Ok(verdict) = &result {
            operations += verdict.figures.operations;
            faults += verdict.faults.len();
        }
        if !result.is_ok_and(|verdict| verdict.passed()) {
            failed.push(seed);
        }
    }
    failed.sort_unstable();
    let count = seeds.count();
    println!("{} of {count} seeds passed, with {operations} operations and {faults} faults", count - failed.len());
    if !failed.is_empty() {
        println!("failed: {failed:?}");
    }
    Ok(failed.is_empty())
}
