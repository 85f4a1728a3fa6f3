//! Which fills are stored or shared, and what takes them out again.

use std::sync::Arc;
use std::time::Duration;

use super::{Holder, NOW, OTHER_SPACE, SPACE, START, field_written, fill, position, value, written};
use crate::cache::{Fill, LONGEST_REPLAY, REPLAY_PER_FILL, Scope};
use crate::data::Found;
use crate::feed::{Changes, Target};
use crate::range::Slice;
use crate::time::LogTime;

#[test]
fn a_value_is_served_until_its_own_key_is_invalidated() {
    let holder = Holder::new();
    holder.store("ada", &Slice::ALL, Some(&value("admin")));
    holder.apply([written("bob"), Target::Settings]);
    holder.cache.apply(holder.next_changes(OTHER_SPACE, [written("ada"), Target::Cleared]));
    assert_eq!(holder.read("ada", &Slice::ALL), Some(Some(value("admin"))));
    holder.apply([written("ada")]);
    assert!(!holder.holds("ada"));
}

#[test]
fn absence_is_cached_for_every_slice_until_the_key_is_written() {
    let holder = Holder::new();
    for write in [written("ada"), field_written("ada", "z")] {
        holder.store("ada", &Slice::field("a"), None);
        assert_eq!(holder.read("ada", &Slice::ALL), Some(None));
        holder.apply([write]);
        assert_eq!(holder.read("ada", &Slice::field("a")), None);
    }
}

#[test]
fn a_fill_held_past_its_invalidation_is_not_stored() {
    for found in [Some(&value("old")), None] {
        for target in [written("ada"), field_written("ada", "a"), Target::AnyKey, Target::Cleared, Target::Dropped] {
            let holder = Holder::new();
            let ticket = holder.ticket();
            holder.apply([target.clone()]);
            holder.apply([written("bob")]);
            assert!(!holder.cache.admit(ticket, fill("ada", found, START), NOW), "{target:?}");
            assert!(!holder.holds("ada"), "{target:?}");
        }
    }
}

#[test]
fn a_late_fill_does_not_replace_the_newer_one_that_overtook_it() {
    let holder = Holder::new();
    let ticket = holder.ticket();
    holder.apply([written("ada")]);
    holder.store("ada", &Slice::ALL, Some(&value("new")));
    assert!(!holder.cache.admit(ticket, fill("ada", Some(&value("old")), START), NOW));
    assert_eq!(holder.read("ada", &Slice::ALL), Some(Some(value("new"))));
}

#[test]
fn a_slow_fill_is_stored_if_its_key_has_not_changed_since_it_was_read() {
    let holder = Holder::new();
    let ticket = holder.ticket();
    holder.apply([written("ada")]);
    holder.apply([written("bob"), Target::Settings]);
    assert!(holder.cache.admit(ticket, fill("ada", Some(&value("new")), START + 1), NOW));
    assert!(holder.holds("ada"));
}

#[test]
fn a_fill_from_a_source_behind_its_ticket_is_neither_stored_nor_shared() {
    // The space was not followed yet, so the history does not show that the key changed.
    let holder = Holder::new();
    holder.cache.detach(SPACE);
    holder.apply([]);
    holder.cache.attach(SPACE, &holder.scope);
    let (ticket, old) = (holder.ticket(), value("old"));
    assert!(!holder.cache.admit(ticket, fill("ada", Some(&old), START), NOW));
    assert!(!holder.cache.may_share(ticket, fill("ada", Some(&old), START), START + 1, NOW));
}

#[test]
fn a_fill_from_ahead_of_the_feed_is_not_stored() {
    let holder = Holder::new();
    assert!(!holder.cache.admit(holder.ticket(), fill("ada", None, START + 1), NOW));
}

#[test]
fn a_fill_older_than_the_history_is_suspected() {
    let holder = Holder::new();
    holder.cache.set_history_capacity(0);
    let ticket = holder.ticket();
    holder.apply([written("bob")]);
    assert!(holder.cache.admit(ticket, fill("ada", None, START), NOW), "the newest changes are always kept");
    holder.apply([written("bob")]);
    assert!(!holder.cache.admit(ticket, fill("eve", None, START), NOW));
    assert!(!holder.cache.may_share(ticket, fill("eve", None, START), START + 2, NOW));
}

#[test]
fn a_fill_too_far_behind_to_replay_is_suspected() {
    let holder = Holder::new();
    let ticket = holder.ticket();
    holder.apply(vec![written("bob"); LONGEST_REPLAY]);
    assert!(!holder.cache.admit(ticket, fill("ada", None, START), NOW));
}

#[test]
fn many_fills_share_one_budget_for_replay() {
    const FILLS: usize = 2000;
    let keys: Vec<String> = (0..FILLS).map(|number| number.to_string()).collect();
    let stored_when_behind_by = |invalidations: usize| {
        let holder = Holder::new();
        let ticket = holder.ticket();
        holder.apply((1..invalidations).map(|_| written("other")).chain([written("0")]));
        holder.cache.admit_all(ticket, keys.iter().map(|key| fill(key, None, START)), NOW);
        assert!(!holder.holds("0"));
        holder.cache.occupancy().entries as usize
    };
    assert_eq!(stored_when_behind_by(REPLAY_PER_FILL - 1), FILLS - 1);

    // Each fill that is stored has had all of them replayed on it.
    let replayed = stored_when_behind_by(5000) * 5000;
    assert!((1..=LONGEST_REPLAY + FILLS * REPLAY_PER_FILL).contains(&replayed), "{replayed}");
}

#[test]
fn a_load_is_shared_only_with_those_who_joined_before_its_invalidation() {
    let holder = Holder::new();
    let ticket = holder.ticket();
    for key in ["bob", "ada", "bob"] {
        holder.apply([written(key)]);
    }
    let is_shared = |joined| holder.cache.may_share(ticket, fill("ada", None, START), joined, NOW);
    assert_eq!([START, START + 1, START + 2, START + 3].map(is_shared), [true, true, false, false]);
}

#[test]
fn nothing_is_served_or_shared_once_its_deadline_may_have_passed() {
    let holder = Holder::new();
    let mortal = Found { deadline: Some(LogTime(6_000_000)), ..value("admin") };
    holder.store("ada", &Slice::ALL, Some(&mortal));
    assert!(!holder.holds("ada"), "without a proof, log time could be anything");

    holder.prove(LogTime(5_000_000));
    let is_served_after = |milliseconds| {
        let now = NOW + Duration::from_millis(milliseconds);
        let is_served = holder.cache.lookup(&holder.scope, b"ada", &Slice::ALL, now).is_some();
        assert_eq!(holder.cache.may_share(holder.ticket(), fill("ada", Some(&mortal), START), START, now), is_served);
        is_served
    };
    assert!(is_served_after(990));
    assert!(!is_served_after(995), "log time may run faster than this clock");

    holder.cache.apply(Arc::new(Changes {
        position: position(START + 1),
        time: LogTime(6_000_000),
        ..Changes::default()
    }));
    assert!(!is_served_after(0), "the log has the last word");
}

#[test]
fn a_reset_drops_the_entries_the_open_fills_and_the_proof() {
    // A restored cluster can be at any index, the same one included.
    for index in [START - 1, START, START + 1] {
        let holder = Holder::new();
        holder.prove(LogTime(0));
        holder.store("ada", &Slice::ALL, None);
        let ticket = holder.ticket();
        holder.cache.reset(position(index), LogTime(0));

        assert_eq!(holder.cache.index(), index);
        assert!(!holder.holds("ada"));
        assert!(!holder.cache.admit(ticket, fill("bob", None, index), NOW));
        assert!(!holder.cache.may_share(ticket, fill("bob", None, index), index, NOW));
        assert_eq!(holder.cache.freshness().age_within(NOW, Duration::MAX), None);

        holder.store("ada", &Slice::ALL, None);
        assert!(holder.holds("ada"));
        holder.cache.sweep(None);
    }
}

#[test]
fn clearing_a_space_spares_the_others() {
    let holder = Holder::new();
    let other = holder.cache.scope(OTHER_SPACE);
    assert!(holder.cache.admit(
        holder.cache.ticket(&other),
        Fill { space: OTHER_SPACE, ..fill("ada", None, START) },
        NOW
    ));
    holder.store("ada", &Slice::ALL, Some(&value("admin")));
    holder.apply([Target::Cleared]);
    assert!(!holder.holds("ada"));
    assert_eq!(holder.cache.lookup(&other, b"ada", &Slice::ALL, NOW).unwrap().found, None);
}

#[test]
fn a_subscription_covers_nothing_from_before_it() {
    let holder = Holder::new();
    holder.store("ada", &Slice::ALL, None);
    holder.cache.detach(SPACE);
    let ticket = holder.ticket();
    assert!(!holder.holds("ada"));
    assert!(!holder.cache.admit(ticket, fill("bob", None, START), NOW));
    holder.cache.attach(SPACE, &holder.scope);
    assert!(!holder.holds("ada"));
    assert!(!holder.cache.admit(ticket, fill("bob", None, START), NOW));
}

#[test]
fn a_scope_that_is_displaced_stops_serving() {
    let holder = Holder::new();
    holder.store("ada", &Slice::ALL, None);
    holder.cache.attach(SPACE, &Arc::new(Scope::default()));
    holder.apply([written("ada")]);
    assert!(!holder.holds("ada"));
}
