//! `refresh` and `refresh_after_write`.

use std::sync::Arc;

use super::origin::Asked::{Load, Reload};
use super::{Fault, Fixture, Options, Origin, SECOND, at_once, run_background_tasks, waiting};
use crate::RemovalCause::Replaced;
use crate::{Cache, Loader};

/// It holds 10 under the key 1, and the next read is due to refresh that.
fn with_a_due_value(options: Options) -> Fixture {
    let cache = Fixture::with_loader(options.refresh_after_write(10 * SECOND), Origin::reloader);
    cache.set(1, 10);
    cache.clock.advance(10 * SECOND);
    cache
}

#[test]
fn reload_is_given_the_old_value_which_is_served_meanwhile() {
    let cache = Fixture::with_loader(Cache::builder(), Origin::reloader);
    cache.set(1, 10);
    let (refresh, second) = (waiting(cache.refresh(&1)), waiting(cache.refresh(&1)));
    assert_eq!(cache.hit(1), 10);

    cache.origin.expect(Reload { key: 1, old: 10 }).give(11);
    assert_eq!([refresh.result(), second.result()], [Ok(11.into()), Ok(11.into())]);
    assert_eq!((cache.hit(1), cache.take_removals()), (11, vec![(1, 10, Replaced)]));
}

#[test]
fn a_refresh_is_an_ordinary_load_without_an_old_value_or_without_reload() {
    let (empty, plain) = (Fixture::with_loader(Cache::builder(), Origin::reloader), Fixture::new(Cache::builder()));
    plain.set(1, 10);
    for cache in [empty, plain] {
        let refresh = waiting(cache.refresh(&1));
        cache.origin.expect(Load(1)).give(11);
        assert_eq!((refresh.result(), cache.hit(1)), (Ok(11.into()), 11));
    }
}

#[test]
fn a_failed_refresh_returns_its_error_and_keeps_the_old_value() {
    let cache = Fixture::new(Cache::builder());
    cache.set(1, 10);
    let refresh = waiting(cache.refresh(&1));
    cache.origin.expect(Load(1)).fail(Fault(503));
    assert_eq!(refresh.result().unwrap_err().loader_error(), Some(&Fault(503)));
    assert_eq!((cache.hit(1), cache.take_removals()), (10, vec![]));
}

#[test]
fn a_reload_may_return_the_old_value_to_renew_its_life() {
    let keep_it = |_: &Origin| Loader::none().reload(|_, old| async { Ok(old) });
    let cache = Fixture::with_loader(Cache::builder().expire_after_write(2 * SECOND), keep_it);
    let value = Arc::new(10);
    at_once(cache.put(1, value.clone())).unwrap();
    for _ in 0..3 {
        cache.clock.advance(SECOND);
        assert!(Arc::ptr_eq(&at_once(cache.refresh(&1)).unwrap(), &value));
    }
}

#[tokio::test]
async fn it_takes_a_read_to_start_a_refresh_and_no_read_waits_for_it() {
    let cache = with_a_due_value(Cache::builder());
    assert!(cache.contains(&1));
    cache.clean_up();
    run_background_tasks().await;
    cache.origin.expect_nothing();

    assert_eq!([cache.hit(1), cache.hit(1)], [10, 10]);
    run_background_tasks().await;
    assert_eq!(cache.hit(1), 10);
    cache.origin.expect(Reload { key: 1, old: 10 }).give(11);
    run_background_tasks().await;
    assert_eq!(cache.hit(1), 11);
}

#[tokio::test]
async fn a_refresh_that_failed_is_tried_again_only_after_another_period() {
    let cache = with_a_due_value(Cache::builder());
    for _ in 0..2 {
        assert_eq!(cache.hit(1), 10);
        run_background_tasks().await;
        cache.origin.expect(Reload { key: 1, old: 10 }).fail(Fault(503));
        run_background_tasks().await;

        cache.clock.advance(9 * SECOND);
        assert_eq!(cache.hit(1), 10);
        run_background_tasks().await;
        cache.origin.expect_nothing();
        cache.clock.advance(SECOND);
    }
}

#[tokio::test]
async fn an_invalidated_value_is_neither_served_nor_brought_back_by_its_refresh() {
    let cache = with_a_due_value(Cache::builder());
    cache.hit(1);
    run_background_tasks().await;
    let reload = cache.origin.expect(Reload { key: 1, old: 10 });
    cache.invalidate(&1).await.unwrap();

    let mut get = waiting(cache.get(&1));
    reload.give(10);
    run_background_tasks().await;
    assert!(!cache.contains(&1));
    get.goes_on_waiting();
    cache.origin.expect(Load(1)).give(12);
    assert_eq!(get.result(), Ok(12.into()));
}

#[tokio::test]
async fn a_write_calls_off_a_refresh_that_has_not_begun() {
    let (replaced, invalidated) = (with_a_due_value(Cache::builder()), with_a_due_value(Cache::builder()));
    assert_eq!([replaced.hit(1), invalidated.hit(1)], [10, 10]);
    replaced.set(1, 11);
    invalidated.invalidate(&1).await.unwrap();

    run_background_tasks().await;
    replaced.origin.expect_nothing();
    invalidated.origin.expect_nothing();
}

#[tokio::test]
async fn once_the_old_value_expires_readers_wait_for_the_refresh() {
    let cache = with_a_due_value(Cache::builder().expire_after_write(11 * SECOND));
    cache.hit(1);
    run_background_tasks().await;
    cache.clock.advance(SECOND);

    let get = waiting(cache.get(&1));
    cache.origin.expect(Reload { key: 1, old: 10 }).give(11);
    run_background_tasks().await;
    assert_eq!(get.result(), Ok(11.into()));
}

#[test]
fn outside_a_runtime_the_read_that_starts_a_refresh_waits_for_it() {
    let cache = with_a_due_value(Cache::builder());
    let get = waiting(cache.get(&1));
    assert_eq!(cache.hit(1), 10);
    cache.origin.expect(Reload { key: 1, old: 10 }).give(11);
    assert_eq!((get.result(), cache.hit(1)), (Ok(10.into()), 11));
}
