//! Records, held in slices.

use std::collections::BTreeMap;
use std::iter::repeat_n;
use std::sync::Barrier;
use std::thread;

use fastrand::Rng;

use super::{Holder, NOW, SPACE, START, field_written, fill, record, written};
use crate::cache::Fill;
use crate::data::{Content, Field, Found};
use crate::feed::Target;
use crate::id::Version;
use crate::range::{ByteRange, Slice};

fn between(start: &str, end: &str) -> Slice {
    ByteRange::between(start, end).into()
}

fn at_version(version: u64, found: Found) -> Option<Option<Found>> {
    Some(Some(Found { version: Version(version), ..found }))
}

#[test]
fn a_slice_that_met_its_limit_says_nothing_past_its_last_field() {
    let holder = Holder::new();
    holder.store("ada", &Slice::ALL.limit(2), Some(&record("ac")));
    assert_eq!(holder.read("ada", &Slice::ALL.limit(1)), Some(Some(record("a"))));
    assert_eq!(holder.read("ada", &Slice::field("b")), Some(Some(record(""))));
    assert_eq!(holder.read("ada", &Slice::field("c")), Some(Some(record("c"))));
    assert_eq!(holder.read("ada", &Slice::ALL.limit(3)), None);
    assert_eq!(holder.read("ada", &Slice::field("d")), None);
}

#[test]
fn a_field_invalidation_spares_the_other_slices_and_gives_them_its_version() {
    let holder = Holder::new();
    holder.store("ada", &between("a", "c"), Some(&record("ab")));
    holder.store("ada", &between("c", "e"), Some(&record("cd")));
    holder.apply([field_written("ada", "c")]);
    assert_eq!(holder.read("ada", &between("a", "c")), at_version(START + 1, record("ab")));
    assert_eq!(holder.read("ada", &between("c", "e")), None);

    holder.apply([field_written("ada", "aa")]);
    assert_eq!(holder.read("ada", &between("a", "c")), None, "a new field changes the slice that it falls in");
    assert_eq!(holder.cache.occupancy().entries, 0);
}

#[test]
fn a_slice_survives_a_log_entry_only_if_each_of_its_invalidations_spares_it() {
    for later in [field_written("ada", "a"), written("ada"), Target::Cleared, Target::Dropped] {
        let holder = Holder::new();
        holder.store("ada", &Slice::field("a"), Some(&record("a")));
        holder.apply([field_written("ada", "z"), later.clone()]);
        assert_eq!(holder.read("ada", &Slice::field("a")), None, "{later:?}");
        assert_eq!(holder.cache.occupancy().entries, 0, "{later:?}");
    }
    let holder = Holder::new();
    holder.store("ada", &Slice::field("a"), Some(&record("a")));
    holder.apply([field_written("ada", "z"), field_written("ada", "y")]);
    assert_eq!(holder.read("ada", &Slice::field("a")), at_version(START + 1, record("a")));
}

#[test]
fn a_slow_fill_of_a_slice_survives_only_writes_to_other_fields() {
    let holder = Holder::new();
    let (ticket, found) = (holder.ticket(), record("a"));
    holder.apply([field_written("ada", "c")]);
    let admit = |slice| holder.cache.admit(ticket, Fill { slice: &slice, ..fill("ada", Some(&found), START) }, NOW);
    assert!(!admit(between("a", "d")));
    assert!(admit(between("a", "c")));
    assert_eq!(holder.read("ada", &Slice::field("a")), at_version(START + 1, record("a")));
}

#[test]
fn the_oldest_slices_of_a_record_give_way() {
    let holder = Holder::new();
    let slices: Vec<Slice> = (0..40).map(|name| Slice::field([name])).collect();
    slices.iter().for_each(|slice| holder.store("ada", slice, Some(&record(""))));
    let held: Vec<usize> = (0..40).filter(|&at| holder.read("ada", &slices[at]).is_some()).collect();
    assert_eq!(held, (8..40).collect::<Vec<_>>());
}

/// A node hands `true_at` to its clients, who replay only later invalidations on the answer.
#[test]
fn a_hit_never_claims_to_be_true_at_an_entry_that_is_half_applied() {
    let holder = Holder::new();
    let slice = Slice::field("a");
    for _ in 0..10 {
        holder.store("ada", &slice, Some(&record("a")));
        let filled_at = holder.cache.index();
        let others = repeat_n(written("bob"), 20_000);
        let targets = [field_written("ada", "z")].into_iter().chain(others).chain([field_written("ada", "a")]);
        let (changes, ready) = (holder.next_changes(SPACE, targets), Barrier::new(2));
        thread::scope(|threads| {
            let feed = threads.spawn(|| {
                ready.wait();
                holder.cache.apply(changes);
            });
            ready.wait();
            while !feed.is_finished() {
                let hit = holder.cache.lookup(&holder.scope, b"ada", &slice, NOW);
                assert!(hit.is_none_or(|hit| hit.true_at == filled_at));
            }
        });
    }
}

/// Few and short, with the bytes at which ranges have their edge cases.
fn random_name(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(..3)).map(|_| [0, b'a', b'b', u8::MAX][rng.usize(..4)]).collect()
}

/// Empty and inverted ranges and limits of zero are among them.
fn random_slice(rng: &mut Rng) -> Slice {
    let range = match rng.u8(..5) {
        0 => ByteRange::starting_at(random_name(rng)),
        1 => ByteRange::prefix(random_name(rng)),
        2 => ByteRange::only(random_name(rng)),
        _ => ByteRange::between(random_name(rng), random_name(rng)),
    };
    Slice { range, limit: rng.bool().then(|| rng.u32(..5)) }
}

struct PlainRecord {
    version: u64,
    fields: BTreeMap<Vec<u8>, u64>,
}

impl PlainRecord {
    fn random(rng: &mut Rng) -> Self {
        Self { version: 1, fields: (0..rng.usize(1..20)).map(|_| (random_name(rng), 1)).collect() }
    }

    fn names_in(&self, Slice { range, limit }: &Slice) -> Vec<&[u8]> {
        let is_inside = |name: &&[u8]| range.start <= **name && range.end.as_ref().is_none_or(|end| **name < **end);
        self.fields.keys().map(Vec::as_slice).filter(is_inside).take(limit.unwrap_or(u32::MAX) as usize).collect()
    }

    fn read(&self, slice: &Slice) -> Found {
        let field = |name| Field::new(name, self.fields[name].to_be_bytes());
        let fields: Vec<Field> = self.names_in(slice).into_iter().map(field).collect();
        Found { version: Version(self.version), deadline: None, content: Content::Record(fields.into()) }
    }

    /// The first name that the answer to `slice` says nothing of, or `None` if it speaks for all from its start.
    fn horizon(&self, slice: &Slice) -> Option<Vec<u8>> {
        let names = self.names_in(slice);
        if slice.limit != Some(names.len() as u32) {
            return slice.range.end.as_ref().map(|end| end.to_vec());
        }
        Some(names.last().map_or(slice.range.start.to_vec(), |last| [last, &[0][..]].concat()))
    }

    fn is_covered(&self, asked: &Slice, by: &Slice) -> bool {
        let reaches = self.horizon(by).is_none_or(|known| self.horizon(asked).is_some_and(|needed| needed <= known));
        by.range.start <= asked.range.start && reaches
    }
}

#[test]
fn a_cached_slice_answers_exactly_the_slices_that_it_covers() {
    let (holder, mut hits) = (Holder::new(), 0);
    for seed in 0..500 {
        let rng = &mut Rng::with_seed(seed);
        let (plain, cached) = (PlainRecord::random(rng), random_slice(rng));
        holder.cache.forget(&holder.scope, b"ada");
        holder.store("ada", &cached, Some(&plain.read(&cached)));
        for asked in [cached.clone()].into_iter().chain((0..30).map(|_| random_slice(rng))) {
            let answer = holder.read("ada", &asked);
            // A limit of zero needs no fields, so it may be answered from anywhere.
            let is_covered = plain.is_covered(&asked, &cached) || (asked.limit == Some(0) && answer.is_some());
            assert_eq!(answer, is_covered.then(|| Some(plain.read(&asked))), "seed {seed}: {asked:?} from {cached:?}");
            hits += u32::from(is_covered);
        }
    }
    assert!(hits > 2000, "only {hits} hits");
}

#[test]
fn slices_agree_with_a_plain_map_through_fills_and_field_writes() {
    let (holder, mut hits_after_a_write) = (Holder::new(), 0);
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let mut plain = PlainRecord::random(rng);
        holder.apply([written("ada")]);
        for _ in 0..20 {
            let (slice, name) = (random_slice(rng), random_name(rng));
            holder.store("ada", &slice, Some(&plain.read(&slice)));
            holder.apply([field_written("ada", &name)]);
            plain.version = holder.cache.index();
            if rng.bool() || plain.fields.remove(&name).is_none() {
                plain.fields.insert(name, plain.version);
            }
            for asked in (0..3).map(|_| random_slice(rng)) {
                let Some(answer) = holder.read("ada", &asked) else { continue };
                assert_eq!(answer, Some(plain.read(&asked)), "seed {seed}: {asked:?}");
                hits_after_a_write += 1;
            }
        }
    }
    assert!(hits_after_a_write > 2000, "only {hits_after_a_write} hits");
}
