//! A cluster with many keys: how soon a killed node serves again, and what it takes for a new one to catch up.

use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;
use freshbound_client::{Client, Mutation, Space};
use freshbound_protocol::message::{Action, Condition, Role};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::load::Load;
use super::parse_setting;
use crate::cluster::{Cluster, Node};
use crate::wait::{PATIENCE, within};

const VALUE_BYTES: usize = 100;
const KEYS_PER_BATCH: u64 = 2000;
const BATCHES_IN_FLIGHT: usize = 4;
const WRITERS: usize = 16;
const LONGEST_CATCH_UP: Duration = Duration::from_secs(1800);

#[derive(Clone, Debug, Parser)]
pub struct Options {
    /// How many keys to load, each with a value of 100 bytes
    #[arg(long, default_value = "5000000")]
    keys: NonZeroU64,

    /// A setting for every node
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = parse_setting)]
    settings: Vec<(String, String)>,
}

pub async fn measure(options: &Options) -> Result<()> {
    let builder = options.settings.iter().fold(Cluster::builder(), |builder, (name, value)| builder.set(name, value));
    let mut cluster = builder.real_disks().try_start().await?;
    let space = Client::builder().timeout(PATIENCE).connect(cluster.addresses()).await?.space("default");
    let keys = options.keys.get();

    let start = Instant::now();
    fill(&space, keys).await?;
    let files = mebibytes(disk_usage(cluster.node(0))?);
    println!("loaded {keys} keys in {:.1?}; a node's files take {files}", start.elapsed());

    let leader = cluster.leader_within(PATIENCE).await?;
    for (role, node) in [("follower", cluster.others(leader)[0]), ("leader", leader)] {
        let taken = restart(cluster.node(node), keys).await?;
        println!("the {role} answered a strong read {taken:.2?} after kill -9");
    }
    join(&mut cluster, &space, keys).await
}

fn key(number: u64) -> String {
    format!("key-{number:012}")
}

async fn fill(space: &Space, keys: u64) -> Result<()> {
    let put = |number| {
        let mut value = vec![0; VALUE_BYTES];
        fastrand::fill(&mut value);
        Mutation { key: key(number).into(), condition: Condition::Always, ttl: None, action: Action::Put(value.into()) }
    };
    let batch = |first: u64| space.mutate((first..keys.min(first + KEYS_PER_BATCH)).map(put).collect()).into_future();
    let batches = stream::iter((0..keys).step_by(KEYS_PER_BATCH as usize)).map(batch);
    Ok(batches.buffered(BATCHES_IN_FLIGHT).map_ok(drop).try_collect().await?)
}

async fn restart(node: &Node, keys: u64) -> Result<Duration> {
    let killed = Instant::now();
    node.kill();
    node.start();
    within(LONGEST_CATCH_UP, "the node serves again", async || has_last_key(node, keys).await).await?;
    Ok(killed.elapsed())
}

async fn has_last_key(node: &Node, keys: u64) -> Result<()> {
    let entry = node.probe().await?.space("default").get(key(keys - 1)).strong().await?;
    ensure!(entry.exists(), "the last key is missing");
    Ok(())
}

async fn join(cluster: &mut Cluster, space: &Space, keys: u64) -> Result<()> {
    let load = Load::start(space, WRITERS, move || key(fastrand::u64(..keys)));
    load.until_write_after(Instant::now()).await?;
    let sender = cluster.leader_within(PATIENCE).await?;
    cluster.node(sender).reset_peak_memory();
    let before = cluster.node(sender).resident_memory();

    let (start, written) = (Instant::now(), load.acknowledged());
    let joiner = cluster.add_node();
    let (sender, joiner) = (cluster.node(sender), cluster.node(joiner));
    let has_caught_up = async || {
        joiner.serves_as(&[Role::Follower, Role::Leader]).await?;
        has_last_key(joiner, keys).await
    };
    let has_ended = async || if joiner.is_running() { has_caught_up().await } else { Ok(()) };
    within(LONGEST_CATCH_UP, "the new node votes", has_ended).await?;
    ensure!(joiner.is_running(), "the new node ended:\n{}", joiner.log_tail(10));

    let (taken, snapshots) = (start.elapsed(), joiner.status().await?.snapshots_installed);
    let (rate, gap) = ((load.acknowledged() - written) as f64 / taken.as_secs_f64(), load.longest_gap_since(start));
    println!("a new node was a caught-up voter after {taken:.1?}; snapshots installed: {snapshots}");
    println!("meanwhile {WRITERS} writers made {rate:.0} writes a second, with a longest gap of {gap:.2?}");
    let [before, sending, joining] = [before, sender.peak_memory(), joiner.peak_memory()].map(mebibytes);
    println!("peak resident memory: sender {sending} ({before} before), new node {joining}");
    Ok(())
}

fn disk_usage(node: &Node) -> Result<u64> {
    node.data_dir().read_dir()?.map(|file| Ok(file?.metadata()?.len())).sum()
}

fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", bytes >> 20)
}
