//! Which results are kept or shared, by what happened while they were computed.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::{ROOMY, name, presence};
use crate::cache::Rejection::Outdated;
use crate::cache::results::CHANGES_AT_ONCE;
use crate::cache::tests::{Holder, NOW, OTHER_SPACE, SPACE, START, position, written};
use crate::cache::{Computed, Scope};
use crate::dependency::Part;
use crate::feed::{Changes, Target};
use crate::range::{ByteRange, Slice};
use crate::time::LogTime;

#[test]
fn a_late_result_does_not_replace_the_newer_one_that_overtook_it() {
    let holder = Holder::new();
    let (ticket, old) = (holder.cache.result_ticket(), holder.compute([presence("a")]));
    [written("b"), written("a"), written("b")].into_iter().for_each(|target| holder.apply([target]));
    holder.keep("result", [presence("a")]);
    assert_eq!(holder.offer(ticket, "result", &old), Err(Outdated));
    assert_eq!(holder.cache.lookup_result(b"result", NOW).unwrap().computed.true_at, START + 3);
}

#[test]
fn a_change_that_the_result_already_reflects_does_not_count_against_it() {
    let holder = Holder::new();
    let ticket = holder.cache.result_ticket();
    holder.apply([written("a")]);
    let computed = holder.compute([presence("a")]);
    holder.apply([written("b")]);
    assert_eq!(holder.offer(ticket, "result", &computed), Ok(()));
}

#[test]
fn a_result_from_behind_its_ticket_or_ahead_of_the_feed_is_neither_kept_nor_shared() {
    let holder = Holder::new();
    holder.apply([]);
    let ticket = holder.cache.result_ticket();
    for (true_at, expected) in [(START, Err(Outdated)), (START + 2, Err(Outdated)), (START + 1, Ok(()))] {
        let computed = Computed { true_at, ..holder.compute([presence("a")]) };
        assert_eq!(holder.offer(ticket, "result", &computed), expected);
        assert_eq!(holder.cache.may_share_result(ticket, &computed, START + 1, NOW), expected.is_ok());
        assert_eq!(holder.serves("result"), expected.is_ok());
    }
}

#[test]
fn a_result_from_the_middle_of_merged_changes_is_checked_against_them_all() {
    let holder = Holder::new();
    let ticket = holder.cache.result_ticket();
    let merged =
        Changes { position: position(START + 5), ..Changes::clone(&holder.next_changes(SPACE, [written("a")])) };
    holder.cache.apply(Arc::new(merged));
    let offer = |key| holder.offer(ticket, key, &Computed { true_at: START + 3, ..holder.compute([presence(key)]) });
    assert_eq!(["a", "b"].map(offer), [Err(Outdated), Ok(())]);
}

#[test]
fn a_result_older_than_the_history_is_suspected() {
    let holder = Holder::new();
    holder.cache.set_history_capacity(0);
    let (ticket, computed) = (holder.cache.result_ticket(), holder.compute([presence("a")]));
    holder.apply([written("b")]);
    assert_eq!(holder.offer(ticket, "known", &computed), Ok(()));
    holder.apply([written("b")]);
    assert_eq!(holder.offer(ticket, "unknown", &computed), Err(Outdated));
    assert!(!holder.cache.may_share_result(ticket, &computed, START + 2, NOW));
    assert!(holder.serves("known"));
}

#[test]
fn a_long_run_is_checked_against_every_change_that_it_missed() {
    let holder = Holder::new();
    let ticket = holder.cache.result_ticket();
    let missed = 2 * CHANGES_AT_ONCE + 1;
    (0..missed).for_each(|number| holder.apply([written(&number.to_string())]));
    for number in 0..=missed {
        let computed = Computed { true_at: START, ..holder.compute([presence(&number.to_string())]) };
        assert_eq!(holder.offer(ticket, "result", &computed).is_ok(), number == missed, "{number}");
        assert!(holder.cache.may_share_result(ticket, &computed, START + number as u64, NOW), "{number}");
    }
}

#[test]
fn an_invalidation_that_arrives_during_the_replay_still_counts() {
    for _ in 0..5 {
        let holder = Holder::new();
        let (ticket, computed) = (holder.cache.result_ticket(), holder.compute([presence("a")]));
        let missed = holder.next_changes(SPACE, vec![written("b"); 50_000]);
        holder.cache.apply(missed.clone());
        let owners = Arc::strong_count(&missed);
        thread::scope(|threads| {
            let admission = threads.spawn(|| holder.offer(ticket, "result", &computed));
            // The replay has begun once it owns the changes too.
            while Arc::strong_count(&missed) == owners && !admission.is_finished() {
                thread::yield_now();
            }
            holder.apply([written("a")]);
        });
        assert!(!holder.serves("result"));
    }
}

#[test]
fn no_result_outlives_an_invalidation_that_races_with_its_admission() {
    const CHANGES: u64 = 20_000;
    const PERIOD: u64 = 4;
    let holder = Holder::new();
    thread::scope(|threads| {
        let feed = threads.spawn(|| {
            for index in START + 1..=START + CHANGES {
                let touching = if index % (8 * PERIOD) == 0 { Target::Results } else { written("a") };
                holder.apply([if index % PERIOD == 0 { touching } else { written("b") }]);
            }
        });
        while !feed.is_finished() {
            let ticket = holder.cache.result_ticket();
            holder.offer(ticket, "result", &holder.compute([presence("a")])).ok();
            let index = holder.cache.index();
            if let Some(kept) = holder.cache.lookup_result(b"result", NOW) {
                assert!(kept.computed.true_at >= index - index % PERIOD, "at {index}: {kept:?}");
            }
        }
    });
}

#[test]
fn a_new_beginning_of_either_space_ends_its_results_and_its_open_runs() {
    type Event<'a> = &'a dyn Fn(&Holder);
    for space in [SPACE, OTHER_SPACE] {
        let logged = |holder: &Holder, target| holder.cache.apply(holder.next_changes(space, [target]));
        let beginnings: [(&str, Event<'_>); 10] = [
            ("clear", &|holder| logged(holder, Target::Cleared)),
            ("wide change", &|holder| logged(holder, Target::AnyKey)),
            ("drop", &|holder| logged(holder, Target::Dropped)),
            ("results", &|holder| logged(holder, Target::Results)),
            ("reset backwards", &|holder| holder.cache.reset(position(START - 1), LogTime(0))),
            ("reset in place", &|holder| holder.cache.reset(position(START), LogTime(0))),
            ("reset forwards", &|holder| holder.cache.reset(position(START + 1), LogTime(0))),
            ("detach", &|holder| holder.cache.detach(space)),
            ("attach again", &|holder| holder.cache.attach(space, &holder.cache.scope(space))),
            ("attach another", &|holder| holder.cache.attach(space, &Arc::new(Scope::default()))),
        ];
        for (beginning, begin) in beginnings {
            let reads = || [presence("a"), (OTHER_SPACE, Part::Presence, ByteRange::only("a"))];
            let holder = Holder::new();
            holder.cache.scope(OTHER_SPACE);
            holder.keep("old", reads());
            let ticket = holder.cache.result_ticket();
            begin(&holder);
            assert!(!holder.serves("old"), "{beginning}");

            // With the space followed again and no change to replay, only the ticket stands in the way.
            holder.cache.scope(space);
            let computed = holder.compute(reads());
            assert_eq!(holder.offer(ticket, "late", &computed), Err(Outdated), "{beginning}");
            assert!(!holder.cache.may_share_result(ticket, &computed, computed.true_at, NOW), "{beginning}");
            holder.keep("new", reads());
            assert_eq!(holder.listed(SPACE), ["new"], "{beginning}");
        }
    }
}

#[test]
fn a_result_that_read_a_space_which_was_not_followed_at_its_ticket_is_not_kept() {
    let holder = Holder::new();
    let ticket = holder.cache.result_ticket();
    let computed = holder.compute([(OTHER_SPACE, Part::Presence, ByteRange::ALL)]);
    assert_eq!(holder.offer(ticket, "result", &computed), Err(Outdated));
    holder.cache.attach(OTHER_SPACE, &Arc::default());
    assert_eq!(holder.offer(ticket, "result", &computed), Err(Outdated));
    assert_eq!(holder.offer(holder.cache.result_ticket(), "result", &computed), Ok(()));
}

#[test]
fn a_scope_that_is_given_to_a_new_space_of_the_same_name_serves_no_old_result() {
    let holder = Holder::new();
    holder.keep("result", [presence("a")]);
    holder.apply([Target::Dropped]);
    holder.cache.attach(OTHER_SPACE, &holder.scope);
    assert!(!holder.serves("result"));
}

#[test]
fn dropping_the_results_of_a_space_spares_its_entries() {
    let holder = Holder::new();
    holder.store("a", &Slice::ALL, None);
    holder.keep("result", [presence("a")]);
    holder.apply([Target::Results, Target::Hidden { key: name("a") }]);
    assert!(holder.holds("a") && !holder.serves("result"));
}

#[test]
fn a_run_is_shared_only_with_those_who_joined_before_its_invalidation() {
    let holder = Holder::new();
    let (ticket, computed) = (holder.cache.result_ticket(), holder.compute([presence("a")]));
    let may_share = |joined| holder.cache.may_share_result(ticket, &computed, START + joined, NOW);
    holder.apply([written("b")]);
    assert_eq!([0, 1, 2].map(may_share), [true, true, false], "nothing is known past the position");
    holder.apply([written("a")]);
    holder.apply([written("b")]);
    assert_eq!([0, 1, 2, 3].map(may_share), [true, true, false, false]);
}

#[test]
fn no_result_is_served_listed_or_shared_once_its_deadline_may_have_passed() {
    let second = Duration::from_secs(1);
    let deadline = LogTime(1_000_000) + second;
    let holder = Holder::new();
    holder.prove(LogTime(1_000_000));
    let ticket = holder.cache.result_ticket();
    let computed = Computed { deadline: Some(deadline), ..holder.compute([presence("a")]) };
    assert_eq!(holder.cache.admit_result(ticket, name("result"), computed.clone(), ROOMY, NOW), Ok(()));
    let uses = |now| {
        let mut is_listed = false;
        holder.cache.for_each_result(SPACE, now, |_| is_listed = true);
        let is_shared = holder.cache.may_share_result(ticket, &computed, START, now);
        [holder.cache.lookup_result(b"result", now).is_some(), is_listed, is_shared]
    };
    assert_eq!(uses(NOW + second * 9 / 10), [true; 3]);
    assert_eq!(uses(NOW + second * 999 / 1000), [false; 3], "this clock may be slow");

    // The log reaches the deadline before the key is invalidated, whatever this clock says.
    holder.cache.apply(Arc::new(Changes { position: position(START + 1), time: deadline, invalidations: Vec::new() }));
    assert_eq!(uses(NOW), [false; 3]);
}
