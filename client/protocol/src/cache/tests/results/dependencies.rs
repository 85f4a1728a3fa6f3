//! A result is dropped by what it depends on, and by nothing else.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use super::{Read, dependencies, name, presence};
use crate::cache::dependents::Dependents;
use crate::cache::tests::{Holder, NOW, OTHER_SPACE, SPACE, field_written, written};
use crate::dependency::{Dependencies, Part};
use crate::feed::{ChangeCause, Changes, HEAVIEST_CHANGES, Invalidation, Target};
use crate::id::{SpaceId, Version};
use crate::range::ByteRange;

fn hidden(key: &str) -> Target {
    Target::Hidden { key: name(key) }
}

fn links() -> Part {
    Part::Fields(ByteRange::prefix("route/"))
}

/// Each change must have the same effect on a result that is held, on one that is offered late, and on sharing it.
#[track_caller]
fn assert_dropped_only_by(reads: &[Read], space: SpaceId, dropping: &[Target], sparing: &[Target]) {
    for target in dropping.iter().chain(sparing) {
        let holder = Holder::new();
        holder.cache.scope(OTHER_SPACE);
        holder.keep("held", reads.to_vec());
        let (ticket, late) = (holder.cache.result_ticket(), holder.compute(reads.to_vec()));
        holder.cache.apply(holder.next_changes(space, [target.clone()]));

        let is_shared = holder.cache.may_share_result(ticket, &late, holder.cache.index(), NOW);
        let survivals = [holder.serves("held"), holder.offer(ticket, "late", &late).is_ok(), is_shared];
        assert_eq!(survivals, [sparing.contains(target); 3], "after {target:?}");
    }
}

#[test]
fn the_presence_of_a_key_depends_on_none_of_its_fields() {
    let causes = [ChangeCause::Written, ChangeCause::Deleted, ChangeCause::Expired, ChangeCause::Evicted];
    assert_dropped_only_by(
        &[presence("b")],
        SPACE,
        &causes.map(|cause| Target::Key { key: name("b"), cause }),
        &[written("a"), written("b\0"), written(""), field_written("b", ""), field_written("b", "f"), hidden("b")],
    );
}

#[test]
fn fields_of_a_key_depend_on_that_key_and_those_fields() {
    let several = |last| Target::Fields { key: name("b"), ranges: ["a", last].map(ByteRange::only).into() };
    assert_dropped_only_by(
        &[(SPACE, links(), ByteRange::only("b"))],
        SPACE,
        &[written("b"), field_written("b", "route/"), field_written("b", b"route/\xff"), several("route/8")],
        &[field_written("b", "route"), field_written("b", "route0"), field_written("c", "route/8"), several("z")],
    );
}

#[test]
fn a_range_depends_on_every_key_that_is_or_could_be_in_it() {
    assert_dropped_only_by(
        &[(SPACE, Part::Presence, ByteRange::between("b", "d")), (SPACE, Part::Presence, ByteRange::after("x"))],
        SPACE,
        &[written("b"), written("czz"), written("x\0"), written("zzz")],
        &[written("azz"), written("d"), written("x"), field_written("c", "f"), hidden("c")],
    );
}

#[test]
fn fields_of_a_range_depend_on_those_fields_in_that_range() {
    let names = Part::Fields(ByteRange::only("name"));
    assert_dropped_only_by(
        &[(SPACE, links(), ByteRange::between("b", "d")), (SPACE, names, ByteRange::between("c", "f"))],
        SPACE,
        &[written("b"), written("e"), field_written("b", "route/8"), field_written("e", "name")],
        &[written("f"), field_written("b", "name"), field_written("d", "route/8"), field_written("c", "names")],
    );
}

#[test]
fn hidden_keys_are_apart_from_those_of_the_same_name() {
    assert_dropped_only_by(
        &[(SPACE, Part::Hidden, ByteRange::prefix("index/")), (SPACE, Part::Hidden, ByteRange::only("b"))],
        SPACE,
        &[hidden("index/"), hidden("index/7"), hidden("b")],
        &[hidden("index0"), hidden("c"), written("index/7"), written("b"), field_written("b", "f")],
    );
}

#[test]
fn a_join_depends_on_each_space_for_what_it_read_there() {
    let reads = [presence("a"), (OTHER_SPACE, Part::Presence, ByteRange::only("b"))];
    assert_dropped_only_by(&reads, SPACE, &[written("a")], &[written("b")]);
    assert_dropped_only_by(&reads, OTHER_SPACE, &[written("b")], &[written("a")]);
}

#[test]
fn a_change_to_a_whole_space_drops_all_that_read_it_even_if_they_read_no_key() {
    let whole = [Target::AnyKey, Target::Cleared, Target::Dropped, Target::Results];
    assert_dropped_only_by(&[], SPACE, &whole, &[Target::Settings, written("a")]);
    assert_dropped_only_by(&[(OTHER_SPACE, Part::Hidden, ByteRange::ALL)], OTHER_SPACE, &whole, &[Target::Settings]);
    assert_dropped_only_by(&[presence("a")], OTHER_SPACE, &[], &whole);
}

#[test]
fn a_hidden_key_still_counts_when_its_changes_are_widened() {
    let holder = Holder::new();
    holder.keep("result", [(SPACE, Part::Hidden, ByteRange::only("b"))]);
    let mut changes = Changes::clone(&holder.next_changes(SPACE, [hidden("b"), hidden(&"x".repeat(HEAVIEST_CHANGES))]));
    changes.widen_if_heavy();
    assert!(changes.weight() <= HEAVIEST_CHANGES);
    holder.cache.apply(Arc::new(changes));
    assert!(!holder.serves("result"));
}

#[test]
fn a_result_that_replaces_another_has_only_its_own_dependencies() {
    let holder = Holder::new();
    holder.keep("result", [presence("a")]);
    holder.keep("result", [presence("b")]);
    assert_eq!(holder.cache.results_held().0, 1);
    holder.apply([written("a")]);
    assert!(holder.serves("result"));
    holder.apply([written("b")]);
    assert_eq!(holder.cache.results_held(), (0, 0));
}

/// Few enough to collide, and some are the successors of others.
fn random_name(random: &mut Rng) -> Bytes {
    (0..random.usize(..3)).map(|_| [0, 1, u8::MAX][random.usize(..3)]).collect()
}

/// It may be empty, or end before it starts.
fn random_range(random: &mut Rng) -> ByteRange {
    match random.u8(..8) {
        0 => ByteRange::starting_at(random_name(random)),
        1 => ByteRange::prefix(random_name(random)),
        2..4 => ByteRange::between(random_name(random), random_name(random)),
        _ => ByteRange::only(random_name(random)),
    }
}

fn random_space(random: &mut Rng) -> SpaceId {
    if random.u8(..4) == 0 { OTHER_SPACE } else { SPACE }
}

fn random_read(random: &mut Rng) -> Read {
    let part = match random.u8(..4) {
        0 => Part::Presence,
        1 => Part::Hidden,
        _ => Part::Fields(random_range(random)),
    };
    (random_space(random), part, random_range(random))
}

fn random_change(random: &mut Rng) -> Invalidation {
    let key = random_name(random);
    let target = match random.u8(..4) {
        0 => Target::Key { key, cause: ChangeCause::Written },
        1 => Target::Hidden { key },
        _ => Target::Fields { key, ranges: (0..random.usize(..4)).map(|_| random_range(random)).collect() },
    };
    Invalidation { space: random_space(random), target, version: Version(1), writer: None }
}

#[test]
fn the_index_of_dependents_finds_exactly_those_that_are_touched() {
    let (mut touched_in_all, mut spared_in_all) = (0, 0);
    for seed in 0..40 {
        let random = &mut Rng::with_seed(seed);
        let (mut dependents, mut filed) = (Dependents::default(), Vec::<(u32, Dependencies)>::new());
        for id in 0..300 {
            if random.usize(..40) < filed.len() {
                let (id, read) = filed.swap_remove(random.usize(..filed.len()));
                dependents.remove(&read, id);
            } else {
                let read = dependencies((0..random.usize(..6)).map(|_| random_read(random)));
                dependents.add(&read, id);
                filed.push((id, read));
            }
            let (change, mut found) = (random_change(random), BTreeSet::new());
            dependents.find(&change, |id| _ = found.insert(id));
            let touched = filed.iter().filter(|(_, read)| read.is_touched_by(&change)).map(|(id, _)| *id);
            assert_eq!(found, touched.collect(), "seed {seed}: {change:?}");
            touched_in_all += found.len();
            spared_in_all += filed.len() - found.len();
        }
        filed.iter().for_each(|(id, read)| dependents.remove(read, *id));
        assert!(dependents.is_empty(), "seed {seed}");
    }
    assert!(touched_in_all > 10_000 && spared_in_all > 10_000, "{touched_in_all} touched, {spared_in_all} spared");
}
