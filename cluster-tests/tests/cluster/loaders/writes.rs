//! `put`, `refresh` and the map view.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use cluster_tests::{Cluster, Party, eventually};
use freshbound_client::{Error, RemovalCause, Tier};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::block_in_place;

use super::{Origin, read, spawn_get, strong};

#[tokio::test]
async fn put_and_the_map_view_change_the_value_everywhere_and_listeners_hear_why() {
    let (cluster, origin) = (Cluster::start(3).await, Origin::default());
    let (caches, heard) = (origin.on_each_node(&cluster).await, Arc::new(Mutex::new(Vec::new())));
    let ear = heard.clone();
    let listening =
        strong(&cluster.client().await).on_removal(move |it| ear.lock().push((*it.value.unwrap(), it.cause)));
    let listening = origin.cache(listening).await;

    read(&listening, 1).await;
    caches[1].put(1, 10).await.unwrap();
    assert_eq!([read(&caches[1], 1).await.1 == Tier::Near, read(&listening, 1).await.0 == 10], [true; 2]);
    eventually("the listener is told", async || Ok(heard.lock().len() == 1)).await;
    listening.put(1, 11).await.unwrap();
    listening.invalidate(&1).await.unwrap();
    eventually("the listener is told again", async || Ok(heard.lock().len() == 3)).await;
    assert_eq!(
        *heard.lock(),
        [(0, RemovalCause::ChangedElsewhere), (10, RemovalCause::Replaced), (11, RemovalCause::Explicit)]
    );

    assert_eq!((caches[0].replace(2, 20).await, caches[0].get_if_present(&2).await), (Ok(None), None));
    assert_eq!(caches[0].put_if_absent(2, 0).await, Ok(None));
    assert_eq!(caches[1].put_if_absent(2, 21).await, Ok(Some(Arc::new(0))));
    let add_one = |caller: usize| caches[caller % 3].compute(2, |old| Some(Arc::new(*old.unwrap() + 1)));
    try_join_all((0..12).map(add_one)).await.unwrap();
    assert_eq!(listening.get_if_present(&2).await, Some(Arc::new(12)));
    caches[2].compute(2, |_| None).await.unwrap();
    assert_eq!((listening.get_if_present(&2).await, origin.loads()), (None, 1));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn compute_starts_over_if_its_old_value_is_invalidated_meanwhile() {
    let (cluster, origin) = (Cluster::start(3).await, Origin::default());
    let caches = origin.on_each_node(&cluster).await;
    for key in [1, 2, 3] {
        read(&caches[0], key).await;
        let invalidate = async || match key {
            1 => caches[1].invalidate(&key).await,
            2 => caches[1].invalidate_tag("even").await,
            _ => caches[1].invalidate_all().await,
        };
        let change = |old: Option<Arc<u32>>| {
            if old.is_some() {
                block_in_place(|| Handle::current().block_on(invalidate())).unwrap();
            }
            Some(Arc::new(old.map_or(100, |old| *old + 1)))
        };
        assert_eq!(caches[0].compute(key, change).await, Ok(Some(Arc::new(100))));
        assert_eq!(read(&caches[2], key).await.0, 100);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_compute_whose_last_reply_is_lost_is_stored_once_and_overwrites_no_later_one() {
    let (cluster, origin) = (Arc::new(Cluster::builder().nodes(1).proxied().start().await), Origin::default());
    let (other, is_armed) = (origin.cache(strong(&cluster.client().await)).await, Arc::new(AtomicBool::new(false)));
    let (links, trigger) = (cluster.clone(), is_armed.clone());
    // A value's time to live is asked for just before it is offered.
    let unlucky = strong(&cluster.proxied_client(0, &[0]).await).expire_after(move |_, _| {
        if trigger.swap(false, SeqCst) {
            links.network().cut_one_way(0, Party::Client(0));
        }
        None
    });
    let unlucky = origin.cache(unlucky).await;
    let add = |amount: u32| move |old: Option<Arc<u32>>| Some(Arc::new(old.map_or(0, |old| *old) + amount));
    for (key, is_followed, expected) in [(1, false, 1), (2, true, 11)] {
        is_armed.store(true, SeqCst);
        let meanwhile = async {
            eventually("the home has it", async || Ok(other.get_if_present(&key).await.is_some())).await;
            if is_followed {
                other.compute(key, add(10)).await.unwrap();
            }
            cluster.network().reset(0, Party::Client(0));
            // Healed at once, the link might still carry the reply before it closes.
            assert_eq!(read(&other, key).await.0, expected);
            cluster.network().heal();
        };
        let (computed, ()) = tokio::join!(unlucky.compute(key, add(1)), meanwhile);
        assert!(computed == Ok(Some(Arc::new(1))) || matches!(computed, Err(Error::Unavailable(_))), "{computed:?}");
        assert_eq!(read(&other, key).await, (expected, Tier::Near));
    }
}

#[tokio::test]
async fn refresh_loads_for_itself_and_replaces_the_value_everywhere() {
    let (cluster, origin) = (Cluster::start(3).await, Origin::default());
    let caches = origin.on_each_node(&cluster).await;
    read(&caches[1], 1).await;
    origin.set(1);
    assert_eq!(*caches[0].refresh(&1).await.unwrap(), 1);
    assert_eq!((read(&caches[0], 1).await, read(&caches[1], 1).await.0, origin.loads()), ((1, Tier::Near), 1, 2));

    origin.is_held.send_replace(true);
    let slow = spawn_get(&caches[0], 2);
    origin.until_loads(3).await;
    origin.set(2);
    let release = async {
        read(&caches[0], 1).await;
        origin.is_held.send_replace(false);
    };
    assert_eq!(tokio::join!(caches[0].refresh(&2), release).0, Ok(Arc::new(2)));
    assert_eq!((slow.await.unwrap(), read(&caches[1], 2).await.0), (1, 2));
}
