//! Running programs: in the state machine, or on a view if they only look.
//!
//! A few bytes of a program can read or write many. So each has ceilings on what it changes, sees and passes over, and
//! the machine puts off the rest of an entry's programs once they have cost enough. Replicas must agree on all of
//! these, so they are part of the format.

mod edit;
pub mod float;
mod look;
mod sample;
#[cfg(test)]
mod tests;

use freshbound_protocol::feed::Target;
use freshbound_protocol::id::WriterId;
use freshbound_protocol::limits::{Limit, REPLY_BYTES};
use freshbound_protocol::message::{Act, Committed, Edit, Failure, Guard, Program, Refusal, Seen, SpaceOptions, Step};
use freshbound_protocol::time::LogTime;

use self::look::Looker;
use super::catalog::SPACES_KEY;
use super::draft::{Data, Stop};
use super::tally::Sight;
use super::view::View;

/// Every replica waits for these, with all the writes behind them.
const ROWS_IN_LOG: Limit = Limit { name: "keys and fields that a transaction passes over", most: 1 << 19 };
const ROWS_IN_VIEW: Limit = Limit { name: "keys and fields that a read passes over (use SCAN)", most: 1 << 24 };

/// It is less than for other writes, which carry most of what they change.
const CHANGED_BYTES: Limit = Limit { name: "bytes that a command or a transaction changes", most: 128 << 20 };

/// What passing a row adds to the cost of an entry, which is in bytes.
const ROW_COST: usize = 32;

/// Reading this much of a value counts as passing a row.
const BYTES_IN_ROW: usize = 1024;

/// What a program has used.
struct Budget {
    most_rows: Limit,
    rows: usize,
    seen_bytes: usize,
}

impl Budget {
    fn new(most_rows: Limit) -> Self {
        Self { most_rows, rows: 0, seen_bytes: 0 }
    }

    fn pass(&mut self, rows: usize) -> Result<(), Refusal> {
        self.rows = self.rows.saturating_add(rows);
        self.most_rows.check(self.rows)
    }

    /// For what was read from the store, whether or not it is seen.
    fn load(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.pass(bytes / BYTES_IN_ROW)
    }

    /// The bytes that it may still see.
    fn room(&self) -> usize {
        (REPLY_BYTES.most as usize).saturating_sub(self.seen_bytes)
    }

    /// Refuses a step's result while that is still growing.
    fn check_room(&self, bytes: usize) -> Result<(), Refusal> {
        REPLY_BYTES.check(self.seen_bytes + bytes)
    }

    fn keep(&mut self, seen: Seen) -> Result<Seen, Refusal> {
        self.seen_bytes += seen.weight();
        self.check_room(0).map(|()| seen)
    }
}

impl Data {
    pub fn run(&mut self, program: &Program, writer: WriterId) -> Result<Committed, Stop> {
        let (version, dirty_before, mut budget) =
            (self.catalog.last_version, self.dirty_bytes, Budget::new(ROWS_IN_LOG));
        let mut take_steps = |data: &mut Data| -> Result<Vec<Seen>, Stop> {
            program.guards.iter().try_for_each(|guard| data.check_guard(guard))?;
            let take = |step| {
                let seen = data.take_step(step, writer, &mut budget)?;
                CHANGED_BYTES.check((data.dirty_bytes - dirty_before) as usize)?;
                Ok(budget.keep(seen)?)
            };
            program.steps.iter().map(take).collect()
        };
        // A draft takes back one edit, and what one edit sees is within the limit.
        let is_one_draft = matches!(&program.steps[..], [step] if !matches!(step.act, Act::Edit(Edit::Clear { .. })));
        let seen = if is_one_draft { take_steps(self) } else { self.all_or_nothing(take_steps) };
        self.cost_of_programs += self.dirty_bytes - dirty_before + (budget.seen_bytes + ROW_COST * budget.rows) as u64;
        Ok(Committed { version, effects: Vec::new(), seen: seen? })
    }

    fn check_guard(&self, Guard { space, key, version }: &Guard) -> Result<(), Stop> {
        let current = match self.catalog.spaces.get(space) {
            Some(space) => Sight { rows: &self.rows, space, time: self.catalog.time }.version(key)?,
            None => None,
        };
        if current == *version { Ok(()) } else { Err(Stop::Failed(Failure::Conflict { key: key.clone(), current })) }
    }

    fn take_step(&mut self, step: &Step, writer: WriterId, budget: &mut Budget) -> Result<Seen, Stop> {
        match &step.act {
            Act::Look(look) => Looker::new(&self.rows, &self.catalog, self.catalog.time, budget).see(&step.space, look),
            Act::Edit(Edit::Clear { .. }) => {
                for space in step.spaces() {
                    if self.catalog.spaces.contains_key(space) {
                        self.catalog.writable_space(space)?;
                        self.empty(space, Target::Cleared, writer)?;
                    }
                }
                Ok(true.into())
            }
            Act::Edit(edit) => {
                if !self.catalog.spaces.contains_key(&step.space) {
                    self.create_space(step.space.clone(), SpaceOptions::default(), writer)?;
                    self.invalidate_system(SPACES_KEY);
                }
                let version = self.catalog.next_version();
                self.revise(&step.space, version, writer, |draft| draft.make(edit, budget))
            }
        }
    }
}

impl View {
    /// What the looks of a program see, with times to live counted from `now`, and the first deadline among their keys.
    pub fn look(&self, program: &Program, now: LogTime) -> Result<(Vec<Seen>, Option<LogTime>), Failure> {
        let mut budget = Budget::new(ROWS_IN_VIEW);
        let mut looker = Looker::new(&self.rows, &self.catalog, now, &mut budget);
        let mut all = Vec::new();
        for Step { space, act } in &program.steps {
            let Act::Look(look) = act else { continue };
            match looker.see(space, look) {
                Ok(seen) => all.push(looker.budget.keep(seen)?),
                Err(Stop::Failed(failure)) => return Err(failure),
                Err(Stop::Disk(fault)) => self.or_halt(Err(fault)),
            }
        }
        Ok((all, looker.first_deadline))
    }
}
