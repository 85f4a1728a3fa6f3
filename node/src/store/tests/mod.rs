//! The store against a plain map, through checkpoints, restarts and snapshots, and then its edges one by one.

mod golden;
mod indexes;
mod model;
mod restore;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::{Content, Field};
use freshbound_protocol::feed::Changes;
use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::{
    Action, Command, Condition, Effect, Failure, Mutation, SpaceChanges, WhenFull, Write,
};
use freshbound_protocol::range::{ByteRange, Slice};
use freshbound_protocol::time::LogTime;
use tempfile::TempDir;

use super::writers::MOST_WRITERS;
use super::{Chunks, Outcome, Record, Store};
use crate::settings::Startup;

/// A store, and the log that feeds it.
pub struct Replica {
    pub store: Store,
    directory: TempDir,
    index: u64,
    pub time: LogTime,
    sequence: u64,
    pub last_changes: Changes,
}

impl Replica {
    pub fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let store = Store::open(&directory.path().join("store.redb"), Startup::default()).unwrap();
        Self { store, directory, index: 0, time: LogTime(1), sequence: 0, last_changes: Changes::default() }
    }

    fn restarted(self) -> Self {
        self.store.checkpoint_now();
        drop(self.store);
        Self { store: Store::open(&self.directory.path().join("store.redb"), Startup::default()).unwrap(), ..self }
    }

    fn copied_by_snapshot(self) -> Self {
        self.store.checkpoint_now();
        let Self { store, directory, .. } = Self::new();
        let mut incoming = store.receive();
        Chunks::new(self.store.view().checkpoint().clone()).for_each(|chunk| incoming.add(&chunk).unwrap());
        store.install(incoming);
        Self { store, directory, ..self }
    }

    pub fn log(&mut self, writes: Vec<Write>) -> Vec<Outcome> {
        self.index += 1;
        let record = Record::Writes { time: self.time, mark: 0, writes: Arc::new(writes) };
        let applied = self.store.apply([(self.index, Some(record))], Bytes::new()).remove(0);
        self.last_changes = applied.changes;
        applied.outcomes
    }

    pub fn run(&mut self, command: Command) -> Outcome {
        self.sequence += 1;
        let (sequence, born) = (self.sequence, self.index);
        self.log(vec![Write { writer: WriterId(0), sequence, floor: sequence, born, command }]).remove(0)
    }

    fn rows_in_file(&self) -> usize {
        self.store.view().checkpoint().range(&ByteRange::ALL).unwrap().count()
    }
}

pub fn mutation(key: impl Into<Bytes>, action: Action) -> Mutation {
    Mutation { key: key.into(), condition: Condition::Always, ttl: None, action }
}

fn mutate(mutations: impl IntoIterator<Item = Mutation>) -> Command {
    Command::Mutate { space: "default".to_owned(), mutations: mutations.into_iter().collect() }
}

fn increment(writer: u64, sequence: u64, floor: u64, born: u64) -> Write {
    let command = mutate([mutation("counter", Action::Increment { field: None, by: 1 })]);
    Write { writer: WriterId(writer), sequence, floor, born, command }
}

fn counts(outcomes: Vec<Outcome>) -> Vec<Result<i64, Failure>> {
    let count = |effects: Vec<Effect>| if let [Effect::Counter(count)] = effects[..] { count } else { panic!() };
    outcomes.into_iter().map(|outcome| Ok(count(outcome?.effects))).collect()
}

#[test]
fn a_retry_gets_its_first_outcome_even_after_a_restart_and_a_snapshot() {
    let mut replica = Replica::new();
    let writes = || vec![increment(1, 1, 1, 0), increment(1, 2, 1, 0)];
    assert_eq!(counts(replica.log(writes())), [Ok(1), Ok(2)]);
    assert_eq!(counts(replica.restarted().copied_by_snapshot().log(writes())), [Ok(1), Ok(2)]);
}

#[test]
fn a_write_waits_for_earlier_ones_unless_they_are_abandoned_and_then_they_never_apply() {
    let writes = vec![increment(1, 2, 1, 0), increment(1, 2, 2, 0), increment(1, 1, 1, 0), increment(1, 3, 3, 0)];
    let expected = [Err(Failure::OutOfOrder), Ok(1), Err(Failure::TooOldToJudge), Ok(2)];
    assert_eq!(counts(Replica::new().log(writes)), expected);
}

#[test]
fn a_forgotten_writers_retry_is_not_applied_again_but_its_new_writes_are() {
    let mut replica = Replica::new();
    replica.log(vec![increment(0, 1, 1, 0)]);
    let crowd = MOST_WRITERS as i64;
    replica.log((1..=crowd as u64).map(|writer| increment(writer, 1, 1, 1)).collect());

    let writes = vec![increment(0, 2, 1, 2), increment(0, 1, 1, 0), increment(0, 2, 1, 2)];
    assert_eq!(counts(replica.log(writes)), [Err(Failure::OutOfOrder), Err(Failure::TooOldToJudge), Ok(crowd + 2)]);
}

#[test]
fn outcomes_past_the_ceiling_are_forgotten_oldest_first() {
    let mut replica = Replica::new();
    let conflict = |sequence| {
        let unmet = Mutation {
            condition: Condition::Version(Default::default()),
            ..mutation(vec![0; 16 << 10], Action::Delete)
        };
        Write { command: mutate([unmet]), ..increment(1, sequence, 1, 0) }
    };
    replica.log((1..=600).map(conflict).collect());
    let again = replica.log(vec![conflict(1), conflict(600)]);
    assert!(matches!(again[..], [Err(Failure::TooOldToJudge), Err(Failure::Conflict { .. })]));
}

#[test]
fn writing_a_field_of_a_large_record_or_clearing_it_away_costs_a_few_rows() {
    let mut replica = Replica::new();
    let fields = (0..30_000).map(|number: u32| Field::new(number.to_be_bytes(), "")).collect();
    replica.run(mutate([mutation("vertex", Action::PutRecord(fields))])).unwrap();
    replica.store.checkpoint_now();

    replica.run(mutate([mutation("vertex", Action::SetFields(vec![Field::new("edge", "")]))])).unwrap();
    replica.run(Command::ClearSpace { space: "default".to_owned() }).unwrap();
    assert_eq!(replica.store.view().rows.active.len(), 3, "a field, a head and a mark of garbage");

    replica.store.checkpoint_now();
    replica.store.checkpoint_now();
    assert_eq!(replica.rows_in_file(), 3, "the bookmark, the catalog and the writers");
}

#[test]
fn changing_the_deadline_of_a_large_value_does_not_copy_it() {
    let mut replica = Replica::new();
    let value = Bytes::from(vec![7; 1 << 20]);
    replica.run(mutate([mutation("large", Action::Put(value.clone()))])).unwrap();
    replica.store.checkpoint_now();
    replica.run(mutate([Mutation { ttl: Some(Duration::from_secs(9)), ..mutation("large", Action::Expire) }])).unwrap();

    let view = replica.store.view();
    assert!(view.rows.active.values().flatten().map(Bytes::len).sum::<usize>() < 100);
    let found = view.read(view.catalog.space("default").unwrap(), b"large", &Slice::ALL, usize::MAX).unwrap();
    assert_eq!(found.content, Content::Value(value));

    replica
        .run(mutate([mutation("large", Action::Put(vec![8; 600].into())), mutation("large", Action::Delete)]))
        .unwrap();
    replica.store.checkpoint_now();
    assert_eq!(replica.rows_in_file(), 3, "the bookmark, the catalog and the writers");
}

#[test]
fn an_eviction_does_not_search_the_whole_space_and_a_write_that_cannot_fit_evicts_nothing() {
    let mut replica = Replica::new();
    let put = |key: u32| mutation(format!("{key:04}"), Action::Put("".into()));
    replica.run(mutate((0..1000).map(put))).unwrap();
    let changes = SpaceChanges { quota: Some(Some(4000)), when_full: Some(WhenFull::Evict), ..SpaceChanges::default() };
    replica.run(Command::AlterSpace { space: "default".to_owned(), changes }).unwrap();
    replica.run(mutate((0..999).map(put))).unwrap();

    replica.run(mutate([put(1000)])).unwrap();
    assert_eq!(replica.last_changes.invalidations[1].key().unwrap(), "0000", "0999 is older, but far off");

    let dirty_before = replica.store.shared.state.lock().machine.dirty_bytes();
    replica.run(mutate([mutation("huge", Action::Put(vec![0; 4000].into()))])).unwrap_err();
    assert!(replica.store.shared.state.lock().machine.dirty_bytes() - dirty_before < 5000);
}

#[test]
fn many_keys_expire_at_one_moment_and_are_removed_in_batches() {
    let mut replica = Replica::new();
    let expiring =
        |key: u32| Mutation { ttl: Some(Duration::from_secs(1)), ..mutation(key.to_string(), Action::Put("".into())) };
    replica.run(mutate((0..2500).map(expiring))).unwrap();
    replica.time = replica.time + Duration::from_secs(1);

    for removed in [1000, 1000, 500] {
        assert!(replica.store.view().catalog.due <= Some(replica.time));
        replica.log(Vec::new());
        assert_eq!(replica.last_changes.invalidations.len(), removed);
        let view = replica.store.view();
        assert_eq!(view.scan(view.catalog.space("default").unwrap(), &ByteRange::ALL, 10), (Vec::new(), None));
    }
    assert_eq!(replica.store.view().catalog.due, None);
}

#[test]
fn a_view_keeps_its_moment_through_writes_checkpoints_and_a_snapshot() {
    let mut replica = Replica::new();
    replica.run(mutate([mutation("in the file", Action::Put("old".into()))])).unwrap();
    replica.store.checkpoint_now();
    replica.run(mutate([mutation("in memory", Action::Put("old".into()))])).unwrap();
    let view = replica.store.view();

    replica.run(Command::ClearSpace { space: "default".to_owned() }).unwrap();
    replica.store.checkpoint_now();
    let mut incoming = replica.store.receive();
    Chunks::new(Replica::new().store.view().checkpoint().clone()).for_each(|chunk| incoming.add(&chunk).unwrap());
    replica.store.install(incoming);

    for key in ["in the file", "in memory"] {
        let found = view.read(view.catalog.space("default").unwrap(), key.as_bytes(), &Slice::ALL, 100);
        assert_eq!(found.unwrap().content, Content::Value("old".into()));
    }
}

#[test]
fn a_chunk_that_was_changed_on_its_way_is_refused() {
    let replica = Replica::new();
    let mut chunk = Chunks::new(replica.store.view().checkpoint().clone()).next().unwrap().to_vec();
    chunk[20] ^= 1;
    assert!(replica.store.receive().add(&chunk).is_err());
}
