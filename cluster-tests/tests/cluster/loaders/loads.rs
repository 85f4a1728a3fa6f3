//! Sharing loads, and handing them on.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use cluster_tests::{Cluster, PATIENCE, Party, eventually};
use freshbound_client::{LoadError, Loader, Query, Subject, Tier};
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{HOUR, Origin, read, spawn_get, strong};

#[tokio::test]
async fn one_load_serves_every_process_until_its_key_its_tag_or_everything_is_invalidated() {
    let (cluster, origin) = (Cluster::start(3).await, Origin::default());
    let caches = origin.on_each_node(&cluster).await;
    let position = cluster.node(0).status().await.unwrap().position;

    origin.is_held.send_replace(true);
    let callers: Vec<_> = (0..30).map(|caller| spawn_get(&caches[caller % 3], 1)).collect();
    origin.until_loads(1).await;
    origin.is_held.send_replace(false);
    assert_eq!((try_join_all(callers).await.unwrap(), origin.loads()), (vec![0; 30], 1));

    let mut tiers = Vec::new();
    for cache in &caches {
        tiers.push(read(cache, 2).await.1);
        assert_eq!([read(cache, 1).await, read(cache, 2).await], [(0, Tier::Near); 2]);
    }
    assert!(tiers[0] == Tier::Origin && tiers[1..].contains(&Tier::Peer), "{tiers:?}");
    assert!(cluster.node(0).status().await.unwrap().position <= position + 3, "values went through the log");

    let numbers = async |cache| [read(cache, 1).await.0, read(cache, 2).await.0];
    origin.set(1);
    caches[0].invalidate(&1).await.unwrap();
    assert_eq!(numbers(&caches[1]).await, [1, 0]);
    origin.set(2);
    caches[1].invalidate_tag("even").await.unwrap();
    assert_eq!(numbers(&caches[2]).await, [1, 2]);
    origin.set(3);
    caches[2].invalidate_all().await.unwrap();
    assert_eq!(numbers(&caches[0]).await, [3, 3]);
    for (number, arguments, expected) in [(4, "2", [3, 4]), (5, "--tag=odd", [5, 4]), (6, "--all", [6, 6])] {
        origin.set(number);
        assert_eq!(cluster.cli(["invalidate", "--space", "numbers", arguments]).run().await.code, Some(0));
        assert_eq!(numbers(&caches[0]).await, expected);
    }
}

#[tokio::test]
async fn a_key_is_invalidated_however_its_json_is_spelled_and_keys_with_the_same_json_stay_apart() {
    #[derive(Clone, PartialEq, Eq, Hash, Serialize)]
    #[serde(untagged)]
    enum Place {
        Town { name: &'static str, country: u8 },
        River { name: &'static str, country: u8 },
    }
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let places = client.cache::<Place, u32>("places").max_staleness(Duration::ZERO).patience(PATIENCE);
    let places = places.build_without_loader().await.unwrap();
    let read = async |place: &Place, origin| *places.get_with(place, async move { Ok(origin) }).await.unwrap();
    let (town, river) = (Place::Town { name: "Évry", country: 1 }, Place::River { name: "Évry", country: 1 });
    assert_eq!([read(&town, 1).await, read(&river, 2).await, read(&town, 3).await], [1, 2, 1]);

    let as_declared = serde_json::to_vec(&town).unwrap();
    client.space("places").invalidate(vec![Subject::Key(as_declared.into())]).await.unwrap();
    assert_eq!(read(&town, 4).await, 4);
    let escaped = r#"{"country": 1, "name": "\u00c9vry"}"#;
    cluster.cli(["invalidate", "--space", "places", escaped]).run().await.success();
    assert_eq!(read(&town, 5).await, 5);
}

#[tokio::test]
async fn a_load_that_an_invalidation_overtakes_reaches_its_caller_and_nobody_who_came_later() {
    let (cluster, origin) = (Cluster::start(3).await, Origin::default());
    let caches = origin.on_each_node(&cluster).await;
    for (key, by_tag) in [(1, false), (3, true)] {
        origin.set(0);
        origin.is_held.send_replace(true);
        let (loads, slow) = (origin.loads(), spawn_get(&caches[0], key));
        origin.until_loads(loads + 1).await;
        origin.set(1);
        if by_tag { caches[1].invalidate_tag("odd").await } else { caches[1].invalidate(&key).await }.unwrap();
        let misses = caches[0].statistics().misses;
        let later: Vec<_> = caches.iter().map(|cache| spawn_get(cache, key)).collect();
        eventually("one has joined the slow load", async || Ok(caches[0].statistics().misses > misses)).await;
        origin.is_held.send_replace(false);
        assert_eq!((slow.await.unwrap(), try_join_all(later).await.unwrap()), (0, vec![1; 3]));
        assert_eq!(read(&caches[0], key).await, (1, Tier::Near));
    }
}

#[tokio::test]
async fn the_lease_passes_on_when_its_holder_is_dropped_fails_stalls_or_is_cut_off() {
    let cluster = Cluster::builder().nodes(1).proxied().start().await;
    let origin = Origin::default();
    let waiter = origin.cache(strong(&cluster.client().await)).await;
    let holder = cluster.proxied_client(0, &[0]).await;
    let (patient, hasty) = (strong(&holder).lease_time(HOUR), strong(&holder).lease_time(Duration::from_millis(200)));
    let (patient, hasty) = (origin.cache(patient).await, origin.cache(hasty).await);

    for (key, cache) in [(0, &patient), (1, &patient), (2, &hasty), (3, &patient)] {
        let (cache, (began, has_begun), (fail, failure)) = (cache.clone(), oneshot::channel(), oneshot::channel());
        let load = async move {
            began.send(()).unwrap();
            Err(failure.await.unwrap())
        };
        let holding = tokio::spawn(async move { cache.get_with(&key, load).await });
        has_begun.await.unwrap();
        let waiting = spawn_get(&waiter, key);
        match key {
            0 => holding.abort(),
            1 => {
                fail.send("down".to_owned()).unwrap();
                assert_eq!(holding.await.unwrap(), Err(LoadError::Loader(Arc::new("down".to_owned()))));
            }
            2 => {}
            _ => cluster.network().cut(0, Party::Client(0)),
        }
        assert_eq!((waiting.await.unwrap(), origin.loads()), (0, key as usize + 1));
    }
}

#[tokio::test]
async fn losing_a_node_costs_only_its_share_of_the_values() {
    let (cluster, origin) = (Cluster::start(3).await, Origin::default());
    let survivor = cluster.leader().await;
    let lost = cluster.node(cluster.others(survivor)[0]);
    origin.cache(strong(&cluster.node(survivor).client().await)).await.get_all(0..90).await.unwrap();
    let share = lost.status().await.unwrap().loaded.values as usize;
    assert!(origin.loads() == 90 && (10..50).contains(&share), "{share}");

    lost.kill();
    for _ in 0..2 {
        origin.cache(strong(&cluster.node(survivor).client().await)).await.get_all(0..90).await.unwrap();
        assert_eq!(origin.loads(), 90 + share);
    }
}

#[tokio::test]
async fn in_an_outage_reads_go_to_the_loader_and_invalidations_wait_their_turn() {
    let cluster = Cluster::builder().nodes(1).proxied().set("cache.max_staleness", "200ms").start().await;
    let (client, origin) = (cluster.proxied_client(0, &[0]).await, Origin::default());
    let (cut_off, lenient) = (origin.cache(client.cache("numbers")).await, client.cache("numbers").serve_stale(true));
    let (lenient, other) = (origin.cache(lenient).await, origin.cache(strong(&cluster.client().await)).await);
    for (cache, key) in [(&cut_off, 1), (&lenient, 1), (&other, 1), (&other, 2)] {
        eventually("it is kept", async || Ok(read(cache, key).await.1 == Tier::Near)).await;
    }

    for (number, invalidated, expected) in [(1, 1..2, [1, 0]), (2, 5000..7000, [2, 2])] {
        cluster.network().cut(0, Party::Client(0));
        origin.set(number);
        eventually("the bound passes", async || Ok(read(&cut_off, 1).await == (number, Tier::Origin))).await;
        assert_eq!(read(&cut_off, 1).await.1, Tier::Origin, "it was kept");
        if number == 1 {
            let stale = lenient.get_entry(&1).await.unwrap();
            assert!(*stale.value == 0 && stale.is_stale && stale.age > Duration::from_millis(200));
        }
        assert!(cut_off.update(&1, async { panic!("it ran without its intent") }).await.is_err());
        for key in invalidated {
            assert!(cut_off.invalidate(&key).await.is_err());
        }
        cluster.network().heal();
        eventually("the invalidation arrives", async || {
            Ok([read(&other, 1).await.0, read(&other, 2).await.0] == expected)
        })
        .await;
        eventually("it is kept again", async || Ok(read(&cut_off, 1).await == (number, Tier::Near))).await;
    }
}

#[tokio::test]
async fn bulk_loads_refreshes_and_expiry_are_shared_and_other_types_and_spaces_are_kept_apart() {
    let (cluster, origin) = (Cluster::start(1).await, Origin::default());
    let (client, asked) = (cluster.client().await, Arc::new(Mutex::new(Vec::new())));
    let (other, log) = (origin.cache(strong(&client)).await, asked.clone());
    read(&other, 1).await;
    let loader = Loader::none().reload(|_, old: Arc<u32>| async move { Ok(Arc::new(*old + 1)) }).bulk(
        move |mut keys: Vec<u32>| {
            keys.sort();
            log.lock().push(keys.clone());
            async move { Ok::<_, String>(keys.into_iter().chain([99]).map(|key| (key, key))) }
        },
    );
    let bulk = strong(&client).build_with(loader).await.unwrap();
    let all = bulk.get_all([1, 2, 3, 2]).await.unwrap();
    assert_eq!(all, HashMap::from([(1, 0), (2, 2), (3, 3)].map(|(key, value)| (key, Arc::new(value)))));
    assert_eq!((read(&other, 99).await, asked.lock().clone()), ((99, Tier::Memory), vec![vec![2, 3]]));
    assert_eq!((*bulk.refresh(&2).await.unwrap(), read(&other, 2).await), (3, (3, Tier::Memory)));

    let brief = origin.cache(strong(&client).expire_after_write(Duration::from_millis(300))).await;
    read(&brief, 7).await;
    origin.set(1);
    eventually("it expires for a cache with no expiry too", async || Ok(read(&other, 7).await.0 == 1)).await;

    let texts = client.cache::<u32, String>("numbers").build_without_loader().await.unwrap();
    assert_eq!(texts.get_if_present(&1).await, None);
    assert!(
        client
            .cache::<u32, u32>("default")
            .build_without_loader()
            .await
            .unwrap_err()
            .to_string()
            .contains("not a loader")
    );
    let space = client.space("numbers");
    for refused in
        [space.get("1").await.map(drop), space.put("1", "").await.map(drop), space.query(&Query::all()).await.map(drop)]
    {
        assert!(refused.unwrap_err().to_string().contains("holds no keys"));
    }
}

#[tokio::test]
async fn a_load_is_not_kept_if_its_space_was_dropped_and_made_again() {
    let (cluster, origin) = (Cluster::start(1).await, Origin::default());
    let (client, cache) = (cluster.client().await, origin.on_each_node(&cluster).await.remove(0));
    origin.is_held.send_replace(true);
    let slow = spawn_get(&cache, 1);
    origin.until_loads(1).await;
    origin.set(1);
    origin.cache(strong(&client)).await.invalidate(&1).await.unwrap();
    client.drop_space("numbers").await.unwrap();
    let newcomer = origin.cache(strong(&client)).await;
    origin.is_held.send_replace(false);
    assert_eq!((slow.await.unwrap(), read(&newcomer, 1).await), (0, (1, Tier::Origin)));
}

#[tokio::test]
async fn an_error_reaches_those_who_joined_unless_an_invalidation_came_between() {
    let (cluster, origin) = (Cluster::start(1).await, Origin::default());
    let (cache, other) = (origin.on_each_node(&cluster).await.remove(0), origin.on_each_node(&cluster).await.remove(0));
    let absent = Err(LoadError::Loader(Arc::new("no such row".to_owned())));
    for (key, is_invalidated, expected) in [(1, false, absent.clone()), (2, true, Ok(Arc::new(0)))] {
        let ((began, has_begun), (fail, failure)) = (oneshot::channel(), oneshot::channel());
        let load = async move {
            began.send(()).unwrap();
            Err(failure.await.unwrap())
        };
        let joiner = async {
            has_begun.await.unwrap();
            if is_invalidated {
                other.invalidate(&key).await.unwrap();
            }
            let misses = cache.statistics().misses;
            let fail_once_joined = async {
                eventually("it has joined", async || Ok(cache.statistics().misses > misses)).await;
                fail.send("no such row".to_owned()).unwrap();
            };
            tokio::join!(cache.get(&key), fail_once_joined).0
        };
        assert_eq!(tokio::join!(cache.get_with(&key, load), joiner), (absent.clone(), expected));
    }
}

#[tokio::test]
async fn a_stalled_load_is_taken_over_in_its_own_process_too() {
    let (cluster, origin) = (Cluster::start(1).await, Origin::default());
    let cache = origin.cache(strong(&cluster.client().await).lease_time(Duration::from_millis(200))).await;
    let (began, has_begun) = oneshot::channel();
    let stall = async {
        began.send(()).unwrap();
        std::future::pending().await
    };
    let later = async {
        has_begun.await.unwrap();
        timeout(PATIENCE, read(&cache, 1)).await
    };
    tokio::select! {
        _ = cache.get_with(&1, stall) => unreachable!(),
        later = later => assert_eq!(later, Ok((0, Tier::Origin))),
    }
}
