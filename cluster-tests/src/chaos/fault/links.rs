//! Faults of the links between nodes, and of clients and their links.

use std::time::Duration;

use anyhow::Result;
use freshbound_protocol::limits::KEY_BYTES;
use rustix::process::Signal;
use tokio::time::{Instant, sleep, timeout};

use super::{Episode, Stage};
use crate::chaos::clients::{CLIENTS, PROCESSES, ballast};
use crate::network::Party;

/// Replies are slowed by this before a connection is cut, so that some are lost after their writes were applied.
const REPLY_DELAY: Duration = Duration::from_millis(30);

/// The invalidations aimed at a stalled subscriber: more than the kernel's buffers take.
const FLOOD_BYTES: u64 = 6 << 20;
const LONGEST_FLOOD: Duration = Duration::from_secs(4);

/// One direction of a link.
type Flow = (Party, Party);

/// The flows from `party` to every other node.
pub(super) fn outward(stage: &Stage<'_>, party: Party) -> Vec<Flow> {
    let nodes = stage.cluster.nodes().iter().map(|node| Party::Node(node.index()));
    nodes.filter(|&node| node != party).map(|node| (party, node)).collect()
}

fn inward(stage: &Stage<'_>, party: Party) -> Vec<Flow> {
    outward(stage, party).into_iter().map(|(from, to)| (to, from)).collect()
}

pub(super) fn both_ways(flows: Vec<Flow>) -> Vec<Flow> {
    flows.into_iter().flat_map(|(from, to)| [(from, to), (to, from)]).collect()
}

fn among_nodes(stage: &Stage<'_>) -> Vec<Flow> {
    stage.cluster.nodes().iter().flat_map(|node| outward(stage, Party::Node(node.index()))).collect()
}

pub(super) async fn cut_during(stage: &Stage<'_>, flows: &[Flow], during: impl Future) {
    let network = stage.cluster.network();
    flows.iter().for_each(|&(from, to)| network.cut_one_way(from, to));
    during.await;
    flows.iter().for_each(|&(from, to)| network.heal_one_way(from, to));
}

async fn delay_during(stage: &Stage<'_>, flows: &[Flow], delay: Duration, during: impl Future) {
    let network = stage.cluster.network();
    flows.iter().for_each(|&(from, to)| network.delay(from, to, delay));
    during.await;
    flows.iter().for_each(|&(from, to)| network.heal_one_way(from, to));
}

async fn reset_repeatedly(stage: &Stage<'_>, flows: &[Flow], episode: &mut Episode) {
    let end = Instant::now() + episode.hold;
    let resets = async {
        while Instant::now() < end {
            sleep(Duration::from_millis(episode.random.u64(200..500))).await;
            flows.iter().for_each(|&(from, to)| stage.cluster.network().reset(from, to));
        }
    };
    delay_during(stage, flows, REPLY_DELAY, resets).await;
}

pub async fn isolate_leader(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let leader = Party::Node(stage.leader().await?.index());
    episode.detail = leader.to_string();
    // Long enough for the others to elect a new leader and write, while the old one still believes in itself.
    cut_during(stage, &both_ways(outward(stage, leader)), sleep(episode.hold + Duration::from_secs(1))).await;
    Ok(())
}

pub async fn partition(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let target = stage.target(episode).await?.index();
    let neighbour = episode.random.choice(stage.others(target)).expect("there are other members").index();
    let flows = match episode.random.u8(..3) {
        0 => {
            episode.detail = "every node from every other".to_owned();
            among_nodes(stage)
        }
        1 => {
            episode.detail += &format!(" from node {neighbour} only");
            both_ways(vec![(target.into(), neighbour.into())])
        }
        _ => {
            episode.detail += " from the rest";
            both_ways(outward(stage, target.into()))
        }
    };
    cut_during(stage, &flows, episode.hold()).await;
    Ok(())
}

pub async fn one_way(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let target = Party::Node(stage.target(episode).await?.index());
    let (flows, effect) = if episode.random.bool() {
        (outward(stage, target), " is not heard")
    } else {
        (inward(stage, target), " hears nothing")
    };
    episode.detail += effect;
    cut_during(stage, &flows, episode.hold()).await;
    Ok(())
}

pub async fn delay(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let target = Party::Node(stage.target(episode).await?.index());
    let delay = Duration::from_millis(episode.random.u64(20..250));
    episode.detail += &format!(", by {delay:?} each way");
    delay_during(stage, &both_ways(outward(stage, target)), delay, episode.hold()).await;
    Ok(())
}

pub async fn cut_connections(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    episode.detail = "between all nodes, again and again".to_owned();
    reset_repeatedly(stage, &among_nodes(stage), episode).await;
    Ok(())
}

pub async fn pause_clients(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let process = episode.random.usize(..PROCESSES);
    episode.detail = format!("client process {process}");
    stage.clients.signal(process, Signal::STOP);
    episode.hold().await;
    stage.clients.signal(process, Signal::CONT);
    Ok(())
}

/// One client loses every node, and must stop serving hits. The others lose one node, and must move if it is theirs.
pub async fn partition_client(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let client = Party::Client(episode.random.usize(..CLIENTS));
    let node = Party::Node(episode.random.choice(stage.members()).expect("there are members").index());
    episode.detail = format!("{client} from every node, and the others from {node}");
    let flows = (0..CLIENTS).map(|other| (Party::Client(other), node)).chain(outward(stage, client)).collect();
    cut_during(stage, &both_ways(flows), episode.hold()).await;
    Ok(())
}

pub async fn delay_client(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let client = Party::Client(episode.random.usize(..CLIENTS));
    let delay = Duration::from_millis(episode.random.u64(50..350));
    episode.detail = format!("{client} hears {delay:?} late");
    delay_during(stage, &inward(stage, client), delay, episode.hold()).await;
    Ok(())
}

pub async fn cut_client_connections(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    episode.detail = "of all clients, again and again".to_owned();
    let flows: Vec<Flow> = (0..CLIENTS).flat_map(|client| inward(stage, Party::Client(client))).collect();
    reset_repeatedly(stage, &flows, episode).await;
    Ok(())
}

pub async fn stall_subscriber(stage: &Stage<'_>, episode: &mut Episode) -> Result<()> {
    let client = episode.random.usize(..CLIENTS);
    let mut sent = 0;
    let flood = async {
        let space = stage.admin().await?.space(&ballast(client));
        while sent < FLOOD_BYTES {
            let puts = (0..8).map(|byte| space.put(vec![byte; KEY_BYTES.most as usize], "").into_future());
            sent += futures_util::future::try_join_all(puts).await?.len() as u64 * KEY_BYTES.most;
        }
        anyhow::Ok(())
    };
    // The flood may fall short, when a fault in another lane stops writes.
    let during = async { tokio::join!(timeout(LONGEST_FLOOD, flood), episode.hold()) };
    cut_during(stage, &inward(stage, Party::Client(client)), during).await;
    episode.detail = format!("client {client} does not read {} KiB of invalidations", sent >> 10);
    Ok(())
}
