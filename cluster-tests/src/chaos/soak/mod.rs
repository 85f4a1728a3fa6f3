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
use super::run::{judge, play};
use super::{Options, report};

/// The disk tier keeps what it has until it needs the room, so it has to be full early on.
const SETTINGS: &[(&str, &str)] = &[("disk.cache_size", "16MiB")];

/// Prints each round, and says whether all passed and every use levelled off.
pub async fn soak(options: &Options, seed: u64, length: Duration) -> Result<bool> {
    let mut faults = options.faults()?;
    let mut arena = Arena::start(options, seed, SETTINGS).await?;
    let (start, mut levels) = (Instant::now(), Levels::default());
    println!("seed {seed}: soaking for {length:?}, with {}", arena.settings.join(", "));
    while start.elapsed() < length || !levels.can_be_judged() {
        let is_second_half = start.elapsed() >= length / 2;
        faults.retain(|fault| !(is_second_half && fault.may_end_a_process()));

        let directory = arena.cluster.directory().join("round");
        fs::create_dir(&directory)?;
        let database = arena.create_spaces(options.plant, &directory).await?;
        let record = play(&mut arena, options, &faults, &directory, database.as_ref()).await?;
        let verdict = judge(&mut arena, options, record).await?;
        if !verdict.passed() {
            print!("after {:.0?}, {verdict}", start.elapsed());
            return Ok(false);
        }
        let usage = levels::measure(arena.nodes());
        println!("after {:.0?}, {}\n{usage}", start.elapsed(), report::headline(&verdict));
        if is_second_half {
            levels.add(usage);
        }
        arena.drop_spaces().await?;
        fs::remove_dir_all(directory)?;
    }
    let rises = levels.rises();
    rises.iter().for_each(|rise| println!("FAILED: {rise}"));
    if rises.is_empty() {
        println!("passed: no violation, and memory, open files and disk use levelled off on every node");
    }
    Ok(rises.is_empty())
}
