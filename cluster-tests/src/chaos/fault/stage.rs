//! What faults act on: the cluster, who its members are by now, and the clients.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use freshbound_client::Client;
use freshbound_protocol::message::Role;

use super::Episode;
use crate::chaos::arena::Arena;
use crate::chaos::clients::Clients;
use crate::chaos::database::Database;
use crate::chaos::edges::Edges;
use crate::chaos::history::Stopwatch;
use crate::cluster::{Cluster, Node};
use crate::wait::{PATIENCE, within};

/// The cluster has one node more than this, which is down until it replaces a member.
pub const VOTERS: usize = 3;

const ADMIN_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Stage<'a> {
    pub cluster: &'a Cluster,
    pub clients: &'a Clients,
    pub edges: &'a Edges,
    pub database: Option<&'a Database>,
    pub stopwatch: Stopwatch,
    /// The node that is not a member.
    pub(super) spare: &'a Cell<usize>,
}

impl<'a> Stage<'a> {
    pub fn new(
        Arena { cluster, edges, spare, .. }: &'a Arena,
        clients: &'a Clients,
        database: Option<&'a Database>,
        stopwatch: Stopwatch,
    ) -> Self {
        Self { cluster, clients, edges, database, stopwatch, spare }
    }

    pub fn members(&self) -> Vec<&'a Node> {
        self.others(self.spare.get())
    }

    pub fn edge_nodes(&self) -> &'a [Node] {
        &self.cluster.nodes()[self.edges.nodes()]
    }

    /// Starts the spare as an edge that has cached nothing, so that all it serves has to be at its source.
    pub async fn cold_edge(&self) -> Result<&'a Node> {
        let spare = self.cluster.node(self.spare.get());
        spare.wipe();
        spare.set_flags(["--edge", "--join", self.members()[0].address()]);
        spare.start();
        within(PATIENCE, "the spare serves as an edge", async || spare.serves_as(&[Role::Edge]).await).await?;
        Ok(spare)
    }

    /// The members, but for one.
    pub(super) fn others(&self, index: usize) -> Vec<&'a Node> {
        let left_out = [index, self.spare.get()];
        self.cluster.nodes()[..=VOTERS].iter().filter(|node| !left_out.contains(&node.index())).collect()
    }

    pub(super) async fn leader(&self) -> Result<&'a Node> {
        Ok(self.cluster.node(self.cluster.leader_within(PATIENCE).await?))
    }

    /// The leader as often as a follower. The episode's detail says which it was.
    pub(super) async fn target(&self, episode: &mut Episode) -> Result<&'a Node> {
        let leader = self.leader().await?;
        let follower = episode.random.choice(self.others(leader.index())).expect("there are followers");
        let (node, role) = if episode.random.bool() { (leader, Role::Leader) } else { (follower, Role::Follower) };
        episode.detail = format!("node {} ({role})", node.index());
        Ok(node)
    }

    /// A client that no fault of the network touches.
    pub async fn admin(&self) -> Result<Client> {
        let addresses = self.members().into_iter().map(Node::listen_address);
        Ok(Client::builder().near_cache_bytes(0).discovery(false).timeout(ADMIN_TIMEOUT).connect(addresses).await?)
    }

    /// Waits until every edge serves. One that has exited never will.
    pub async fn recover_edges(&self) -> Result<()> {
        for edge in self.edge_nodes() {
            let serves = async || if edge.is_running() { edge.serves_as(&[Role::Edge]).await } else { Ok(()) };
            within(PATIENCE, &format!("node {}, an edge, serves", edge.index()), serves).await?;
            if let Some(status) = edge.exit_status() {
                bail!("node {} ended by itself ({status}):\n{}", edge.index(), edge.log_tail(5));
            }
        }
        Ok(())
    }

    /// Waits until the members are the voters, and all of them serve. A member that has exited never will.
    pub async fn recover(&self) -> Result<()> {
        let members = self.members();
        let has_exited = || members.iter().find_map(|node| Some((node, node.exit_status()?)));
        let whole = async || {
            if has_exited().is_none() {
                for node in &members {
                    let serves = node.serves_as(&[Role::Leader, Role::Follower]).await;
                    serves.with_context(|| format!("node {} does not vote and serve", node.index()))?;
                }
                let listed = self.admin().await?.members().await?;
                let all_vote = listed.iter().all(|member| matches!(member.role, Role::Leader | Role::Follower));
                ensure!(all_vote && listed.len() == VOTERS, "the members are {listed:?}");
            }
            Ok(())
        };
        within(PATIENCE, "the cluster recovers", whole).await?;
        if let Some((node, status)) = has_exited() {
            bail!("node {} ended by itself ({status}):\n{}", node.index(), node.log_tail(5));
        }
        Ok(())
    }
}
