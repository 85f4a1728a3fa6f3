//! The same random commands go to Redis and to a follower, and the replies must be the same.
//!
//! Set `CLUSTER_TESTS_SEED` for other commands. All of Redis's databases are cleared.

mod compare;
mod grammar;
mod twins;

use std::env;
use std::net::SocketAddr;

use anyhow::{Context, Result};

use self::grammar::{Command, Grammar};
use self::twins::Twins;
use super::followers;

const ADDRESS: &str = "CLUSTER_TESTS_REDIS";

/// Each starts with new connections and no keys, so that one run can show several differences.
const ROUNDS: usize = 20;
const BATCHES_IN_ROUND: usize = 40;
const BATCHES_BETWEEN_AUDITS: usize = 10;
const LONGEST_PIPELINE: usize = 30;

fn redis() -> SocketAddr {
    let address = env::var(ADDRESS).ok().and_then(|text| text.parse::<SocketAddr>().ok());
    address.filter(|address| address.ip().is_loopback()).unwrap_or_else(|| {
        panic!("set {ADDRESS} to the address of a Redis on loopback that may be cleared, or run `.ci/run redis`")
    })
}

/// Returns how many replies it compared.
async fn round(servers: [SocketAddr; 2], protocol: u8, seed: u64) -> Result<usize> {
    let (mut dice, mut grammar) = (fastrand::Rng::with_seed(seed), Grammar::new(!seed, protocol));
    let (mut main, mut rival) = (Twins::connect(servers, protocol).await?, Twins::connect(servers, protocol).await?);
    let mut auditor = Twins::connect(servers, protocol).await?;
    auditor.run(&[Command::of("FLUSHALL")]).await?;
    for batch in 1..=BATCHES_IN_ROUND {
        if dice.u8(..4) == 0 {
            main.run(&grammar.watch()).await?;
            rival.run(&grammar.about_keys()).await?;
            main.run(&grammar.transaction()).await.with_context(|| format!("the rival sent {}", rival.latest()))?;
        } else if dice.bool() {
            main.run(&(0..dice.usize(2..=LONGEST_PIPELINE)).flat_map(|_| grammar.any()).collect::<Vec<_>>()).await?;
        } else {
            for _ in 0..4 {
                main.run(&grammar.any()).await?;
            }
        }
        if batch % BATCHES_BETWEEN_AUDITS == 0 {
            auditor.run(&Grammar::audit()).await.with_context(|| format!("an audit after {}", main.latest()))?;
        }
    }
    main.quit().await?;
    Ok(main.compared + rival.compared + auditor.compared)
}

async fn corner(servers: [SocketAddr; 2], protocol: u8, line: &str) -> Result<()> {
    let (mut main, mut rival) = (Twins::connect(servers, protocol).await?, Twins::connect(servers, protocol).await?);
    main.run(&[Command::of("FLUSHALL")]).await?;
    for command in line.split("; ") {
        match command.strip_prefix('>') {
            Some(command) => rival.run(&[Command::of(command)]).await?,
            None => main.run(&[Command::of(command)]).await?,
        }
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs a Redis 7.0 at CLUSTER_TESTS_REDIS"]
async fn rare_sequences_get_the_replies_that_redis_gives() {
    let (redis, (_cluster, [follower, _])) = (redis(), followers().await);
    let mut differences = Vec::new();
    for line in include_str!("corners.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        for protocol in [2, 3] {
            if let Err(difference) = corner([redis, follower], protocol, line).await {
                differences.push(format!("{line}\n{difference:#}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));
}

#[tokio::test]
#[ignore = "needs a Redis 7.0 at CLUSTER_TESTS_REDIS"]
async fn random_commands_get_the_replies_that_redis_gives() {
    let seed = env::var("CLUSTER_TESTS_SEED").map_or(1, |seed| seed.parse().expect("a seed is a number"));
    let (redis, (_cluster, [follower, _])) = (redis(), followers().await);
    let (mut seeds, mut compared, mut differences) = (fastrand::Rng::with_seed(seed), 0, Vec::new());
    for (number, protocol) in [2, 3].into_iter().cycle().take(ROUNDS).enumerate() {
        match round([redis, follower], protocol, seeds.u64(..)).await {
            Ok(replies) => compared += replies,
            Err(difference) => differences.push(format!("round {number}, RESP{protocol}: {difference:#}")),
        }
    }
    assert!(differences.is_empty(), "with seed {seed}:\n\n{}", differences.join("\n\n"));
    println!("{compared} replies are those of Redis, with seed {seed}");
}
