//! The limits on results, what gives way at them, and what a result really takes.

use std::sync::Arc;

use bytes::Bytes;

use super::{ROOMY, Read, name, presence};
use crate::cache::tests::{Holder, NOW, OTHER_SPACE, SPACE, written};
use crate::cache::{Allowance, Computed, Rejection};
use crate::codec;
use crate::data::{Content, Field};
use crate::dependency::Part;
use crate::feed::Target;
use crate::query::{Findings, Query, QueryRow};
use crate::range::ByteRange;
use crate::time::LogTime;

impl Holder {
    /// What a result from [`Holder::offer_within`] weighs under a key of one letter.
    fn unit(&self) -> u64 {
        self.compute([presence("k")]).weight(b"a")
    }

    fn offer_within(&self, allowance: Allowance, key: &str) -> Result<(), Rejection> {
        self.cache.admit_result(self.cache.result_ticket(), name(key), self.compute([presence("k")]), allowance, NOW)
    }

    /// A result for each letter.
    #[track_caller]
    fn keep_within(&self, allowance: Allowance, keys: &str) {
        for key in keys.chars() {
            assert_eq!(self.offer_within(allowance, &key.to_string()), Ok(()));
        }
    }
}

#[test]
fn each_limit_is_exact() {
    let unit = Holder::new().unit();
    for (allowance, expected) in [
        (Allowance { results: 3, ..ROOMY }, &["b", "c", "e"][..]),
        (Allowance { results: 1, ..ROOMY }, &["e"]),
        (Allowance { bytes: 3 * unit, ..ROOMY }, &["b", "c", "e"]),
        (Allowance { bytes: 3 * unit - 1, ..ROOMY }, &["b", "e"]),
        (Allowance { bytes_of_all_spaces: 3 * unit, ..ROOMY }, &["b", "c", "e"]),
        (Allowance { bytes_of_all_spaces: 3 * unit - 1, ..ROOMY }, &["b", "e"]),
    ] {
        let holder = Holder::new();
        holder.keep_within(allowance, "abcde");
        assert_eq!(holder.listed(SPACE), expected, "{allowance:?}");
        assert_eq!(holder.cache.results_held(), (expected.len() as u64, expected.len() as u64 * unit));
    }
}

#[test]
fn a_result_too_large_for_any_limit_evicts_no_other() {
    let unit = Holder::new().unit();
    for allowance in [
        Allowance { bytes_of_one: unit, ..ROOMY },
        Allowance { bytes: unit, ..ROOMY },
        Allowance { bytes_of_all_spaces: unit, ..ROOMY },
    ] {
        let holder = Holder::new();
        holder.keep_within(allowance, "a");
        assert_eq!(holder.offer_within(allowance, "bb"), Err(Rejection::TooLarge));
        assert_eq!(holder.offer_within(Allowance { results: 0, ..ROOMY }, "b"), Err(Rejection::TooLarge));
        assert_eq!(holder.listed(SPACE), ["a"]);
    }
}

#[test]
fn replacing_a_result_evicts_no_other_and_a_lowered_limit_evicts_enough() {
    let holder = Holder::new();
    holder.keep_within(Allowance { results: 4, ..ROOMY }, "abcdc");
    assert_eq!(holder.listed(SPACE), ["a", "b", "d", "c"]);
    holder.keep_within(Allowance { results: 2, ..ROOMY }, "e");
    assert_eq!(holder.listed(SPACE), ["c", "e"]);
}

#[test]
fn a_full_space_evicts_its_own_and_a_full_cache_evicts_from_the_largest() {
    let holder = Holder::new();
    let shared = Allowance { bytes_of_all_spaces: 6 * holder.unit(), ..ROOMY };
    holder.keep_within(Allowance { space: OTHER_SPACE, results: 1, ..shared }, "x");
    holder.keep_within(shared, "abcde");
    holder.keep_within(Allowance { space: OTHER_SPACE, results: 1, ..shared }, "y");
    assert_eq!(holder.listed(SPACE), ["a", "b", "c", "d", "e"]);
    holder.keep_within(Allowance { space: OTHER_SPACE, ..shared }, "z");
    holder.keep_within(shared, "f");
    assert_eq!(holder.listed(SPACE), ["c", "d", "e", "f"]);
    assert_eq!(holder.listed(OTHER_SPACE), ["y", "z"]);
}

#[test]
fn eviction_spares_what_is_used_for_as_long_as_it_is() {
    let (holder, allowance) = (Holder::new(), Allowance { results: 4, ..ROOMY });
    holder.keep_within(allowance, "ab");
    for once in 'c'..='z' {
        assert!(holder.serves("a") && holder.serves("b"), "before {once}");
        holder.keep_within(allowance, &once.to_string());
    }
    assert_eq!(holder.cache.lookup_result(b"a", NOW).unwrap().hits(), 25);
    for newer in "0123".repeat(8).chars().map(String::from) {
        if !holder.serves(&newer) {
            holder.keep_within(allowance, &newer);
        }
    }
    assert!(!holder.serves("a") && !holder.serves("b"));
}

#[test]
fn there_is_room_even_when_every_result_is_used() {
    let (holder, allowance) = (Holder::new(), Allowance { results: 3, ..ROOMY });
    holder.keep_within(allowance, "abc");
    assert!(["a", "b", "c"].iter().all(|key| holder.serves(key)));
    holder.keep_within(allowance, "d");
    assert_eq!(holder.listed(SPACE), ["b", "c", "d"]);
}

#[test]
fn a_sweep_frees_what_will_not_be_served_again_and_nothing_else() {
    let holder = Holder::new();
    holder.cache.scope(OTHER_SPACE);
    holder.prove(LogTime(10));
    // Of each kind there are more than a batch.
    let keys = |kind| (0..300).map(move |number| format!("{kind} {number}"));
    for ((live, cleared), expired) in keys("live").zip(keys("cleared")).zip(keys("expired")) {
        holder.keep(&live, [presence("k")]);
        holder.keep(&cleared, [(OTHER_SPACE, Part::Presence, ByteRange::ALL)]);
        let computed = Computed { deadline: Some(LogTime(10)), ..holder.compute([]) };
        let elsewhere = Allowance { space: OTHER_SPACE, ..ROOMY };
        assert_eq!(
            holder.cache.admit_result(holder.cache.result_ticket(), expired.into(), computed, elsewhere, NOW),
            Ok(())
        );
    }
    holder.cache.apply(holder.next_changes(OTHER_SPACE, [Target::Cleared]));
    assert_eq!(holder.cache.results_held().0, 900, "a clear visits no result");
    holder.cache.sweep_results(NOW);
    assert_eq!(holder.cache.results_held().0, 300);
    assert_eq!(holder.listed(SPACE), keys("live").collect::<Vec<_>>());
}

#[test]
fn a_listing_holds_no_lock_and_ends_although_results_keep_coming() {
    let holder = Holder::new();
    holder.keep_within(ROOMY, "ab");
    let mut visits = 0;
    holder.cache.for_each_result(SPACE, NOW, |_| {
        visits += 1;
        holder.apply([written("other")]);
        holder.keep(&visits.to_string(), []);
        assert!(visits <= 2);
    });
    assert_eq!(visits, 2);
}

/// What a result read and found, given a text that no other result has.
type Shape = fn(&str) -> (Vec<Read>, Findings);

fn reads(count: usize, read: impl Fn(usize) -> (Part, ByteRange)) -> (Vec<Read>, Findings) {
    ((0..count).map(read).map(|(part, keys)| (SPACE, part, keys)).collect(), Findings::default())
}

/// The list grows as it would in a run, and so has room to spare.
fn rows(count: usize, content: fn() -> Option<Content>) -> (Vec<Read>, Findings) {
    let mut findings = Findings::default();
    (0..count).for_each(|_| findings.rows.push(QueryRow { key: name("key"), content: content() }));
    (Vec::new(), findings)
}

const SHAPES: [(&str, Shape); 12] = [
    ("nothing", |_| Default::default()),
    ("one key", |own| reads(1, |_| (Part::Presence, ByteRange::only(own)))),
    ("keys", |own| reads(20, |at| (Part::Fields(ByteRange::prefix("f")), ByteRange::only(format!("{own}{at}"))))),
    ("long keys", |own| reads(2, |at| (Part::Hidden, ByteRange::only(format!("{own}{at:4000}"))))),
    ("ranges", |own| reads(20, |at| (Part::Fields(ByteRange::ALL), ByteRange::prefix(format!("{own}/{at}/"))))),
    ("fields", |own| reads(9, |at| (Part::Fields(ByteRange::only(format!("{own}{at}"))), ByteRange::prefix(own)))),
    ("one row", |_| rows(1, || None)),
    ("rows", |_| rows(33, || None)),
    ("values", |_| rows(33, || Some(Content::Value(vec![0; 100].into())))),
    ("records", |_| {
        rows(5, || Some(Content::Record((0..9).map(|at| Field::new([at], "v")).collect::<Vec<_>>().into())))
    }),
    ("aggregate", |_| (Vec::new(), Findings { aggregate: Some(vec![0; 4000].into()), ..Findings::default() })),
    ("warnings", |_| (Vec::new(), Findings { warnings: vec!["w".repeat(1000); 4], ..Findings::default() })),
];

/// What the allocator keeps for itself with each allocation.
const ALLOCATOR_BYTES: i64 = 16;

/// The memory that results take, as a share of their weight.
fn share_of_weight(key: fn(&str) -> Bytes, shape: Shape, is_decoded: bool) -> f64 {
    let holder = Holder::new();
    // Just past this many, a map has doubled and is at its emptiest.
    let heap = allocation_counter::measure(|| {
        for own in (0..113).map(|number| format!("{number:03}")) {
            let (reads, findings) = shape(&own);
            let mut computed = Computed { result: Arc::new(findings), ..holder.compute(reads) };
            if is_decoded {
                computed = codec::decode(&codec::encode(&computed)).unwrap();
            }
            assert_eq!(
                holder.cache.admit_result(holder.cache.result_ticket(), key(&own), computed, ROOMY, NOW),
                Ok(())
            );
        }
    });
    (heap.bytes_current + heap.count_current * ALLOCATOR_BYTES) as f64 / holder.cache.results_held().1 as f64
}

#[test]
fn a_result_weighs_no_less_than_the_memory_that_it_takes_and_not_far_more() {
    let mut shares = Vec::new();
    for (shape_name, shape) in SHAPES {
        shares.extend([false, true].map(|is_decoded| (shape_name, share_of_weight(name, shape, is_decoded))));
    }
    let long_query = |own: &str| Query::keys(vec![own; 900]).cache_key("space");
    shares.push(("long query", share_of_weight(long_query, SHAPES[0].1, false)));
    assert!(shares.iter().all(|(_, share)| (0.5..=1.0).contains(share)), "{shares:.2?}");
}
