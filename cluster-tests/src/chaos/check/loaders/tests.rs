//! Each check of loading caches rejects a bad history, and accepts the nearest good one. Times are in milliseconds.

use crate::chaos::check::tests::{MS, by, judge, operation, tells_apart};
use crate::chaos::history::{Call, Errand, History, Notice, Operation, Outcome, Revision, Sequel, Served, Visit};
use crate::chaos::workload::loaders::SPACE;

const BOUND: u32 = 100;

fn revision(number: u64) -> Revision {
    Revision { number, text: if number == 0 { "key".to_owned() } else { number.to_string() } }
}

/// It is in the origin `after` its start, and ends 10 ms after that.
fn visit(start: u32, after: u32, errand: Errand, number: u64, sequel: Sequel) -> Operation {
    let visit = Visit { revision: revision(number), at: MS * (start + after), sequel };
    Operation { end: visit.at + MS * 10, ..operation(0, start, Call::Loading(errand), Outcome::Visited(visit)) }
}

fn change(start: u32, notice: Notice, number: u64, sequel: Sequel) -> Operation {
    visit(start, 0, Errand::Change(notice), number, sequel)
}

/// By another client than the writer.
fn served(start: u32, revision: Revision, tier: &str, age: u32) -> Operation {
    let served = Served { revision, tier: tier.to_owned(), age: MS * age };
    operation(1, start, Call::Loading(Errand::Get(MS * BOUND)), Outcome::Served(served))
}

fn get(start: u32, number: u64) -> Operation {
    served(start, revision(number), "near", BOUND)
}

#[test]
fn the_bound_counts_from_the_first_acknowledged_invalidation_that_was_missed() {
    for notice in [Notice::Invalidate, Notice::InvalidateTag] {
        let changes = [1, 2, 3].map(|number| change(number * 50, notice, number.into(), Sequel::Finished));
        let finding = tells_apart("loader bound", &changes, get(210, 1), get(211, 1));
        assert_eq!(finding.violations[0].claim, "a value from tier near was 101.0ms stale, and its bound was 100ms");
        assert_eq!(finding.violations[0].proof[0].start, MS * 100);
    }
}

#[test]
fn an_invalidation_that_failed_promises_nothing() {
    let ending = |sequel| change(0, Notice::Invalidate, 1, sequel);
    tells_apart("loader bound", &[get(900, 0)], ending(Sequel::Failed), ending(Sequel::Finished));
}

#[test]
fn the_bound_counts_from_the_change_in_an_update_whatever_becomes_of_its_writer() {
    for sequel in [Sequel::Finished, Sequel::Failed, Sequel::Killed] {
        let update = visit(0, 40, Errand::Change(Notice::Update), 1, sequel);
        tells_apart("loader bound", &[update], get(140, 0), get(141, 0));
    }
}

#[test]
fn a_change_that_may_have_outlived_its_intent_promises_nothing() {
    let made_after = |after| visit(0, after, Errand::Change(Notice::Update), 1, Sequel::Killed);
    tells_apart("loader bound", &[get(5000, 0)], made_after(1371), made_after(1370));

    let violations_in_an_upheaval = |after| {
        let (operations, upheavals) = (vec![made_after(after), get(5000, 0)], vec![MS..MS * 900]);
        judge("loader bound", &History { operations, upheavals, ..History::default() }).violated
    };
    assert_eq!([501, 500].map(violations_in_an_upheaval), [0, 1]);
}

#[test]
fn a_reported_age_covers_the_staleness_and_keeps_within_the_bound() {
    let changes = [change(0, Notice::Invalidate, 1, Sequel::Finished)];
    let aged = |age| served(60, revision(0), "near", age);
    tells_apart("loader age", &changes, aged(50), aged(49));
    tells_apart("loader bound", &changes, aged(BOUND), aged(BOUND + 1));
}

#[test]
fn a_client_sees_its_own_change_as_soon_as_the_call_has_returned() {
    for notice in [Notice::Update, Notice::Invalidate, Notice::InvalidateTag] {
        let changes = [change(0, notice, 1, Sequel::Finished)];
        for good in [get(11, 0), by(0, get(9, 0)), by(0, get(11, 1))] {
            tells_apart("loader own changes", &changes, good, by(0, get(11, 0)));
        }
    }
}

#[test]
fn a_served_value_is_one_that_its_key_had_held_by_then() {
    let changes = [change(100, Notice::Invalidate, 1, Sequel::Failed)];
    let other = |number| served(200, Revision { number, text: "other".to_owned() }, "near", 0);
    for bad in [get(89, 1), get(200, 2), other(0), other(1)] {
        tells_apart("loader values", &[&changes[..], &[get(0, 0)]].concat(), get(90, 1), bad);
    }
}

#[test]
fn a_run_needs_hits_of_both_kinds_loads_every_notice_and_victims() {
    let kinds = [
        ("near hits", get(0, 0)),
        ("through a home node", served(0, revision(0), "peer", 0)),
        ("finished loads", visit(0, 0, Errand::Load, 0, Sequel::Finished)),
        ("acknowledged updates", change(0, Notice::Update, 1, Sequel::Finished)),
        ("invalidations of a key", change(0, Notice::Invalidate, 2, Sequel::Finished)),
        ("invalidations of a tag", change(0, Notice::InvalidateTag, 3, Sequel::Finished)),
        ("killed in an update", change(0, Notice::Update, 4, Sequel::Killed)),
        ("killed in a load", visit(0, 0, Errand::Load, 0, Sequel::Killed)),
        ("stopped in a load", visit(0, 0, Errand::Load, 0, Sequel::Stopped)),
    ];
    let claims_without = |left_out: &str| -> Vec<String> {
        let kept = kinds.iter().filter(|(what, _)| *what != left_out);
        let operations = kept.map(|(_, each)| Operation { space: SPACE.to_owned(), ..each.clone() }).collect();
        let finding = judge("traffic", &History { operations, ..History::default() });
        finding.violations.into_iter().map(|violation| violation.claim).collect()
    };
    assert_eq!(claims_without("nothing"), [""; 0]);
    for (what, _) in &kinds {
        let claims = claims_without(what);
        assert!(claims.len() == 1 && claims[0].contains(what), "without {what}: {claims:?}");
    }
}
