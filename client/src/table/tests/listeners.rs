use std::sync::{Arc, Weak};

use futures_util::FutureExt;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{Fixture, Numbers};
use crate::table::RemovalCause::{Explicit, Size};
use crate::table::backlog::MAX_BACKLOG;
use crate::table::{Listener, Policy, Removal};

/// Whatever is put in it leaves at once. Its listener awaits `work` for the key, and then reports the key.
fn sieve<F>(work: fn(u64) -> F) -> (Numbers, UnboundedReceiver<u64>)
where
    F: Future<Output = ()> + Send + 'static,
{
    let (sender, told) = unbounded_channel();
    let listener = Listener::Async(Box::new(move |Removal { key, .. }| {
        let sender = sender.clone();
        work(key).map(move |()| _ = sender.send(key)).boxed()
    }));
    (Numbers::new(Policy { max_weight: Some(0), listeners: vec![listener], ..Policy::default() }), told)
}

fn drain(told: &mut UnboundedReceiver<u64>) -> Vec<u64> {
    std::iter::from_fn(|| told.try_recv().ok()).collect()
}

fn idle_runtime() -> Runtime {
    Builder::new_current_thread().build().unwrap()
}

#[test]
fn a_panicking_listener_does_not_silence_the_next() {
    let listeners = vec![Listener::Sync(Box::new(|_| panic!("on purpose")))];
    let table = Fixture::new(Policy { max_weight: Some(0), listeners, ..Policy::default() });
    table.put(1, 0);
    table.put(2, 0);
    assert_eq!(table.take_removals(), [(1, Size), (2, Size)]);
}

#[test]
fn a_long_chain_of_listeners_that_use_the_table_does_not_recurse() {
    let table = Arc::new_cyclic(|table: &Weak<Numbers>| {
        let table = table.clone();
        let remove_next = Listener::Sync(Box::new(move |left: Removal<u64, u64>| {
            let table = table.upgrade().unwrap();
            table.remove(&(left.key + 1), Explicit, |()| true);
            table.deliver();
        }));
        Numbers::new(Policy { listeners: vec![remove_next], ..Policy::default() })
    });
    (0..20_000).for_each(|key| table.put(key, 0));
    table.put(0, 1);
    assert_eq!((table.len(), table.has_undelivered()), (1, false));
}

#[tokio::test]
async fn asynchronous_listeners_run_in_order_past_a_panic_and_outlive_the_table() {
    let (table, mut told) = sieve(|key| async move {
        for _ in key..5 {
            tokio::task::yield_now().await;
        }
        assert_ne!(key, 2, "on purpose");
    });
    (0..5).for_each(|key| table.put(key, 0));
    drop(table);
    for key in [Some(0), Some(1), Some(3), Some(4), None] {
        assert_eq!(told.recv().await, key);
    }
}

#[tokio::test]
async fn past_the_ceiling_the_caller_starts_the_oldest_and_none_is_lost() {
    let (table, mut told) = sieve(|key| async move {
        if key == 1 {
            tokio::task::yield_now().await;
        }
    });
    let count = MAX_BACKLOG as u64 + 3;
    (0..count).for_each(|key| table.put(key, 0));
    assert_eq!(drain(&mut told), [0, 2]);
    drop(table);
    let mut later = 0;
    while told.recv().await.is_some() {
        later += 1;
    }
    assert_eq!(later, count - 2);
}

#[test]
fn without_a_runtime_the_caller_runs_the_listener() {
    let (table, mut told) = sieve(|_| tokio::task::yield_now());
    table.put(1, 0);
    assert_eq!(drain(&mut told), [1]);
}

#[test]
fn a_caller_outside_any_runtime_uses_that_on_which_the_table_was_made() {
    let runtime = idle_runtime();
    let (table, mut told) = runtime.block_on(async { sieve(|_| async {}) });
    table.put(1, 0);
    assert_eq!(drain(&mut told), [0; 0]);
    assert_eq!(runtime.block_on(told.recv()), Some(1));
}

#[test]
fn what_a_closed_runtime_left_is_told_at_the_next_delivery_or_when_the_table_is_dropped() {
    for is_dropped in [false, true] {
        let runtime = idle_runtime();
        let (table, mut told) = runtime.block_on(async { sieve(|_| async {}) });
        table.put(1, 0);
        table.put(2, 0);
        drop(runtime);
        assert!(table.has_undelivered());
        if is_dropped {
            drop(table)
        } else {
            table.deliver()
        }
        assert_eq!(drain(&mut told), [1, 2]);
    }
}
