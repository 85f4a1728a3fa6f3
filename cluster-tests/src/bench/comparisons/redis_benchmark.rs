//! `redis-benchmark` on one node and on Redis.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;
use tokio::time::timeout;

use crate::bench::data::{VALUE_BYTES, preload, preload_and_warm};
use crate::bench::figures::{Row, Target};
use crate::bench::peers::{self, Durability, Redis};
use crate::bench::scale::Scale;
use crate::wait::PATIENCE;

const PROGRAM: &str = "redis-benchmark";
const CONNECTIONS: usize = 50;
const PIPELINE: usize = 16;

/// The program times in milliseconds, so a run has to be long enough for that on any server.
const FEWEST_REQUESTS: usize = 2000;

pub async fn compare_gets(scale: Scale) -> Result<Vec<Row>> {
    compare(scale, "GET", Durability::None, [(PIPELINE, 1.2), (1, 0.9)]).await
}

pub async fn compare_sets(scale: Scale) -> Result<Vec<Row>> {
    compare(scale, "SET", Durability::Always, [(PIPELINE, 1.0), (1, 1.0)]).await
}

/// `targets` has the ratio to reach at each depth of pipeline.
async fn compare(scale: Scale, test: &str, durability: Durability, targets: [(usize, f64); 2]) -> Result<Vec<Row>> {
    let Some(program) = peers::program(PROGRAM) else {
        return Ok(vec![Row::new(test, "a second", Vec::new()).beside(PROGRAM, Vec::new())]);
    };
    let (cluster, redis) = (peers::freshbound(1).await?, Redis::start(durability).await?);
    let addresses = [Some(cluster.node(0).resp_address()), redis.as_ref().map(Redis::address)];
    for address in addresses.into_iter().flatten() {
        if test == "GET" { preload_and_warm(address, scale.keys).await? } else { preload(address, scale.keys).await? }
    }
    let mut rows = Vec::new();
    for (depth, times) in targets {
        let requests = FEWEST_REQUESTS.max(scale.keys / 5);
        let sides = addresses.map(|address| address.map(|address| Run { address, test, depth, requests }));
        let [ours, theirs] = scale.take_turns(sides, async |run| run.rate(&program, scale).await).await?;
        let kind = if let Durability::Always = durability { "Durable " } else { "" };
        let pipelining = if depth > 1 { format!("pipelines of {depth}") } else { "no pipelining".to_owned() };
        let row = Row::new(format!("{kind}{test} on one node, {pipelining}"), "a second", ours);
        rows.push(row.beside("Redis", theirs).target(Target::TimesAtLeast(times)));
    }
    Ok(rows)
}

struct Run<'a> {
    address: SocketAddr,
    test: &'a str,
    depth: usize,
    requests: usize,
}

impl Run<'_> {
    /// The program takes a count and no time, so each run sets the next one's count to fill a turn.
    async fn rate(&mut self, program: &Path, scale: Scale) -> Result<f64> {
        let Self { address, test, depth, requests } = *self;
        let (host, port, keys) = (address.ip(), address.port(), scale.keys);
        let arguments = format!(
            "-h {host} -p {port} -t {test} -c {CONNECTIONS} -P {depth} -d {VALUE_BYTES} -r {keys} -n {requests} --csv"
        );
        let mut command = Command::from(peers::command(program));
        command.args(arguments.split(' ')).kill_on_drop(true);
        let output = timeout(PATIENCE, command.output()).await.context("redis-benchmark did not end in time")??;
        let [printed, complaints] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        // It stops at the first reply that is an error.
        ensure!(output.status.success(), "redis-benchmark {arguments} failed: {complaints}");
        let rate =
            printed.lines().last().and_then(|line| line.split(',').nth(1)?.trim_matches('"').parse::<f64>().ok());
        let rate = rate.filter(|rate| rate.is_finite()).with_context(|| format!("there is no rate in {printed:?}"))?;
        self.requests = FEWEST_REQUESTS.max((rate * scale.turn.as_secs_f64()) as usize);
        Ok(rate)
    }
}
