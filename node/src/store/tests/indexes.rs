//! The edges of indexes and of commits. Their common paths are in the queries' model test.

use std::time::Duration;

use freshbound_protocol::data::Field;
use freshbound_protocol::message::{
    Action, Check, Command, Commit, Failure, IndexDefinition, IndexInfo, IndexState, Mutation, Refusal, SpaceOptions,
    Tally, Work,
};
use freshbound_protocol::range::ByteRange;

use super::{Replica, mutate, mutation};

fn named(key: impl ToString, name: impl AsRef<[u8]>) -> Mutation {
    mutation(key.to_string(), Action::SetFields(vec![Field::new("name", name)]))
}

fn duplicate(first: &'static str, second: &'static str) -> Refusal {
    Refusal::Duplicate { index: "names".to_owned(), keys: Box::new((first.into(), second.into())) }
}

impl Replica {
    fn start_index(&mut self) {
        let definition = IndexDefinition::text("names", "name").unique();
        self.run(Command::CreateIndex { space: "default".to_owned(), definition }).unwrap();
    }

    fn index(&self) -> IndexInfo {
        self.store.view().catalog.space("default").unwrap().indexes[0].info()
    }

    /// Logs ticks for as long as the leader would.
    fn settle(&mut self) {
        while self.store.view().catalog.due.is_some_and(|due| due <= self.time) {
            self.log(Vec::new());
        }
    }

    fn indexed_keys(&self) -> Vec<String> {
        let view = self.store.view();
        let space = view.catalog.space("default").unwrap();
        let entries = view.index_entries(space, &space.indexes[0].entries_in(&ByteRange::ALL), usize::MAX);
        entries.into_iter().map(|entry| String::from_utf8(entry.key.into()).unwrap()).collect()
    }
}

#[test]
fn a_build_goes_on_between_writes_and_across_a_restart_and_a_snapshot() {
    let mut replica = Replica::new();
    replica.run(mutate((1000..2200).map(|key| named(key, key.to_string())))).unwrap();
    replica.start_index();
    replica.log(Vec::new());
    assert_eq!((replica.index().state, replica.index().entries), (IndexState::Building, 500));

    let behind = [named(1000, "z"), mutation("1001", Action::Delete), named("0", "y")];
    let ahead = [named(2199, "0"), mutation("2198", Action::Delete), named("9", "x")];
    replica.run(mutate(behind.into_iter().chain(ahead))).unwrap();
    let mut replica = replica.restarted().copied_by_snapshot();
    replica.settle();

    let expected = [2199].into_iter().chain(1002..2198).chain([9, 0, 1000]).map(|key| key.to_string());
    assert_eq!(replica.indexed_keys(), expected.collect::<Vec<_>>());
    assert_eq!((replica.index().state, replica.index().entries), (IndexState::Ready, 1200));

    replica.run(Command::DropIndex { space: "default".to_owned(), name: "names".to_owned() }).unwrap();
    replica.store.checkpoint_now();
    assert_eq!(replica.rows_in_file(), 3 + 2 * 1200, "a head and a field for each key");
}

#[test]
fn a_build_that_meets_a_duplicate_or_a_long_value_fails_and_then_enforces_nothing() {
    let too_long = Refusal::OverLimit { limit: "bytes in an indexed value".to_owned(), most: 1024, actual: 1025 };
    for (name, refusal) in [(vec![b'x'], duplicate("a", "b")), (vec![b'y'; 1025], too_long)] {
        let mut replica = Replica::new();
        replica.run(mutate([named("a", "x"), named("b", &name)])).unwrap();
        replica.start_index();
        replica.settle();
        assert_eq!((replica.index().state, replica.index().entries), (IndexState::Failed(refusal.clone()), 0));
        replica.run(mutate([named("c", &name)])).unwrap();

        replica.run(mutate([mutation("b", Action::Delete), mutation("c", Action::Delete)])).unwrap();
        replica.start_index();
        replica.settle();
        assert_eq!(replica.indexed_keys(), ["a"]);
        assert_eq!(replica.run(mutate([named("b", &name)])), Err(refusal.into()));
    }
}

#[test]
fn unique_values_can_be_swapped_in_one_write_and_are_free_from_the_moment_of_expiry() {
    let mut replica = Replica::new();
    replica.start_index();
    replica.run(mutate([named("a", "x"), named("b", "x\0")])).unwrap();
    replica.run(mutate([named("a", "x\0"), named("b", "x")])).unwrap();
    assert_eq!(replica.indexed_keys(), ["b", "a"]);

    // More expire than one entry removes, and "z" is the last to go.
    let mortal = |key: String| Mutation { ttl: Some(Duration::from_secs(1)), ..named(&key, &key) };
    replica.run(mutate((0..1500).map(|key| key.to_string()).chain(["z".to_owned()]).map(mortal))).unwrap();
    assert_eq!(replica.run(mutate([named("a", "z")])), Err(duplicate("a", "z").into()));
    replica.time = replica.time + Duration::from_secs(1);
    replica.run(mutate([named("a", "z")])).unwrap();
    replica.settle();
    assert_eq!((replica.indexed_keys(), replica.index().entries), (vec!["b".to_owned(), "a".to_owned()], 2));
}

#[test]
fn a_commit_that_fails_in_its_second_space_leaves_nothing_in_the_first() {
    let mut replica = Replica::new();
    let options = SpaceOptions { quota: Some(10), ..SpaceOptions::default() };
    replica.run(Command::CreateSpace { space: "small".to_owned(), options }).unwrap();
    replica.start_index();
    let commit = |name: &str| {
        let work =
            |space: &str| Work { space: space.to_owned(), checks: Vec::new(), mutations: vec![named("k", name)] };
        Command::Commit(Commit::Prepared(vec![work("default"), work("small")]))
    };
    assert!(matches!(replica.run(commit("too long")), Err(Failure::Refused(Refusal::SpaceFull { .. }))));
    assert_eq!((replica.indexed_keys().len(), replica.index().entries), (0, 0));
    assert_eq!(replica.last_changes.invalidations, []);

    let version = replica.run(commit("fits")).unwrap().version;
    let view = replica.store.view();
    for space in ["default", "small"].map(|name| view.catalog.space(name).unwrap()) {
        assert_eq!((space.keys, view.head(space, b"k").unwrap().version), (1, version));
    }
}

#[test]
fn entries_that_come_and_go_between_checkpoints_leave_nothing_to_pass() {
    let mut replica = Replica::new();
    replica.start_index();
    let passing = |key: u32| [named(key, "same"), mutation(key.to_string(), Action::Delete)];
    replica.run(mutate((0..100).flat_map(passing))).unwrap();
    let view = replica.store.view();
    let entries = view.catalog.space("default").unwrap().shelf.index_entries();
    assert!(!view.rows.active.keys().any(|row| row.starts_with(entries.as_ref())));
}

#[test]
fn ranges_that_overlap_are_each_validated_exactly() {
    let mut replica = Replica::new();
    let newest = replica.run(mutate(["a", "b", "c"].map(|key| named(key, "")))).unwrap().version;
    let mut holds = |counts: [u32; 4]| {
        let ranges =
            [ByteRange::ALL, ByteRange::between("b", "c"), ByteRange::after("a"), ByteRange::between("c", "a")];
        let checks =
            ranges.into_iter().zip(counts).map(|(range, count)| Check::Keys { range, tally: Tally { count, newest } });
        let work = Work { space: "default".to_owned(), checks: checks.collect(), mutations: Vec::new() };
        replica.run(Command::Commit(Commit::Prepared(vec![work]))).is_ok()
    };
    assert!(holds([3, 1, 2, 0]));
    assert_eq!([[2, 1, 2, 0], [3, 2, 2, 0], [3, 1, 3, 0], [3, 1, 2, 1]].map(holds), [false; 4]);
}
