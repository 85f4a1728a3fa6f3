//! Writes and strong reads are linearizable: porcupine searches for an order that one copy of the key could follow.
//!
//! The search is exponential at worst. It stays small because each key is judged alone, workloads move to new keys
//! every few seconds, and versions rule out nearly every wrong order at once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model};

use super::ledger::Key;
use super::{Finding, Ledger};
use crate::chaos::history::{Call, Cells, Change, Condition, Operation, Outcome, PLAIN, Slice, Write};

/// For one key. A search that runs out of time fails the run, since it proves nothing.
const SEARCH_LIMIT: Duration = Duration::from_secs(30);

const OVERLAPS_SHOWN: usize = 3;

pub fn check(ledger: &Ledger<'_>, finding: &mut Finding) {
    for key in &ledger.keys {
        let steps: Vec<_> = key.operations.iter().filter_map(|operation| step(ledger, key, operation)).collect();
        finding.checked += steps.len();
        match porcupine_rs::check_operations_timeout(&steps, SEARCH_LIMIT) {
            CheckResult::Ok => {}
            CheckResult::Illegal => {
                let claim = "no order of the writes and strong reads of this key explains these results".to_owned();
                finding.violate(claim, dead_end(&steps));
            }
            CheckResult::Unknown => {
                finding.violate("the search for an order of this key's calls gave up".to_owned(), [key.operations[0]]);
            }
        }
    }
}

fn step(ledger: &Ledger<'_>, key: &Key<'_>, operation: &Operation) -> Option<porcupine_rs::Operation<OneKey>> {
    let mut judged = operation.clone();
    let (end, ttl) = match (&operation.call, &operation.outcome) {
        (Call::Read(read), Outcome::Saw(_)) if read.is_strong() => (operation.end, None),
        (Call::Write(write), Outcome::Unknown) => {
            let doubt = key.doubts.iter().find(|doubt| std::ptr::eq(doubt.operation, operation))?;
            if operation.mark().is_some() {
                judged.outcome = Outcome::Applied { version: doubt.highest_version, counter: None };
            }
            (doubt.settled, write.ttl)
        }
        (Call::Write(write), _) if operation.error().is_none() => (operation.end, write.ttl),
        _ => return None,
    };
    let nanos = |time: Duration| i64::try_from(time.as_nanos()).unwrap_or(i64::MAX);
    let may_expire = ttl.map(|ttl| ledger.earliest_expiry(operation, ttl));
    Some(porcupine_rs::Operation {
        client_id: None,
        call_time: nanos(operation.start),
        return_time: nanos(end),
        op: Arc::new(Step { operation: judged, end, may_expire }),
        metadata: None,
    })
}

/// The first operation that the longest working order leaves out, the last write before it, and some that overlap it.
fn dead_end(steps: &[porcupine_rs::Operation<OneKey>]) -> Vec<&Operation> {
    let (_, search) = porcupine_rs::check_operations_info_timeout(steps, SEARCH_LIMIT);
    let longest = search.partial_linearizations.into_iter().flatten().max_by_key(Vec::len).unwrap_or_default();
    let left_out = (0..steps.len()).filter(|at| !longest.contains(at)).min_by_key(|&at| steps[at].return_time);
    let Some(stuck) = left_out.map(|at| &steps[at].op.operation) else { return Vec::new() };
    let latest_first = || longest.iter().rev().map(|&at| &steps[at].op.operation);
    let last_write =
        latest_first().find(|each| each.end < stuck.start && matches!(each.outcome, Outcome::Applied { .. }));
    let overlapping = latest_first().filter(|each| each.end >= stuck.start).take(OVERLAPS_SHOWN);
    overlapping.chain(last_write).chain([stuck]).collect()
}

#[derive(Debug)]
struct Step {
    operation: Operation,
    /// The latest that it can take effect.
    end: Duration,
    may_expire: Option<Duration>,
}

/// One thing that the key may be. It is absent if it has no cells.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct State {
    cells: Cells,
    version: u64,
    /// The last write had an unknown outcome, so the version is only known to be higher than `version`.
    is_version_hidden: bool,
    may_expire: Option<Duration>,
}

#[derive(Clone)]
struct OneKey;

impl Model for OneKey {
    /// All that the key may be, as unknown outcomes and expiry leave more than one possibility.
    type State = BTreeSet<State>;
    type Op = Arc<Step>;
    type Metadata = ();

    fn init() -> Self::State {
        BTreeSet::from([State::default()])
    }

    fn step(states: &Self::State, step: &Self::Op) -> (bool, Self::State) {
        let expired = states.iter().filter(|state| state.may_expire.is_some_and(|time| time <= step.end));
        let expired = expired.map(|state| State { version: state.version, ..State::default() });
        let mut next: Self::State =
            states.iter().cloned().chain(expired).filter_map(|state| state.after(step)).collect();
        if matches!(step.operation.outcome, Outcome::Unknown) {
            next.extend(states.iter().cloned());
        }
        (!next.is_empty(), next)
    }
}

impl State {
    /// `None` if the step cannot have had its outcome in this state.
    fn after(self, step: &Step) -> Option<State> {
        match (&step.operation.call, &step.operation.outcome) {
            (Call::Read(read), Outcome::Saw(sight)) => {
                self.at(sight.version).filter(|state| state.slice(&read.slice).eq(&sight.cells))
            }
            (Call::Write(write), &Outcome::Conflict(current)) => {
                self.at(current).filter(|_| matches!(write.condition, Condition::At(wanted) if wanted != current))
            }
            (Call::Write(write), Outcome::NoEffect) => {
                self.clone().written(write, step).filter(|state| state.cells == self.cells).map(|_| self)
            }
            (_, &Outcome::Applied { version, .. })
                if step.operation.mark().is_some() && version != self.version + 1 =>
            {
                None
            }
            (Call::Write(write), &Outcome::Applied { version, counter }) if version > self.version => {
                let state = State { version, is_version_hidden: false, ..self.written(write, step)? };
                counter.is_none_or(|counter| state.count() == Some(counter)).then_some(state)
            }
            (Call::Write(write), Outcome::Unknown) => {
                self.written(write, step).map(|state| State { is_version_hidden: true, ..state })
            }
            _ => None,
        }
    }

    /// This state, knowing that it was found at `version`, or with `None` found absent.
    fn at(self, version: Option<u64>) -> Option<State> {
        let Some(version) = version else { return self.cells.is_empty().then_some(self) };
        let fits = if self.is_version_hidden { version > self.version } else { version == self.version };
        (fits && !self.cells.is_empty()).then_some(State { version, is_version_hidden: false, ..self })
    }

    fn written(self, write: &Write, step: &Step) -> Option<State> {
        let mut state = match write.condition {
            Condition::Always => self,
            Condition::At(version) => self.at(version)?,
        };
        match &write.change {
            Change::Put(value) => state.cells = Cells::from([(PLAIN.to_owned(), value.clone())]),
            Change::Delete => state.cells.clear(),
            Change::Increment => state.cells = Cells::from([(PLAIN.to_owned(), (state.count()? + 1).to_string())]),
            Change::Append(mark) => state.cells.entry(PLAIN.to_owned()).or_default().push_str(mark),
            Change::PutRecord(fields) => state.cells = fields.clone(),
            Change::SetFields(fields) => state.cells.extend(fields.clone()),
            Change::DeleteFields(names) => state.cells.retain(|name, _| !names.contains(name)),
        }
        let replaces = matches!(write.change, Change::Put(_) | Change::PutRecord(_)) || state.cells.is_empty();
        state.may_expire = step.may_expire.or(state.may_expire.filter(|_| !replaces));
        Some(state)
    }

    fn count(&self) -> Option<i64> {
        self.cells.get(PLAIN).map_or(Some(0), |count| count.parse().ok())
    }

    fn slice<'a>(&'a self, slice: &'a Slice) -> impl Iterator<Item = (&'a String, &'a String)> {
        self.cells.iter().filter(|(name, _)| slice.spans(name)).take(slice.most_fields())
    }
}
