//! Backups of one store, restored into another.

use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::data::{Content, Field, Found};
use freshbound_protocol::id::{ClusterId, CopyId, Version};
use freshbound_protocol::message::{
    Action, BackupHeader, BackupPlace, BackupReply, Command, Condition, Failure, IndexDefinition, Mutation, Refusal,
    Restore, RestoreStep, ShelfRows, SpaceChanges, SpaceOptions, WhenFull,
};
use freshbound_protocol::range::{ByteRange, Slice};
use freshbound_protocol::time::LogTime;

use super::{Outcome, Replica, mutate, mutation};
use crate::hex;

const SECOND: Duration = Duration::from_secs(1);

struct Backup {
    header: BackupHeader,
    pages: Vec<ShelfRows>,
}

impl Replica {
    fn backup(&self) -> Backup {
        let (view, mut place, mut pages) = (self.store.view(), BackupPlace::default(), Vec::new());
        while let BackupReply::Rows(rows, next) = view.backup_page(place) {
            pages.push(rows);
            place = next;
        }
        Backup { header: view.backup_header(ClusterId(9)).unwrap(), pages }
    }

    fn step(&mut self, id: u64, step: RestoreStep) -> Outcome {
        self.run(Command::Restore(Box::new(Restore { id: CopyId(id), step })))
    }

    /// All but the last step.
    fn stage(&mut self, id: u64, backup: &Backup) {
        self.step(id, RestoreStep::Begin(backup.header.clone())).unwrap();
        for rows in &backup.pages {
            self.step(id, RestoreStep::Add(rows.clone())).unwrap();
        }
    }

    fn restore(&mut self, backup: &Backup) {
        self.stage(0, backup);
        self.step(0, backup.finish()).unwrap();
    }

    fn put(&mut self, key: &'static str, value: &'static str) -> Outcome {
        self.run(mutate([mutation(key, Action::Put(value.into()))]))
    }

    fn all(&self) -> Vec<(Bytes, Found)> {
        let view = self.store.view();
        let space = view.catalog.space("default").unwrap();
        let read = |(key, _): (Bytes, _)| Some((key.clone(), view.read(space, &key, &Slice::ALL, usize::MAX)?));
        view.heads(space, &ByteRange::ALL, usize::MAX).into_iter().filter_map(read).collect()
    }

    fn keys(&self) -> Vec<Bytes> {
        self.all().into_iter().map(|(key, _)| key).collect()
    }
}

impl Backup {
    fn rows(&self) -> usize {
        self.pages.iter().map(|page| page.rows.len()).sum()
    }

    fn finish(&self) -> RestoreStep {
        RestoreStep::Finish { rows: self.rows() as u64 }
    }
}

fn backup_of(keys: &[&'static str]) -> Backup {
    let mut source = Replica::new();
    keys.iter().for_each(|key| drop(source.put(key, "saved").unwrap()));
    source.backup()
}

fn record(key: u32, value: &'static str) -> Mutation {
    mutation(key.to_string(), Action::PutRecord(vec![Field::new("a", value), Field::new("b", value)]))
}

#[track_caller]
fn assert_invalid(outcome: Outcome, cause: &str) {
    assert!(matches!(&outcome, Err(Failure::Refused(Refusal::Invalid(text))) if text.contains(cause)), "{outcome:?}");
}

#[test]
fn a_backup_leaves_garbage_out_and_a_new_cluster_gets_the_very_keys_and_versions() {
    let mut source = Replica::new();
    source.run(mutate((0..6000).map(|key| record(key, "old")))).unwrap();
    source.store.checkpoint_now();
    // Live fields and garbage alternate, for longer than one page may skip.
    source.run(mutate((0..3000).map(|half| record(2 * half, "new")))).unwrap();
    source.run(mutate([mutation("large", Action::Put(vec![7; 3 << 20].into()))])).unwrap();
    let backup = source.backup();
    assert_eq!(backup.rows(), 6000 * 3 + 2);
    assert!(backup.pages.len() > 3);

    let mut target = Replica::new();
    target.stage(1, &backup);
    assert!(target.all().is_empty());
    let mut target = target.restarted().copied_by_snapshot();
    target.step(1, backup.finish()).unwrap();
    assert!(target.all() == source.all());

    let later = source.put("later", "").unwrap().version;
    assert!(target.put("later", "").unwrap().version.0 > later.0 + (1 << 39));
}

#[test]
fn versions_that_the_cluster_has_used_are_replaced_in_keys_indexes_and_the_order_of_eviction() {
    let mut source = Replica::new();
    source.run(mutate([record(1, "v")])).unwrap();
    let changes = SpaceChanges { when_full: Some(WhenFull::Evict), ..SpaceChanges::default() };
    source.run(Command::AlterSpace { space: "default".to_owned(), changes }).unwrap();
    source
        .run(Command::CreateIndex { space: "default".to_owned(), definition: IndexDefinition::text("i", "a") })
        .unwrap();
    source.log(Vec::new());
    let used = source.run(mutate([record(2, "v")])).unwrap().version;
    let kept = source.run(mutate([record(3, "v")])).unwrap().version;

    let mut target = Replica::new();
    while target.run(Command::ClearSpace { space: "default".to_owned() }).unwrap().version < used {}
    target.restore(&source.backup());
    let view = target.store.view();
    let (space, unused) = (view.catalog.space("default").unwrap(), view.catalog.last_version);
    let of_keys: Vec<Version> = target.all().iter().map(|(_, found)| found.version).collect();
    let entries = view.index_entries(space, &space.indexes[0].entries_in(&ByteRange::ALL), 9);
    assert_eq!(of_keys, [unused, unused, kept]);
    assert_eq!(entries.iter().map(|entry| entry.version).collect::<Vec<_>>(), of_keys);
    assert_eq!(space.indexes[0].ready_since(), Some(unused));
    let stale = Mutation { condition: Condition::Version(used), ..mutation("2", Action::Delete) };
    assert!(matches!(target.run(mutate([stale])), Err(Failure::Conflict { .. })));

    for (quota, left) in [(10, &["1", "2"][..]), (5, &["2"]), (1, &[])] {
        let changes = SpaceChanges { quota: Some(Some(quota)), ..SpaceChanges::default() };
        target.run(Command::AlterSpace { space: "default".to_owned(), changes }).unwrap();
        target.log(Vec::new());
        assert_eq!(target.keys(), left);
    }
    target.store.checkpoint_now();
    assert_eq!(target.rows_in_file(), 3, "the bookmark, the catalog and the writers");
}

#[test]
fn deadlines_stay_and_a_slow_clock_brings_back_nothing_that_had_expired() {
    let mut source = Replica::new();
    let living = |key: String, ttl| Mutation { ttl: Some(ttl), ..mutation(key, Action::Put("".into())) };
    let brief = (0..1500).map(|key| living(key.to_string(), SECOND));
    source.run(mutate(brief.chain([living("long".to_owned(), 9 * SECOND)]))).unwrap();
    source.time = source.time + 2 * SECOND;
    source.log(Vec::new());
    let backup = source.backup();
    assert_eq!(backup.header.keys, 501, "some have expired, and are not removed yet");

    let mut target = Replica::new();
    target.restore(&backup);
    assert_eq!(target.keys(), ["long"]);
    assert_eq!(target.all()[0].1.deadline, Some(LogTime(1) + 9 * SECOND));
    target.time = LogTime(1) + 9 * SECOND;
    target.log(Vec::new());
    assert_eq!(target.store.view().catalog.spaces["default"].keys, 0);
}

#[test]
fn another_restore_takes_the_place_of_an_interrupted_one_and_nothing_of_that_remains() {
    let (first, second, mut target) = (backup_of(&["a", "b"]), backup_of(&["b", "c"]), Replica::new());
    target.stage(1, &first);
    target.store.checkpoint_now();
    target.stage(2, &second);
    assert_invalid(target.step(1, RestoreStep::Add(first.pages[0].clone())), "is over");
    assert_invalid(target.step(1, first.finish()), "is over");
    target.step(1, RestoreStep::Abandon).unwrap();
    assert_invalid(target.step(2, RestoreStep::Finish { rows: 3 }), "2 of the backup's 3 rows");
    target.step(2, second.finish()).unwrap();
    target.store.checkpoint_now();
    assert_eq!(target.keys(), ["b", "c"]);
    assert_eq!(target.rows_in_file(), 3 + 2);
}

#[test]
fn writes_and_backups_are_refused_during_a_restore_and_a_write_ends_one_that_has_stopped() {
    let (backup, mut target) = (backup_of(&["a"]), Replica::new());
    target.stage(1, &backup);
    target.time = target.time + 29 * SECOND;
    assert_eq!(target.put("a", "early"), Err(Refusal::Restoring.into()));
    assert_eq!(target.store.view().backup_header(ClusterId(1)), Err(Refusal::Restoring));

    target.time = target.time + SECOND;
    target.put("a", "acknowledged").unwrap();
    assert_invalid(target.step(1, backup.finish()), "is over");
    assert_invalid(target.step(2, RestoreStep::Begin(backup.header.clone())), "\"default\" has keys");
    assert_eq!(target.all()[0].1.content, Content::Value("acknowledged".into()));
    target.store.checkpoint_now();
    assert_eq!(target.rows_in_file(), 3 + 1);

    let mut target = Replica::new();
    target.run(Command::CreateSpace { space: "s".to_owned(), options: SpaceOptions::default() }).unwrap();
    assert_invalid(target.step(1, RestoreStep::Begin(backup.header)), "it has the space \"s\"");
}

#[test]
fn a_backup_that_makes_no_sense_is_refused() {
    let (Backup { header, .. }, mut target) = (backup_of(&["a"]), Replica::new());
    let mut overflowing = target.store.view().catalog.clone();
    overflowing.last_version = Version(u64::MAX);
    for (header, cause) in [
        (BackupHeader { format: 2, ..header.clone() }, "data format 2"),
        (BackupHeader { catalog: header.catalog.slice(1..), ..header.clone() }, "malformed"),
        (BackupHeader { catalog: codec::encode(&overflowing).into(), ..header.clone() }, "too high"),
    ] {
        assert_invalid(target.step(1, RestoreStep::Begin(header)), cause);
    }
    target.step(1, RestoreStep::Begin(header)).unwrap();
    for (shelf, cause) in [(0, "rows of no space"), (1, "a row cannot be read")] {
        let rows = ShelfRows { shelf, rows: vec![("ka".into(), Bytes::new())] };
        assert_invalid(target.step(1, RestoreStep::Add(rows)), cause);
    }
}

#[test]
fn a_restore_that_is_under_way_keeps_its_bytes() {
    let (backup, mut target) = (backup_of(&["a"]), Replica::new());
    target.stage(7, &backup);
    let catalog = format!("{:02x}{}", backup.header.catalog.len(), hex(&backup.header.catalog));
    let expected = format!("01 07 09 {catalog} 01 01 020000 00 fd0100000000010000 01 01");
    assert_eq!(hex(&codec::encode(&target.store.view().catalog.restoring)), expected.replace(' ', ""));
}
