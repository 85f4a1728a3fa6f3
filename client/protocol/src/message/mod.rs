//! The messages between a client and a node.
//!
//! After the handshake, the client sends [`Call`]s without waiting, and the node sends [`FromNode`] messages:
//! replies in any order, and the feed in log order. A reply is always sent behind the feed up to the position that
//! it reflects, so whoever handles messages in order never sees a key go back in time.

mod admin;
mod failure;
mod handshake;
mod read;
#[cfg(test)]
mod tests;
mod write;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::admin::{
    Admin, CacheStatus, Member, NodeStatus, Role, Setting, SpaceChanges, SpaceInfo, SpaceOptions, WhenFull,
};
pub use self::failure::{Failure, Refusal};
pub use self::handshake::{Caller, Greeting, Hello, PROTOCOL_VERSION, Welcome};
pub use self::read::{Answer, Answers, Demand, Page, Read, Row, Scan};
pub use self::write::{Action, Command, Committed, Condition, Effect, Mutation, Write};
use crate::codec::counted;
use crate::feed::Changes;
use crate::id::{Position, SpaceId, Token};
use crate::limits::{SPACE_NAME_BYTES, SPACES};
use crate::proof::Proof;
use crate::time::LogTime;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    /// Chosen by the client, and repeated in the reply.
    pub id: u64,
    /// The node gives up after this long.
    pub timeout_ms: u32,
    pub request: Request,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Starts the feed for `spaces`: after `resume` if the node can, and with a reset if not. The node takes no
    /// further call until it has reached `resume`, so nothing that it says is older than what the client has seen.
    Follow {
        resume: Option<Position>,
        #[serde(deserialize_with = "counted")]
        spaces: Vec<SpaceId>,
    },
    /// Adds a space to the feed, from the reply onwards.
    Subscribe {
        space: String,
    },
    Prove {
        max_age: Duration,
    },
    Read(Read),
    Scan(Scan),
    Write(Write),
    Admin(Admin),
}

impl Request {
    /// Refuses what is past a limit or makes no sense. Clients check before sending, and nodes again.
    pub fn check(&self) -> Result<(), Refusal> {
        match self {
            Request::Follow { spaces, .. } => SPACES.check(spaces.len()),
            Request::Subscribe { space } => SPACE_NAME_BYTES.check(space.len()),
            Request::Prove { .. } => Ok(()),
            Request::Read(read) => read.check(),
            Request::Scan(scan) => scan.check(),
            Request::Write(write) => write.command.check(),
            Request::Admin(admin) => admin.check(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Subscribed { space: SpaceId, max_staleness: Duration },
    Proof(Proof),
    Answers(Answers),
    Page(Page),
    Committed { committed: Committed, token: Token },
    Status(Box<NodeStatus>),
    Spaces(Vec<SpaceInfo>),
    Settings(Vec<Setting>),
    Members(Vec<Member>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromNode {
    Reply {
        id: u64,
        result: Result<Reply, Failure>,
    },
    Feed(Changes),
    /// The feed has a gap. It goes on from here, with no space subscribed.
    Reset {
        position: Position,
        time: LogTime,
    },
    /// The addresses of the cluster's members, whenever they change.
    Addresses(Vec<String>),
    /// Why the node is about to close the connection.
    Closing(String),
}
