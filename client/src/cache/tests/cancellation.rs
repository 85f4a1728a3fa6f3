//! Loads that do not end in the ordinary way: dropped, panicking, or waiting for themselves.

use std::future::Ready;

use super::origin::Asked::{Load, Own};
use super::origin::PANIC_MESSAGE;
use super::{Fault, Fixture, Numbers, at_once, waiting};
use crate::{Cache, LoadError, Loader};

/// What a loader makes of another load: its value, or this fault if that load would wait for itself.
const RECURSIVE: Fault = Fault(508);

async fn get_within_a_load(cache: &Numbers, key: u64) -> Result<u64, Fault> {
    let result = cache.get(&key).await;
    result.map(|value| *value).map_err(|error| if error == LoadError::Recursive { RECURSIVE } else { Fault(0) })
}

#[test]
fn when_the_loading_caller_is_dropped_one_waiter_takes_over_with_its_own_future() {
    let cache = Fixture::new(Cache::builder());
    let leader = waiting(cache.get(&1));
    let mut heir = waiting(cache.get_with(&1, cache.origin.ask_for_one(Own(1))));
    let mut other = waiting(cache.get(&1));
    drop(leader);
    assert!(cache.origin.expect(Load(1)).is_cancelled());

    heir.goes_on_waiting();
    other.goes_on_waiting();
    cache.origin.expect(Own(1)).give(10);
    assert_eq!([heir.result(), other.result()], [Ok(10.into()), Ok(10.into())]);
    assert_eq!((cache.statistics().load_successes, cache.statistics().load_failures), (1, 0));
}

#[test]
fn dropping_a_waiter_does_not_disturb_the_load() {
    let cache = Fixture::new(Cache::builder());
    let leader = waiting(cache.get(&1));
    drop(waiting(cache.get(&1)));
    cache.origin.expect(Load(1)).give(10);
    assert_eq!(leader.result(), Ok(10.into()));
}

#[test]
fn a_load_that_everyone_left_is_started_afresh() {
    let cache = Fixture::new(Cache::builder());
    drop((waiting(cache.get(&1)), waiting(cache.get(&1))));
    assert!(cache.origin.expect(Load(1)).is_cancelled());

    let later = waiting(cache.get(&1));
    cache.origin.expect(Load(1)).give(10);
    assert_eq!(later.result(), Ok(10.into()));
}

#[test]
fn a_panic_is_an_error_for_every_waiter_and_the_key_loads_again() {
    let cache = Fixture::new(Cache::builder());
    let calls = [waiting(cache.get(&1)), waiting(cache.get(&1))];
    cache.origin.expect(Load(1)).panic();
    for call in calls {
        assert_eq!(call.result(), Err(LoadError::Panicked(PANIC_MESSAGE.to_owned())));
    }
    assert_eq!(cache.statistics().load_failures, 1);
    assert_eq!(at_once(cache.get_with(&1, async { Ok(10) })), Ok(10.into()));
}

#[test]
fn a_loader_that_panics_before_it_has_made_its_future_is_an_error_too() {
    let single = |key: u64| -> Ready<Result<u64, Fault>> { panic!("no key {key}") };
    let bulk = |_| -> Ready<Result<Vec<(u64, u64)>, Fault>> { panic!("no keys") };
    let cache = Cache::builder().build_with(Loader::new(single).bulk(bulk));
    assert_eq!(at_once(cache.get(&1)), Err(LoadError::Panicked("no key 1".to_owned())));
    assert_eq!(at_once(cache.get_all([1])), Err(LoadError::Panicked("no keys".to_owned())));
}

#[test]
fn a_loader_that_asks_for_its_own_key_gets_an_error() {
    let cache = Fixture::with_loader(Cache::builder(), |origin| origin.with_bulk(origin.loader()));
    let load = async {
        assert_eq!(cache.get(&1).await, Err(LoadError::Recursive));
        assert_eq!(cache.get_all([1]).await, Err(LoadError::Recursive));
        assert_eq!(cache.refresh(&1).await, Err(LoadError::Recursive));
        Ok(10)
    };
    assert_eq!(at_once(cache.get_with(&1, load)), Ok(10.into()));
}

#[test]
fn a_loader_may_ask_for_another_key_and_for_its_own_in_another_cache() {
    let (cache, other) = (Fixture::new(Cache::builder()), Fixture::new(Cache::builder()));
    let sum = async { Ok(get_within_a_load(&cache, 2).await? + get_within_a_load(&other, 1).await?) };
    let mut get = waiting(cache.get_with(&1, sum));
    cache.origin.expect(Load(2)).give(20);
    get.goes_on_waiting();
    other.origin.expect(Load(1)).give(10);
    assert_eq!(get.result(), Ok(30.into()));
}

#[test]
fn of_two_loads_that_wait_for_each_other_the_later_to_ask_gets_an_error() {
    let (left, right) = (Fixture::new(Cache::builder()), Fixture::new(Cache::builder()));
    let pause_then_ask_right = async {
        left.origin.ask_for_one(Own(1)).await?;
        get_within_a_load(&right, 2).await
    };
    let first = waiting(left.get_with(&1, pause_then_ask_right));
    let second = waiting(right.get_with(&2, get_within_a_load(&left, 1)));
    left.origin.expect(Own(1)).give(0);

    assert_eq!(first.result().unwrap_err().loader_error(), Some(&RECURSIVE));
    assert_eq!(second.result().unwrap_err().loader_error(), Some(&Fault(0)));
}

#[test]
fn a_wait_that_was_cancelled_is_not_taken_for_part_of_a_cycle() {
    let cache = Fixture::new(Cache::builder());
    drop(waiting(cache.get_with(&1, get_within_a_load(&cache, 2))));
    assert!(cache.origin.expect(Load(2)).is_cancelled());

    let reversed = waiting(cache.get_with(&2, get_within_a_load(&cache, 1)));
    cache.origin.expect(Load(1)).give(10);
    assert_eq!(reversed.result(), Ok(10.into()));
}
