//! What this node knows of itself and its cluster, for the parts that cannot ask Raft.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::Credentials;
use freshbound_protocol::id::{ClusterId, NodeId};
use freshbound_protocol::message::Caller;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Outlook;
use super::clock::LogClock;
use super::log::{Change, Identity, Log};
use super::peer::Link;

pub struct Local {
    pub id: NodeId,
    /// Where the others reach it.
    pub address: String,
    pub credentials: Credentials,
    /// It is set once, and only when it is durable.
    pub cluster: watch::Sender<Option<ClusterId>>,
    pub outlook: watch::Sender<Outlook>,
    pub clock: Mutex<LogClock>,
    pub log: Log,
    identity_turn: tokio::sync::Mutex<()>,
    log_holders: Arc<()>,
}

impl Local {
    pub fn new(log: Log, address: String, credentials: Credentials) -> Self {
        let Identity { node: id, cluster, .. } = log.identity();
        let (outlook, clock, identity_turn, log_holders) = Default::default();
        let cluster = watch::Sender::new(cluster);
        Self { id, address, credentials, cluster, outlook, clock, log, identity_turn, log_holders }
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        *self.cluster.borrow()
    }

    /// Changes the node's identity, durably.
    pub async fn amend(&self, change: impl FnOnce(&mut Identity)) {
        let _turn = self.identity_turn.lock().await;
        let mut identity = self.log.identity();
        change(&mut identity);
        let cluster = identity.cluster;
        self.log.commit(vec![Change::Identity(identity)]).await;
        self.cluster.send_if_modified(|known| std::mem::replace(known, cluster) != cluster);
    }

    /// A node has no members to link to before it is in a cluster.
    pub fn link(&self, to: NodeId, address: &str, patience: Duration) -> Link {
        let caller = Caller::Peer { address: self.address.clone(), cluster: self.cluster().unwrap_or_default(), to };
        Link::new(address.to_owned(), caller, self.credentials.clone(), patience)
    }

    /// Keeps the log from being purged, within its ceiling, until the result is dropped.
    pub fn hold_log(&self) -> impl Send + use<> {
        self.log_holders.clone()
    }

    pub fn is_log_held(&self) -> bool {
        Arc::strong_count(&self.log_holders) > 1
    }
}

/// A new id for a node or a cluster. It is never zero.
pub fn draw_id() -> u64 {
    // The standard library keys this hasher from the operating system's randomness.
    RandomState::new().hash_one(std::process::id()).max(1)
}
