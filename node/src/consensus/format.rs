//! Our own forms of openraft's types, for the disk and the wire. Its structs may change with any release.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bytes::Bytes;
use freshbound_protocol::codec::{self, DecodeError};
use freshbound_protocol::id::NodeId;
use openraft::type_config::alias::{EntryOf, LeaderIdOf, LogIdOf, StoredMembershipOf, VoteOf};
use openraft::{EntryPayload, LogId, Membership, StoredMembership, Vote};
use serde::{Deserialize, Serialize};

use crate::disk::Fault;
use crate::store::{Outcome, Record};

openraft::declare_raft_types!(pub Types: D = Proposal, R = Vec<Outcome>, NodeId = NodeId, Node = String);

/// An encoded [`Record`]. It stays encoded through the log and the network, and is decoded where it is applied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal(pub(super) Bytes);

impl Proposal {
    pub fn new(record: &Record) -> Self {
        Self(codec::encode(record).into())
    }

    pub fn record(&self) -> Result<Record, DecodeError> {
        codec::decode(&self.0)
    }
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

/// Names a log entry. Later ones sort higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryId {
    pub term: u64,
    pub leader: NodeId,
    pub index: u64,
}

impl EntryId {
    /// The index after `last`, or the first of all.
    pub fn next_index(last: Option<Self>) -> u64 {
        last.map_or(0, |last| last.index + 1)
    }
}

impl From<LogIdOf<Types>> for EntryId {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<EntryId> for LogIdOf<Types> {
    fn from(id: EntryId) -> Self {
        LogId::new(LeaderIdOf::<Types> { term: id.term, node_id: id.leader }, id.index)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ballot {
    pub term: u64,
    pub candidate: NodeId,
    pub has_won: bool,
}

impl From<VoteOf<Types>> for Ballot {
    fn from(vote: VoteOf<Types>) -> Self {
        Self { term: vote.leader_id.term, candidate: vote.leader_id.node_id, has_won: vote.committed }
    }
}

impl From<Ballot> for VoteOf<Types> {
    fn from(Ballot { term, candidate, has_won }: Ballot) -> Self {
        if has_won { Vote::new_committed(term, candidate) } else { Vote::new(term, candidate) }
    }
}

/// The members. There are two sets of voters in the middle of a change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub voters: Vec<BTreeSet<NodeId>>,
    pub addresses: BTreeMap<NodeId, String>,
}

impl From<&Membership<NodeId, String>> for Roster {
    fn from(membership: &Membership<NodeId, String>) -> Self {
        let addresses = membership.nodes().map(|(&id, address)| (id, address.clone())).collect();
        Self { voters: membership.get_joint_config().clone(), addresses }
    }
}

impl From<Roster> for Membership<NodeId, String> {
    fn from(Roster { voters, addresses }: Roster) -> Self {
        // It is refused only if it has a voter with no address, or an empty set of voters, and we write neither.
        Membership::new(voters, addresses).unwrap_or_default()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub id: EntryId,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    Blank,
    Proposal(Proposal),
    Roster(Roster),
}

impl Entry {
    /// Close to the bytes that it takes, in memory and in the log's file.
    pub fn weight(&self) -> u64 {
        64 + if let Body::Proposal(proposal) = &self.body { proposal.0.len() as u64 } else { 0 }
    }
}

impl From<EntryOf<Types>> for Entry {
    fn from(entry: EntryOf<Types>) -> Self {
        let body = match entry.payload {
            EntryPayload::Blank => Body::Blank,
            EntryPayload::Normal(proposal) => Body::Proposal(proposal),
            EntryPayload::Membership(membership) => Body::Roster((&membership).into()),
        };
        Self { id: entry.log_id.into(), body }
    }
}

impl From<Entry> for EntryOf<Types> {
    fn from(entry: Entry) -> Self {
        let payload = match entry.body {
            Body::Blank => EntryPayload::Blank,
            Body::Proposal(proposal) => EntryPayload::Normal(proposal),
            Body::Roster(roster) => EntryPayload::Membership(roster.into()),
        };
        Self { log_id: entry.id.into(), payload }
    }
}

/// How far the log has been applied. The store keeps it with each checkpoint.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    pub applied: Option<EntryId>,
    pub roster_entry: Option<EntryId>,
    pub roster: Roster,
}

impl Bookmark {
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        Ok(if bytes.is_empty() { Self::default() } else { codec::decode(bytes)? })
    }

    pub fn membership(&self) -> StoredMembershipOf<Types> {
        StoredMembership::new(self.roster_entry.map(Into::into), self.roster.clone().into())
    }

    pub fn snapshot_meta(&self) -> openraft::type_config::alias::SnapshotMetaOf<Types> {
        openraft::SnapshotMeta { last_log_id: self.applied.map(Into::into), last_membership: self.membership() }
    }
}
