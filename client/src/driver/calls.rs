//! The calls that are not answered yet. They outlive connections: each new one is sent them again, in order.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::{Call, Failure, Refusal, Request, Write};
use tokio::time::Instant;

use super::handle::{Answered, Job, Submission};
use crate::error::Error;

/// The order in which a job was submitted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Rank(u64);

struct Pending {
    submission: Submission,
    /// The id under which it was last sent. Replies to earlier ids are ignored.
    call: Option<u64>,
    /// For a write, from the first time that it is sent.
    stamp: Option<Stamp>,
    attempts: u32,
}

#[derive(Clone, Copy)]
struct Stamp {
    sequence: u64,
    born: u64,
}

/// Bounded by the handle's window.
pub(super) struct Calls {
    writer: WriterId,
    last_rank: u64,
    last_call: u64,
    last_sequence: u64,
    pending: HashMap<Rank, Pending>,
    by_call: HashMap<u64, Rank>,
    by_deadline: BTreeSet<(Instant, Rank)>,
    by_sequence: BTreeMap<u64, Rank>,
    unsent_writes: BTreeSet<Rank>,
    unsent_others: BTreeSet<Rank>,
    /// Those that have been moved from an earlier connection.
    moved: HashSet<Rank>,
    /// A write was turned back. The node takes no later one until the floor has passed it, so new ones wait until all
    /// that were sent are answered.
    has_gap: bool,
}

impl Calls {
    pub fn new() -> Self {
        Self {
            // The standard library keys this hasher from the operating system's randomness.
            writer: WriterId(RandomState::new().hash_one(std::process::id())),
            last_rank: 0,
            last_call: 0,
            last_sequence: 0,
            pending: HashMap::new(),
            by_call: HashMap::new(),
            by_deadline: BTreeSet::new(),
            by_sequence: BTreeMap::new(),
            unsent_writes: BTreeSet::new(),
            unsent_others: BTreeSet::new(),
            moved: HashSet::new(),
            has_gap: false,
        }
    }

    pub fn new_call_id(&mut self) -> u64 {
        self.last_call += 1;
        self.last_call
    }

    pub fn add(&mut self, submission: Submission) {
        self.last_rank += 1;
        let rank = Rank(self.last_rank);
        self.by_deadline.insert((submission.deadline, rank));
        self.pending.insert(rank, Pending { submission, call: None, stamp: None, attempts: 0 });
        self.resend(rank);
    }

    /// The next call to send. Writes wait while there is no `proven_index`: sent to a node that is cut off, their
    /// outcome would be unknown, and stamped with an old index they could be too old to judge.
    pub fn next_unsent(&mut self, proven_index: Option<u64>, now: Instant) -> Option<Call> {
        let rank = self.unsent_others.pop_first().or_else(|| proven_index.and_then(|_| self.next_write()))?;
        let id = self.new_call_id();
        self.by_call.insert(id, rank);
        let pending = self.pending.get_mut(&rank).expect("an unsent job is pending");
        (pending.call, pending.attempts) = (Some(id), pending.attempts.saturating_add(1));
        let request = match &pending.submission.job {
            Job::Request(request) => request.clone(),
            Job::Subscribe(space) => Request::Subscribe { space: space.name.clone() },
            Job::Write(command) => {
                let Stamp { sequence, born } = *pending.stamp.get_or_insert_with(|| {
                    self.last_sequence += 1;
                    self.by_sequence.insert(self.last_sequence, rank);
                    Stamp { sequence: self.last_sequence, born: proven_index.unwrap_or(0) }
                });
                let floor = self.by_sequence.keys().next().copied().unwrap_or(sequence);
                Request::Write(Write { writer: self.writer, sequence, floor, born, command: command.clone() })
            }
        };
        let left = pending.submission.deadline.saturating_duration_since(now);
        Some(Call { id, timeout_ms: u32::try_from(left.as_millis() + 1).unwrap_or(u32::MAX), request })
    }

    fn next_write(&mut self) -> Option<Rank> {
        self.has_gap &= !self.by_sequence.is_empty();
        let is_due = !self.has_gap || self.pending[self.unsent_writes.first()?].stamp.is_some();
        if is_due { self.unsent_writes.pop_first() } else { None }
    }

    /// The job that a reply is for, unless it has lapsed or been sent again.
    pub fn find(&self, call: u64) -> Option<(Rank, &Job)> {
        let rank = *self.by_call.get(&call)?;
        Some((rank, &self.pending[&rank].submission.job))
    }

    /// Fails a write that the node had no room for. That says nothing of an earlier attempt.
    pub fn turn_back(&mut self, rank: Rank, cause: String) {
        let error = if self.pending[&rank].attempts > 1 { Error::OutcomeUnknown } else { Error::Overloaded };
        self.has_gap = true;
        self.finish(rank, Err(error(cause)));
    }

    pub fn finish(&mut self, rank: Rank, result: Answered) {
        let Some(Pending { submission, call, stamp, .. }) = self.pending.remove(&rank) else { return };
        call.and_then(|call| self.by_call.remove(&call));
        stamp.and_then(|stamp| self.by_sequence.remove(&stamp.sequence));
        self.by_deadline.remove(&(submission.deadline, rank));
        self.unsent_writes.remove(&rank);
        self.unsent_others.remove(&rank);
        self.moved.remove(&rank);
        // The caller may have stopped waiting.
        submission.caller.send(result).ok();
    }

    pub fn resend_writes(&mut self) {
        let writes: Vec<Rank> = self.by_sequence.values().copied().collect();
        writes.into_iter().for_each(|rank| self.resend(rank));
    }

    pub fn resend_all(&mut self) {
        let sent: Vec<Rank> = self.by_call.values().copied().collect();
        self.moved.extend(&sent);
        sent.into_iter().for_each(|rank| self.resend(rank));
    }

    /// Fails the writes that an earlier cluster may have applied. Its successor can have their effects from a backup,
    /// with no record of their writers. An edge cannot tell which of its clients' writes are being sent again.
    pub fn abandon_sent_writes(&mut self) {
        let is_in_doubt =
            |it: &Pending| it.stamp.is_some() || matches!(it.submission.job, Job::Request(Request::Write(_)));
        let in_doubt: Vec<Rank> =
            self.pending.iter().filter(|(_, it)| is_in_doubt(it)).map(|(&rank, _)| rank).collect();
        in_doubt.into_iter().for_each(|rank| self.finish(rank, Ok(Err(Failure::TooOldToJudge))));
    }

    /// Whether a call that was sent on an earlier connection is still pending.
    pub fn has_moved_calls(&self) -> bool {
        !self.moved.is_empty()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.by_deadline.first().map(|&(deadline, _)| deadline)
    }

    /// Fails the jobs whose time is up. That abandons a write: later ones no longer wait for it.
    pub fn lapse(&mut self, now: Instant, cause: impl Fn() -> String) {
        while let Some(&(_, rank)) = self.by_deadline.first().filter(|(deadline, _)| *deadline <= now) {
            let pending = &self.pending[&rank];
            let error = pending.submission.job.lapse(pending.stamp.is_some());
            self.finish(rank, Err(error(cause())));
        }
    }

    /// Fails every job, as no node takes the client's token.
    pub fn deny(&mut self, denial: &Refusal) {
        while let Some(&(_, rank)) = self.by_deadline.first() {
            let is_in_doubt = self.pending[&rank].stamp.is_some();
            let error = if is_in_doubt { Error::OutcomeUnknown(denial.to_string()) } else { denial.clone().into() };
            self.finish(rank, Err(error));
        }
    }

    fn resend(&mut self, rank: Rank) {
        let pending = self.pending.get_mut(&rank).expect("only pending jobs are indexed");
        pending.call.take().and_then(|call| self.by_call.remove(&call));
        match pending.submission.job {
            Job::Write(_) => self.unsent_writes.insert(rank),
            Job::Subscribe(_) | Job::Request(_) => self.unsent_others.insert(rank),
        };
    }
}
