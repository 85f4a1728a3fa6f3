//! Faults of a node's process, disk, clock and membership.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::join_all;

use super::{Episode, Stage};
use crate::cluster::Node;
use crate::hooks::{DiskFault, Order};
use crate::wait::{PATIENCE, within};

/// How long a node with a failing disk is given to stop. It may instead stay up and refuse.
const TIME_TO_STOP: Duration = Duration::from_secs(3);

/// Seconds by which a wall clock is wrong.
const CLOCK_ERRORS: [i64; 6] = [-400 * 86_400, -3600, -5, 5, 3600, 400 * 86_400];

pub async fn kill(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let node = stage.target(episode).await?;
    node.kill();
    episode.hold().await;
    node.start();
    Ok(())
}

/// A power cut of the members. One comes back late, so what was acknowledged has to be on the disk of another.
pub async fn kill_all(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let last = stage.target(episode).await?;
    episode.detail += " comes back last";
    stage.members().into_iter().for_each(Node::pause);
    stage.members().into_iter().for_each(Node::kill);
    stage.others(last.index()).into_iter().for_each(Node::start);
    episode.hold().await;
    last.start();
    Ok(())
}

pub async fn terminate(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let node = stage.target(episode).await?;
    node.terminate();
    let status = node.exited_within(PATIENCE).await?;
    ensure!(status.success(), "node {} answered SIGTERM with {status}:\n{}", node.index(), node.log_tail(5));
    episode.hold().await;
    node.start();
    Ok(())
}

pub async fn pause(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let node = stage.target(episode).await?;
    node.pause();
    episode.hold().await;
    node.resume();
    Ok(())
}

pub async fn wipe(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let node = stage.target(episode).await?;
    node.wipe();
    episode.hold().await;
    node.start();
    Ok(())
}

/// The spare node joins, and a member is removed. That one runs on for a while, with clients still connected.
pub async fn replace_member(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let leaver = stage.target(episode).await?;
    let joiner = stage.cluster.node(stage.spare.get());
    episode.detail += &format!(" by node {}", joiner.index());
    let stayers = stage.others(leaver.index());
    joiner.wipe();
    joiner.set_flags(["--join", stayers[0].address()]);
    joiner.start();
    joiner.voting_within(PATIENCE).await?;

    stage.spare.set(leaver.index());
    within(PATIENCE, "the member is removed", async || {
        let admin = stage.admin().await?;
        if admin.members().await?.iter().any(|member| member.address == leaver.address()) {
            admin.remove_member(leaver.address()).await?;
        }
        Ok(())
    })
    .await?;
    // A node that is wiped later must not be left with only the leaver to join through.
    for stayer in stayers.iter().filter(|stayer| stayer.flags() == ["--join", leaver.address()]) {
        stayer.set_flags(["--join", joiner.address()]);
    }
    episode.hold().await;
    leaver.kill();
    Ok(())
}

pub async fn transfer_leader(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let leader = stage.leader().await?.index();
    let heir = episode.random.choice(stage.others(leader)).expect("there are followers");
    episode.detail = format!("from node {leader} to node {}", heir.index());
    let transfer = async || Ok(stage.admin().await?.transfer_leader(Some(heir.address())).await?);
    within(PATIENCE, "leadership is handed over", transfer).await.map(drop)
}

pub async fn fail_disk(stage: &Stage<'_>, episode: &mut Episode, fault: DiskFault) -> Result<()> {
    let node = stage.target(episode).await?;
    node.order(Order::FailDisk(Some(fault))).await?;
    if node.exited_within(TIME_TO_STOP).await.is_err() {
        episode.detail += ", which stayed up";
    }
    episode.hold().await;
    node.kill();

    let earlier = node.log().len();
    node.start();
    let has_decided = async || if node.is_running() { node.status().await.map(drop) } else { Ok(()) };
    within(PATIENCE, "the node opens or refuses its files", has_decided).await?;
    if !node.is_running() && node.log().get(earlier..).is_some_and(|said| said.contains("damaged")) {
        episode.detail += ", then refused its files as damaged and was wiped";
        node.wipe();
        node.start();
    }
    Ok(())
}

/// Each node gets an error of its own. A node that is paused or down meanwhile misses an order, which does no harm.
pub async fn jump_clocks(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let nodes = stage.cluster.nodes();
    let errors: Vec<i64> = nodes.iter().filter_map(|_| episode.random.choice(CLOCK_ERRORS)).collect();
    episode.detail = format!("by {errors:?} seconds");
    join_all(nodes.iter().zip(errors).map(|(node, error)| node.try_offset_clock(error))).await;
    episode.hold().await;
    join_all(nodes.iter().map(|node| node.try_offset_clock(0))).await;
    Ok(())
}

pub async fn slow_fills(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let (nodes, delay) = (stage.cluster.nodes(), Duration::from_millis(episode.random.u64(10..80)));
    episode.detail = format!("by {delay:?}, on every node");
    join_all(nodes.iter().map(|node| node.order(Order::SlowFills(delay)))).await;
    episode.hold().await;
    join_all(nodes.iter().map(|node| node.order(Order::ReleaseFills))).await;
    Ok(())
}
