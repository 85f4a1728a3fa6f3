//! Invalidating, and what listeners hear.

use std::sync::{Arc, OnceLock, Weak};

use tokio::sync::Semaphore;
use tokio::sync::mpsc::unbounded_channel;

use super::origin::Asked::{Load, Reload};
use super::{Fixture, Numbers, Origin, SECOND, at_once, run_background_tasks, waiting};
use crate::RemovalCause::{Expired, Explicit, Replaced, Size};
use crate::{Cache, Removal};

#[test]
fn one_key_several_or_all_are_invalidated() {
    let cache = Fixture::new(Cache::builder());
    (1..=4).for_each(|key| cache.set(key, key * 10));
    at_once(cache.invalidate(&1)).unwrap();
    assert_eq!(cache.take_removals(), [(1, 10, Explicit)]);
    at_once(cache.invalidate_many([1, 2, 3, 3])).unwrap();
    assert_eq!(cache.take_removals(), [(2, 20, Explicit), (3, 30, Explicit)]);
    at_once(cache.invalidate_all()).unwrap();
    assert_eq!((cache.take_removals(), cache.is_empty()), (vec![(4, 40, Explicit)], true));
}

#[test]
fn a_tag_ends_the_values_that_were_put_loaded_or_reloaded_with_it() {
    let cache = Fixture::with_loader(Cache::builder(), Origin::reloader);
    at_once(cache.put_tagged(1, 10, [[7]])).unwrap();
    at_once(cache.put_tagged(2, 20, [[8]])).unwrap();
    let (refresh, get) = (waiting(cache.refresh(&1)), waiting(cache.get(&3)));
    cache.origin.expect(Reload { key: 1, old: 10 }).give(11);
    cache.origin.expect(Load(3)).give_tagged(30, Some(7));
    assert_eq!([refresh.result(), get.result()], [Ok(11.into()), Ok(30.into())]);

    at_once(cache.invalidate_tag([7])).unwrap();
    assert_eq!(cache.contents(), [(2, 20)]);
}

#[test]
fn a_load_that_began_before_an_invalidation_serves_only_those_who_asked_before() {
    let invalidations: [fn(&Numbers); 4] = [
        |cache| at_once(cache.invalidate(&1)).unwrap(),
        |cache| at_once(cache.invalidate_tag([7])).unwrap(),
        |cache| at_once(cache.invalidate_all()).unwrap(),
        |cache| at_once(cache.update(&1, async {})).unwrap(),
    ];
    for invalidate in invalidations {
        let cache = Fixture::new(Cache::builder());
        let before = waiting(cache.get(&1));
        invalidate(&cache);
        let after = waiting(cache.get(&1));
        let (old, new) = (cache.origin.expect(Load(1)), cache.origin.expect(Load(1)));

        new.give(11);
        assert_eq!(after.result(), Ok(11.into()));
        old.give_tagged(10, Some(7));
        assert_eq!((before.result(), cache.hit(1)), (Ok(10.into()), 11));
    }
}

#[test]
fn an_update_invalidates_even_if_it_is_cancelled() {
    let cache = Fixture::new(Cache::builder());
    cache.set(1, 10);
    drop(waiting(cache.update(&1, std::future::pending::<()>())));
    assert_eq!(cache.take_removals(), [(1, 10, Explicit)]);
}

#[test]
fn a_listener_is_given_the_key_the_value_and_the_cause() {
    let cache = Fixture::new(Cache::builder().max_entries(1).expire_after_write(SECOND));
    cache.set(1, 10);
    cache.set(1, 11);
    cache.set(2, 20);
    cache.clock.advance(SECOND);
    cache.clean_up();
    assert_eq!(cache.take_removals(), [(1, 10, Replaced), (1, 11, Size), (2, 20, Expired)]);
}

#[test]
fn a_listener_may_use_the_cache_whether_a_write_or_a_load_made_the_removal() {
    let own_cache = Arc::new(OnceLock::<Weak<Fixture>>::new());
    let handle = own_cache.clone();
    let archive = move |left: Removal<u64, u64>| {
        handle.get().unwrap().upgrade().unwrap().set(100 + *left.value.unwrap(), left.key);
    };
    let cache = Arc::new(Fixture::new(Cache::builder().on_removal(archive)));
    own_cache.set(Arc::downgrade(&cache)).unwrap();

    cache.set(1, 10);
    cache.set(1, 11);
    let refresh = waiting(cache.refresh(&1));
    cache.origin.expect(Load(1)).give(12);
    refresh.result().unwrap();
    at_once(cache.invalidate(&1)).unwrap();
    assert_eq!(cache.contents(), [(110, 1), (111, 1), (112, 1)]);
}

#[test]
fn a_listeners_panic_reaches_neither_the_caller_nor_other_listeners() {
    let cache = Fixture::new(Cache::builder().on_removal(|_| panic!("on purpose")));
    (10..13).for_each(|value| cache.set(1, value));
    assert_eq!((cache.hit(1), cache.take_removals()), (12, vec![(1, 10, Replaced), (1, 11, Replaced)]));
}

#[tokio::test]
async fn no_call_waits_for_an_asynchronous_listener_which_hears_everything_in_order() {
    let (gate, (sender, mut heard)) = (Arc::new(Semaphore::new(0)), unbounded_channel());
    let listeners_gate = gate.clone();
    let cache = Fixture::new(Cache::builder().on_removal_async(move |left: Removal<u64, u64>| {
        let (gate, sender) = (listeners_gate.clone(), sender.clone());
        async move {
            gate.acquire().await.unwrap().forget();
            sender.send((left.key, *left.value.unwrap(), left.cause)).unwrap();
        }
    }));
    cache.set(1, 10);
    cache.set(1, 11);
    at_once(cache.invalidate(&1)).unwrap();
    run_background_tasks().await;
    assert!(heard.is_empty());

    drop(cache);
    gate.add_permits(3);
    for removal in [Some((1, 10, Replaced)), Some((1, 11, Explicit)), None] {
        assert_eq!(heard.recv().await, removal);
    }
}
