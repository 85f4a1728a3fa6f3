//! Intents and clean-up waits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, eventually};
use freshbound_client::{Error, Tier};
use tokio::sync::oneshot;

use super::{Origin, read, spawn_get, strong};

#[tokio::test]
async fn nothing_is_kept_under_an_intent_even_for_a_newcomer_and_its_end_is_an_invalidation() {
    let (cluster, origin) = (Cluster::start(3).await, Origin::default());
    let caches = origin.on_each_node(&cluster).await;
    let writer = origin.cache(strong(&cluster.client().await).intent_time(Duration::from_secs(2))).await;
    read(&caches[0], 1).await;

    let write = async {
        let newcomer = origin.cache(strong(&cluster.node(2).client().await)).await;
        for cache in [&caches[0], &caches[0], &newcomer, &newcomer] {
            assert_eq!(read(cache, 1).await, (0, Tier::Origin));
        }
        origin.set(1);
        "done"
    };
    assert_eq!(writer.update(&1, write).await, Ok("done"));
    assert_eq!([read(&caches[0], 1).await, read(&caches[0], 1).await], [(1, Tier::Origin), (1, Tier::Near)]);

    // A writer that dies after its write, with a load in flight that read the origin before it.
    let (loads, (wrote, has_written)) = (origin.loads(), oneshot::channel());
    let write = async {
        origin.is_held.send_replace(true);
        let slow = spawn_get(&caches[1], 1);
        origin.until_loads(loads + 1).await;
        origin.set(2);
        wrote.send(slow).unwrap();
        std::future::pending::<()>().await;
    };
    let slow = tokio::select! {
        _ = writer.update(&1, write) => unreachable!(),
        slow = has_written => slow.unwrap(),
    };
    let client = cluster.client().await;
    let holds = async || Ok::<_, Error>(client.spaces().await?.iter().map(|space| space.keys).sum::<u64>());
    assert_eq!(holds().await, Ok(1));
    eventually("the intent expires", async || Ok(holds().await? == 0)).await;
    origin.is_held.send_replace(false);
    assert_eq!(slow.await.unwrap(), 1);
    assert_eq!([read(&caches[1], 1).await, read(&caches[1], 1).await], [(2, Tier::Origin), (2, Tier::Near)]);
}

#[tokio::test]
async fn during_a_clean_up_wait_a_key_is_loaded_but_not_kept() {
    let cluster = Cluster::builder().nodes(1).set("cache.db_cache_clean_wait", "1h").start().await;
    let (client, origin) = (cluster.client().await, Origin::default());
    let by_setting = origin.cache(strong(&client)).await;
    let second_tier = async |cache, key| (read(cache, key).await, read(cache, key).await).1.1;
    by_setting.invalidate(&1).await.unwrap();
    by_setting.invalidate_tag("even").await.unwrap();
    let tiers =
        [second_tier(&by_setting, 1).await, second_tier(&by_setting, 2).await, second_tier(&by_setting, 3).await];
    assert_eq!(tiers, [Tier::Origin, Tier::Origin, Tier::Near]);
    client.space("numbers").clear().await.unwrap();
    assert_eq!(second_tier(&by_setting, 3).await, Tier::Origin);

    let wait = Duration::from_millis(700);
    let by_space = origin.cache(client.cache("brief").clean_wait(wait)).await;
    let before = Instant::now();
    by_space.invalidate_all().await.unwrap();
    eventually("it is kept again", async || Ok(second_tier(&by_space, 1).await == Tier::Near)).await;
    assert!(before.elapsed() >= wait - wait / 100);
}

#[tokio::test]
async fn the_end_of_a_clean_up_wait_spares_what_was_put_and_not_a_load_that_overlapped_it() {
    let (cluster, origin) = (Cluster::start(1).await, Origin::default());
    let client = cluster.client().await;
    let cache = origin.cache(strong(&client).clean_wait(Duration::from_secs(1))).await;
    cache.invalidate_all().await.unwrap();
    origin.is_held.send_replace(true);
    let from_lagging_replica = spawn_get(&cache, 1);
    origin.until_loads(1).await;
    cache.put(2, 20).await.unwrap();
    origin.set(1);
    eventually("the waits end", async || Ok(client.spaces().await?.iter().all(|space| space.keys == 0))).await;
    origin.is_held.send_replace(false);
    assert_eq!((from_lagging_replica.await.unwrap(), read(&cache, 1).await), (0, (1, Tier::Origin)));
    let newcomer = origin.cache(strong(&cluster.client().await)).await;
    assert_eq!(
        [cache.get_if_present(&2).await, newcomer.get_if_present(&2).await],
        [20, 20].map(|it| Some(Arc::new(it)))
    );
}

#[tokio::test]
async fn an_update_that_is_cut_off_says_so_only_if_it_outlasted_its_intent() {
    let (cluster, origin) = (Cluster::start(1).await, Origin::default());
    let (node, brief) = (cluster.node(0), Duration::from_millis(300));
    let options = freshbound_client::Client::builder().timeout(Duration::from_secs(1));
    let client = options.connect(cluster.addresses()).await.unwrap();
    let patient = origin.cache(client.cache("patient")).await;
    let hasty = origin.cache(client.cache("hasty").intent_time(brief)).await;

    let outlasting = async {
        assert_eq!(patient.update(&1, async { node.pause() }).await, Ok(()));
    };
    let outcome = hasty.update(&1, outlasting).await;
    assert!(matches!(outcome, Err(Error::Unannounced(_))), "{outcome:?}");
}
