//! Errands for the leader: how any member sends one, and how the leader runs it.

use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::id::NodeId;
use freshbound_protocol::message::Write;
use freshbound_protocol::proof::StreamAge;
use freshbound_protocol::time::LogTime;
use openraft::ReadPolicy;
use tokio::time::{sleep, timeout};

use super::Consensus;
use super::clock::wall_clock;
use super::format::Proposal;
use super::peer::{Errand, Link, LinkError, Reply, Request};
use super::rounds::LARGE_BATCH;
use crate::store::Record;

/// After an errand failed, and while the leader seems the same.
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// The leader gives up on a quorum sooner than this.
const READ_INDEX_PATIENCE: Duration = Duration::from_millis(1500);

/// Keys that expire within this of each other share a tick.
const TICK_PAUSE: Duration = Duration::from_millis(5);

/// Carries errands to whichever member leads, one at a time.
pub(super) struct Courier {
    consensus: Arc<Consensus>,
    patience: Duration,
    link: Option<(NodeId, Link)>,
}

impl Courier {
    pub fn new(consensus: Arc<Consensus>, patience: Duration) -> Self {
        Self { consensus, patience, link: None }
    }

    /// Like [`Courier::run_to_end`], but gives up as soon as the leader changes.
    pub async fn run(&mut self, errand: Errand) -> Result<Reply, String> {
        let change = self.consensus.change_of_leader();
        tokio::select! {
            biased;
            result = self.run_to_end(errand) => result,
            cause = change => Err(cause),
        }
    }

    /// Tries once. A failure says nothing of whether the errand was run, and comes when it is time to try again.
    pub async fn run_to_end(&mut self, errand: Errand) -> Result<Reply, String> {
        let result = self.attempt(errand).await;
        if result.is_err() {
            sleep(RETRY_PAUSE).await;
        }
        result
    }

    async fn attempt(&mut self, errand: Errand) -> Result<Reply, String> {
        let Self { consensus, patience, link } = self;
        let leader = consensus.local.outlook.borrow().leader.ok_or("no leader is known")?;
        if leader == consensus.id() {
            return consensus.run_errand(leader, errand).await.map_err(|error| error.to_string());
        }
        let link = {
            let outlook = consensus.local.outlook.borrow();
            let address = outlook.address_of(leader).ok_or("the leader's address is not known")?;
            link.take_if(|(id, link)| *id != leader || link.address != address);
            &mut link.get_or_insert_with(|| (leader, consensus.local.link(leader, address, *patience))).1
        };
        let reply = link.call(&Request::ToLeader { from: consensus.id(), errand }).await;
        reply.map_err(|error| format!("asking the leader at {}: {error}", link.address))
    }
}

/// Asks the leader how far the log is committed.
pub struct ReadIndexes(Courier);

impl ReadIndexes {
    pub fn new(consensus: Arc<Consensus>) -> Self {
        Self(Courier::new(consensus, READ_INDEX_PATIENCE))
    }

    /// Ends, with a cause to report, once the leader is not the one at this call.
    pub fn change_of_leader(&self) -> impl Future<Output = String> + use<> {
        self.0.consensus.change_of_leader()
    }

    /// An index that covers every write acknowledged before this call, a reading of log time from during it, and
    /// the ages of the change streams at that index.
    ///
    /// A new leader names its own first entry before that is committed, and the next leader's log may end sooner. So
    /// wait for the index only until a [`ReadIndexes::change_of_leader`] that was made before this call.
    pub async fn next(&mut self) -> Result<(u64, LogTime, Vec<StreamAge>), String> {
        let asked = clock::now();
        let Reply::ReadIndex { index, log_time, streams } = self.0.run(Errand::ReadIndex).await? else {
            return Err(LinkError::WrongReply.to_string());
        };
        let consensus = &self.0.consensus;
        if !consensus.leads() {
            consensus.local.clock.lock().follow(log_time, asked, clock::now());
        }
        Ok((index, log_time, streams))
    }
}

/// Why the node that was taken for the leader did not finish an errand.
#[derive(Debug, thiserror::Error)]
pub(super) enum ErrandError {
    #[error("the leader cannot reach a quorum, or leads no more")]
    NoQuorum,
    #[error("node {0} is not a member of the cluster")]
    NotAMember(NodeId),
    #[error(transparent)]
    Refused(#[from] freshbound_protocol::message::Refusal),
}

impl Consensus {
    /// As far as this node knows.
    pub(super) fn leads(&self) -> bool {
        self.local.outlook.borrow().leader == Some(self.id())
    }

    fn change_of_leader(&self) -> impl Future<Output = String> + use<> {
        let mut outlook = self.watch_outlook();
        let leadership = outlook.borrow().leadership();
        async move {
            outlook.wait_for(|now| now.leadership() != leadership).await.ok();
            "the leader is changing".to_owned()
        }
    }

    pub(super) async fn run_errand(&self, from: NodeId, errand: Errand) -> Result<Reply, ErrandError> {
        if self.local.outlook.borrow().address_of(from).is_none() && from != self.id() {
            return Err(ErrandError::NotAMember(from));
        }
        match errand {
            Errand::ReadIndex => {
                let _seat = self.proof_rounds.join().await;
                // They come first, so that the index covers all that they vouch for.
                let streams = self.streams.ages(clock::now());
                Ok(Reply::ReadIndex { index: self.read_index().await?, log_time: self.log_time(), streams })
            }
            Errand::Commit(writes) => {
                writes.iter().try_for_each(|write| write.command.check())?;
                let _seat = if writes.len() < LARGE_BATCH { Some(self.write_rounds.join().await) } else { None };
                self.commit(writes).await
            }
            Errand::Admin(admin) => {
                self.read_index().await?;
                Ok(Reply::Members(self.administer(admin).await))
            }
            Errand::Join(address) => {
                self.read_index().await?;
                Ok(Reply::Members(self.admit(address).await))
            }
            Errand::Report(reports) => {
                reports.iter().try_for_each(|report| report.check())?;
                self.census.hear(reports);
                Ok(Reply::Done)
            }
            Errand::Edges => self.read_index().await.map(|_| Reply::Edges(self.census.edges())),
        }
    }

    /// Has a quorum confirm that this node leads.
    pub(super) async fn read_index(&self) -> Result<u64, ErrandError> {
        self.confirmations.inc();
        let confirmed = self.raft.get_read_log_id(ReadPolicy::ReadIndex).await;
        Ok(confirmed.map_err(|_| ErrandError::NoQuorum)?.0.index())
    }

    async fn commit(&self, writes: Arc<Vec<Write>>) -> Result<Reply, ErrandError> {
        // Reading the clock would set it, on a follower that has yet to hear from the leader.
        if !self.raft.is_leader() {
            return Err(ErrandError::NoQuorum);
        }
        let record = Record::Writes { time: self.log_time(), mark: fastrand::u64(..), writes };
        let written = self.raft.client_write(Proposal::new(&record)).await.map_err(|_| ErrandError::NoQuorum)?;
        Ok(Reply::Committed { index: written.log_id.index, outcomes: written.data })
    }

    fn log_time(&self) -> LogTime {
        let logged = self.store.view().catalog.time;
        self.local.clock.lock().lead(clock::now(), wall_clock(), logged)
    }

    /// While this node leads, logs an entry whenever keys are due for removal.
    pub(super) async fn tick(self: Arc<Self>) {
        let (mut outlook, mut applied) = (self.watch_outlook(), self.raft.watch_apply_progress());
        loop {
            outlook.wait_for(|outlook| outlook.leader == Some(self.id())).await.ok();
            let last = applied.get();
            let catalog = self.store.view().catalog.clone();
            let wait = catalog.due.map_or(Duration::MAX, |due| due.since(self.log_time()));
            if wait.is_zero() {
                let is_behind = catalog.due <= Some(catalog.time);
                if self.commit(Arc::default()).await.is_ok() && is_behind {
                    continue;
                }
            } else {
                // Log time may run a little fast, so a long wait is taken in steps.
                let step = wait.min(Duration::from_secs(1));
                if timeout(step, applied.wait_until(|now| *now != last)).await.is_err() {
                    continue;
                }
            }
            sleep(TICK_PAUSE).await;
        }
    }
}
