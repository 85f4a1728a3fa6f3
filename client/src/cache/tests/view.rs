//! The cache as a map. A fixture fails its test if any of this loads.

use std::sync::Arc;

use super::origin::Asked::Load;
use super::{Fixture, SECOND, at_once, waiting};
use crate::RemovalCause::{Expired, Explicit, Replaced};
use crate::{Cache, CacheStatistics};

fn increment(old: Option<Arc<u64>>) -> Option<Arc<u64>> {
    Some(Arc::new(old.map_or(1, |old| *old + 1)))
}

#[test]
fn iterating_and_contains_are_no_access_and_count_for_nothing() {
    let cache = Fixture::new(Cache::builder().expire_after_access(2 * SECOND));
    cache.set(1, 10);
    cache.clock.advance(SECOND);
    assert_eq!((cache.contains(&1), cache.contains(&2), cache.contents()), (true, false, vec![(1, 10)]));
    cache.clock.advance(SECOND);
    assert_eq!((cache.contains(&1), cache.contents()), (false, vec![]));
    assert_eq!(cache.statistics(), CacheStatistics::default());
}

#[test]
fn the_cache_may_be_changed_while_it_is_iterated() {
    let cache = Fixture::new(Cache::builder());
    (0..100).for_each(|key| cache.set(key, key));
    for (key, value) in cache.iter() {
        cache.set(key, *value + 1);
    }
    assert_eq!(cache.contents(), (0..100).map(|key| (key, key + 1)).collect::<Vec<_>>());
}

#[test]
fn put_if_absent_and_replace_each_return_what_was_there() {
    let cache = Fixture::new(Cache::builder());
    assert_eq!(at_once(cache.replace(1, 9)), Ok(None));
    assert_eq!(at_once(cache.put_if_absent(1, 10)), Ok(None));
    assert_eq!(at_once(cache.put_if_absent(1, 11)), Ok(Some(10.into())));
    assert_eq!(at_once(cache.replace(1, 12)), Ok(Some(10.into())));
    assert_eq!((cache.contents(), cache.take_removals()), (vec![(1, 12)], vec![(1, 10, Replaced)]));
}

#[test]
fn an_expired_value_is_absent() {
    let cache = Fixture::new(Cache::builder().expire_after_write(SECOND));
    cache.set(1, 10);
    cache.clock.advance(SECOND);
    assert_eq!(at_once(cache.replace(1, 11)), Ok(None));
    assert_eq!(at_once(cache.put_if_absent(1, 12)), Ok(None));
    assert_eq!((cache.contents(), cache.take_removals()), (vec![(1, 12)], vec![(1, 10, Expired)]));
}

#[test]
fn compute_inserts_changes_keeps_or_removes() {
    let cache = Fixture::new(Cache::builder());
    assert_eq!(at_once(cache.compute(1, increment)), Ok(Some(1.into())));
    assert_eq!(at_once(cache.compute(1, increment)), Ok(Some(2.into())));
    assert_eq!(at_once(cache.compute(1, |old| old)), Ok(Some(2.into())));
    assert_eq!(at_once(cache.compute(1, |_| None)), Ok(None));
    assert_eq!(cache.take_removals(), [(1, 1, Replaced), (1, 2, Explicit)]);
}

#[test]
fn compute_runs_again_if_another_write_came_first() {
    let cache = Fixture::new(Cache::builder());
    let interrupted = |old: Option<Arc<u64>>| {
        if old.is_none() {
            cache.set(1, 10);
        }
        increment(old)
    };
    assert_eq!(at_once(cache.compute(1, interrupted)), Ok(Some(11.into())));
}

#[test]
fn a_value_that_is_still_loading_is_absent_and_does_not_replace_what_is_put() {
    let cache = Fixture::new(Cache::builder());
    let get = waiting(cache.get(&1));
    assert_eq!((cache.contains(&1), cache.len()), (false, 0));
    assert_eq!(at_once(cache.put_if_absent(1, 11)), Ok(None));
    cache.origin.expect(Load(1)).give(10);
    assert_eq!((get.result(), cache.hit(1)), (Ok(10.into()), 11));
}

#[test]
fn threads_that_compute_together_lose_no_update() {
    let cache = Fixture::new(Cache::builder());
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..1000).for_each(|_| _ = at_once(cache.compute(1, increment)).unwrap()));
        }
    });
    assert_eq!((cache.hit(1), cache.take_removals().len()), (4000, 3999));
}
