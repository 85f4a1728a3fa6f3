//! A long run on one cluster, which shows leaks.
//!
//! It is made of rounds, each judged like a run of its own, so no history outgrows the checkers. After each, the spaces
//! are dropped. The data thus stays the same size, and whatever goes on growing is something that was not let go of.
//! A restart hides a leak, so the second half has only the faults that leave every process running.

mod levels;

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;

use self::levels::Levels;
use super::arena::Arena;
use super::check::TRAFFIC;
use super::run::{judge, play};
use super::{Options, report};

/// The disk tier keeps what it has until it needs the room, so it has to be full early on.
const SETTINGS: &[(&str, &str)] = &[("disk.cache_size", "16MiB")];

/// Prints each round, and says whether all passed and every use levelled off.
pub async fn soak(options: &Options, seed: u64, length: Duration) -> Result<bool> {
    let mut faults = options.faults()?;
    let mut arena = Arena::start(options, seed, SETTINGS).await?;
    let (start, mut levels) = (Instant::now(), Levels::default());
    let (mut rounds, mut thin_rounds) = (0, 0);
    println!("seed {seed}: soaking for {length:?}, with {}", arena.settings.join(", "));
    while start.elapsed() < length || !levels.can_be_judged() {
        let is_second_half = start.elapsed() >= length / 2;
        faults.retain(|fault| !(is_second_half && fault.may_end_a_process()));

        let directory = arena.cluster.directory().join("round");
        fs::create_dir(&directory)?;
        let database = arena.create_spaces(options.plant, &directory).await?;
        let record = play(&mut arena, options, &faults, &directory, database.as_ref()).await?;
        let verdict = judge(&mut arena, options, record).await?;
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
        let usage = levels::measure(arena.nodes());
        println!("{usage}");
        if is_second_half {
            levels.add(usage);
        }
        arena.drop_spaces().await?;
        fs::remove_dir_all(directory)?;
    }
    let mut failures = levels.rises();
    if thin_rounds > 0 {
        failures.push(format!("{thin_rounds} of {rounds} rounds failed the check of traffic"));
    }
    failures.iter().for_each(|failure| println!("FAILED: {failure}"));
    if failures.is_empty() {
        println!("passed: no violation, and memory, open files and disk use levelled off on every node");
    }
    Ok(failures.is_empty())
}
