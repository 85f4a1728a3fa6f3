//! Raft: one log that a majority agrees on, applied to the store.
//!
//! The rest of the node asks two things of it, on any member: [`Proposer::propose`] gets a write committed, and
//! [`ReadIndexes::next`] says how far the log must be applied to reflect every acknowledged write. Both are errands
//! for the leader. Nothing here trusts `is_leader` or a lease: an isolated leader does not know that it is one no more.

mod census;
mod clock;
mod compaction;
mod files;
mod format;
mod formation;
mod leader;
mod local;
mod log;
mod machine;
mod members;
mod peer;
mod proposer;
mod recovery;
mod rounds;
#[cfg(test)]
mod tests;

use std::sync::{Arc, OnceLock};

use freshbound_client::internal::Credentials;
use freshbound_protocol::id::{ClusterId, NodeId};
use freshbound_protocol::proof::Streams;
use openraft::errors::Fatal;
use openraft::rt::WatchReceiver;
use openraft::{Config, RaftMetrics, SnapshotPolicy};
use prometheus_client::metrics::counter::Counter;
use tokio::sync::watch;

use self::census::Census;
pub use self::clock::wall_time;
pub use self::files::Files;
use self::format::Types;
pub use self::formation::Seeds;
pub use self::leader::ReadIndexes;
use self::local::Local;
pub use self::local::draw_id;
pub use self::machine::Progress;
use self::machine::StateMachine;
use self::peer::Network;
pub use self::proposer::{Decision, Proposer};
pub use self::recovery::{Recovery, RecoveryError};
use self::rounds::Rounds;
use crate::halt::halt;
use crate::store::Store;

/// This is a heartbeat's timeout too, so it must be more than a round trip and a sync.
const HEARTBEAT_MS: u64 = 150;

/// A follower waits for the leader's lease, which is the longer of these, and then for a time between them.
const ELECTION_MS: (u64, u64) = (450, 700);

pub struct Consensus {
    raft: openraft::Raft<Types, StateMachine>,
    local: Arc<Local>,
    store: Arc<Store>,
    seeds: Seeds,
    census: Census,
    write_rounds: Rounds,
    proof_rounds: Rounds,
    /// The times that this node has asked a quorum to confirm that it leads.
    pub confirmations: Counter,
    /// The dates of the change streams that this node has logged. They go out with each read index.
    pub streams: Streams,
    /// A cluster that has called for another node at this address.
    claimant: OnceLock<ClusterId>,
    /// Held through a change of members, which can take two entries.
    roster_turn: tokio::sync::Mutex<()>,
    /// Held by whoever is receiving a snapshot.
    snapshot_name: Arc<tokio::sync::Mutex<()>>,
}

/// What this node believes of its cluster. It may be out of date.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outlook {
    pub term: u64,
    pub leader: Option<NodeId>,
    /// With their addresses.
    pub members: Vec<(NodeId, String)>,
}

impl Consensus {
    /// Starts Raft and its chores on the current thread. They end with its runtime.
    pub async fn start(
        files: Files,
        address: String,
        credentials: Credentials,
        seeds: Seeds,
        tiers: actix::Recipient<Progress>,
    ) -> Arc<Self> {
        let Files { log, store, .. } = files;
        let machine = StateMachine::new(store.clone(), tiers).unwrap_or_else(|error| halt(error));
        let local = Arc::new(Local::new(log.clone(), address, credentials));
        let network = Network::new(local.clone(), store.view().settings.buffers.unsent_log);
        let raft = openraft::Raft::new(local.id, Arc::new(config()), network, log, machine).await;
        let raft = raft.unwrap_or_else(|error| halt(error));
        let (census, write_rounds, proof_rounds, confirmations, streams, claimant, roster_turn, snapshot_name) =
            Default::default();
        let this = Arc::new(Self {
            raft,
            local,
            store,
            seeds,
            census,
            write_rounds,
            proof_rounds,
            confirmations,
            streams,
            claimant,
            roster_turn,
            snapshot_name,
        });
        actix::spawn(this.clone().follow_outlook());
        actix::spawn(this.clone().take_place());
        actix::spawn(this.clone().tend_members());
        actix::spawn(this.clone().tick());
        actix::spawn(this.clone().compact());
        actix::spawn(this.clone().pass_on_reports());
        actix::spawn(this.clone().list_edges());
        this
    }

    pub fn id(&self) -> NodeId {
        self.local.id
    }

    pub fn address(&self) -> &str {
        &self.local.address
    }

    pub fn credentials(&self) -> &Credentials {
        &self.local.credentials
    }

    pub fn cluster(&self) -> Option<ClusterId> {
        self.local.cluster()
    }

    pub fn watch_cluster(&self) -> watch::Receiver<Option<ClusterId>> {
        self.local.cluster.subscribe()
    }

    pub fn watch_outlook(&self) -> watch::Receiver<Outlook> {
        self.local.outlook.subscribe()
    }

    pub fn log_bytes(&self) -> u64 {
        self.local.log.bytes()
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    async fn follow_outlook(self: Arc<Self>) {
        let mut metrics = self.raft.server_metrics();
        loop {
            let outlook = {
                let metrics = metrics.borrow_watched();
                let members = metrics.membership_config.nodes().map(|(&id, address)| (id, address.clone())).collect();
                Outlook { term: metrics.vote.leader_id.term, leader: metrics.current_leader, members }
            };
            self.local.outlook.send_if_modified(|known| {
                self.log_news(known, &outlook);
                std::mem::replace(known, outlook) != *known
            });
            if metrics.changed().await.is_err() {
                halt(self.metrics().running_state.err().unwrap_or(Fatal::Stopped));
            }
        }
    }

    fn log_news(&self, old: &Outlook, new: &Outlook) {
        if new.members != old.members {
            let members: Vec<_> = new.members.iter().map(|(id, address)| format!("{id} at {address}")).collect();
            tracing::info!("the members are {}", members.join(", "));
            self.second_founding_warning(new).inspect(|warning| tracing::warn!("{warning}"));
        }
        if let Some(leader) = new.leader.filter(|_| new.leadership() != old.leadership()) {
            tracing::info!(term = new.term, "the leader is {}", new.address_of(leader).unwrap_or("not known yet"));
        }
    }
}

impl Outlook {
    fn leadership(&self) -> (u64, Option<NodeId>) {
        (self.term, self.leader)
    }

    fn address_of(&self, member: NodeId) -> Option<&str> {
        self.members.iter().find(|(id, _)| *id == member).map(|(_, address)| address.as_str())
    }
}

fn config() -> Config {
    let config = Config {
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_MS.0,
        election_timeout_max: ELECTION_MS.1,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // Otherwise the leader panics when a follower is put back from a copy.
        allow_log_reversion: Some(true),
        backoff: "10ms 20ms ...200ms".to_owned(),
        // Checkpoints are the snapshots, and `compaction` purges by bytes.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..Config::default()
    };
    config.validate().expect("the configuration is constant")
}
