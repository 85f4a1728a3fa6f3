//! The protocol between members. After the handshake one side sends [`Request`]s without waiting, and the other
//! sends a [`Reply`] to each, in order.

mod link;
mod network;
mod serve;
mod snapshot;

use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::id::NodeId;
use freshbound_protocol::message::{Admin, EdgeStatus, Failure, Member, Write};
use freshbound_protocol::proof::StreamAge;
use freshbound_protocol::time::LogTime;
use serde::{Deserialize, Serialize};

pub(super) use self::link::{Link, LinkError};
pub(super) use self::network::Network;
use super::format::{Ballot, Bookmark, Entry, EntryId};
use crate::store::Outcome;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Request {
    Append {
        vote: Ballot,
        previous: Option<EntryId>,
        committed: Option<EntryId>,
        entries: Vec<Entry>,
    },
    Vote {
        vote: Ballot,
        last: Option<EntryId>,
        is_trial: bool,
        is_transfer: bool,
    },
    TakeLeadership {
        from: Ballot,
        to: NodeId,
        last: Option<EntryId>,
    },
    /// Starts a snapshot. Its chunks follow, and then its end.
    Snapshot {
        vote: Ballot,
        bookmark: Bookmark,
    },
    SnapshotChunk(Bytes),
    SnapshotEnd,
    ToLeader {
        from: NodeId,
        errand: Errand,
    },
    /// From a node that wants to be a member at `address`, to any member.
    Join {
        address: String,
    },
}

/// What only the leader can do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Errand {
    ReadIndex,
    Commit(Arc<Vec<Write>>),
    Admin(Admin),
    /// A node's own request to be listed at this address.
    Join(String),
    /// The latest of the edges in the sender's tree.
    Report(Vec<EdgeStatus>),
    Edges,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Reply {
    Done,
    /// The request was not carried out, or it is not known whether it was.
    Failed(String),
    /// The log matches up to here.
    Appended(Option<EntryId>),
    /// The log does not have this entry.
    Conflict(EntryId),
    HigherVote(Ballot),
    /// `log_time` lets a candidate with no good reading of its own go on from the last leader's clock.
    Voted {
        vote: Ballot,
        is_granted: bool,
        last: Option<EntryId>,
        log_time: Option<LogTime>,
    },
    Installed(Ballot),
    ReadIndex {
        index: u64,
        log_time: LogTime,
        streams: Vec<StreamAge>,
    },
    Committed {
        index: u64,
        outcomes: Vec<Outcome>,
    },
    Members(Result<Vec<Member>, Failure>),
    Edges(Vec<EdgeStatus>),
}
