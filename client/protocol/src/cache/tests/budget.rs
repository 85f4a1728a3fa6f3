//! The budget of bytes, and what frees them.

use std::time::Duration;

use super::{Holder, MIB, NOW, START, fill, record, value};
use crate::cache::Fill;
use crate::data::Found;
use crate::feed::Target;
use crate::range::Slice;

/// Makes each entry anew, so that they share no memory.
type Source = fn() -> Option<Found>;

fn store_many(holder: &Holder, count: usize, key_bytes: usize, found: Source) {
    for number in 0..count {
        holder.store(&format!("{number:0key_bytes$}"), &Slice::ALL, found().as_ref());
    }
}

#[test]
fn the_budget_counts_keys_values_and_overhead() {
    let weight = |key: &str, found: Option<&Found>| {
        let holder = Holder::new();
        holder.store(key, &Slice::ALL, found);
        holder.cache.occupancy().bytes
    };
    let long = "x".repeat(1000);
    assert!(weight("", None) >= 100);
    assert_eq!(weight(&long[..24], None), weight("", None), "a short key is in its slot");
    assert_eq!(weight(&long, None), weight("", None) + 1000 + 32, "a long one is an allocation");
    assert_eq!(weight("", Some(&value(&long))), weight("", Some(&value(""))) + 1000);
    assert!(weight("", Some(&record("ab"))) >= weight("", Some(&record("a"))) + 64);
}

#[test]
fn a_full_cache_takes_about_the_memory_that_it_was_given() {
    const CAPACITY: u64 = 2 * MIB;
    let shapes: [(usize, Source); 4] =
        [(8, || None), (1000, || None), (8, || Some(value(&"x".repeat(100)))), (8, || Some(record("abcdefgh")))];
    for (key_bytes, found) in shapes {
        let mut kept = None;
        let heap = allocation_counter::measure(|| {
            store_many(kept.insert(Holder::with_capacity(CAPACITY)), 25_000, key_bytes, found);
        });
        let occupancy = kept.unwrap().cache.occupancy();
        assert!(occupancy.entries < 25_000 && occupancy.bytes > CAPACITY * 9 / 10, "{occupancy:?} is not full");
        let share = heap.bytes_current as f64 / CAPACITY as f64;
        assert!(
            (0.5..1.25).contains(&share),
            "{share:.2} of the budget for keys of {key_bytes} bytes and {:?}",
            found()
        );
    }
}

#[test]
fn the_capacity_can_shrink_to_nothing_and_grow_again() {
    let holder = Holder::with_capacity(0);
    for capacity in [0, 2 * MIB, MIB / 4, 0, MIB] {
        holder.cache.set_capacity(capacity);
        assert_eq!(holder.cache.occupancy().capacity, capacity);
        assert!(holder.cache.occupancy().bytes <= capacity, "shrinking evicts at once");
        store_many(&holder, 3000, 1000, || None);
        let bytes = holder.cache.occupancy().bytes;
        assert!((capacity * 9 / 10..=capacity).contains(&bytes), "{bytes} of {capacity}");
    }
}

#[test]
fn an_entry_too_large_to_keep_evicts_no_other() {
    let holder = Holder::with_capacity(MIB);
    store_many(&holder, 100, 8, || None);
    holder.store("large", &Slice::ALL, Some(&value(&"x".repeat(MIB as usize))));
    assert!(!holder.holds("large"));
    assert_eq!(holder.cache.occupancy().entries, 100);
}

#[test]
fn a_sweep_frees_what_a_clear_left_behind_and_nothing_else() {
    let holder = Holder::new();
    store_many(&holder, 100, 8, || None);
    holder.apply([Target::Cleared]);
    holder.store("ada", &Slice::ALL, None);
    assert_eq!(holder.cache.occupancy().entries, 101, "a clear visits no entry");
    holder.cache.sweep(None);
    assert_eq!(holder.cache.occupancy().entries, 1);
    assert!(holder.holds("ada"));
}

#[test]
fn a_sweep_dates_a_record_by_its_oldest_slice() {
    let holder = Holder::new();
    let later = NOW + Duration::from_secs(10);
    holder.store("early", &Slice::ALL, None);
    holder.store("record", &Slice::field("a"), Some(&record("a")));
    let (slice, found) = (Slice::field("b"), record("b"));
    for key in ["record", "late"] {
        let fill = Fill { slice: &slice, ..fill(key, Some(&found), START) };
        assert!(holder.cache.admit(holder.ticket(), fill, later));
    }
    holder.cache.sweep(Some(later));
    assert_eq!(["early", "record", "late"].map(|key| holder.read(key, &slice).is_some()), [false, false, true]);
}
