//! Loading caches on a cluster: one load for all, and what may and may not be kept.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Party, eventually};
use freshbound_client::{
    ByteRange, Cache, CacheBuilder, Client, Error, InCluster, LoadError, Loader, Query, RemovalCause, Slice, Span,
    Tier, tag,
};
use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

const HOUR: Duration = Duration::from_secs(3600);

type Numbers = Cache<u32, u32, String>;

/// A database in which every key has the same number. Loads read it first, and then wait while it is held.
#[derive(Clone, Default)]
struct Origin {
    number: Arc<Mutex<u32>>,
    loads: Arc<AtomicUsize>,
    is_held: watch::Sender<bool>,
}

impl Origin {
    async fn cache(&self, builder: CacheBuilder<u32, u32, InCluster>) -> Numbers {
        let origin = self.clone();
        builder.build(move |key| origin.clone().load(key)).await.unwrap()
    }

    async fn load(self, key: u32) -> Result<u32, String> {
        let number = *self.number.lock();
        self.loads.fetch_add(1, SeqCst);
        tag(if key.is_multiple_of(2) { "even" } else { "odd" });
        self.is_held.subscribe().wait_for(|is_held| !is_held).await.unwrap();
        Ok(number)
    }

    fn set(&self, number: u32) {
        *self.number.lock() = number;
    }

    fn loads(&self) -> usize {
        self.loads.load(SeqCst)
    }

    async fn until_loads(&self, loads: usize) {
        eventually("the loads have begun", async || Ok(self.loads() == loads)).await;
    }

    /// A cache on each node. Every read is strong, so that what it gives shows what is kept, and not when.
    async fn on_each_node(&self, cluster: &Cluster) -> Vec<Numbers> {
        join_all(cluster.nodes().iter().map(async |node| self.cache(strong(&node.client().await)).await)).await
    }
}

fn strong(client: &Client) -> CacheBuilder<u32, u32, InCluster> {
    client.cache("numbers").max_staleness(Duration::ZERO).patience(cluster_tests::PATIENCE)
}

async fn read(cache: &Numbers, key: u32) -> (u32, Tier) {
    let entry = cache.get_entry(&key).await.unwrap();
    (*entry.value, entry.tier)
}

fn spawn_get(cache: &Numbers, key: u32) -> tokio::task::JoinHandle<u32> {
    let cache = cache.clone();
    tokio::spawn(async move { *cache.get(&key).await.unwrap() })
}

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

    let wait = Duration::from_millis(700);
    let by_space = origin.cache(client.cache("brief").clean_wait(wait)).await;
    let before = Instant::now();
    by_space.invalidate_all().await.unwrap();
    eventually("it is kept again", async || Ok(second_tier(&by_space, 1).await == Tier::Near)).await;
    assert!(before.elapsed() >= wait - wait / 100);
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
async fn a_memoized_value_ends_with_anything_that_it_read_in_whichever_process_holds_it() {
    let (cluster, origin) = (Cluster::start(3).await, Origin::default());
    let store = cluster.client().await.space("default");
    store.put_record("record", [("read", "1"), ("unread", "")]).await.unwrap();
    let totals = async |node: usize| {
        let client = cluster.node(node).client().await;
        let (space, numbers) = (client.space("default"), origin.cache(strong(&client)).await);
        let inner = client.cache::<u32, u32>("inner").max_staleness(Duration::ZERO).patience(cluster_tests::PATIENCE);
        let inner = inner.memoize(move |key| {
            let (space, numbers) = (space.clone(), numbers.clone());
            async move {
                let field = space.get("record").slice(Slice::field("read")).await?.field("read").unwrap().len();
                let scanned = space.scan(ByteRange::prefix("scanned/")).await?.rows.len();
                let queried = space.query(&Query::range(Span::prefix("queried/")).count()).await?.count();
                if key == 9 {
                    space.query(&Query::all().sample(1)).await?;
                }
                Ok::<_, Error>((field + scanned) as u32 + queried as u32 + *numbers.get(&key).await.unwrap())
            }
        });
        let inner = inner.await.unwrap();
        let outer = client.cache::<u32, u32>("outer").max_staleness(Duration::ZERO).patience(cluster_tests::PATIENCE);
        let outer = outer.memoize(move |key| {
            let inner = inner.clone();
            async move { inner.get(&key).await.map(|total| *total * 10).map_err(|error| error.to_string()) }
        });
        outer.await.unwrap()
    };
    let (first, second) = (totals(0).await, totals(1).await);
    let both = async || {
        let ((total, tier), (again, shared)) = (read(&first, 1).await, read(&second, 1).await);
        assert!(total == again && shared != Tier::Origin && read(&second, 1).await.1 == Tier::Near);
        (total, tier)
    };
    assert_eq!(both().await, (10, Tier::Origin));
    store.set_fields("record", [("unread", "changed")]).await.unwrap();
    store.put("elsewhere", "").await.unwrap();
    assert_eq!(both().await, (10, Tier::Near));

    let writes = [store.set_fields("record", [("read", "22")]), store.put("scanned/a", ""), store.put("queried/a", "")];
    for (write, total) in writes.into_iter().zip([20, 30, 40]) {
        write.await.unwrap();
        assert_eq!(both().await, (total, Tier::Origin));
    }
    origin.set(1);
    origin.cache(strong(&cluster.client().await)).await.invalidate_tag("odd").await.unwrap();
    assert_eq!(both().await, (50, Tier::Origin));
    store.clear().await.unwrap();
    store.put_record("record", [("read", "")]).await.unwrap();
    assert_eq!(both().await, (10, Tier::Origin));
    assert_eq!([read(&first, 9).await.1, read(&first, 9).await.1], [Tier::Origin; 2], "a random query was followed");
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
