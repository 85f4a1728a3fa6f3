//! An application's skewed reads and few writes: near caches on one node, against redis-rs with no cache of its own.

use std::time::Duration;

use anyhow::Result;

use crate::bench::connection::{Connection, Endpoint};
use crate::bench::data::{fill_near_cache, preload};
use crate::bench::figures::{Row, Target};
use crate::bench::load::{Callers, Mix, Rates};
use crate::bench::peers::{self, Durability, Redis};
use crate::bench::scale::Scale;
use crate::bench::worker::{Harness, Job, Worker};

const EXPONENT: f64 = 0.99;
const WRITE_SHARE: f64 = 0.01;
const PROCESSES: usize = 4;

/// They share the process's one connection.
const CALLERS_PER_PROCESS: usize = 16;

pub async fn compare(scale: Scale) -> Result<Vec<Row>> {
    let cluster = peers::freshbound(1).await?;
    preload(cluster.node(0).resp_address(), scale.keys).await?;
    let mut sides = [Some(start_workers(Endpoint::near(cluster.node(0)), scale.keys).await?), None, None];
    // A sync holds up Redis's reads too, so it also runs as most caches do, with none.
    let servers = [Redis::start(Durability::Always).await?, Redis::start(Durability::None).await?];
    for (side, redis) in sides[1..].iter_mut().zip(&servers) {
        if let Some(redis) = redis {
            preload(redis.address(), scale.keys).await?;
            *side = Some(start_workers(Endpoint::Redis(redis.address()), scale.keys).await?);
        }
    }
    let [ours, synced, unsynced] = scale.take_turns(sides, async |workers| run(workers, scale.turn).await).await?;

    let calls = |rounds: &[Rates]| rounds.iter().map(|rates| rates.calls).collect::<Vec<_>>();
    let beside = |redis: &str, theirs: &[Rates]| {
        Row::new(format!("Zipf, {PROCESSES} processes, beside a Redis that {redis}"), "a second", calls(&ours))
            .beside("Redis", calls(theirs))
            .target(Target::TimesAtLeast(10.0))
    };
    let near_shares = ours.iter().map(|rates| 100.0 * rates.near_hits / rates.calls).collect();
    Ok(vec![
        beside("syncs each write", &synced),
        beside("writes no file", &unsynced),
        Row::new("Near hits among those calls", "per cent", near_shares),
    ])
}

async fn start_workers(endpoint: Endpoint, keys: usize) -> Result<Vec<Worker>> {
    let job = Job::Zipf { endpoint, keys };
    let mut workers = (0..PROCESSES).map(|_| Worker::start(&job)).collect::<Result<Vec<_>>>()?;
    for worker in &mut workers {
        worker.answer::<()>().await?;
    }
    Ok(workers)
}

async fn run(workers: &mut [Worker], turn: Duration) -> Result<Rates> {
    for worker in workers.iter_mut() {
        worker.order(turn).await?;
    }
    let mut total = Rates::default();
    for worker in workers {
        total = total.plus(worker.answer().await?);
    }
    Ok(total)
}

/// The worker's part: it says when it is ready, and then calls for as long as each order says.
pub async fn work(mut harness: Harness, endpoint: &Endpoint, keys: usize) -> Result<()> {
    let (connection, mix) = (endpoint.connect().await?, Mix::zipf(keys, EXPONENT, WRITE_SHARE));
    if let Connection::Near(space) = &connection {
        fill_near_cache(space, keys).await?;
    }
    let callers = Callers(vec![connection; CALLERS_PER_PROCESS]);
    harness.answer(())?;
    while let Some(turn) = harness.next_order().await? {
        harness.answer(callers.run(&mix, turn).await?)?;
    }
    Ok(())
}
