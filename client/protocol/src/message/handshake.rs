//! The first frame in each direction.
//!
//! These never change, so any two releases can agree on a version. A later caller opens with this same hello, and
//! offers its other versions in bytes after it. A [`Greeting::Welcome`] always chooses version 1: a node that takes up
//! such an offer says so with a new variant.

use serde::{Deserialize, Serialize};

use super::Secret;
use crate::codec;
use crate::id::{ClusterId, NodeId};

const MAGIC: [u8; 4] = *b"FRSH";

pub const PROTOCOL_VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    magic: [u8; 4],
    /// The oldest that the caller speaks.
    pub version: u32,
    pub caller: Caller,
    pub token: Option<Secret>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Caller {
    Client,
    /// A node that only wants the greeting, to learn who listens here.
    Scout {
        address: String,
    },
    /// The member at `address` that means to speak Raft with the member `to`.
    Peer {
        address: String,
        cluster: ClusterId,
        to: NodeId,
    },
    /// The edge at `address`, whose upstream must be of a lower level. It has none before it has followed a node.
    Edge {
        address: String,
        level: Option<u32>,
    },
    /// A client or a node that makes only calls about blocks.
    Blocks,
}

impl Hello {
    pub fn new(caller: Caller) -> Self {
        Self { magic: MAGIC, version: PROTOCOL_VERSION, caller, token: None }
    }

    /// Reads a hello, or says what to tell its sender.
    pub fn parse(message: &[u8]) -> Result<Self, String> {
        match codec::decode_prefix::<([u8; 4], u32)>(message) {
            Ok(((MAGIC, PROTOCOL_VERSION), _)) => match codec::decode_prefix(message) {
                Ok((hello, _later_versions)) => Ok(hello),
                Err(cause) => Err(format!("the handshake is malformed: {cause}")),
            },
            Ok(((MAGIC, other), _)) => {
                Err(format!("this node speaks protocol version {PROTOCOL_VERSION}, and the caller version {other}"))
            }
            _ => Err("this port speaks the Freshbound protocol, and the caller does not".to_owned()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Greeting {
    Refused(String),
    Welcome(Welcome),
    /// The caller's token is missing or of no use, so trying again will not help.
    Denied(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Welcome {
    pub node: NodeId,
    /// `None` if the node has never been in a cluster.
    pub cluster: Option<ClusterId>,
    /// The clusters that this one was recovered from. Their clients may move to it.
    pub predecessors: Vec<ClusterId>,
    /// Zero for a member, and more for an edge.
    pub level: u32,
}
