//! A connection's writes that are on their way to the log, with the replies that wait behind them.
//!
//! They are all sent without waiting, so they share log entries. The table of writers applies each once, and only after
//! those before it, so one that comes too early is simply sent again.

use std::collections::VecDeque;

use freshbound_protocol::id::WriterId;
use freshbound_protocol::limits::CALLS_IN_FLIGHT;
use freshbound_protocol::message::{self, Command, Committed, Failure, Write};
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout_at};

use super::job::Job;
use super::reply::Reply;
use crate::consensus::draw_id;
use crate::server::calls::{self, Ready};
use crate::server::node::Node;
use crate::source::wrong_reply;

pub(super) struct Pipeline<'a> {
    node: &'a Node,
    pub writer: WriterId,
    /// The sequence number of the first in `sent`.
    floor: u64,
    sent: VecDeque<Sent>,
    /// One for each in `sent`.
    attempts: FuturesOrdered<LocalBoxFuture<'a, Result<Committed, Failure>>>,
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
        let (sent, attempts, put_off, commands, bytes) = Default::default();
        Self { node, writer: WriterId(draw_id()), floor: 1, sent, attempts, put_off, commands, bytes }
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
        self.attempt(self.sent.len() - 1);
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
    pub async fn next(&mut self) -> Option<(Sent, Result<Committed, Failure>)> {
        loop {
            let outcome = self.attempts.next().await?;
            if matches!(outcome, Err(Failure::OutOfOrder))
                && self.put_off.get_or_insert_with(Instant::now).elapsed()
                    < self.node.holder.schema().settings.resp_timeout
            {
                self.attempts = FuturesOrdered::new();
                (0..self.sent.len()).for_each(|rank| self.attempt(rank));
                continue;
            }
            let sent = self.sent.pop_front()?;
            (self.floor, self.put_off) = (self.floor + 1, None);
            (self.commands, self.bytes) = (self.commands - 1 - sent.replies_behind.len(), self.bytes - sent.bytes);
            return Some((sent, outcome));
        }
    }

    fn attempt(&mut self, rank: usize) {
        let (node, Sent { job, born, .. }) = (self.node, &self.sent[rank]);
        let (sequence, command) = (self.floor + rank as u64, Command::Run(job.program.clone()));
        let write = Write { writer: self.writer, sequence, floor: self.floor, born: *born, command };
        self.attempts.push_back(Box::pin(async move {
            let deadline = Instant::now() + node.holder.schema().settings.resp_timeout;
            let submitted = calls::make_room(node, write, deadline).then(|submit| submit());
            match timeout_at(deadline, submitted).await {
                Ok(Ok(Ready::Reply { reply: message::Reply::Committed { committed, .. }, .. })) => Ok(committed),
                Ok(Ok(_)) => Err(wrong_reply()),
                Ok(Err(failure)) => Err(failure),
                Err(_) => Err(Failure::Unavailable(calls::cause_of_delay(node))),
            }
        }));
    }
}
