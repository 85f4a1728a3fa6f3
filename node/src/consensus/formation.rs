//! How a node comes to be in a cluster: by founding one, or by asking to be added.
//!
//! Two clusters must never form from one set of nodes. So a node founds only when it has the lowest address of its
//! peers and every other has just said that it was never in a cluster. A node that lost its disk is told otherwise,
//! or gets no answer, and so joins. If all of the peers lost theirs, in a cluster that has outgrown them, the only sign
//! is that other members still call for the old nodes. So a founder first listens for such a call.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::Wire;
use freshbound_protocol::id::{ClusterId, NodeId};
use freshbound_protocol::message::{Caller, Failure, Welcome};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::format::Roster;
use super::local::draw_id;
use super::peer::{Link, LinkError, Reply, Request};
use super::{Consensus, Outlook};

const SCOUT_TIMEOUT: Duration = Duration::from_secs(2);
const JOIN_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// How long a founder listens. A leader calls every member in this time, and so does a member that has no leader.
const FOUNDING_DELAY: Duration = Duration::from_secs(1);

/// How often a node that is still outside says why.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(5);

/// Where a node that has never been in a cluster looks for one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Seeds {
    /// It founds a cluster of one.
    Alone,
    /// All the first voters, itself included.
    Peers(Vec<String>),
    /// Members of a cluster that runs.
    Join(Vec<String>),
}

impl Consensus {
    /// Says who listens at `address`.
    pub(super) async fn scout(&self, address: &str) -> Result<Welcome, LinkError> {
        let caller = Caller::Scout { address: self.local.address.clone() };
        let dialled = timeout(SCOUT_TIMEOUT, Wire::dial(address, caller, self.credentials())).await;
        Ok(dialled.map_err(|_| LinkError::Silent)??.1)
    }

    /// Decides whether to speak Raft with a caller. A node that is in no cluster enters the caller's: its id is new,
    /// so only a leader that has just added it can mean it.
    pub async fn accept_peer(&self, cluster: ClusterId, to: NodeId) -> Result<(), String> {
        if to == self.id() && self.cluster().is_none() {
            self.local.amend(|identity| identity.cluster = identity.cluster.or(Some(cluster))).await;
        }
        match self.cluster() {
            Some(own) if own != cluster => Err(format!("this node is in cluster {own}, and the caller in {cluster}")),
            _ if to != self.id() => {
                self.claimant.get_or_init(|| cluster);
                Err(format!("this is node {}, and the caller meant node {to}", self.id()))
            }
            _ => Ok(()),
        }
    }

    /// Ends once this node has been a member, under the address that it has now.
    pub(super) async fn take_place(self: Arc<Self>) {
        let started = Instant::now();
        let mut next_complaint = started + COMPLAINT_INTERVAL;
        while let Err(cause) = self.try_to_take_place(started).await {
            if Instant::now() >= next_complaint {
                tracing::warn!("waiting to join the cluster: {cause}");
                next_complaint = Instant::now() + COMPLAINT_INTERVAL;
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Something to tell the operator when the first voters are no longer a majority: a loss of disks that the cluster
    /// survives could then make them found a second one.
    pub fn second_founding_warning(&self, outlook: &Outlook) -> Option<String> {
        let founders = self.other_seeds().count() + 1;
        // A node and the one that replaces it are both listed for a while.
        let members: BTreeSet<&String> = outlook.members.iter().map(|(_, address)| address).collect();
        if matches!(self.seeds, Seeds::Join(_)) || members.len() < 2 * founders {
            return None;
        }
        let (start, loss) = match founders {
            1 => ("was started alone and its cluster has grown", "it loses its data directory"),
            _ => ("has a --peers that its cluster has outgrown", "all of those peers lose their data directories"),
        };
        Some(format!(
            "this node {start}: restart it with --join and the addresses of other members. Otherwise a second cluster \
             can be founded if {loss} while the rest are out of reach"
        ))
    }

    fn other_seeds(&self) -> impl Iterator<Item = &String> {
        let seeds = match &self.seeds {
            Seeds::Alone => &[][..],
            Seeds::Peers(seeds) | Seeds::Join(seeds) => seeds,
        };
        seeds.iter().filter(|seed| **seed != self.local.address)
    }

    async fn try_to_take_place(&self, started: Instant) -> Result<(), String> {
        let identity = self.local.log.identity();
        if let Some(founders) = identity.founders.filter(|_| self.local.log.last().is_none()) {
            self.raft.initialize(founders.addresses).await.map_err(|error| error.to_string())?;
            return Ok(());
        }
        let roster = self.raft.with_raft_state(|state| Roster::from(state.membership_state.effective().membership()));
        let Roster { voters, addresses: members } = roster.await.map_err(|error| error.to_string())?;
        // Only a founder or a member gets a vote. Asking to join after that could undo a removal.
        let has_vote = voters.iter().any(|set| set.contains(&self.id()));
        if has_vote && !identity.was_admitted {
            self.local.amend(|identity| identity.was_admitted = true).await;
        }
        let has_moved = members.get(&self.id()).is_some_and(|listed| *listed != self.local.address);
        if (identity.was_admitted || has_vote) && !has_moved {
            return Ok(());
        }

        let mut others: Vec<&String> = self.other_seeds().collect();
        others.extend(members.iter().filter(|(id, _)| **id != self.id()).map(|(_, address)| address));
        let answers = join_all(others.iter().map(|address| self.scout(address))).await;
        let (mut obstacles, mut newcomers) = (Vec::new(), BTreeMap::from([(self.id(), self.local.address.clone())]));
        for (&address, answer) in others.iter().zip(answers) {
            match answer {
                Ok(Welcome { level: 1.., .. }) => obstacles.push(format!("{address} is an edge, and no member")),
                Ok(Welcome { node, cluster: None, .. }) => {
                    if let Some(same) = newcomers.insert(node, address.clone()) {
                        obstacles.push(format!("{address} and {same} are the same node"));
                    }
                }
                Ok(Welcome { node, cluster: Some(cluster), .. }) => match self.join(node, address, cluster).await {
                    Ok(()) => return Ok(()),
                    Err(cause) => obstacles.push(format!("{address}: {cause}")),
                },
                Err(cause) => obstacles.push(format!("{address}: {cause}")),
            }
        }
        if has_moved && self.raft.is_leader() {
            let moved = self.admit(self.local.address.clone()).await;
            return moved.map(drop).map_err(describe);
        }
        if !obstacles.is_empty() {
            return Err(obstacles.join("; "));
        }
        if let Some(claimant) = self.claimant.get().filter(|_| identity.cluster.is_none()) {
            return Err(format!(
                "cluster {claimant} has a member at this address, so this node founds no other. Restart it with --join \
                 and the address of a running member, or else stop that cluster and restart this node"
            ));
        }
        let is_first = others.iter().all(|other| self.local.address < **other);
        if matches!(self.seeds, Seeds::Join(_)) || !is_first || identity.cluster.is_some() {
            return Err("none of the other nodes is in a cluster yet".to_owned());
        }
        if started.elapsed() < FOUNDING_DELAY {
            return Err("it is listening for a cluster that had a member at this address".to_owned());
        }
        self.found(newcomers).await;
        Box::pin(self.try_to_take_place(started)).await
    }

    async fn found(&self, addresses: BTreeMap<NodeId, String>) {
        let (cluster, voters) = (ClusterId(draw_id()), vec![addresses.keys().copied().collect()]);
        let found = self.local.amend(|identity| {
            if identity.cluster.is_none() {
                tracing::info!(%cluster, "founding a cluster");
                (identity.cluster, identity.was_admitted) = (Some(cluster), true);
                identity.founders = Some(Roster { voters, addresses });
            }
        });
        found.await;
    }

    /// Asks a member to pass this node's request on to its leader.
    async fn join(&self, member: NodeId, address: &str, cluster: ClusterId) -> Result<(), String> {
        if let Some(own) = self.cluster().filter(|&own| own != cluster) {
            return Err(format!("it is in cluster {cluster}, and this node in {own}"));
        }
        let caller = Caller::Peer { address: self.local.address.clone(), cluster, to: member };
        let mut link = Link::new(address.to_owned(), caller, self.credentials().clone(), JOIN_PATIENCE);
        let members = match link.call(&Request::Join { address: self.local.address.clone() }).await {
            Ok(Reply::Members(members)) => members.map_err(describe)?,
            Ok(_) => return Err(LinkError::WrongReply.to_string()),
            Err(error) => return Err(error.to_string()),
        };
        if !members.iter().any(|member| member.id == self.id()) {
            return Err(format!("another node answers at {}: check --advertise", self.local.address));
        }
        self.accept_peer(cluster, self.id()).await?;
        self.local.amend(|identity| identity.was_admitted = true).await;
        Ok(())
    }
}

fn describe(failure: Failure) -> String {
    freshbound_client::Error::from(failure).to_string()
}
