//! `get_all`, with and without a bulk loader.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use super::origin::Asked::{Bulk, Load, Own};
use super::{Fault, Fixture, at_once, waiting};
use crate::{Cache, LoadError, Loader};

fn with_bulk_loader() -> Fixture {
    Fixture::with_loader(Cache::builder(), |origin| origin.with_bulk(origin.loader()))
}

fn found<const N: usize>(values: [(u64, u64); N]) -> Result<HashMap<u64, Arc<u64>>, LoadError<Fault>> {
    Ok(values.into_iter().map(|(key, value)| (key, Arc::new(value))).collect())
}

#[test]
fn a_listener_does_not_wait_for_a_key_that_its_own_thread_has_yet_to_land() {
    let (own_cache, heard) = (Arc::new(OnceLock::<Weak<Fixture>>::new()), Arc::new(OnceLock::new()));
    let (handle, answer) = (own_cache.clone(), heard.clone());
    let listener = move |_| {
        let cache = handle.get().unwrap().upgrade().unwrap();
        answer.get_or_init(|| [1, 2].map(|key| is_answered(&cache, key)));
    };
    fn is_answered(cache: &Fixture, key: u64) -> bool {
        super::Call::new(cache.get_with(&key, async move { Ok(key * 10) })).poll().is_some()
    }
    let options = Cache::builder().max_entries(1).on_removal(listener);
    let cache = Arc::new(Fixture::with_loader(options, |origin| origin.with_bulk(origin.loader())));
    own_cache.set(Arc::downgrade(&cache)).unwrap();
    cache.set(0, 0);

    let all = waiting(cache.get_all([1, 2]));
    cache.origin.expect(Bulk(vec![1, 2])).give_all([(1, 10), (2, 20)]);
    assert_eq!(all.result(), found([(1, 10), (2, 20)]));
    assert_eq!(heard.get(), Some(&[true, true]));
}

#[test]
fn only_the_missing_keys_are_loaded_each_once_and_in_one_call() {
    let cache = with_bulk_loader();
    cache.set(2, 20);
    let all = waiting(cache.get_all([1, 2, 3, 1]));
    cache.origin.expect(Bulk(vec![1, 3])).give_all([(1, 10), (3, 30)]);
    assert_eq!(all.result(), found([(1, 10), (2, 20), (3, 30)]));

    let statistics = cache.statistics();
    assert_eq!((statistics.hits, statistics.misses, statistics.load_successes), (1, 2, 1));
    assert_eq!(at_once(cache.get_all([1, 3])), found([(1, 10), (3, 30)]));
    assert_eq!(at_once(cache.get_all([])), found([]));
}

#[test]
fn extra_keys_are_cached_but_not_returned() {
    let cache = with_bulk_loader();
    cache.set(3, 29);
    let all = waiting(cache.get_all([1]));
    cache.origin.expect(Bulk(vec![1])).give_all([(1, 10), (2, 20), (3, 30)]);
    assert_eq!(all.result(), found([(1, 10)]));
    assert_eq!(cache.contents(), [(1, 10), (2, 20), (3, 30)]);
}

#[test]
fn a_key_that_is_invalidated_during_the_load_is_not_kept_whether_asked_for_or_extra() {
    let cache = with_bulk_loader();
    let all = waiting(cache.get_all([1, 2]));
    at_once(cache.invalidate_many([2, 3])).unwrap();
    cache.origin.expect(Bulk(vec![1, 2])).give_all([(1, 10), (2, 20), (3, 30)]);
    assert_eq!(all.result(), found([(1, 10), (2, 20)]));
    assert_eq!(cache.contents(), [(1, 10)]);
}

#[test]
fn a_key_that_the_loader_leaves_out_is_an_error_and_the_rest_are_kept() {
    let cache = with_bulk_loader();
    let all = waiting(cache.get_all([1, 2]));
    cache.origin.expect(Bulk(vec![1, 2])).give_all([(1, 10)]);
    assert_eq!(all.result(), Err(LoadError::Missing));
    assert_eq!(cache.contents(), [(1, 10)]);
}

#[test]
fn a_waiter_with_a_future_of_its_own_loads_the_key_that_was_left_out() {
    let cache = with_bulk_loader();
    let all = waiting(cache.get_all([1]));
    let mut own = waiting(cache.get_with(&1, cache.origin.ask_for_one(Own(1))));
    cache.origin.expect(Bulk(vec![1])).give_all([]);
    assert_eq!(all.result(), Err(LoadError::Missing));

    own.goes_on_waiting();
    cache.origin.expect(Own(1)).give(10);
    assert_eq!(own.result(), Ok(10.into()));
}

#[test]
fn bulk_and_single_loads_of_one_key_are_shared_both_ways() {
    let cache = with_bulk_loader();
    let before = waiting(cache.get(&1));
    let mut all = waiting(cache.get_all([1, 2]));
    let after = waiting(cache.get(&2));
    let single = cache.origin.expect(Load(1));
    cache.origin.expect(Bulk(vec![2])).give_all([(2, 20)]);
    all.goes_on_waiting();
    assert_eq!(after.result(), Ok(20.into()));

    single.give(10);
    assert_eq!(before.result(), Ok(10.into()));
    assert_eq!(all.result(), found([(1, 10), (2, 20)]));
}

#[test]
fn a_bulk_loaders_error_reaches_those_who_wait_for_any_of_its_keys() {
    let cache = with_bulk_loader();
    let (all, one) = (waiting(cache.get_all([1, 2])), waiting(cache.get(&2)));
    cache.origin.expect(Bulk(vec![1, 2])).fail(Fault(503));
    assert_eq!(all.result().unwrap_err().loader_error(), Some(&Fault(503)));
    assert_eq!(one.result().unwrap_err().loader_error(), Some(&Fault(503)));
    assert_eq!((cache.len(), cache.statistics().load_failures), (0, 1));
}

#[test]
fn a_waiter_takes_over_its_key_from_a_cancelled_bulk_load() {
    let cache = with_bulk_loader();
    let (all, mut one) = (waiting(cache.get_all([1, 2])), waiting(cache.get(&2)));
    drop(all);
    assert!(cache.origin.expect(Bulk(vec![1, 2])).is_cancelled());
    one.goes_on_waiting();
    cache.origin.expect(Load(2)).give(20);
    assert_eq!(one.result(), Ok(20.into()));
}

#[test]
fn without_a_bulk_loader_keys_load_side_by_side_and_one_failure_loses_no_other() {
    let cache = Fixture::new(Cache::builder());
    let all = waiting(cache.get_all([1, 2]));
    let (first, second) = (cache.origin.expect(Load(1)), cache.origin.expect(Load(2)));
    first.fail(Fault(503));
    second.give(20);
    assert_eq!(all.result().unwrap_err().loader_error(), Some(&Fault(503)));
    assert_eq!(cache.contents(), [(2, 20)]);
}

#[test]
fn a_bulk_loader_alone_also_serves_get() {
    let cache = Fixture::with_loader(Cache::builder(), |origin| origin.with_bulk(Loader::none()));
    let get = waiting(cache.get(&1));
    cache.origin.expect(Bulk(vec![1])).give_all([(2, 20), (1, 10)]);
    assert_eq!(get.result(), Ok(10.into()));
}
