//! Getting this node's writes into the log.
//!
//! One batch is on its way at a time, and the writes that arrive meanwhile make up the next: they share an entry and
//! a sync. A batch is sent again until some leader answers, which the table of writers makes safe.

use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::message::Write;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::Consensus;
use super::leader::Courier;
use super::peer::{Errand, Reply};
use crate::store::Outcome;

/// A batch ends with the write that takes it to either of these.
const BATCH_BYTES: usize = 2 << 20;
const BATCH_WRITES: usize = 2048;

const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Proposer {
    /// The memory of all the writes that wait on a node. Further ones wait in their connections.
    most_bytes: usize,
    room: Arc<Semaphore>,
    /// Bounded by `room`.
    queue: mpsc::UnboundedSender<(Write, Waiter)>,
}

/// A place in the queue for one write.
pub struct Room(OwnedSemaphorePermit);

struct Waiter {
    decided: oneshot::Sender<(u64, Outcome)>,
    room: Room,
}

impl Proposer {
    /// Starts on the current thread, and ends when the last clone is dropped.
    pub fn start(consensus: Arc<Consensus>) -> Self {
        let (queue, inbox) = mpsc::unbounded_channel();
        let most_bytes = consensus.store.view().settings.buffers.queued_writes;
        actix::spawn(run(Courier::new(consensus, PATIENCE), inbox));
        Self { most_bytes, room: Arc::new(Semaphore::new(most_bytes)), queue }
    }

    pub fn room_for(&self, write: &Write) -> impl Future<Output = Room> + use<> {
        let room = self.room.clone().acquire_many_owned(write.command.memory().min(self.most_bytes) as u32);
        async { Room(room.await.expect("it is never closed")) }
    }

    /// Queues a write at once, behind those that came before. The result is its outcome, and a log index that is
    /// not before it. Dropping the receiver stops further attempts, but one may already have been made.
    pub fn propose(&self, write: Write, room: Room) -> oneshot::Receiver<(u64, Outcome)> {
        let (decided, decision) = oneshot::channel();
        // If the node is stopping, the receiver says so.
        self.queue.send((write, Waiter { decided, room })).ok();
        decision
    }
}

async fn run(mut courier: Courier, mut inbox: mpsc::UnboundedReceiver<(Write, Waiter)>) {
    let mut batch = Vec::new();
    loop {
        if batch.is_empty() {
            let Some(first) = inbox.recv().await else { return };
            batch.push(first);
        }
        let weight = |(_, waiter): &(Write, Waiter)| waiter.room.0.num_permits();
        let mut bytes: usize = batch.iter().map(weight).sum();
        while bytes < BATCH_BYTES
            && batch.len() < BATCH_WRITES
            && let Ok(next) = inbox.try_recv()
        {
            bytes += weight(&next);
            batch.push(next);
        }

        let wanted = batch.drain(..).filter(|(_, waiter)| !waiter.decided.is_closed());
        let (writes, waiters): (Vec<Write>, Vec<Waiter>) = wanted.unzip();
        if writes.is_empty() {
            continue;
        }
        let writes = Arc::new(writes);
        match courier.run(Errand::Commit(writes.clone())).await {
            Ok(Reply::Committed { index, outcomes }) => {
                for (waiter, outcome) in waiters.into_iter().zip(outcomes) {
                    waiter.decided.send((index, outcome)).ok();
                }
            }
            _ => batch.extend(Arc::unwrap_or_clone(writes).into_iter().zip(waiters)),
        }
    }
}
