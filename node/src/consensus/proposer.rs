//! Getting this node's writes into the log.
//!
//! One batch is on its way at a time, and the writes that arrive meanwhile make up the next: they share an entry and
//! a sync. Only on the leader does a large batch go without waiting. Batches that fail are sent again, one by one and
//! in order, until some leader answers. The table of writers makes that safe.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::message::Write;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::Consensus;
use super::leader::Courier;
use super::peer::{Errand, Reply};
use super::rounds::LARGE_BATCH;
use crate::store::Outcome;

/// A batch ends with the group that takes it to either of these.
const BATCH_BYTES: usize = 2 << 20;
const BATCH_WRITES: usize = 2048;

/// One can be synced while another is applied and a third is answered.
const MOST_IN_FLIGHT: usize = 3;

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Proposer {
    /// The memory of all the writes that wait on a node. Further ones wait in their connections.
    most_bytes: usize,
    room: Arc<Semaphore>,
    /// Bounded by `room`.
    queue: mpsc::UnboundedSender<Group>,
}

/// A place in the queue for some writes.
pub struct Room(OwnedSemaphorePermit);

/// The outcome of each write, and a log index that is not before them.
pub type Decision = oneshot::Receiver<(u64, Vec<Outcome>)>;

/// Writes that go into one entry, and share their wake-ups.
struct Group {
    writes: Vec<Write>,
    waiter: Waiter,
}

struct Waiter {
    count: usize,
    decided: oneshot::Sender<(u64, Vec<Outcome>)>,
    room: Room,
}

impl Proposer {
    /// Starts on the current thread, and ends when the last clone is dropped.
    pub fn start(consensus: Arc<Consensus>) -> Self {
        let (queue, inbox) = mpsc::unbounded_channel();
        let most_bytes = consensus.store.view().settings.buffers.queued_writes;
        actix::spawn(run(consensus, inbox));
        Self { most_bytes, room: Arc::new(Semaphore::new(most_bytes)), queue }
    }

    pub fn room_for(&self, writes: &[Write]) -> impl Future<Output = Room> + use<> {
        let bytes: usize = writes.iter().map(|write| write.command.memory()).sum();
        let room = self.room.clone().acquire_many_owned(bytes.min(self.most_bytes) as u32);
        async { Room(room.await.expect("it is never closed")) }
    }

    /// Queues writes at once, behind those that came before. Dropping the decision stops further attempts, but one may
    /// already have been made.
    pub fn propose(&self, writes: Vec<Write>, room: Room) -> Decision {
        let (decided, decision) = oneshot::channel();
        // If the node is stopping, the receiver says so.
        self.queue.send(Group { waiter: Waiter { count: writes.len(), decided, room }, writes }).ok();
        decision
    }
}

async fn run(consensus: Arc<Consensus>, mut inbox: mpsc::UnboundedReceiver<Group>) {
    let (mut batch, mut flights, mut couriers) = (Batch::default(), FuturesOrdered::new(), Vec::new());
    let (mut failed, mut last_number, mut was_large) = (BTreeMap::new(), 0u64, false);
    loop {
        while !batch.is_full()
            && let Ok(group) = inbox.try_recv()
        {
            batch.add(group);
        }
        // It could overtake a small batch that waits for a round, or any on another connection to the leader.
        let may_overlap = was_large && batch.is_large() && flights.len() < MOST_IN_FLIGHT && consensus.leads();
        let next = if !failed.is_empty() {
            flights.is_empty().then(|| failed.pop_first()).flatten()
        } else if !batch.writes.is_empty() && (flights.is_empty() || may_overlap) {
            last_number += 1;
            Some((last_number, std::mem::take(&mut batch)))
        } else {
            None
        };
        if let Some((number, mut next)) = next {
            next.drop_abandoned();
            was_large = next.is_large() && consensus.leads();
            let mut courier = couriers.pop().unwrap_or_else(|| Courier::new(consensus.clone(), PATIENCE));
            flights.push_back(async move { (number, next.attempt(&mut courier).await, courier) });
            continue;
        }
        tokio::select! {
            biased;
            Some((number, outcome, courier)) = flights.next() => {
                couriers.push(courier);
                failed.extend(outcome.err().map(|batch| (number, batch)));
            }
            group = inbox.recv(), if !batch.is_full() => {
                let Some(group) = group else { return };
                batch.add(group);
            }
        }
    }
}

#[derive(Default)]
struct Batch {
    writes: Vec<Write>,
    waiters: Vec<Waiter>,
    bytes: usize,
}

impl Batch {
    fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES || self.writes.len() >= BATCH_WRITES
    }

    fn is_large(&self) -> bool {
        self.writes.len() >= LARGE_BATCH
    }

    fn add(&mut self, Group { writes, waiter }: Group) {
        self.bytes += waiter.room.0.num_permits();
        self.writes.extend(writes);
        self.waiters.push(waiter);
    }

    /// The error is the batch, to be sent again.
    async fn attempt(self, courier: &mut Courier) -> Result<(), Self> {
        if self.writes.is_empty() {
            return Ok(());
        }
        let writes = Arc::new(self.writes);
        match courier.run(Errand::Commit(writes.clone())).await {
            Ok(Reply::Committed { index, outcomes }) if outcomes.len() == writes.len() => {
                let mut outcomes = outcomes.into_iter();
                for waiter in self.waiters {
                    waiter.decided.send((index, outcomes.by_ref().take(waiter.count).collect())).ok();
                }
                Ok(())
            }
            _ => Err(Self { writes: Arc::unwrap_or_clone(writes), ..self }),
        }
    }

    fn drop_abandoned(&mut self) {
        if self.waiters.iter().any(|waiter| waiter.decided.is_closed()) {
            let Self { writes, waiters, .. } = std::mem::take(self);
            let mut writes = writes.into_iter();
            let groups = waiters
                .into_iter()
                .map(|waiter| Group { writes: writes.by_ref().take(waiter.count).collect(), waiter });
            groups.filter(|group| !group.waiter.decided.is_closed()).for_each(|group| self.add(group));
        }
    }
}
