//! How long writes stop when the leader is killed, and when it is asked to stop.

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use freshbound_client::Client;
use tokio::time::Instant;

use super::load::Load;
use crate::cluster::{Cluster, Node};
use crate::wait::PATIENCE;

/// Writes go on for this long before and after each stop, so that a gap has both of its ends.
const MARGIN: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, Parser)]
pub struct Options {
    /// How many times the leader is stopped in each way
    #[arg(long, default_value = "9")]
    rounds: NonZeroUsize,
}

pub async fn measure(options: &Options) -> Result<()> {
    let cluster = Cluster::builder().real_disks().try_start().await?;
    println!("the longest gap between acknowledged writes, when the leader of three nodes is stopped");
    for (name, stop) in [("kill -9", Node::kill as fn(&Node)), ("SIGTERM", Node::terminate)] {
        let mut gaps = Vec::new();
        for _ in 0..options.rounds.get() {
            gaps.push(round(&cluster, stop).await?);
        }
        for (at, client) in ["the leader", "a follower"].into_iter().enumerate() {
            let mut gaps: Vec<u128> = gaps.iter().map(|pair| pair[at].as_millis()).collect();
            gaps.sort_unstable();
            let (median, shortest, longest) = (gaps[gaps.len() / 2], gaps[0], gaps[gaps.len() - 1]);
            println!("{name}, client of {client}: median {median} ms, from {shortest} to {longest} ms");
        }
    }
    Ok(())
}

/// The gaps of a client that starts at the leader, and of one that starts at a follower.
async fn round(cluster: &Cluster, stop: fn(&Node)) -> Result<[Duration; 2]> {
    let leader = cluster.node(cluster.leader_within(PATIENCE).await?);
    let load_through = async |first: usize| {
        let mut addresses = cluster.addresses();
        addresses.rotate_left(first);
        let client = Client::builder().timeout(PATIENCE).connect(addresses).await?;
        anyhow::Ok(Load::start(&client.space("default"), 1, || "failover".to_owned()))
    };
    let loads = [load_through(leader.index()).await?, load_through(cluster.others(leader.index())[0]).await?];
    let margin = async || {
        let end = Instant::now() + MARGIN;
        loads[0].until_write_after(end).await.and(loads[1].until_write_after(end).await)
    };

    margin().await?;
    let stopped = Instant::now();
    stop(leader);
    leader.exited_within(PATIENCE).await?;
    margin().await?;
    let gaps = loads.each_ref().map(|load| load.longest_gap_since(stopped));

    leader.start();
    leader.voting_within(PATIENCE).await?;
    Ok(gaps)
}
