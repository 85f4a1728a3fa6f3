//! Each check of objects rejects a bad history, and accepts the nearest good one. Times are in milliseconds.

use crate::chaos::check::tests::{MS, judge, operation, tells_apart};
use crate::chaos::history::{
    Call, Content, GARBLED, HOLE, History, ObjectCall, Opened, Operation, Outcome, Place, SECTOR_BYTES, Who,
};
use crate::chaos::workload::objects::{SECTORS_IN_BLOCK, SPACE};

const BOUND: u32 = 100;

fn call(start: u32, call: ObjectCall, outcome: Outcome) -> Operation {
    Operation { space: SPACE.to_owned(), ..operation(0, start, Call::Object(call), outcome) }
}

fn applied(version: u64) -> Outcome {
    Outcome::Applied { version, counter: None }
}

/// Two sectors of `a`, whose stamp is the version.
fn write(start: u32, place: Place, version: u64) -> Operation {
    call(start, ObjectCall::Write { name: 'a', place, stamp: version, sectors: 2 }, applied(version))
}

fn ending(outcome: Outcome, operation: Operation) -> Operation {
    Operation { outcome, ..operation }
}

fn found(version: u64, runs: &[(u64, usize)]) -> Outcome {
    let content = Content(runs.to_vec());
    Outcome::Opened(Opened { version, size: (content.sectors() * SECTOR_BYTES) as u64, content, was_overtaken: true })
}

fn created(version: u64) -> Outcome {
    found(version, &[(version, 2)])
}

fn open(start: u32, name: char, bound: u32, outcome: Outcome) -> Operation {
    call(start, ObjectCall::Open { name, bound: MS * bound }, outcome)
}

fn strong(start: u32, outcome: Outcome) -> Operation {
    open(start, 'a', 0, outcome)
}

fn two_creates() -> [Operation; 2] {
    [write(0, Place::Create, 1), write(100, Place::Create, 2)]
}

#[test]
fn a_strong_open_may_miss_only_a_close_that_it_overlaps() {
    let finding = tells_apart("close-to-open", &two_creates(), strong(110, created(1)), strong(111, created(1)));
    let starts: Vec<_> = finding.violations[0].proof.iter().map(|operation| operation.start).collect();
    assert_eq!(starts, [0, 100, 111].map(|start| MS * start));
    tells_apart("close-to-open", &two_creates(), strong(10, Outcome::NoObject), strong(11, Outcome::NoObject));
    tells_apart("close-to-open", &two_creates(), strong(90, created(2)), strong(89, created(2)));
}

#[test]
fn a_cached_open_may_miss_a_close_or_a_delete_for_its_bound() {
    let cached = |start| open(start, 'a', BOUND, created(1));
    tells_apart("cached opens", &two_creates(), cached(210), cached(211));
    let deleted = [write(0, Place::Create, 1), call(100, ObjectCall::Delete { name: 'a' }, Outcome::Deleted)];
    tells_apart("cached opens", &deleted, cached(210), cached(211));
}

#[test]
fn appends_and_writes_at_an_offset_build_on_the_version_before_them() {
    let writes = [write(0, Place::Create, 1), write(20, Place::Append, 2), write(40, Place::At(1), 3)];
    let writes = [&writes[..], &[write(60, Place::At(5), 4)]].concat();
    let whole = || strong(100, found(4, &[(1, 1), (3, 2), (2, 1), (HOLE, 1), (4, 2)]));
    let without_the_append = found(4, &[(1, 1), (3, 2), (HOLE, 2), (4, 2)]);
    tells_apart("close-to-open", &writes, whole(), strong(100, without_the_append));
    let appended_twice = found(2, &[(1, 2), (2, 4)]);
    tells_apart("close-to-open", &writes, whole(), strong(25, appended_twice));
}

#[test]
fn a_reader_that_mixes_two_versions_fits_no_order() {
    let mixed = found(1, &[(1, 1), (2, 1)]);
    tells_apart("close-to-open", &two_creates(), strong(100, created(1)), strong(100, mixed));
}

#[test]
fn a_rename_moves_the_content_and_frees_the_name_at_once() {
    let rename = call(100, ObjectCall::Rename { from: 'a', to: 'b' }, applied(2));
    let moved = open(95, 'b', 0, found(2, &[(1, 2)]));
    let common = [write(0, Place::Create, 1), rename, moved];
    tells_apart("close-to-open", &common, strong(106, Outcome::NoObject), strong(106, created(1)));
}

#[test]
fn a_close_of_unknown_outcome_may_land_late_or_never_but_is_not_undone() {
    let doubt = [write(0, Place::Create, 1), ending(Outcome::Unknown, write(100, Place::Create, 2))];
    let common = [&doubt[..], &[strong(200, created(1)), strong(300, created(2))]].concat();
    tells_apart("close-to-open", &common, strong(400, created(2)), strong(400, created(1)));
    tells_apart("close-to-open", &doubt, strong(400, created(1)), strong(400, Outcome::NoObject));
}

#[test]
fn a_conflict_or_a_delete_needs_the_object_that_it_reports() {
    let conflict = |version| ending(Outcome::Conflict(Some(version)), write(200, Place::Append, 3));
    tells_apart("close-to-open", &two_creates(), conflict(2), conflict(1));
    let delete = |name| call(200, ObjectCall::Delete { name }, Outcome::Deleted);
    tells_apart("close-to-open", &two_creates(), delete('a'), delete('b'));
}

#[test]
fn a_reader_gives_all_of_one_version_and_nothing_that_was_not_closed() {
    let refused = ending(Outcome::Conflict(Some(2)), write(120, Place::Append, 3));
    let common = [&two_creates()[..], &[refused, strong(150, created(2))]].concat();
    let Outcome::Opened(whole) = created(1) else { unreachable!() };
    for (bad, claim) in [
        (found(1, &[(1, 1), (GARBLED, 1)]), "no writer had closed"),
        (created(3), "no writer had closed"),
        (Outcome::Opened(Opened { content: Content(vec![(1, 1)]), ..whole }), "as many bytes"),
        (found(2, &[(2, 1), (1, 1)]), "different bytes"),
    ] {
        let finding = tells_apart("object content", &common, strong(200, created(2)), strong(200, bad));
        assert!(finding.violations[0].claim.contains(claim), "{finding:?}");
    }
}

#[test]
fn a_block_may_be_out_of_reach_until_the_audit_and_is_never_missing() {
    let (unavailable, missing) = (strong(200, Outcome::Unavailable), strong(200, Outcome::BlockMissing(String::new())));
    tells_apart("no missing block", &two_creates(), unavailable, missing);
    let audit = |outcome| Operation { who: Who::Auditor(0), is_audit: true, ..strong(900, outcome) };
    tells_apart("no missing block", &two_creates(), audit(created(2)), audit(Outcome::Unavailable));
    let elsewhere = Operation { key: "another folder".to_owned(), ..audit(Outcome::NoObject) };
    tells_apart("no missing block", &two_creates(), audit(created(2)), elsewhere);
}

#[test]
fn a_run_needs_every_kind_of_call_on_objects() {
    let all = vec![
        write(0, Place::Create, 1),
        write(0, Place::Append, 2),
        write(0, Place::At(0), 3),
        call(0, ObjectCall::Rename { from: 'a', to: 'b' }, applied(4)),
        call(0, ObjectCall::Delete { name: 'b' }, Outcome::Deleted),
        strong(0, found(1, &[(1, SECTORS_IN_BLOCK + 1)])),
        open(0, 'a', BOUND, created(1)),
    ];
    let violated = |operations| judge("traffic", &History { operations, ..History::default() }).violated;
    assert_eq!(violated(all.clone()), 0);
    for left_out in 0..all.len() {
        assert!(violated([&all[..left_out], &all[left_out + 1..]].concat()) > 0, "without {}", all[left_out]);
    }
}
