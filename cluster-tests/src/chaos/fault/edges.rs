//! Faults of an edge's process, link and disk.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::links::{both_ways, cut_during, outward};
use super::{Episode, Stage};
use crate::chaos::edges::Edges;
use crate::cluster::Node;
use crate::hooks::{Order, TierFault};
use crate::network::Party;

fn target<'a>(stage: &Stage<'a>, episode: &mut Episode) -> &'a Node {
    let edge = episode.random.usize(stage.edges.nodes());
    episode.detail = format!("node {edge} (edge of node {})", Edges::upstreams(edge)[0]);
    stage.cluster.node(edge)
}

/// The files of its disk tier, as they are now.
fn cache_files(edge: &Node) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(edge.data_dir().join("cache/freshbound-tier"))?;
    let mut files = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    files.sort();
    Ok(files)
}

pub async fn kill(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let edge = target(stage, episode);
    edge.kill();
    episode.hold().await;
    edge.start();
    stage.recover_edges().await?;
    if edge.status().await.is_ok_and(|status| status.snapshots_installed > 0) {
        episode.detail += ", which then crossed a gap";
    }
    Ok(())
}

pub async fn pause(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let edge = target(stage, episode);
    edge.pause();
    episode.hold().await;
    edge.resume();
    Ok(())
}

/// Cut from its upstream, it must move. Cut from every node, it must stop serving.
pub async fn cut(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let edge = target(stage, episode).index();
    let flows = if episode.random.bool() {
        episode.detail += " from its upstream";
        Edges::upstreams(edge).into_iter().map(|upstream| (Party::Node(edge), Party::Node(upstream))).collect()
    } else {
        episode.detail += " from every node";
        outward(stage, Party::Node(edge))
    };
    cut_during(stage, &both_ways(flows), episode.hold()).await;
    Ok(())
}

/// The product promises nothing of staged blocks whose disk is lost, so an edge that stages loses only its disk tier.
pub async fn wipe(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let edge = target(stage, episode);
    edge.kill();
    if stage.edges.stage_blocks() {
        episode.detail += ", its disk tier only";
        fs::remove_dir_all(edge.data_dir().join("cache"))?;
    } else {
        edge.wipe();
    }
    episode.hold().await;
    edge.start();
    Ok(())
}

/// Some of them, under the running edge. It may then be killed, and has to start from what is left.
pub async fn delete_cache_files(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let edge = target(stage, episode);
    let files = cache_files(edge)?;
    ensure!(!files.is_empty(), "node {} has no cache files", edge.index());
    let spared = episode.random.usize(..files.len());
    // The edge may have removed one by itself meanwhile.
    let doomed = files.iter().enumerate().filter(|&(at, _)| at != spared && episode.random.u8(..3) > 0);
    let deleted = doomed.filter(|(_, file)| fs::remove_file(file).is_ok()).count();
    episode.detail += &format!(", {deleted} of {}", files.len());
    episode.hold().await;
    if episode.random.bool() {
        episode.detail += ", and then it is killed";
        edge.kill();
        edge.start();
    }
    Ok(())
}

pub async fn fail_cache_disk(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let edge = target(stage, episode);
    let (fault, effect) =
        if episode.random.bool() { (TierFault::Hang, ", hangs") } else { (TierFault::Fail, ", fails") };
    episode.detail += effect;
    edge.order(Order::FailTier(Some(fault))).await?;
    episode.hold().await;
    edge.order(Order::FailTier(None)).await.map(drop)
}
