//! A long run on one cluster, which shows leaks.
//!
//! It is made of rounds, each judged like a run of its own, so no history outgrows the checkers. After each, the spaces
//! are dropped. The data thus stays the same size, and whatever goes on growing is something that was not let go of.
//! A restart hides a leak, so the second half has only the faults that leave every process running.

mod levels;
mod usage;
mod writers;

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;

use self::levels::Levels;
use self::usage::Usage;
use super::arena::Arena;
use super::check::TRAFFIC;
use super::run::{judge, play};
use super::{Options, report};

/// These keep what they have until they need the room. They have to fill within a round, or would look like leaks.
const SETTINGS: &[(&str, &str)] = &[("disk.cache_size", "16MiB"), ("objects.buffer_size", "32MiB")];

/// Prints each round, and says whether all passed and every use levelled off.
pub async fn soak(options: &Options, seed: u64, length: Duration) -> Result<bool> {
    let mut faults = options.faults()?;
    let mut arena = Arena::start(options, seed, SETTINGS).await?;
    writers::fill(&arena.cluster).await?;
    let (start, mut levels) = (Instant::now(), Levels::default());
    let (mut rounds, mut thin_rounds) = (0, 0);
    println!("seed {seed}: soaking for {length:?}, with {}", arena.settings.join(", "));
    while start.elapsed() < length || !levels.can_be_judged() {
        let is_second_half = start.elapsed() >= length / 2;
        faults.retain(|fault| !(is_second_half && fault.may_end_a_process()));

        let directory = arena.cluster.directory().join("round");
        fs::create_dir(&directory)?;
        let database = arena.create_spaces(options.plant, &directory).await?;
        let random = arena.random.fork();
        let round = play(&arena, options, &faults, &directory, database.as_ref(), random);
        let (usage, record) = Usage::during(&arena, round).await;
        let verdict = judge(&mut arena, options, record?).await?;
        rounds += 1;
        if verdict.passed() {
            println!("after {:.0?}, {}", start.elapsed(), report::headline(&verdict));
        } else {
            print!("after {:.0?}, {verdict}", start.elapsed());
            // Too little traffic fails the soak too, but leaves the cluster fit for the rounds to come.
            if verdict.failed_checks() != [TRAFFIC] {
                return Ok(false);
            }
            thin_rounds += 1;
        }
        print!("{usage}");
        if is_second_half {
            levels.add(usage);
        }
        arena.drop_spaces().await?;
        fs::remove_dir_all(directory)?;
    }
    println!("from the third quarter to the last:");
    let mut failures = Vec::new();
    for trend in levels.trends(&arena.nodes().map(|node| node.index()).collect::<Vec<_>>()) {
        println!("  {trend}");
        if !trend.is_level() {
            failures.push(format!("not level: {trend}"));
        }
    }
    if thin_rounds > 0 {
        failures.push(format!("{thin_rounds} of {rounds} rounds failed the check of traffic"));
    }
    failures.iter().for_each(|failure| println!("FAILED: {failure}"));
    if failures.is_empty() {
        println!("passed: no violation, and memory, open files and disk use levelled off on every node");
    }
    Ok(failures.is_empty())
}
