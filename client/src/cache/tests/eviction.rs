//! Limits and lifetimes, as a caller sees them. The table's tests have the details.

use std::time::Duration;

use super::origin::Asked::Load;
use super::{Fixture, SECOND, at_once, waiting};
use crate::Cache;
use crate::RemovalCause::{Expired, Size};

#[test]
fn the_limit_is_on_the_count_or_on_the_weight_whichever_was_set_last() {
    let by_weight = Fixture::new(Cache::builder().max_entries(1).max_weight(25, |_, value| *value));
    let by_count = Fixture::new(Cache::builder().max_weight(25, |_, value| *value).max_entries(3));
    for key in 0..5 {
        by_weight.set(key, 10);
        by_count.set(key, 10);
    }
    assert_eq!((by_weight.len(), by_weight.weight()), (2, 20));
    assert_eq!((by_count.len(), by_count.weight()), (3, 3));
}

#[test]
fn a_value_too_heavy_to_keep_still_reaches_all_who_waited() {
    let cache = Fixture::new(Cache::builder().max_weight(5, |_, value| *value));
    let (leader, waiter) = (waiting(cache.get(&1)), waiting(cache.get(&1)));
    cache.origin.expect(Load(1)).give(10);
    assert_eq!([leader.result(), waiter.result()], [Ok(10.into()), Ok(10.into())]);
    assert_eq!(cache.take_removals(), [(1, 10, Size)]);
}

#[test]
fn a_life_after_write_starts_when_the_load_ends_and_reads_do_not_extend_it() {
    let cache = Fixture::new(Cache::builder().expire_after_write(2 * SECOND));
    let get = waiting(cache.get(&1));
    cache.clock.advance(60 * SECOND);
    cache.origin.expect(Load(1)).give(10);
    get.result().unwrap();
    cache.clock.advance(SECOND);
    assert_eq!(cache.hit(1), 10);

    cache.clock.advance(SECOND);
    let get = waiting(cache.get(&1));
    cache.origin.expect(Load(1)).give(11);
    assert_eq!((get.result(), cache.take_removals()), (Ok(11.into()), vec![(1, 10, Expired)]));
}

#[test]
fn every_kind_of_read_extends_a_life_after_access() {
    let cache = Fixture::new(Cache::builder().expire_after_access(2 * SECOND));
    (1..=5).for_each(|key| cache.set(key, 0));
    cache.clock.advance(SECOND);
    cache.hit(1);
    at_once(cache.get_if_present(&2)).unwrap();
    at_once(cache.get_all([3])).unwrap();
    at_once(cache.get_entry(&4)).unwrap();

    cache.clock.advance(SECOND);
    cache.clean_up();
    assert_eq!(cache.take_removals(), [(5, 0, Expired)]);
}

#[test]
fn each_value_may_have_a_life_of_its_own_or_none() {
    let cache =
        Fixture::new(Cache::builder().expire_after(|_, &value| (value > 0).then(|| Duration::from_secs(value))));
    (0..3).for_each(|key| cache.set(key, key));
    cache.clock.advance(SECOND);
    assert_eq!(cache.contents(), [(0, 0), (2, 2)]);
    cache.clock.advance(1000 * SECOND);
    assert_eq!(cache.contents(), [(0, 0)]);
}
