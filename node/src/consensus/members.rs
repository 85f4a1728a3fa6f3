//! Who the members are, and how that changes.
//!
//! A node is added as a learner, which costs the quorum nothing. Once it has caught up, the leader gives it a vote and
//! in the same change removes any voter at the same address: that was the same node, before it lost its disk. Each
//! step follows from the roster alone, so a new leader finishes what the last one began.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::id::NodeId;
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{Admin, Failure, Member, Refusal, Role};
use openraft::rt::WatchReceiver;
use openraft::{ChangeMembers, Instant as _, Precondition, RaftMetrics, ServerState};
use tokio::time::{Instant, timeout};

use super::Consensus;
use super::format::{Roster, Types};
use super::leader::Courier;
use super::peer::{Errand, LinkError, Reply};

const MEMBERS: Limit = Limit { name: "members in a cluster", most: 15 };

/// A member that has answered the leader within this is reachable.
const REACHABLE: Duration = Duration::from_secs(1);

/// A learner has caught up when it has what the leader had this long ago.
const TEND_INTERVAL: Duration = Duration::from_millis(200);

const TRANSFER_TIMEOUT: Duration = Duration::from_secs(2);
const ERRAND_PATIENCE: Duration = Duration::from_secs(8);

type Metrics = RaftMetrics<Types>;

/// Only a member itself may change its address. An operator may know it by another name, and under that it would not
/// be matched with the node that replaces it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AskedBy {
    Itself,
    Operator,
}

/// Only the leader knows, so on any other node this is false.
pub(super) fn answered_within(metrics: &Metrics, member: NodeId, time: Duration) -> bool {
    let Some(answers) = &metrics.heartbeat else { return false };
    member == metrics.id || answers.get(&member).copied().flatten().is_some_and(|answered| answered.elapsed() <= time)
}

fn matched(metrics: &Metrics, member: NodeId) -> Option<u64> {
    metrics.replication.as_ref()?.get(&member).copied().flatten().map(|matched| matched.index)
}

fn address(metrics: &Metrics, member: NodeId) -> String {
    metrics.membership_config.membership().get_node(&member).cloned().unwrap_or_else(|| member.to_string())
}

fn roster(metrics: &Metrics) -> Roster {
    metrics.membership_config.membership().into()
}

fn invalid(cause: String) -> Failure {
    Refusal::Invalid(cause).into()
}

impl Consensus {
    /// This node's role, and the members as it sees them.
    pub fn members(&self) -> (Role, Vec<Member>) {
        let metrics = self.metrics();
        let voters: BTreeSet<NodeId> = metrics.membership_config.voter_ids().collect();
        let member = |(id, address)| Member {
            role: match metrics.state {
                _ if !voters.contains(&id) => Role::Learner,
                ServerState::Candidate if id == metrics.id => Role::Candidate,
                _ if metrics.current_leader == Some(id) => Role::Leader,
                _ => Role::Follower,
            },
            lag: metrics.replication.as_ref().map(|_| {
                let length = |last: Option<u64>| last.map_or(0, |last| last + 1);
                length(metrics.last_log_index).saturating_sub(length(matched(&metrics, id)))
            }),
            is_reachable: metrics.heartbeat.as_ref().map(|_| answered_within(&metrics, id, REACHABLE)),
            id,
            address,
        };
        let mut members: Vec<Member> = roster(&metrics).addresses.into_iter().map(member).collect();
        members.sort_by(|a, b| a.address.cmp(&b.address));
        (members.iter().find(|member| member.id == metrics.id).map_or(Role::Outsider, |own| own.role), members)
    }

    /// Has the leader list or change the members, in one attempt. The outer error is worth another.
    pub async fn ask_leader(self: &Arc<Self>, admin: Admin) -> Result<Result<Vec<Member>, Failure>, String> {
        self.send_to_leader(Errand::Admin(admin)).await
    }

    pub(super) async fn send_to_leader(
        self: &Arc<Self>,
        errand: Errand,
    ) -> Result<Result<Vec<Member>, Failure>, String> {
        // Both of these can end the very leadership that they are sent to.
        let outlasts_leader =
            matches!(errand, Errand::Admin(Admin::TransferLeader { .. } | Admin::RemoveMember { .. }));
        let mut courier = Courier::new(self.clone(), ERRAND_PATIENCE);
        match if outlasts_leader { courier.run_to_end(errand).await? } else { courier.run(errand).await? } {
            Reply::Members(members) => Ok(members),
            _ => Err(LinkError::WrongReply.to_string()),
        }
    }

    /// Makes sure that this node does not lead, as far as it can, before it stops.
    pub async fn step_aside(&self) {
        self.raft.runtime_config().elect(false);
        if self.raft.is_leader()
            && self.metrics().membership_config.voter_ids().count() > 1
            && let Err(failure) = self.transfer_leadership(None).await
        {
            tracing::warn!("stopping as the leader: {}", freshbound_client::Error::from(failure));
        }
    }

    pub(super) async fn administer(&self, admin: Admin) -> Result<Vec<Member>, Failure> {
        match admin {
            Admin::AddMember { address } => self.add(address, AskedBy::Operator).await?,
            Admin::RemoveMember { member } => self.remove(&member).await?,
            Admin::TransferLeader { member } => self.transfer_leadership(member.as_deref()).await?,
            Admin::Members | Admin::Status | Admin::Spaces | Admin::Settings | Admin::Edges | Admin::Tokens => {}
        }
        Ok(self.members().1)
    }

    /// Grants a node's own request to be listed at `address`.
    pub(super) async fn admit(&self, address: String) -> Result<Vec<Member>, Failure> {
        self.add(address, AskedBy::Itself).await.map(|()| self.members().1)
    }

    async fn add(&self, address: String, asked_by: AskedBy) -> Result<(), Failure> {
        let found = self.scout(&address).await;
        let found =
            found.map_err(|cause| Failure::Unavailable(format!("the leader cannot reach {address}: {cause}")))?;
        if found.level > 0 {
            return Err(invalid(format!("the node at {address} is an edge, which cannot be a member")));
        }
        if let Some(other) = found.cluster.filter(|&other| Some(other) != self.cluster()) {
            return Err(invalid(format!(
                "the node at {address} is in another cluster, {other}: start it with --join and an empty data directory"
            )));
        }
        let metrics = self.settled().await?;
        let Roster { voters, addresses } = roster(&metrics);
        if addresses.get(&found.node).is_some_and(|listed| *listed == address || asked_by == AskedBy::Operator) {
            return Ok(());
        }
        // A learner that was at this address will never catch up.
        let is_gone = |(id, at): &(&NodeId, &String)| **at == address && !voters.iter().any(|set| set.contains(id));
        let gone: BTreeSet<NodeId> = addresses.iter().filter(is_gone).map(|(&id, _)| id).collect();
        MEMBERS.check(addresses.len() - gone.len() + usize::from(!addresses.contains_key(&found.node)))?;
        let added = ChangeMembers::SetNodes(BTreeMap::from([(found.node, address)]));
        self.change(&metrics, ChangeMembers::Batch(vec![ChangeMembers::RemoveNodes(gone), added])).await
    }

    async fn remove(&self, name: &str) -> Result<(), Failure> {
        let metrics = self.settled().await?;
        let member = find(&metrics, name)?;
        let name = address(&metrics, member);
        let mut voters: BTreeSet<NodeId> = metrics.membership_config.voter_ids().collect();
        if !voters.remove(&member) {
            return self.change(&metrics, ChangeMembers::RemoveNodes([member].into())).await;
        }
        if voters.is_empty() {
            return Err(invalid(format!("{name} is the last voter")));
        }
        if !self.roll_call(|present| 2 * voters.intersection(present).count() > voters.len()).await {
            return Err(invalid(format!(
                "removing {name} would lose the quorum, as too few of the other {} voters answer",
                voters.len()
            )));
        }
        self.change(&metrics, ChangeMembers::ReplaceAllVoters(voters)).await
    }

    async fn transfer_leadership(&self, name: Option<&str>) -> Result<(), Failure> {
        let metrics = self.metrics();
        let mut heirs: BTreeSet<NodeId> = metrics.membership_config.voter_ids().collect();
        match name.map(|name| find(&metrics, name)).transpose()? {
            Some(named) if named == self.id() => return Ok(()),
            named => heirs.retain(|&id| id != self.id() && named.is_none_or(|named| named == id)),
        }
        // openraft takes no write from the start of a transfer and never calls one off, so the heir must be ready.
        let mut heir = None;
        let choose = |present: &BTreeSet<NodeId>| {
            let now = self.metrics();
            heir = heirs.intersection(present).copied().max_by_key(|&id| matched(&now, id));
            heir.is_some_and(|heir| matched(&now, heir) >= metrics.last_log_index)
        };
        if heirs.is_empty() || !self.roll_call(choose).await {
            return Err(invalid(match (heir, name) {
                (Some(heir), _) => format!("{} cannot lead yet: its log is behind", address(&metrics, heir)),
                (None, Some(name)) => format!("{name} cannot lead: it has no vote yet, or does not answer"),
                (None, None) => "no other voter answers".to_owned(),
            }));
        }
        let (heir, mut outlook) = (heir.unwrap_or_default(), self.watch_outlook());
        self.raft.trigger().transfer_leader(heir).await.ok();
        let taken = timeout(TRANSFER_TIMEOUT, outlook.wait_for(|now| now.leader.is_some_and(|id| id != self.id())));
        match taken.await.ok().and_then(|outlook| outlook.ok()?.leader) {
            Some(winner) if winner == heir || name.is_none() => Ok(()),
            Some(winner) => Err(Failure::Unavailable(format!("{} took over instead", address(&metrics, winner)))),
            None => Err(Failure::Unavailable("no other member has taken over yet".to_owned())),
        }
    }

    /// Sends heartbeats until the members that have answered them are `enough`, for a limited time. Asking afresh
    /// keeps a member that died a moment ago from counting.
    async fn roll_call(&self, mut enough: impl FnMut(&BTreeSet<NodeId>) -> bool) -> bool {
        let start = Instant::now();
        self.raft.trigger().heartbeat().await.ok();
        let mut metrics = self.raft.metrics();
        let answered = async {
            loop {
                let now = self.metrics();
                let members = now.membership_config.nodes().map(|(&id, _)| id);
                if enough(&members.filter(|&id| answered_within(&now, id, start.elapsed())).collect()) {
                    return;
                }
                metrics.changed().await.ok();
            }
        };
        timeout(REACHABLE, answered).await.is_ok()
    }

    /// Waits for the last change of members to be over.
    async fn settled(&self) -> Result<Metrics, Failure> {
        let is_settled = |now: &Metrics| is_committed(now) && now.membership_config.get_joint_config().len() == 1;
        let settled = self.raft.wait(Some(2 * REACHABLE)).metrics(is_settled, "the members are settled").await;
        settled.map_err(|_| Failure::Unavailable("another change of members is in progress".to_owned()))
    }

    /// Makes a change, unless the roster is no longer the one in `seen`, which the change was judged by.
    async fn change(&self, seen: &Metrics, change: ChangeMembers<NodeId, String>) -> Result<(), Failure> {
        let unchanged = Precondition::LastMembershipLogId { last_membership_log_id: *seen.membership_config.log_id() };
        let _turn = self.roster_turn.lock().await;
        let changed = self.raft.change_membership_if(change, false, [unchanged]).await;
        changed.map(drop).map_err(|error| Failure::Unavailable(format!("the change may not have been made: {error}")))
    }

    /// While this node leads, finishes changes that were begun and promotes learners.
    pub(super) async fn tend_members(self: Arc<Self>) {
        let mut earlier_end = None;
        loop {
            tokio::time::sleep(TEND_INTERVAL).await;
            let metrics = self.metrics();
            let end = std::mem::replace(&mut earlier_end, metrics.last_log_index);
            if metrics.state == ServerState::Leader
                && is_committed(&metrics)
                && let Some(voters) = next_voters(&metrics, end)
                && let Err(failure) = self.change(&metrics, ChangeMembers::ReplaceAllVoters(voters)).await
            {
                tracing::debug!(?failure, "could not change the voters");
            }
        }
    }
}

fn is_committed(metrics: &Metrics) -> bool {
    metrics.membership_config.log_id() == metrics.committed_membership_config.log_id()
}

fn next_voters(metrics: &Metrics, earlier_end: Option<u64>) -> Option<BTreeSet<NodeId>> {
    let Roster { mut voters, addresses } = roster(metrics);
    let mut next = voters.pop()?;
    if voters.is_empty() {
        let has_caught_up =
            |id| matched(metrics, id) >= earlier_end.max(Some(0)) && answered_within(metrics, id, REACHABLE);
        let (&learner, address) = addresses.iter().find(|(id, _)| !next.contains(id) && has_caught_up(**id))?;
        next.retain(|voter| addresses.get(voter) != Some(address));
        next.insert(learner);
    }
    Some(next)
}

fn find(metrics: &Metrics, name: &str) -> Result<NodeId, Failure> {
    let is_named = |(id, address): &(&NodeId, &String)| *address == name || name.parse() == Ok(**id);
    match metrics.membership_config.nodes().filter(is_named).collect::<Vec<_>>()[..] {
        [(&id, _)] => Ok(id),
        [] => Err(invalid(format!("no member has the id or address {name:?}"))),
        _ => Err(invalid(format!("two members have the address {name}: name one by its id"))),
    }
}
