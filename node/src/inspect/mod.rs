//! Showing an operator what a node has cached, and whether that is true: `explain` and `audit`.
//!
//! Neither changes what a cache holds, or counts as a use of it.

mod audit;
mod explain;
mod keys;
mod results;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::Client;
use freshbound_client::internal::clock;
use freshbound_protocol::cache::Held;
use freshbound_protocol::data::Tier;
use freshbound_protocol::id::{NodeId, SpaceId};
use freshbound_protocol::message::{Failure, Inspect, Inspected, Inspection, Role};
use tokio::sync::Mutex;
use tokio::time::Instant;

pub use self::audit::AuditMeters;
use self::audit::Suspects;
use crate::cache::Turns;
use crate::feed::Holder;
use crate::query::Queries;
use crate::source::Source;
use crate::tier::Name;

/// The threads that may be looking through a cache, or reading the store for an audit.
const THREADS: usize = 2;

/// The inspections that may be on their way to other nodes, each over a connection of its own.
const MOST_PASSED_ON: usize = 32;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Inspector {
    holder: Arc<Holder>,
    source: Source,
    queries: Arc<Queries>,
    threads: Turns,
    connections: Turns,
    /// Held through an audit, so there is one at a time.
    suspects: Mutex<Suspects>,
    pub audits: AuditMeters,
}

impl Inspector {
    /// Starts the background audit on the current thread.
    pub fn start(holder: Arc<Holder>, source: Source, queries: Arc<Queries>) -> Arc<Self> {
        let (threads, connections) = (Turns::new(THREADS), Turns::new(MOST_PASSED_ON));
        let (suspects, audits) = Default::default();
        let this = Arc::new(Self { holder, source, queries, threads, connections, suspects, audits });
        actix::spawn(this.clone().audit_in_background());
        this
    }

    pub async fn answer(&self, Inspect { node, inspection }: Inspect, deadline: Instant) -> Result<Inspected, Failure> {
        if let Some(other) = node.filter(|&node| node != self.source.id()) {
            return Ok(self.pass_on(other, inspection, deadline).await.unwrap_or_else(Inspected::Failed));
        }
        Ok(match inspection {
            Inspection::Nodes => {
                Inspected::Nodes { own: self.source.id(), listed: self.holder.schema().outline.nodes.clone() }
            }
            Inspection::Explain { space, key } => Inspected::Explained(self.explain(&space, key).await?),
            Inspection::Audit { samples } => {
                self.audit(samples, deadline).await.map_or_else(Inspected::Failed, Inspected::Audited)
            }
            Inspection::Truth(probes) => Inspected::Truth(self.truth(probes).await?),
        })
    }

    /// The call is made with this node's token. A caller names a node by its id, so that goes only to an address that
    /// the cluster lists.
    async fn pass_on(&self, node: NodeId, inspection: Inspection, deadline: Instant) -> Result<Inspected, String> {
        let (_turn, schema) = (self.connections.take().await, self.holder.schema());
        let listed = schema.outline.nodes.iter().find(|listed| listed.id == node).ok_or("it has left the cluster")?;
        if listed.role == Role::Edge && !listed.is_home {
            return Err("other nodes cannot call this edge: name it in --addr".to_owned());
        }
        let options = Client::builder().near_cache_bytes(0).discovery(false).timeout(CONNECT_TIMEOUT);
        let client = options.credentials(self.source.credentials().clone()).connect([&listed.address]).await;
        let client = client.map_err(|error| error.to_string())?;
        // It ends a little early, so that the caller hears why.
        let left = deadline.saturating_duration_since(Instant::now());
        client.inspect(Inspect { node: None, inspection }, left - left / 10).await.map_err(|error| error.to_string())
    }

    /// What memory or the disk has of a key, and whether a read would take that as it is.
    async fn peek(&self, tier: Tier, space: SpaceId, key: &Bytes) -> Option<(Held, bool)> {
        let cache = &self.holder.cache;
        let (held, is_verified) = if tier == Tier::Disk {
            let stored = self.holder.tier.peek(Name::Key(space, key.clone())).await?;
            (Held::decode(&stored.bytes, cache.index(), clock::now()).ok()?, stored.is_verified)
        } else {
            (cache.peek(space, key)?, true)
        };
        let is_served = is_verified && !cache.may_have_passed(held.deadline(), clock::now());
        Some((held, is_served))
    }
}
