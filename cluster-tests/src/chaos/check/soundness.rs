//! The checkers accuse nobody falsely: they pass random histories of a store that is correct by construction.

use std::time::Duration;

use fastrand::Rng;

use super::{Ledger, check_all};
use crate::chaos::history::{
    Call, Cells, Change, Condition, History, Operation, Outcome, PLAIN, Read, Sight, Slice, Who, Write,
};

const TICK: Duration = Duration::from_millis(5);
const CLIENTS: usize = 4;
const KEYS: [&str; 3] = ["register", "counter", "record"];

/// The checks that have something to look at: the store hands out no receipts, and has no transactions or queries.
const EXERCISED: [&str; 9] = [
    "linearizability",
    "staleness bound",
    "honest age",
    "read your writes",
    "monotonic reads",
    "no invented value",
    "no lost write",
    "no doubled write",
    "expiry",
];

#[derive(Clone, Default)]
struct Stored {
    version: u64,
    cells: Cells,
    deadline: Option<Duration>,
}

/// One call takes effect on each tick, and the moments before it are kept for stale reads.
struct Store {
    random: Rng,
    moments: Vec<[Stored; KEYS.len()]>,
    /// The latest moment that each client has seen.
    positions: [usize; CLIENTS],
}

impl Store {
    fn tick(&mut self) -> Operation {
        let (tick, client, key) = (self.moments.len(), self.random.usize(..CLIENTS), self.random.usize(..KEYS.len()));
        let now = TICK * tick as u32;
        let mut moment = self.moments[tick - 1].clone();
        moment.iter_mut().filter(|stored| stored.deadline.is_some_and(|end| end <= now)).for_each(|stored| {
            *stored = Stored::default();
        });
        self.moments.push(moment);
        let (call, outcome) = if self.random.u8(..4) == 0 { self.write(client, key) } else { self.read(client, key) };
        let [before, after] = [(); 2].map(|()| TICK * self.random.u32(..40) / 10);
        let (who, start, end) = (Who::Client(client), now.saturating_sub(before), now + after);
        Operation { who, space: String::new(), key: KEYS[key].to_owned(), start, end, call, outcome, is_audit: false }
    }

    fn read(&mut self, client: usize, key: usize) -> (Call, Outcome) {
        let (tick, lag) = (self.moments.len() - 1, self.random.usize(..4) * 10);
        self.positions[client] = self.positions[client].max(tick.saturating_sub(lag));
        if self.moments[self.positions[client]][key].deadline.is_some_and(|end| end <= TICK * tick as u32) {
            self.positions[client] = tick;
        }
        let stored = &self.moments[self.positions[client]][key];
        let from = if KEYS[key] == "record" { self.random.u8(..3).to_string() } else { PLAIN.to_owned() };
        let slice = Slice { from, to: None, limit: Some(self.random.u32(1..4)) };
        let cells = stored.cells.clone().into_iter().filter(|(name, _)| slice.spans(name)).take(slice.most_fields());
        let (age, version) = (TICK * lag as u32, (!stored.cells.is_empty()).then_some(stored.version));
        let sight = Sight { version, cells: cells.collect(), tier: String::new(), age };
        (Call::Read(Read { slice, ..Read::within(age) }), Outcome::Saw(sight))
    }

    fn write(&mut self, client: usize, key: usize) -> (Call, Outcome) {
        let tick = self.moments.len() - 1;
        let (version, value, field) = (tick as u64, tick.to_string(), self.random.u8(..4).to_string());
        let version_of = |stored: &Stored| (!stored.cells.is_empty()).then_some(stored.version);
        let seen = version_of(&self.moments[self.positions[client]][key]);
        let write = match (KEYS[key], self.random.u8(..6)) {
            ("counter", _) => Change::Increment.into(),
            (_, 0) => Change::Delete.into(),
            ("record", 1) => Change::DeleteFields(vec![field]).into(),
            ("record", 2) => Change::PutRecord([(field, value)].into()).into(),
            ("record", _) => Change::SetFields([(field, value)].into()).into(),
            (_, 1) => Write { condition: Condition::At(seen), ..Change::Put(value).into() },
            (_, 2) => Write { ttl: Some(TICK * 30), ..Change::Put(value).into() },
            _ => Change::Put(value).into(),
        };

        let before = self.moments[tick][key].clone();
        let mut after = Stored { version, cells: before.cells.clone(), deadline: None };
        after.deadline = write.ttl.map(|ttl| TICK * tick as u32 + ttl);
        let count = || before.cells.get(PLAIN).map_or(0, |count| count.parse::<i64>().unwrap()) + 1;
        let counter = matches!(write.change, Change::Increment).then(count);
        match write.change.clone() {
            Change::Put(value) => after.cells = [(PLAIN.to_owned(), value)].into(),
            Change::Increment => after.cells = [(PLAIN.to_owned(), count().to_string())].into(),
            Change::Append(_) => unreachable!("no append is drawn"),
            Change::Delete => after.cells.clear(),
            Change::PutRecord(fields) => after.cells = fields,
            Change::SetFields(fields) => after.cells.extend(fields),
            Change::DeleteFields(names) => after.cells.retain(|name, _| !names.contains(name)),
        }
        let outcome = match write.condition {
            Condition::At(wanted) if wanted != version_of(&before) => Outcome::Conflict(version_of(&before)),
            _ if after.cells == before.cells => Outcome::NoEffect,
            _ => Outcome::Applied { version, counter },
        };
        let (is_dropped, is_unanswered) = (self.random.u8(..12) == 0, self.random.u8(..12) == 0);
        if !is_dropped && matches!(outcome, Outcome::Applied { .. }) {
            self.moments[tick][key] = after;
        }
        if is_dropped || is_unanswered {
            return (Call::Write(write), Outcome::Unknown);
        }
        self.positions[client] = tick;
        (Call::Write(write), outcome)
    }
}

#[test]
fn a_correct_store_passes_every_check_of_safety() {
    for seed in 0..20 {
        let mut store = Store { random: Rng::with_seed(seed), moments: vec![Default::default()], positions: [0; _] };
        let history = History { operations: (0..1000).map(|_| store.tick()).collect(), ..History::default() };
        for finding in check_all(&Ledger::new(&history)) {
            // It makes no audit and has no tiers.
            if !["convergence", "traffic"].contains(&finding.name) {
                assert!(finding.violated == 0, "seed {seed}: {finding:#?}");
                assert!(finding.checked > 0 || !EXERCISED.contains(&finding.name), "seed {seed}: {finding:#?}");
            }
        }
    }
}
