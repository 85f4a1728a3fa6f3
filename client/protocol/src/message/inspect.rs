//! Asking a node what it has cached, and whether that is true.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::read::check_read;
use super::{ListedNode, Refusal, Role, Stamp};
use crate::codec::counted;
use crate::data::Tier;
use crate::feed::Invalidation;
use crate::id::{NodeId, SpaceId, Version};
use crate::limits::Limit;
use crate::range::Slice;

pub const AUDIT_SAMPLES: Limit = Limit { name: "samples in an audit", most: 10_000 };
const PROBES: Limit = Limit { name: "reads in one step of an audit", most: 1024 };

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inspect {
    /// Another node of the cluster, to which the one that gets this passes it on.
    pub node: Option<NodeId>,
    pub inspection: Inspection,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Inspection {
    /// Which nodes there are, as far as this one knows.
    Nodes,
    Explain {
        space: String,
        key: Bytes,
    },
    /// Of up to this many keys in each tier.
    Audit {
        samples: u32,
    },
    /// For an edge's audit. It passes every cache, up to a member's store.
    Truth(#[serde(deserialize_with = "counted")] Vec<Probe>),
}

impl Inspection {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self {
            Inspection::Nodes => Ok(()),
            Inspection::Explain { space, key } => check_read(space, [key].into_iter(), &Slice::ALL),
            Inspection::Audit { samples } => AUDIT_SAMPLES.check(*samples as usize),
            Inspection::Truth(probes) => {
                PROBES.check(probes.len())?;
                probes.iter().try_for_each(|probe| check_read("", [&probe.key].into_iter(), &probe.slice))
            }
        }
    }

    pub(super) fn weight(&self) -> usize {
        match self {
            Inspection::Nodes | Inspection::Audit { .. } => 0,
            Inspection::Explain { key, .. } => key.len(),
            Inspection::Truth(probes) => probes.iter().map(|probe| probe.key.len() + probe.slice.range.weight()).sum(),
        }
    }
}

/// A read whose answer a cache claims to know.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    pub space: SpaceId,
    pub key: Bytes,
    pub slice: Slice,
}

/// The reply to an [`Inspect`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Inspected {
    Nodes {
        own: NodeId,
        listed: Vec<ListedNode>,
    },
    Explained(Explanation),
    Audited(Audit),
    /// For each probe, in order.
    Truth(Vec<Truth>),
    /// Why the node could not be asked, or could not say.
    Failed(String),
}

/// What a probe finds in the store. `None` if the key is absent, or its space is.
pub type Truth = Option<Stamp>;

/// What one node knows of one key. It comes with no proof.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Explanation {
    pub role: Role,
    pub proof_age: Option<Duration>,
    /// The default of the key's space.
    pub bound: Duration,
    pub holdings: Vec<Holding>,
    /// `None` if the feed's history has none.
    pub last_change: Option<LastChange>,
}

/// What one tier has of a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub tier: Tier,
    /// False if the tier knows that the key is absent.
    pub exists: bool,
    /// A loaded value has none.
    pub version: Option<Version>,
    /// Since it was filled, where that is known.
    pub held_for: Option<Duration>,
    /// False if a read would not take it as it is: it may have expired, or is from before a gap in the feed.
    pub is_served: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastChange {
    pub invalidation: Invalidation,
    /// Of its log entry.
    pub index: u64,
    /// `None` on a node that has no proof.
    pub ago: Option<Duration>,
}

/// What one node's audit compared, and found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audit {
    pub keys_in_memory: u64,
    pub keys_on_disk: u64,
    pub results: u64,
    /// How many of all those were stale.
    pub stale: u64,
    /// The first hundred of them.
    pub listed: Vec<Stale>,
}

impl Audit {
    pub fn checked(&self) -> u64 {
        self.keys_in_memory + self.keys_on_disk + self.results
    }
}

/// Something that a node would serve, although it has carried out the feed up to a point where that was not true.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stale {
    /// A version is `None` where the key is absent.
    Key {
        space: String,
        key: Bytes,
        tier: Tier,
        held: Option<Version>,
        stored: Option<Version>,
    },
    Result {
        space: String,
        query: String,
    },
}
