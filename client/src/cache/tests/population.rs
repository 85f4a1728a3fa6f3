//! How single values get in, and what is counted meanwhile.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::origin::Asked::{Load, Own};
use super::{Fault, Fixture, SECOND, at_once, waiting};
use crate::{Cache, CacheStatistics, LoadError, Loader, Tier};

#[test]
fn callers_who_miss_together_share_one_load_and_one_arc() {
    let cache = Fixture::new(Cache::builder());
    let (first, second) = (waiting(cache.get(&1)), waiting(cache.get(&1)));
    cache.origin.expect(Load(1)).give(10);

    let values = [first.result(), second.result(), at_once(cache.get(&1))].map(Result::unwrap);
    assert_eq!(*values[0], 10);
    assert!(values.iter().all(|value| Arc::ptr_eq(value, &values[0])));
}

#[test]
fn a_slow_load_holds_up_no_other_key() {
    let cache = Fixture::new(Cache::builder());
    let (mut slow, quick) = (waiting(cache.get(&1)), waiting(cache.get(&2)));
    let _open = cache.origin.expect(Load(1));
    cache.origin.expect(Load(2)).give(20);
    assert_eq!(quick.result(), Ok(20.into()));
    slow.goes_on_waiting();
}

#[test]
fn an_error_reaches_every_waiter_with_its_type_and_is_not_cached() {
    let cache = Fixture::new(Cache::builder());
    let calls = [waiting(cache.get(&1)), waiting(cache.get(&1)), waiting(cache.get(&1))];
    cache.origin.expect(Load(1)).fail(Fault(503));
    for call in calls {
        assert_eq!(call.result().unwrap_err().loader_error(), Some(&Fault(503)));
    }

    let retry = waiting(cache.get(&1));
    cache.origin.expect(Load(1)).give(10);
    assert_eq!(retry.result(), Ok(10.into()));
}

#[test]
fn get_with_awaits_its_future_only_if_it_has_to_load() {
    let cache = Fixture::new(Cache::builder());
    let get_with = || cache.get_with(&1, cache.origin.ask_for_one(Own(1)));
    let (leader, waiter, plain) = (waiting(get_with()), waiting(get_with()), waiting(cache.get(&1)));
    cache.origin.expect(Own(1)).give(10);
    for result in [leader.result(), waiter.result(), plain.result(), at_once(get_with())] {
        assert_eq!(result, Ok(10.into()));
    }
    cache.origin.expect_nothing();
}

#[test]
fn get_if_present_neither_loads_nor_waits_for_a_load() {
    let cache = Fixture::new(Cache::builder());
    assert_eq!(at_once(cache.get_if_present(&1)), None);
    cache.origin.expect_nothing();

    let get = waiting(cache.get(&1));
    assert_eq!(at_once(cache.get_if_present(&1)), None);
    cache.origin.expect(Load(1)).give(10);
    get.result().unwrap();
    assert_eq!(at_once(cache.get_if_present(&1)), Some(10.into()));
}

#[test]
fn a_put_wins_over_the_load_that_it_overtakes() {
    let cache = Fixture::new(Cache::builder());
    let early = waiting(cache.get(&1));
    cache.set(1, 11);
    cache.origin.expect(Load(1)).give(10);
    assert_eq!(early.result(), Ok(10.into()));
    assert_eq!(cache.hit(1), 11);
}

#[test]
fn without_a_loader_get_gives_only_what_was_put() {
    let cache = Fixture::with_loader(Cache::builder(), |_| Loader::none());
    assert_eq!(at_once(cache.get(&1)), Err(LoadError::NoLoader));
    cache.set(1, 10);
    assert_eq!(cache.hit(1), 10);
}

#[test]
fn a_string_key_is_asked_for_by_reference_and_the_entry_names_its_tier() {
    let lengths = Cache::builder().build(|text: String| async move { Ok::<_, Fault>(text.len()) });
    for tier in [Tier::Origin, Tier::Near] {
        let entry = at_once(lengths.get_entry("four")).unwrap();
        assert_eq!((*entry.value, entry.tier, entry.is_stale), (4, tier, false));
    }
}

#[test]
fn statistics_count_each_lookup_once_and_each_load_once() {
    let cache = Fixture::new(Cache::builder().max_entries(1));
    let (leader, waiter) = (waiting(cache.get(&1)), waiting(cache.get(&1)));
    cache.clock.advance(SECOND);
    cache.origin.expect(Load(1)).give(10);
    assert_eq!([leader.result(), waiter.result()], [Ok(10.into()), Ok(10.into())]);
    assert_eq!(cache.hit(1), 10);

    let failing = waiting(cache.get(&2));
    cache.clock.advance(3 * SECOND);
    cache.origin.expect(Load(2)).fail(Fault(0));
    failing.result().unwrap_err();
    cache.set(3, 30);

    let statistics = cache.statistics();
    let total_load_time = 4 * SECOND;
    assert_eq!(
        statistics,
        CacheStatistics { hits: 1, misses: 3, load_successes: 1, load_failures: 1, total_load_time, evictions: 1 }
    );
    assert_eq!((statistics.hit_rate(), statistics.average_load_time()), (0.25, 2 * SECOND));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn tasks_that_race_on_many_threads_load_each_key_once() {
    const KEYS: u64 = 500;
    const TASKS: u64 = 8;
    let loads = Arc::new(AtomicU64::new(0));
    let counter = loads.clone();
    let cache = Cache::builder().build(move |key: u64| {
        counter.fetch_add(1, Relaxed);
        async move {
            tokio::task::yield_now().await;
            Ok::<_, Fault>(key * 10)
        }
    });
    let read_all = |cache: Cache<u64, u64, Fault>| async move {
        for key in 0..KEYS {
            assert_eq!(*cache.get(&key).await.unwrap(), key * 10);
        }
    };
    let tasks: tokio::task::JoinSet<()> = (0..TASKS).map(|_| read_all(cache.clone())).collect();
    tasks.join_all().await;

    let statistics = cache.statistics();
    assert_eq!((loads.load(Relaxed), statistics.hits + statistics.misses), (KEYS, KEYS * TASKS));
    cache.inner.table.audit();
}
