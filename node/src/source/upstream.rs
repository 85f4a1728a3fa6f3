//! An edge's upstream, and the edge's place in the tree.
//!
//! Members are at level 0. An edge takes a level when it first follows a node, keeps it for as long as it runs, and is
//! only ever admitted by nodes of a lower one. So no order of failures and moves can make a loop.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::{Credentials, Downstream, Relay, clock};
use freshbound_protocol::data::Tier;
use freshbound_protocol::feed::{Changes, History};
use freshbound_protocol::id::{ClusterId, NodeId, Position};
use freshbound_protocol::message::{
    Caller, Demand, EdgeStatus, Failure, Finding, Inquiry, Outline, Refusal, Reply, Request, Role, Welcome,
};
use freshbound_protocol::planted::Bug;
use freshbound_protocol::time::LogTime;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::identity::{Identity, LastRun};
use crate::access::digest_of;
use crate::blocking::blocking;
use crate::consensus::Outlook;
use crate::feed::Holder;

/// What an edge demands of its upstream once it has proven a read's bound itself. The upstream is never behind it.
pub const ANY_PROOF: Demand = Demand { max_staleness: Some(Duration::MAX), at_least: None };

/// How long a request that nobody waits for any more keeps its place in the connection's window. It doubles with each
/// attempt, as a large reply can take longer.
const FIRST_PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_PATIENCE: Duration = Duration::from_secs(600);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Proofs are renewed several times in this.
const OLDEST_HEALTHY_PROOF: Duration = Duration::from_secs(1);

pub struct Upstream {
    pub relay: Relay,
    pub(super) edge: Arc<Edge>,
    pub(super) credentials: Credentials,
}

/// What the relay's driver works on.
pub(super) struct Edge {
    pub id: NodeId,
    pub address: String,
    /// `None` until it has that cluster's outline.
    pub cluster: watch::Sender<Option<ClusterId>>,
    pub outlook: watch::Sender<Outlook>,
    holder: Arc<Holder>,
    identity: Identity,
    place: Mutex<Option<Place>>,
}

#[derive(Clone)]
struct Place {
    level: u32,
    address: String,
    upstream: Welcome,
}

impl Upstream {
    /// Starts to follow on the current thread. `file` is where `identity` is kept.
    pub fn start(
        identity: Identity,
        file: PathBuf,
        address: String,
        credentials: Credentials,
        holder: Arc<Holder>,
    ) -> Result<Arc<Self>, Refusal> {
        let (given, known) = (identity.given.clone(), identity.last_run.clone().map(|last| last.members));
        let (cache, proofs, (cluster, outlook, place)) = (holder.cache.clone(), holder.proofs.clone(), <_>::default());
        let edge = Arc::new(Edge { id: identity.id, address, cluster, outlook, holder, identity, place });
        let relay = Relay::start(given, known.unwrap_or_default(), cache, proofs, edge.clone(), credentials.clone())?;
        let this = Arc::new(Self { relay, edge: edge.clone(), credentials });
        actix::spawn(this.clone().report());
        actix::spawn(edge.remember(file));
        Ok(this)
    }

    /// Passes on a request that changes nothing, until it is answered or the future is dropped. The reply comes behind
    /// the feed, so the edge's position covers it.
    pub async fn ask(&self, request: Request) -> Result<Reply, Failure> {
        let mut patience = FIRST_PATIENCE;
        loop {
            match self.relay.call(request.clone(), Instant::now() + patience).await {
                Err(Failure::NotFresh(_) | Failure::Unavailable(_)) => sleep(RETRY_PAUSE).await,
                answered => return answered,
            }
            patience = LONGEST_PATIENCE.min(patience * 2);
        }
    }

    pub async fn inquire(&self, inquiry: Inquiry, deadline: Option<Instant>) -> Result<Finding, Failure> {
        let request = Request::Inquire(Box::new(inquiry));
        let reply = match deadline {
            Some(deadline) => self.relay.call(request, deadline).await,
            None => self.ask(request).await,
        };
        if let Reply::Finding(finding) = reply? { Ok(*finding) } else { Err(wrong_reply()) }
    }

    /// For a read whose bound the upstream is to prove. The default bound is this node's, as that can differ.
    pub fn demand<'a>(&self, demand: Demand, spaces: impl Iterator<Item = &'a str>) -> Demand {
        let default = || self.edge.holder.schema().tightest_bound(spaces).unwrap_or_default();
        Demand { max_staleness: Some(demand.max_staleness.unwrap_or_else(default)), ..demand }
    }

    /// Whether other nodes may call this edge. They would show it the token that they were started with, which an edge
    /// that has an issued one would not take, and is not to learn.
    pub fn is_reachable(&self) -> bool {
        let schema = self.edge.holder.schema();
        let own = self.credentials.token.as_ref().map(|token| digest_of(token.reveal().as_bytes()));
        schema.is_edge_reachable(&self.edge.address) && schema.outline.tokens.values().all(|it| Some(it.digest) != own)
    }

    /// The address of the node that it follows, or last did.
    pub fn address(&self) -> Option<String> {
        self.edge.place.lock().as_ref().map(|place| place.address.clone())
    }

    pub(super) fn trouble(&self) -> Option<String> {
        let age = self.edge.holder.cache.freshness().age_within(clock::now(), OLDEST_HEALTHY_PROOF);
        age.is_none().then(|| self.relay.trouble())
    }

    /// Keeps the edge listed, for `status` and as a home, while it has a proof.
    async fn report(self: Arc<Self>) {
        let Edge { id, address, holder, place, .. } = &*self.edge;
        loop {
            let proof_age = Some(holder.prove(clock::now(), OLDEST_HEALTHY_PROOF).await);
            let Some(Place { level, upstream, .. }) = place.lock().clone() else { continue };
            let (is_home, position) = (self.is_reachable(), holder.cache.index());
            let (id, address, upstream) = (*id, address.clone(), upstream.node);
            let status = EdgeStatus { id, address, upstream, level, is_home, position, lag: 0, proof_age };
            self.relay.call(Request::Report(Box::new(status)), Instant::now() + REPORT_INTERVAL).await.ok();
            sleep(REPORT_INTERVAL).await;
        }
    }
}

/// What an edge reports for an answer that its upstream served from `tier`.
pub fn tier_of_upstream(tier: Tier) -> Tier {
    if matches!(tier, Tier::Store | Tier::Origin) { tier } else { Tier::Peer }
}

pub fn wrong_reply() -> Failure {
    Failure::Unavailable("the reply of the edge's upstream does not match the request".to_owned())
}

impl Edge {
    /// Until it has an outline it is in no cluster and below every level, so that no edge follows it.
    pub fn welcome(&self) -> Welcome {
        let is_ready = self.cluster.borrow().is_some();
        match self.place.lock().clone().filter(|_| is_ready) {
            Some(Place { level, upstream, .. }) => Welcome { node: self.id, level, ..upstream },
            None => Welcome { node: self.id, cluster: None, predecessors: Vec::new(), level: u32::MAX },
        }
    }

    async fn remember(self: Arc<Self>, file: PathBuf) {
        let (mut outlook, mut kept) = (self.outlook.subscribe(), self.identity.clone());
        while outlook.changed().await.is_ok() {
            let members = outlook.borrow().members.iter().map(|(_, address)| address.clone()).collect();
            let (Welcome { cluster, level, .. }, settings) =
                (self.welcome(), self.holder.schema().outline.settings.clone());
            let identity = Identity {
                last_run: cluster.map(|cluster| LastRun { cluster, level, members, settings }),
                ..kept.clone()
            };
            if identity != kept {
                let path = file.clone();
                match blocking(move || identity.write(&path).map(|()| identity)).await {
                    Ok(written) => kept = written,
                    Err(error) => tracing::warn!("cannot note the cluster's members in {}: {error}", file.display()),
                }
            }
        }
    }

    /// The last run, if `address` is known only from that.
    fn remembered(&self, address: &str) -> Option<&LastRun> {
        self.identity.last_run.as_ref().filter(|_| !self.identity.given.iter().any(|given| given == address))
    }
}

impl Downstream for Edge {
    fn caller(&self) -> Caller {
        Caller::Edge { address: self.address.clone(), level: self.place.lock().as_ref().map(|place| place.level) }
    }

    fn vet(&self, address: &str, welcome: &Welcome) -> Result<(), String> {
        let cluster = welcome.cluster.ok_or("it has not joined a cluster yet")?;
        match self.remembered(address).filter(|_| self.place.lock().is_none()).map(|last| last.cluster) {
            Some(own) if own != cluster && !welcome.predecessors.contains(&own) => {
                Err(format!("it is in cluster {cluster}, not in {own}"))
            }
            _ => Ok(()),
        }
    }

    fn attach(&self, address: &str, welcome: &Welcome) -> Option<Position> {
        let mut place = self.place.lock();
        // At its old level it can go back to the upstream that it was given.
        let first_level = || welcome.level.saturating_add(1).max(self.remembered(address).map_or(0, |last| last.level));
        let level = place.as_ref().map_or_else(first_level, |place| place.level);
        let before = place.replace(Place { level, address: address.to_owned(), upstream: welcome.clone() });
        drop(place);
        if before.as_ref().is_none_or(|before| before.address != address) {
            tracing::info!(level, "following {address}");
        }
        match before {
            // The feed then brings what the disk tier has missed, if it still can.
            None => {
                let warm = welcome.cluster.and_then(|cluster| self.holder.tier.resume_point(cluster));
                let warm = warm.filter(|_| !Bug::RestartTrustsDisk.is_planted());
                warm.into_iter().for_each(|position| self.holder.start_at(position, LogTime::default()));
            }
            // A recovered cluster may have lost writes, so nothing that is held of its predecessor can be trusted.
            Some(before) if before.upstream.cluster != welcome.cluster => {
                self.holder.reset(Position::default(), LogTime::default());
                self.cluster.send_replace(None);
            }
            Some(_) => {}
        }
        Some(self.holder.cache.with_history(History::position)).filter(|position| *position != Position::default())
    }

    fn outline(&self, outline: Arc<Outline>) {
        let members = outline.nodes.iter().filter(|node| node.role != Role::Edge);
        let members = members.map(|member| (member.id, member.address.clone())).collect();
        self.holder.set_outline(outline);
        let cluster = self.place.lock().as_ref().and_then(|place| place.upstream.cluster);
        self.cluster.send_if_modified(|known| std::mem::replace(known, cluster) != cluster);
        self.outlook.send_replace(Outlook { members, ..Outlook::default() });
    }

    fn apply(&self, changes: Changes) {
        self.holder.apply([changes]);
    }

    fn reset(&self, position: Position, time: LogTime) {
        if self.holder.cache.with_history(History::position) == Position::default() {
            return self.holder.start_at(position, time);
        }
        tracing::info!(index = position.index, "the feed has a gap, and goes on from here");
        self.holder.reset(position, time);
    }

    fn renewal(&self) -> Duration {
        self.holder.schema().renewal
    }
}
