//! Which edges there are.
//!
//! An edge reports itself up its tree, and the member at the root passes that to the leader. The leader keeps the
//! latest reports in memory, for `status`. It logs only the list of edges, when that changes, so that all nodes agree
//! on the homes of loaded values.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::id::NodeId;
use freshbound_protocol::message::EdgeStatus;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::Consensus;
use super::format::Proposal;
use super::leader::Courier;
use super::peer::{Errand, LinkError, Reply};
use crate::store::{Edge, Record};

/// Further edges work, but are not listed.
const MOST_EDGES: usize = 4096;

/// An edge that has not reported for this long is taken off the list.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

/// Reports that come within this of each other go to the leader together.
const BATCH_PAUSE: Duration = Duration::from_millis(100);
const LIST_INTERVAL: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Census {
    unsent: Mutex<BTreeMap<NodeId, EdgeStatus>>,
    has_unsent: Notify,
    /// Only a leader hears anything.
    heard: Mutex<BTreeMap<NodeId, (EdgeStatus, Instant)>>,
}

impl Census {
    pub fn hear(&self, reports: Vec<EdgeStatus>) {
        let mut heard = self.heard.lock();
        for report in reports {
            if heard.len() < MOST_EDGES || heard.contains_key(&report.id) {
                heard.insert(report.id, (report, Instant::now()));
            }
        }
    }

    pub fn edges(&self) -> Vec<EdgeStatus> {
        let mut heard = self.heard.lock();
        heard.retain(|_, (_, when)| when.elapsed() < LONGEST_SILENCE);
        heard.values().map(|(edge, _)| edge.clone()).collect()
    }
}

impl Consensus {
    /// Takes the report of an edge in this member's tree.
    pub fn report_edge(&self, edge: EdgeStatus) {
        let mut unsent = self.census.unsent.lock();
        if unsent.len() < MOST_EDGES {
            unsent.insert(edge.id, edge);
        }
        self.census.has_unsent.notify_one();
    }

    /// Asks the leader, in one attempt.
    pub async fn edges(self: &Arc<Self>) -> Result<Vec<EdgeStatus>, String> {
        match Courier::new(self.clone(), PATIENCE).run(Errand::Edges).await? {
            Reply::Edges(edges) => Ok(edges),
            _ => Err(LinkError::WrongReply.to_string()),
        }
    }

    pub(super) async fn pass_on_reports(self: Arc<Self>) {
        let mut courier = Courier::new(self.clone(), PATIENCE);
        loop {
            self.census.has_unsent.notified().await;
            let reports = std::mem::take(&mut *self.census.unsent.lock());
            // If they are lost, the next are a second away.
            courier.run(Errand::Report(reports.into_values().collect())).await.ok();
            sleep(BATCH_PAUSE).await;
        }
    }

    /// While this node leads, keeps the list in the log up to date.
    pub(super) async fn list_edges(self: Arc<Self>) {
        let (mut term, mut since) = (0, Instant::now());
        loop {
            sleep(LIST_INTERVAL).await;
            let outlook = self.local.outlook.borrow().clone();
            if outlook.leader != Some(self.id()) {
                continue;
            }
            if outlook.term != term {
                (term, since) = (outlook.term, Instant::now());
            }
            let listed = self.store.view().catalog.edges.clone();
            // A new leader has yet to hear from those that its predecessor listed.
            let unheard = listed.iter().filter(|_| since.elapsed() < LONGEST_SILENCE).cloned();
            let heard = self.census.edges().into_iter();
            let heard = heard.map(|EdgeStatus { id, address, is_home, .. }| Edge { id, address, is_home });
            let edges: BTreeMap<NodeId, Edge> = unheard.chain(heard).map(|edge| (edge.id, edge)).collect();
            let edges: Vec<Edge> = edges.into_values().take(MOST_EDGES).collect();
            if edges != *listed {
                self.raft.client_write(Proposal::new(&Record::Edges(edges))).await.ok();
            }
        }
    }
}
