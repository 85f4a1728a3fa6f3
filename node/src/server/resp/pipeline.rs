//! A connection's writes that are on their way to the log, with the replies that wait behind them.
//!
//! They are all sent without waiting, so they share log entries. The table of writers applies each once, and only after
//! those before it, so one that comes too early is simply sent again.

use std::collections::VecDeque;

use freshbound_protocol::id::WriterId;
use freshbound_protocol::limits::CALLS_IN_FLIGHT;
use freshbound_protocol::message::{Command, Failure, Write};
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesOrdered;
use tokio::time::Instant;

use super::job::Job;
use super::reply::Reply;
use crate::consensus::draw_id;
use crate::server::calls;
use crate::server::node::Node;
use crate::store::Outcome;

/// Writes that wait together are proposed as a group, which ends with the one that takes it to either of these.
const WRITES_IN_GROUP: usize = 64;
const GROUP_BYTES: usize = 64 << 10;

pub(super) struct Pipeline<'a> {
    node: &'a Node,
    pub writer: WriterId,
    /// The sequence number of the first in `sent`.
    floor: u64,
    sent: VecDeque<Sent>,
    /// Those of the first in `sent`.
    outcomes: std::vec::IntoIter<Outcome>,
    /// For the groups behind those.
    attempts: FuturesOrdered<LocalBoxFuture<'a, Vec<Outcome>>>,
    /// How many in `sent` have an outcome or an attempt.
    attempted: usize,
    /// Since when the first has been turned back.
    put_off: Option<Instant>,
    commands: usize,
    bytes: usize,
}

pub(super) struct Sent {
    pub job: Job,
    /// A log index before any at which it was applied.
    pub born: u64,
    pub replies_behind: Vec<Reply>,
    bytes: usize,
}

impl<'a> Pipeline<'a> {
    pub fn new(node: &'a Node) -> Self {
        let (sent, outcomes, attempts, attempted, put_off, commands, bytes) = Default::default();
        Self {
            node,
            writer: WriterId(draw_id()),
            floor: 1,
            sent,
            outcomes,
            attempts,
            attempted,
            put_off,
            commands,
            bytes,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sent.is_empty()
    }

    /// Its commands, and the bytes of their requests.
    pub fn held(&self) -> (usize, usize) {
        (self.commands, self.bytes)
    }

    pub fn is_full(&self, most_bytes: usize) -> bool {
        self.commands >= CALLS_IN_FLIGHT || self.bytes >= most_bytes
    }

    /// The node must have a recent proof, or the write could be too old to judge. `bytes` are those of its requests.
    pub fn send(&mut self, job: Job, bytes: usize) {
        (self.commands, self.bytes) = (self.commands + 1, self.bytes + bytes);
        self.sent.push_back(Sent { job, born: self.node.holder.cache.index(), replies_behind: Vec::new(), bytes });
    }

    /// Gives the reply back if nothing is ahead of it.
    pub fn hold(&mut self, reply: Reply) -> Option<Reply> {
        let Some(last) = self.sent.back_mut() else { return Some(reply) };
        let bytes = if let Reply::Bulk(bytes) = &reply { bytes.len() } else { 0 };
        (self.commands, self.bytes, last.bytes) = (self.commands + 1, self.bytes + bytes, last.bytes + bytes);
        last.replies_behind.push(reply);
        None
    }

    /// The first write, once it is decided and the node's position has reached it. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<(Sent, Outcome)> {
        loop {
            while self.attempted < self.sent.len() {
                self.attempt();
            }
            let Some(outcome) = self.outcomes.next() else {
                self.outcomes = self.attempts.next().await?.into_iter();
                continue;
            };
            if matches!(outcome, Err(Failure::OutOfOrder))
                && self.put_off.get_or_insert_with(Instant::now).elapsed()
                    < self.node.holder.schema().settings.resp_timeout
            {
                (self.outcomes, self.attempts, self.attempted) = Default::default();
                continue;
            }
            let sent = self.sent.pop_front()?;
            (self.floor, self.attempted, self.put_off) = (self.floor + 1, self.attempted - 1, None);
            (self.commands, self.bytes) = (self.commands - 1 - sent.replies_behind.len(), self.bytes - sent.bytes);
            return Some((sent, outcome));
        }
    }

    /// Starts the next group on its way.
    fn attempt(&mut self) {
        let (mut writes, mut group_bytes) = (Vec::new(), 0);
        while writes.len() < WRITES_IN_GROUP
            && group_bytes < GROUP_BYTES
            && let Some(Sent { job, born, bytes, .. }) = self.sent.get(self.attempted)
        {
            let (sequence, command) = (self.floor + self.attempted as u64, Command::Run(job.program.clone()));
            writes.push(Write { writer: self.writer, sequence, floor: self.floor, born: *born, command });
            (self.attempted, group_bytes) = (self.attempted + 1, group_bytes + bytes);
        }
        let deadline = Instant::now() + self.node.holder.schema().settings.resp_timeout;
        self.attempts.push_back(Box::pin(calls::write_all(self.node, writes, deadline)));
    }
}
