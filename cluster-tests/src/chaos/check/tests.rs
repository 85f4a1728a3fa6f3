//! Each checker rejects a bad history, and accepts the nearest good one. Times are in milliseconds.

use std::time::Duration;

use super::{Finding, Ledger, check_all};
use crate::chaos::history::{
    Call, Cells, Change, Condition, Deed, Edit, Found, History, Operation, Outcome, PLAIN, Query, Question, Read, Rows,
    Shape, Sight, Slice, Source, Step, Transaction, Who, Write,
};
use crate::chaos::workload::{bank, cached_queries, phantoms, write_skew};

pub(super) const MS: Duration = Duration::from_millis(1);

/// Every operation takes 10 ms.
pub(super) fn operation(client: usize, start: u32, call: Call, outcome: Outcome) -> Operation {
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

pub(super) fn by(client: usize, operation: Operation) -> Operation {
    Operation { who: Who::Client(client), ..operation }
}

fn audit(node: usize, version: u64) -> Operation {
    Operation { who: Who::Auditor(node), is_audit: true, ..read(9000, Read::strong(), version) }
}

pub(super) fn judge(checker: &str, history: &History) -> Finding {
    check_all(&Ledger::new(history)).into_iter().find(|finding| finding.name == checker).unwrap()
}

/// `checker` accepts `common` followed by `good`, and rejects it followed by `bad`.
#[track_caller]
pub(super) fn tells_apart(checker: &str, common: &[Operation], good: Operation, bad: Operation) -> Finding {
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
fn a_read_with_a_receipt_must_reflect_its_write() {
    let with_receipt = || Read { at_least: Some(2), ..any_age() };
    tells_apart("receipts", &[put(0, 1), put(100, 2)], read(120, with_receipt(), 2), read(120, with_receipt(), 1));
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

    // Only what the clients of edges saw counts for the edges.
    let violated = |memory, disk| {
        let operations = vec![by(1, put(0, 1)), from("near"), by(memory, from("memory")), by(disk, from("disk"))];
        judge("traffic", &History { operations, edge_clients: vec![1], ..History::default() }).violated
    };
    assert_eq!([violated(1, 1), violated(0, 1), violated(1, 0)], [0, 1, 1]);

    let in_registers = |operation| Operation { space: "registers".to_owned(), ..operation };
    let operations = [put(0, 1), from("memory"), from("near")].map(in_registers).into();
    let history = History { operations, workloads: vec!["registers", "bank"], ..History::default() };
    let claims: Vec<_> = judge("traffic", &history).violations.into_iter().map(|violation| violation.claim).collect();
    assert_eq!(claims, ["the workload bank made no call"]);
}

/// An operation on the group `g`.
fn on_group(space: &str, start: u32, call: Call, outcome: Outcome) -> Operation {
    Operation { space: space.to_owned(), key: "g".to_owned(), ..operation(1, start, call, outcome) }
}

fn transaction(space: &str, deeds: impl IntoIterator<Item = Deed>, outcome: Outcome) -> Operation {
    let steps = deeds.into_iter().map(|deed| Step { space: space.to_owned(), deed }).collect();
    on_group(space, 0, Call::Transaction(Transaction { cache_size: None, steps }), outcome)
}

fn got(key: &str, value: &str) -> Deed {
    Deed::Got { key: key.to_owned(), value: Some(value.to_owned()), tier: "store".to_owned() }
}

fn wrote(key: &str, edit: Edit) -> Deed {
    Deed::Wrote { key: key.to_owned(), edit }
}

fn rows(listed: &[(&str, &[(&str, &str)])]) -> Rows {
    listed.iter().map(|&(key, fields)| (key.to_owned(), cells(fields))).collect::<Vec<_>>().into()
}

fn values(pairs: &[(&str, &str)]) -> Rows {
    pairs.iter().map(|&(key, value)| (key.to_owned(), cells(&[(PLAIN, value)]))).collect::<Vec<_>>().into()
}

fn counted(count: usize) -> Rows {
    Rows { listed: Vec::new(), count }
}

fn whole_group() -> Question {
    Source::Range("g/".to_owned()).shaped(Shape::Whole)
}

/// Its bound and its age are 100 ms.
fn query(space: &str, start: u32, question: Question, rows: Rows) -> Operation {
    let query = Query { question, bound: Some(MS * 100), uses_cache: true };
    on_group(space, start, Call::Query(query), Outcome::Found(Found { rows, tier: "near".to_owned(), age: MS * 100 }))
}

fn balances(first: &str, second: &str, outcome: Outcome) -> Operation {
    transaction(bank::SPACE, [got("g/account0", first), got("g/account1", second)], outcome)
}

/// Moves 30 between two accounts that were never written.
fn transfer(outcome: Outcome) -> Operation {
    let [from, to] = ["70", "130"].map(|balance| Edit::Put(balance.to_owned()));
    let deeds = [wrote("g/account0", from), wrote("g/account1", to), wrote("g/receipt-a", Edit::Add(1))];
    transaction(bank::SPACE, deeds, outcome)
}

fn books(pairs: &[(&str, &str)]) -> Operation {
    let read = Deed::Queried { question: whole_group(), rows: values(pairs) };
    Operation { who: Who::Auditor(0), is_audit: true, ..transaction(bank::SPACE, [read], Outcome::Committed) }
}

fn books_after_transfer(times: &str) -> Operation {
    books(&[("g/account0", "70"), ("g/account1", "130"), ("g/receipt-a", times)])
}

#[test]
fn committed_reads_keep_the_total_and_find_no_overdraft() {
    let common = [balances("0", "200", Outcome::Committed)];
    for (first, second) in [("70", "100"), ("-30", "230"), ("100", "plenty")] {
        let [good, bad] = [Outcome::Aborted, Outcome::Committed].map(|outcome| balances(first, second, outcome));
        tells_apart("bank balances", &common, good, bad);
    }
    tells_apart("bank balances", &[], books_after_transfer("1"), books(&[("g/account0", "70")]));
}

#[test]
fn a_transfer_is_applied_as_often_as_its_client_was_told() {
    let (once, never) = (|| books_after_transfer("1"), || books(&[]));
    tells_apart("bank transfers", &[transfer(Outcome::Committed)], once(), never());
    tells_apart("bank transfers", &[transfer(Outcome::Committed)], once(), books_after_transfer("2"));
    for good in [once(), never()] {
        tells_apart("bank transfers", &[transfer(Outcome::Unknown)], good, books_after_transfer("2"));
    }
    for outcome in [Outcome::Aborted, Outcome::Ended, Outcome::NotApplied, Outcome::RolledBack] {
        tells_apart("bank transfers", &[transfer(outcome)], never(), once());
    }
}

#[test]
fn the_books_hold_whole_transfers_and_nothing_else() {
    let only_the_receipt = books(&[("g/receipt-a", "1")]);
    let only_the_money = books(&[("g/account0", "70"), ("g/account1", "130")]);
    for bad in [only_the_receipt, only_the_money, books(&[("g/receipt-b", "1")])] {
        tells_apart("bank transfers", &[transfer(Outcome::Unknown)], books_after_transfer("1"), bad);
    }
}

#[test]
fn a_repeated_read_gives_the_same_answer_even_without_a_commit() {
    let twice = |again| transaction(bank::SPACE, [got("g/account0", "70"), got("g/account0", again)], Outcome::Aborted);
    tells_apart("repeatable reads", &[], twice("70"), twice("40"));
}

#[test]
fn only_a_transaction_that_does_not_commit_may_find_both_keys_unset() {
    let space = write_skew::SPACE;
    let pair = |right| query(space, 0, whole_group(), values(&[("g/left", "unset"), ("g/right", right)]));
    tells_apart("no write skew", &[], pair("set"), pair("unset"));
    let both = |outcome| transaction(space, [got("g/left", "unset"), got("g/right", "unset")], outcome);
    tells_apart("no write skew", &[pair("set")], both(Outcome::Aborted), both(Outcome::Committed));
}

#[test]
fn a_range_or_an_indexed_value_has_no_more_members_than_allowed() {
    let (space, most) = (phantoms::SPACE, phantoms::MOST_MEMBERS);
    let range = |count| query(space, 0, whole_group(), counted(count));
    tells_apart("no phantom", &[], range(most), range(most + 1));
    let index = |counts: &[usize]| {
        let look_ups = counts.iter().map(|&count| Deed::LookedUp { value: "g".to_owned(), rows: counted(count) });
        transaction(space, look_ups, Outcome::Committed)
    };
    tells_apart("no phantom", &[], index(&[most]), index(&[most + 1]));
    tells_apart("no phantom", &[], index(&[0, 1]), index(&[0, 0]));
}

/// A write under cached queries, by another client than the one that asks.
fn change(start: u32, key: &str, change: Change, outcome: Outcome) -> Operation {
    Operation { space: cached_queries::SPACE.to_owned(), key: key.to_owned(), ..write(start, change, outcome) }
}

/// `g/a` and `g/b` become 1, and then at 100 and 200 ms they become 2.
fn two_rounds() -> Vec<Operation> {
    let writes = [(0, "g/a", 1), (20, "g/b", 1), (100, "g/a", 2), (200, "g/b", 2)].into_iter().zip(1..);
    writes.map(|((start, key, round), version)| change(start, key, value(round), applied(version))).collect()
}

fn result(start: u32, a: &str, b: &str) -> Operation {
    query(cached_queries::SPACE, start, whole_group(), values(&[("g/a", a), ("g/b", b)]))
}

#[test]
fn a_result_may_not_mix_two_moments_or_come_from_the_future() {
    tells_apart("query moment", &two_rounds(), result(205, "2", "1"), result(205, "1", "2"));
    tells_apart("query moment", &two_rounds(), result(95, "2", "1"), result(85, "2", "1"));
}

#[test]
fn each_kind_of_query_is_held_to_the_model() {
    let (first, second): (&[_], &[_]) = (&[("link/g/b", ""), ("owner", "g/o"), ("tag", "red")], &[("tag", "blue")]);
    let owners = cached_queries::SPACES[1].to_owned();
    let owner = change(40, "g/o", Change::PutRecord(cells(&[("note", "x")])), applied(3));
    let common = [
        change(0, "g/a", Change::PutRecord(cells(first)), applied(1)),
        change(20, "g/b", Change::PutRecord(cells(second)), applied(2)),
        Operation { space: owners.clone(), ..owner },
    ];
    let keys = || vec!["g/b".to_owned(), "g/a".to_owned()];
    let joined = [first, &[("joined.note", "x")]].concat();
    let cases = [
        (Source::Keys(keys()).shaped(Shape::Keys), rows(&[("g/b", &[]), ("g/a", &[])]), rows(&[("g/a", &[])])),
        (Source::Range("g/".to_owned()).shaped(Shape::Count), counted(2), counted(1)),
        (Source::Index("blue".to_owned()).shaped(Shape::Whole), rows(&[("g/b", second)]), rows(&[])),
        (Source::Links("g/a".to_owned()).shaped(Shape::Field("tag".to_owned())), rows(&[("g/b", second)]), rows(&[])),
        (Source::Join { keys: keys(), space: owners }.shaped(Shape::Whole), rows(&[("g/a", &joined)]), rows(&[])),
    ];
    for (question, current, outdated) in cases {
        let ask = |rows| query(cached_queries::SPACE, 500, question.clone(), rows);
        tells_apart("query bound", &common, ask(current.clone()), ask(outdated));
        tells_apart("query moment", &common, ask(current), ask(rows(&[("g/a", second)])));
    }
}

#[test]
fn a_result_is_stale_from_the_first_acknowledgement_that_changes_it() {
    for checker in ["query bound", "query age"] {
        let finding = tells_apart(checker, &two_rounds(), result(210, "1", "1"), result(211, "1", "1"));
        assert!(finding.violations[0].claim.starts_with("a result from tier near was 101.0ms stale"));
    }
    let only_b = Source::Keys(vec!["g/b".to_owned()]).shaped(Shape::Whole);
    let old = |start| query(cached_queries::SPACE, start, only_b.clone(), values(&[("g/b", "1")]));
    tells_apart("query bound", &two_rounds(), old(310), old(311));
}

#[test]
fn a_result_may_show_an_unknown_write_until_a_later_one_replaces_it() {
    let attempt = |outcome| change(300, "g/a", value(3), outcome);
    let mut common = [two_rounds(), vec![result(320, "3", "2"), result(340, "2", "2")]].concat();
    tells_apart("query moment", &common, attempt(Outcome::Unknown), attempt(Outcome::NotApplied));
    common.extend([attempt(Outcome::Unknown), change(400, "g/a", value(4), applied(6))]);
    tells_apart("query bound", &common, result(510, "3", "2"), result(511, "3", "2"));
}

#[test]
fn a_result_must_reflect_its_clients_own_write() {
    tells_apart("query own writes", &two_rounds(), by(0, result(120, "2", "1")), by(0, result(120, "1", "1")));
}

#[test]
fn results_may_not_go_back_between_queries_that_do_not_overlap() {
    let common = [two_rounds(), vec![result(120, "2", "1")]].concat();
    tells_apart("monotonic queries", &common, result(125, "1", "1"), result(135, "1", "1"));
}

#[test]
fn every_holder_must_answer_a_query_alike() {
    let other = |operation| Operation { who: Who::Auditor(1), ..operation };
    let (common, same) = ([books_after_transfer("1")], other(books_after_transfer("1")));
    tells_apart("convergence", &common, same.clone(), other(books(&[])));
    tells_apart("convergence", &common, same.clone(), Operation { outcome: Outcome::Ended, ..same.clone() });
    tells_apart("convergence", &[transfer(Outcome::Committed)], same, transfer(Outcome::Aborted));
}

#[test]
fn a_run_without_cached_results_commits_or_evictions_fails() {
    let from = |name: &str, mut operation: Operation| {
        let Outcome::Found(found) = &mut operation.outcome else { unreachable!() };
        found.tier = name.to_owned();
        operation
    };
    let last = || result(300, "2", "2");
    let mut common = [two_rounds(), vec![last()]].concat();
    tells_apart("traffic", &common, from("memory", last()), from("store", last()));
    common.push(from("memory", last()));
    let never_from_a_node = query(cached_queries::SPACE, 0, Source::Keys(Vec::new()).shaped(Shape::Keys), rows(&[]));
    tells_apart("traffic", &common, last(), never_from_a_node);

    let read = |keys: [&str; 2]| transaction(bank::SPACE, keys.map(|key| got(key, "100")), Outcome::Committed);
    let (evicting, sparing) = (read(["g/account0", "g/account0"]), read(["g/account0", "g/account1"]));
    tells_apart("traffic", &[transfer(Outcome::Committed)], evicting.clone(), sparing);
    tells_apart("traffic", &[evicting], transfer(Outcome::Committed), transfer(Outcome::Aborted));
}
