//! Values that depend on what their function read.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Party, eventually};
use freshbound_client::{ByteRange, Cache, Client, Error, Query, Slice, Span, Tier};
use futures_util::FutureExt;

use super::{HOUR, Numbers, Origin, read, strong, strong_in};

async fn ten_times(client: &Client, inner: &Numbers) -> Numbers {
    let inner = inner.clone();
    let outer = strong_in(client, "outer").memoize(move |key| {
        let inner = inner.clone();
        async move { Ok(*inner.get(&key).await.unwrap() * 10) }
    });
    outer.await.unwrap()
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
async fn a_value_is_not_kept_if_its_function_gave_up_on_a_read() {
    let (cluster, origin) = (Cluster::start(1).await, Origin::default());
    let client = cluster.client().await;
    let (space, numbers) = (client.space("default"), origin.cache(strong(&client)).await);
    let impatient = strong_in(&client, "impatient").memoize(move |key| {
        let (space, numbers) = (space.clone(), numbers.clone());
        async move {
            let is_answered = match key {
                0 => space.get("key").into_future().now_or_never().is_some(),
                1 => space.query(&Query::all()).into_future().now_or_never().is_some(),
                2 => numbers.get(&1).now_or_never().is_some(),
                3 => numbers.get_if_present(&1).now_or_never().is_some(),
                _ => numbers.get_all([1]).now_or_never().is_some(),
            };
            Ok(u32::from(is_answered))
        }
    });
    let impatient = impatient.await.unwrap();
    for key in 0..5 {
        assert_eq!([read(&impatient, key).await, read(&impatient, key).await], [(0, Tier::Origin); 2], "{key}");
    }
}

#[tokio::test]
async fn a_value_ends_when_one_that_it_read_is_refreshed() {
    let (cluster, origin) = (Cluster::start(1).await, Origin::default());
    let client = cluster.client().await;
    let inner = origin.cache(strong(&client).refresh_after_write(HOUR)).await;
    let outer = ten_times(&client, &inner).await;
    assert_eq!([read(&outer, 1).await, read(&outer, 1).await], [(0, Tier::Origin), (0, Tier::Near)]);
    origin.set(1);
    inner.refresh(&1).await.unwrap();
    assert_eq!(read(&outer, 1).await.0, 10);

    let inner = origin.cache(strong(&client).refresh_after_write(Duration::from_millis(500))).await;
    let outer = ten_times(&client, &inner).await;
    assert_eq!(read(&outer, 2).await.0, 10);
    origin.set(2);
    eventually("the refresh shows", async || Ok(read(&outer, 2).await.0 == 20)).await;
}

#[tokio::test]
async fn a_value_that_read_an_in_process_cache_is_not_kept() {
    let cluster = Cluster::start(1).await;
    let local: Numbers = Cache::builder().build(async |_| Ok(0));
    let outer = ten_times(&cluster.client().await, &local).await;
    for number in [1, 2] {
        local.put(1, number).await.unwrap();
        assert_eq!(read(&outer, 1).await.0, number * 10);
    }
}

#[tokio::test]
async fn a_value_that_is_not_kept_is_as_old_as_what_it_read() {
    let cluster = Cluster::builder().nodes(1).proxied().set("cache.max_staleness", "1h").start().await;
    let client = cluster.proxied_client(0, &[0]).await;
    let space = client.space("default");
    eventually("it is held", async || Ok(space.get("key").await?.tier() == Tier::Near)).await;
    let patience = Duration::from_millis(100);
    let lengths = strong(&client).patience(patience).memoize(move |_| {
        let space = space.clone();
        async move { Ok::<_, Infallible>(space.get("key").await.unwrap().text().map_or(0, str::len) as u32) }
    });
    let lengths = lengths.await.unwrap();

    cluster.network().cut(0, Party::Client(0));
    cluster.client().await.space("default").put("key", "new").await.unwrap();
    let written = Instant::now();
    lengths.get(&1).await.unwrap();
    let (since_write, entry) = (written.elapsed(), lengths.get_entry(&1).await.unwrap());
    assert!(*entry.value == 0 && entry.is_stale && entry.age >= since_write, "{entry:?}");
}
