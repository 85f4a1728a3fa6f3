//! The table that applies each write once, and in its writer's order.
//!
//! It is bounded, so it forgets: first the outcomes that idle writers may not have heard, then those writers. What it
//! can no longer judge is never applied again, and gets [`Failure::TooOldToJudge`]. Replicas must forget alike, so the
//! ceilings are part of the format.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::{Command, Committed, Failure, Refusal, Seen, Write};
use freshbound_protocol::planted::Bug;
use serde::{Deserialize, Serialize};

use super::machine::Outcome;

pub const MOST_WRITERS: usize = 16_384;
const MOST_OUTCOME_BYTES: u64 = 8 << 20;

/// What a program saw is not kept if it is more than this, or it would push out the outcomes of other writers.
const MOST_SEEN_BYTES: u64 = 64 << 10;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Writers {
    known: BTreeMap<WriterId, Writer>,
    /// All of them, by the log index of their last write.
    by_recency: BTreeSet<(u64, WriterId)>,
    /// Those that have outcomes, in the same order.
    with_outcomes: BTreeSet<(u64, WriterId)>,
    outcome_bytes: u64,
    /// The last log index at which a forgotten writer wrote.
    horizon: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Writer {
    last_index: u64,
    /// The horizon when this writer was met. It may have been known before, and written up to there.
    horizon: u64,
    next_sequence: u64,
    /// Of the writes just before `next_sequence`.
    outcomes: VecDeque<Outcome>,
}

impl Writers {
    /// Calls `apply` if it is this write's turn, at log index `index`. Otherwise says what became of it.
    pub fn decide<E>(
        &mut self,
        write: Write,
        index: u64,
        apply: impl FnOnce(Command) -> Result<Outcome, E>,
    ) -> Result<Outcome, E> {
        let (id, horizon) = (write.writer, self.horizon);
        let (writer, filed) = match self.known.entry(id) {
            Entry::Occupied(known) => {
                let filed = Some(known.get().filing());
                (known.into_mut(), filed)
            }
            Entry::Vacant(unknown) => (unknown.insert(Writer { horizon, ..Writer::default() }), None),
        };
        let unheard = writer.next_sequence.saturating_sub(write.floor);
        while writer.outcomes.len() as u64 > unheard {
            self.outcome_bytes -= writer.forget_oldest_outcome();
        }
        writer.next_sequence = writer.next_sequence.max(write.floor);

        let outcome = match writer.next_sequence.checked_sub(write.sequence) {
            None => Err(Failure::OutOfOrder),
            Some(0) => {
                let may_be_a_retry = write.born < writer.horizon;
                let outcome = if may_be_a_retry { Err(Failure::TooOldToJudge) } else { apply(write.command)? };
                let is_too_large = outcome.as_ref().is_ok_and(|committed| seen_bytes(committed) > MOST_SEEN_BYTES);
                let kept = if is_too_large { Err(Failure::TooOldToJudge) } else { outcome.clone() };
                self.outcome_bytes += weight(&kept);
                writer.outcomes.push_back(kept);
                writer.next_sequence = writer.next_sequence.wrapping_add(1);
                outcome
            }
            Some(_) if Bug::RetryAppliedTwice.is_planted() => apply(write.command)?,
            Some(back) => writer.recall(back, &write.command),
        };
        writer.last_index = index;
        let filing = Some(writer.filing());
        self.refile(id, filed, filing);
        self.trim();
        Ok(outcome)
    }

    fn trim(&mut self) {
        while self.known.len() > MOST_WRITERS
            && let Some(&(last_index, id)) = self.by_recency.first()
            && let Some(writer) = self.known.remove(&id)
        {
            self.outcome_bytes -= writer.outcomes.iter().map(weight).sum::<u64>();
            self.horizon = self.horizon.max(last_index);
            self.refile(id, Some(writer.filing()), None);
        }
        while self.outcome_bytes > MOST_OUTCOME_BYTES
            && let Some(&(_, id)) = self.with_outcomes.first()
            && let Some(writer) = self.known.get_mut(&id)
        {
            let filed = Some(writer.filing());
            self.outcome_bytes -= writer.forget_oldest_outcome();
            let filing = Some(writer.filing());
            self.refile(id, filed, filing);
        }
    }

    /// Most writes of a pipeline leave their writer where it is.
    fn refile(&mut self, id: WriterId, old: Option<Filing>, new: Option<Filing>) {
        if old == new {
            return;
        }
        if let Some(Filing { last_index, .. }) = old {
            self.by_recency.remove(&(last_index, id));
            self.with_outcomes.remove(&(last_index, id));
        }
        if let Some(Filing { last_index, has_outcomes }) = new {
            self.by_recency.insert((last_index, id));
            self.with_outcomes.extend(has_outcomes.then_some((last_index, id)));
        }
    }
}

/// Where a writer stands in the two orders.
#[derive(PartialEq, Eq)]
struct Filing {
    last_index: u64,
    has_outcomes: bool,
}

impl Writer {
    fn filing(&self) -> Filing {
        Filing { last_index: self.last_index, has_outcomes: !self.outcomes.is_empty() }
    }

    /// Gives its weight.
    fn forget_oldest_outcome(&mut self) -> u64 {
        self.outcomes.pop_front().as_ref().map_or(0, weight)
    }

    /// The outcome of the write that came `back` places before the next.
    fn recall(&self, back: u64, command: &Command) -> Outcome {
        let at = (self.outcomes.len() as u64).checked_sub(back).ok_or(Failure::TooOldToJudge)?;
        let mutations = if let Command::Mutate { mutations, .. } = command { mutations.len() } else { 0 };
        match &self.outcomes[at as usize] {
            Ok(committed) if committed.effects.len() != mutations => {
                Err(Refusal::Invalid("the sequence number was already used for another write".to_owned()).into())
            }
            outcome => outcome.clone(),
        }
    }
}

/// Close to the memory that an outcome takes, but the same on every platform.
fn weight(outcome: &Outcome) -> u64 {
    64 + match outcome {
        Ok(committed) => 16 * committed.effects.len() as u64 + seen_bytes(committed),
        Err(Failure::Conflict { key, .. }) => key.len() as u64,
        Err(Failure::Refused(Refusal::Duplicate { keys, .. })) => 256 + (keys.0.len() + keys.1.len()) as u64,
        Err(_) => 256,
    }
}

fn seen_bytes(committed: &Committed) -> u64 {
    committed.seen.iter().map(Seen::weight).sum::<usize>() as u64
}
