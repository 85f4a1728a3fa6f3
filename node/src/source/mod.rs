//! Where a node gets what it has not cached: a member from its own store, and an edge from its upstream.
//!
//! Everything above this is the same on both, up to the moment of a miss or a write.

mod identity;
mod scribe;
mod upstream;

use std::sync::Arc;

use freshbound_client::internal::Credentials;
use freshbound_protocol::id::{ClusterId, NodeId};
use freshbound_protocol::message::Welcome;
use tokio::sync::watch;

pub use self::identity::Identity;
pub use self::scribe::Scribe;
pub use self::upstream::{ANY_PROOF, Upstream, tier_of_upstream, wrong_reply};
use crate::consensus::{Consensus, Outlook, Proposer};
use crate::feed::Holder;
use crate::store::Store;

#[derive(Clone)]
pub enum Source {
    Member(Arc<Replica>),
    Edge(Arc<Upstream>),
}

/// A member's copy of the store, and its part in keeping that.
pub struct Replica {
    pub store: Arc<Store>,
    pub consensus: Arc<Consensus>,
    pub proposer: Proposer,
}

impl Source {
    pub fn id(&self) -> NodeId {
        match self {
            Source::Member(replica) => replica.consensus.id(),
            Source::Edge(upstream) => upstream.edge.id,
        }
    }

    /// Where the others reach this node.
    pub fn address(&self) -> &str {
        match self {
            Source::Member(replica) => replica.consensus.address(),
            Source::Edge(upstream) => &upstream.edge.address,
        }
    }

    /// What this node calls others with.
    pub fn credentials(&self) -> &Credentials {
        match self {
            Source::Member(replica) => replica.consensus.credentials(),
            Source::Edge(upstream) => &upstream.credentials,
        }
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        match self {
            Source::Member(replica) => replica.consensus.cluster(),
            Source::Edge(upstream) => *upstream.edge.cluster.borrow(),
        }
    }

    pub fn watch_cluster(&self) -> watch::Receiver<Option<ClusterId>> {
        match self {
            Source::Member(replica) => replica.consensus.watch_cluster(),
            Source::Edge(upstream) => upstream.edge.cluster.subscribe(),
        }
    }

    pub fn watch_outlook(&self) -> watch::Receiver<Outlook> {
        match self {
            Source::Member(replica) => replica.consensus.watch_outlook(),
            Source::Edge(upstream) => upstream.edge.outlook.subscribe(),
        }
    }

    /// What this node says of itself in a handshake.
    pub fn welcome(&self) -> Welcome {
        match self {
            Source::Member(replica) => {
                let predecessors = replica.store.view().catalog.predecessors.to_vec();
                Welcome { node: self.id(), cluster: self.cluster(), predecessors, level: 0 }
            }
            Source::Edge(upstream) => upstream.edge.welcome(),
        }
    }

    /// Why this node cannot prove freshness, if it cannot.
    pub fn trouble(&self, holder: &Holder) -> Option<String> {
        match self {
            Source::Member(_) => holder.trouble(),
            Source::Edge(upstream) => upstream.trouble(),
        }
    }
}
