//! Each checker rejects a bad history, and accepts the nearest good one. Times are in milliseconds.

use std::time::Duration;

use super::{Finding, Ledger, check_all};
use crate::chaos::history::{
    Call, Cells, Change, Condition, History, Operation, Outcome, PLAIN, Read, Sight, Slice, Who, Write,
};

const MS: Duration = Duration::from_millis(1);

/// Every operation takes 10 ms.
fn operation(client: usize, start: u32, call: Call, outcome: Outcome) -> Operation {
    let (space, key) = ("space".to_owned(), "key".to_owned());
    let (start, end) = (MS * start, MS * (start + 10));
    Operation { who: Who::Client(client), space, key, start, end, call, outcome, is_audit: false }
}

fn write(start: u32, write: impl Into<Write>, outcome: Outcome) -> Operation {
    operation(0, start, Call::Write(write.into()), outcome)
}

fn applied(version: u64) -> Outcome {
    Outcome::Applied { version, counter: None }
}

/// The value that goes with a version.
fn value(version: u64) -> Change {
    Change::Put(version.to_string())
}

fn put(start: u32, version: u64) -> Operation {
    write(start, value(version), applied(version))
}

fn increment(start: u32, version: u64, counter: i64) -> Operation {
    write(start, Change::Increment, Outcome::Applied { version, counter: Some(counter) })
}

fn cells(pairs: &[(&str, &str)]) -> Cells {
    pairs.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect()
}

fn saw(start: u32, read: Read, version: Option<u64>, cells: Cells) -> Operation {
    let age = read.bound.unwrap_or(Duration::MAX);
    operation(1, start, Call::Read(read), Outcome::Saw(Sight { version, cells, tier: "near".to_owned(), age }))
}

/// A read by another client than the writer.
fn read(start: u32, read: Read, version: impl Into<Option<u64>>) -> Operation {
    let version = version.into();
    saw(start, read, version, version.map(|version| cells(&[(PLAIN, &version.to_string())])).unwrap_or_default())
}

fn any_age() -> Read {
    Read::default()
}

fn by(client: usize, operation: Operation) -> Operation {
    Operation { who: Who::Client(client), ..operation }
}

fn audit(node: usize, version: u64) -> Operation {
    Operation { who: Who::Auditor(node), is_audit: true, ..read(9000, Read::strong(), version) }
}

fn judge(checker: &str, history: &History) -> Finding {
    check_all(&Ledger::new(history)).into_iter().find(|finding| finding.name == checker).unwrap()
}

/// `checker` accepts `common` followed by `good`, and rejects it followed by `bad`.
#[track_caller]
fn tells_apart(checker: &str, common: &[Operation], good: Operation, bad: Operation) -> Finding {
    let with = |last| judge(checker, &History { operations: [common, &[last]].concat(), ..History::default() });
    let (accepted, rejected) = (with(good), with(bad));
    assert!(accepted.violated == 0 && accepted.checked > 0, "{accepted:#?}");
    assert!(rejected.violated > 0, "{checker} accepted the bad history");
    rejected
}

#[test]
fn a_strong_read_may_miss_only_a_write_that_it_overlaps() {
    let writes = [put(0, 1), put(100, 2)];
    let finding = tells_apart("linearizability", &writes, read(105, Read::strong(), 1), read(111, Read::strong(), 1));
    let starts: Vec<_> = finding.violations[0].proof.iter().map(|operation| operation.start).collect();
    assert_eq!(starts, [MS * 100, MS * 111]);
}

#[test]
fn an_unknown_write_may_land_late_but_not_after_its_clients_next_write() {
    let elsewhere = Operation { key: "other".to_owned(), ..put(500, 3) };
    let common = [put(0, 1), write(100, value(2), Outcome::Unknown), elsewhere, read(700, Read::strong(), 2)];
    tells_apart("linearizability", &common, read(400, Read::strong(), 1), read(600, Read::strong(), 1));
}

#[test]
fn only_one_of_two_swaps_from_the_same_version_wins() {
    let swap = |version| Write { condition: Condition::At(Some(1)), ..value(version).into() };
    let common = [put(0, 1), write(100, swap(2), applied(2))];
    let (lost, won) = (write(101, swap(3), Outcome::Conflict(Some(2))), write(101, swap(3), applied(3)));
    tells_apart("linearizability", &common, by(1, lost), by(1, won));
}

#[test]
fn a_read_is_stale_from_the_first_acknowledgement_that_it_missed() {
    let (writes, bounded) = ([put(0, 1), put(100, 2), put(190, 3)], || Read::within(MS * 100));
    let finding = tells_apart("staleness bound", &writes, read(210, bounded(), 1), read(211, bounded(), 1));
    assert_eq!(finding.violations[0].claim, "a read from tier near was 101.0ms stale, and its bound was 100ms");
    assert_eq!(finding.violations[0].proof.len(), 2);
}

#[test]
fn absence_is_stale_unless_something_may_have_removed_the_key() {
    let absent = read(500, Read::within(MS * 100), None);
    let delete = |outcome| write(200, Change::Delete, outcome);
    tells_apart("staleness bound", &[put(0, 1), absent], delete(Outcome::Unknown), delete(Outcome::NotApplied));
}

#[test]
fn a_reported_age_must_cover_the_staleness_even_within_the_bound() {
    let aged = |age: u32| {
        let mut operation = read(160, Read::within(MS * 1000), 1);
        let Outcome::Saw(sight) = &mut operation.outcome else { unreachable!() };
        sight.age = MS * age;
        operation
    };
    tells_apart("honest age", &[put(0, 1), put(100, 2)], aged(50), aged(49));
    tells_apart("staleness bound", &[put(0, 1)], aged(1000), aged(1001));
}

#[test]
fn a_client_must_see_its_own_write() {
    let common = [put(0, 1), put(100, 2), read(120, any_age(), 1)];
    tells_apart("read your writes", &common, by(0, read(120, any_age(), 2)), by(0, read(120, any_age(), 1)));
}

#[test]
fn a_key_may_not_go_back_between_reads_that_do_not_overlap() {
    let common = [put(0, 1), put(100, 2), read(200, any_age(), 2)];
    tells_apart("monotonic reads", &common, read(205, any_age(), 1), read(215, any_age(), 1));
}

#[test]
fn a_deleted_value_may_not_return() {
    let delete = write(100, Change::Delete, applied(2));
    let common = [put(0, 1), delete, put(250, 3), read(50, any_age(), 1), read(200, any_age(), None)];
    tells_apart("monotonic reads", &common, read(300, any_age(), 3), read(300, any_age(), 1));
}

#[test]
fn a_read_with_a_token_must_reflect_its_write() {
    let with_token = || Read { at_least: Some(2), ..any_age() };
    tells_apart("tokens", &[put(0, 1), put(100, 2)], read(120, with_token(), 2), read(120, with_token(), 1));
}

#[test]
fn a_write_that_was_not_applied_may_not_be_seen() {
    let common = [put(0, 1), read(200, any_age(), 2)];
    let attempt = |outcome| write(100, value(2), outcome);
    tells_apart("no invented value", &common, attempt(Outcome::Unknown), attempt(Outcome::NotApplied));
}

#[test]
fn a_slice_may_not_mix_two_versions_or_skip_a_field() {
    let common = [
        write(0, Change::PutRecord(cells(&[("a", "old"), ("b", "old"), ("c", "old")])), applied(1)),
        write(100, Change::SetFields(cells(&[("b", "new")])), applied(2)),
    ];
    let first_two = Read { slice: Slice { limit: Some(2), ..Slice::default() }, ..any_age() };
    let slice = |fields: &[(&str, &str)]| saw(200, first_two.clone(), Some(2), cells(fields));
    for bad in [&[("a", "old"), ("b", "old")][..], &[("a", "old"), ("c", "old")], &[("a", "old")]] {
        tells_apart("no invented value", &common, slice(&[("a", "old"), ("b", "new")]), slice(bad));
    }
}

#[test]
fn a_lost_write_shows_in_the_audit_a_reused_version_or_a_counter() {
    tells_apart("no lost write", &[put(0, 1), put(100, 2)], audit(0, 2), audit(0, 1));
    tells_apart("no lost write", &[put(0, 1)], put(100, 2), put(100, 1));
    tells_apart("no lost write", &[increment(0, 1, 1)], increment(100, 2, 2), increment(100, 2, 1));
}

#[test]
fn an_unknown_increment_explains_one_step_and_no_more() {
    let common = [increment(0, 1, 1), write(50, Change::Increment, Outcome::Unknown), by(1, increment(100, 3, 3))];
    tells_apart("no doubled write", &common, increment(200, 5, 4), increment(200, 5, 5));
    tells_apart("no doubled write", &common, audit(0, 3), audit(0, 4));
}

#[test]
fn a_key_lives_for_its_time_to_live() {
    let mortal = [write(0, Write { ttl: Some(MS * 1000), ..value(1).into() }, applied(1))];
    tells_apart("expiry", &mortal, read(990, any_age(), 1), read(1200, any_age(), 1));
    for checker in ["staleness bound", "linearizability"] {
        tells_apart(checker, &mortal, read(1000, Read::strong(), None), read(500, Read::strong(), None));
    }
}

#[test]
fn an_upheaval_prolongs_a_life_by_no_more_than_its_own_length() {
    let mortal = write(0, Write { ttl: Some(MS * 1000), ..value(1).into() }, applied(1));
    let violations = |start| {
        let operations = vec![mortal.clone(), read(start, any_age(), 1)];
        judge("expiry", &History { operations, upheavals: vec![MS * 500..MS * 2500], ..History::default() }).violated
    };
    assert_eq!((violations(3000), violations(3200)), (0, 1));
}

#[test]
fn every_holder_must_answer_the_audit_alike() {
    let common = [put(0, 1), put(100, 2), audit(0, 2)];
    tells_apart("convergence", &common, audit(1, 2), audit(1, 1));
    tells_apart("convergence", &common, audit(1, 2), Operation { outcome: Outcome::NotFresh, ..audit(1, 2) });
}

#[test]
fn a_run_without_cache_hits_or_with_a_refusal_fails() {
    let from = |name: &str| {
        let mut operation = read(100, Read::strong(), 1);
        let Outcome::Saw(sight) = &mut operation.outcome else { unreachable!() };
        sight.tier = name.to_owned();
        operation
    };
    tells_apart("traffic", &[put(0, 1), from("memory")], from("near"), from("store"));
    let refused = write(200, value(2), Outcome::Unexpected("no".to_owned()));
    tells_apart("traffic", &[put(0, 1), from("memory"), from("near")], put(200, 2), refused);
}
