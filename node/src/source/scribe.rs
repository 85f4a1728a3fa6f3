//! A member's own writes to the log.

use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::{Command, Write};
use tokio::time::timeout;

use super::Replica;
use crate::feed::Holder;

const TIMEOUT: Duration = Duration::from_secs(10);

/// A writer that has one command on its way at a time.
pub struct Scribe {
    replica: Arc<Replica>,
    holder: Arc<Holder>,
    writer: WriterId,
    last_sequence: u64,
}

impl Scribe {
    pub fn new(replica: Arc<Replica>, holder: Arc<Holder>) -> Self {
        Self { replica, holder, writer: WriterId(fastrand::u64(..)), last_sequence: 0 }
    }

    /// True once the command has been applied, and the node is at its entry. If not, it may still be applied.
    pub async fn log(&mut self, command: Command) -> bool {
        self.last_sequence += 1;
        let (sequence, born) = (self.last_sequence, self.holder.cache.index());
        let (writes, proposer) =
            (vec![Write { writer: self.writer, sequence, floor: sequence, born, command }], &self.replica.proposer);
        let logged = async {
            let room = proposer.room_for(&writes).await;
            let (index, mut outcomes) = proposer.propose(writes, room).await.ok()?;
            self.holder.reach(index).await;
            outcomes.pop()?.ok()
        };
        matches!(timeout(TIMEOUT, logged).await, Ok(Some(_)))
    }
}
