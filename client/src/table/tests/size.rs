use std::time::Duration;

use super::{Fixture, SECOND};
use crate::table::RemovalCause::{Expired, Replaced, Size};
use crate::table::{Policy, Terms};

fn weighed_by_value(max_weight: Option<u64>) -> Fixture {
    Fixture::new(Policy { max_weight, weigher: Some(Box::new(|_, value| *value)), ..Policy::default() })
}

#[test]
fn even_a_tiny_limit_is_exact_and_keeps_the_newest_entry() {
    for limit in [0, 1, 2, 3, 10] {
        let table = Fixture::new(Policy { max_weight: Some(limit), ..Policy::default() });
        for key in 0..50 {
            table.put(key, key);
            assert_eq!(table.len(), limit.min(key + 1));
            assert_eq!(table.read(key).is_some(), limit > 0);
        }
        assert_eq!(table.statistics().evictions, 50 - limit);
    }
}

#[test]
fn an_entry_over_the_limit_displaces_only_its_own_key() {
    let table = weighed_by_value(Some(10));
    table.put(1, 5);
    table.put(2, 5);
    table.put(2, 11);
    assert_eq!(table.take_removals(), [(2, Replaced), (2, Size)]);
    assert!(table.holds(1) && !table.holds(2));
}

#[test]
fn an_entry_that_weighs_nothing_is_not_evicted() {
    let table = weighed_by_value(Some(10));
    table.put(0, 0);
    (1..50).for_each(|key| table.put(key, 10));
    assert!(table.holds(0));
}

#[test]
fn huge_weights_do_not_overflow() {
    for limit in [None, Some(u64::MAX)] {
        let table = weighed_by_value(limit);
        (0..3).for_each(|key| table.put(key, u64::MAX));
        assert_eq!((table.len(), table.weight()), (if limit.is_some() { 1 } else { 3 }, u64::MAX));
    }
}

#[test]
fn the_weigher_comes_before_the_terms() {
    let terms = Terms { weight: Some(7), ..Terms::default() };
    for (table, weight) in [(weighed_by_value(None), 3), (Fixture::new(Policy::default()), 7)] {
        table.put_on(1, 3, terms);
        assert_eq!(table.weight(), weight);
    }
}

#[test]
fn a_scan_does_not_displace_entries_in_use_even_if_they_were_replaced() {
    let table = Fixture::new(Policy { max_weight: Some(100), ..Policy::default() });
    for key in 0..50 {
        table.put(key, 0);
        table.read(key);
        table.put(key, 1);
    }
    (1000..3000).for_each(|key| table.put(key, 0));
    assert!((0..50).all(|key| table.holds(key)));
}

#[test]
fn an_expired_entry_makes_room_before_a_live_one() {
    let table = Fixture::new(Policy { max_weight: Some(2), ..Policy::default() });
    table.put(1, 0);
    table.put_on(2, 0, Terms { ttl: Some(SECOND), ..Terms::default() });
    table.clock.advance(SECOND);
    table.put(3, 0);
    table.put_on(4, 0, Terms { ttl: Some(Duration::ZERO), ..Terms::default() });
    assert_eq!(table.take_removals(), [(2, Expired), (4, Expired)]);
}
