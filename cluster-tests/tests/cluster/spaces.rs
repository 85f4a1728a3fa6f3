//! What a client can do with a space, and with the database cache's settings.

use std::time::Duration;

use cluster_tests::{Cluster, eventually};
use freshbound_client::{
    ByteRange, ChangeCause, Entry, Error, Event, Refusal, Slice, SpaceChanges, SpaceOptions, Tier, WhenFull,
};
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;

use crate::freshness::until_cached;

fn names(entry: &Entry) -> Vec<&str> {
    entry.fields().unwrap().iter().map(|field| str::from_utf8(&field.name).unwrap()).collect()
}

#[tokio::test]
async fn values_counters_and_conditions() {
    let cluster = Cluster::start(1).await;
    let space = cluster.client().await.space("default");

    let first = space.put("key", "one").if_absent().await.unwrap().version;
    let conflict = Error::Conflict { key: "key".into(), current: Some(first) };
    assert_eq!(space.put("key", "two").if_absent().await, Err(conflict));
    let second = space.put("key", "two").if_version(first).await.unwrap().version;
    assert!(matches!(space.delete("key").if_version(first).await, Err(Error::Conflict { .. })));
    assert_eq!(space.increment("key", 1).await, Err(Refusal::NotACounter.into()));
    assert!(space.delete("key").await.unwrap().changed());
    assert!(!space.delete("key").await.unwrap().changed());
    assert!(space.increment("key", -5).await.unwrap().version > second);

    space.put_json("point", &(3, 4)).await.unwrap();
    let entries = space.get_many(["point", "absent", "key"]).await.unwrap();
    assert_eq!(entries[0].json(), Ok(Some((3, 4))));
    assert_eq!(entries.iter().map(Entry::text).collect::<Vec<_>>(), [Some("[3,4]"), None, Some("-5")]);
    assert_eq!(space.get("absent").await.unwrap().tier(), Tier::Near);
}

#[tokio::test]
async fn a_cached_slice_answers_those_that_it_covers_until_one_of_its_fields_is_written() {
    let cluster = Cluster::start(1).await;
    let near = cluster.client().await.space("default");
    let memory = cluster.node(0).uncached_client().await.space("default");
    for (space, tier) in [(&near, Tier::Near), (&memory, Tier::Memory)] {
        space.put_record("vertex", [("in/a", ""), ("out/a", ""), ("out/b", ""), ("out/c", "")]).await.unwrap();
        let out = space.get("vertex").slice(Slice::prefix("out/")).await.unwrap();
        assert_eq!((names(&out), out.tier()), (vec!["out/a", "out/b", "out/c"], Tier::Store));

        let written = space.set_fields("vertex", [("in/b", "")]).await.unwrap();
        let part = space.get("vertex").slice(Slice::from(ByteRange::between("out/b", "out/z")).limit(1)).await.unwrap();
        assert_eq!((names(&part), part.tier(), part.version()), (vec!["out/b"], tier, Some(written.version)));

        space.delete_fields("vertex", ["out/b"]).await.unwrap();
        let out = space.get("vertex").slice(Slice::prefix("out/")).await.unwrap();
        assert_eq!((names(&out), out.tier()), (vec!["out/a", "out/c"], Tier::Store));
    }
}

#[tokio::test]
async fn a_scan_goes_through_a_prefix_in_pages() {
    let cluster = Cluster::start(1).await;
    let space = cluster.client().await.space("default");
    let keys: Vec<String> = (0..250).map(|number| format!("user/{number:03}")).collect();
    let all = keys.iter().map(String::as_str).chain(["user", "user0"]);
    try_join_all(all.map(|key| space.put(key, key).into_future())).await.unwrap();

    let scan = space.scan(ByteRange::prefix("user/")).page_size(100);
    let page = scan.clone().await.unwrap();
    assert_eq!((page.rows.len(), page.rest), (100, Some(ByteRange::between("user/100", "user0"))));
    let rows: Vec<_> = scan.rows().try_collect().await.unwrap();
    assert_eq!(rows.iter().map(|row| row.entry.text().unwrap()).collect::<Vec<_>>(), keys);
}

#[tokio::test]
async fn clearing_or_dropping_a_space_reaches_every_cache_and_watch() {
    let cluster = Cluster::start(1).await;
    let (admin, reader) = (cluster.client().await, cluster.client().await.space("users"));
    assert_eq!(reader.get("ada").await, Err(Refusal::NoSuchSpace("users".to_owned()).into()));
    let users = admin.create_space("users", SpaceOptions::default()).await.unwrap();
    users.put("ada", "admin").await.unwrap();
    until_cached(&reader, "ada", Tier::Near, "admin").await;
    let mut watch = reader.watch(ByteRange::ALL).await.unwrap();

    let cleared = users.clear().await.unwrap();
    assert!(matches!(watch.recv().await, Some(Ok(Event::Cleared { version, .. })) if version == cleared.version));
    assert!(!reader.get("ada").await.unwrap().exists());

    users.put("ada", "guest").await.unwrap();
    until_cached(&reader, "ada", Tier::Near, "guest").await;
    admin.drop_space("users").await.unwrap();
    admin.create_space("users", SpaceOptions::default()).await.unwrap();
    eventually("the new space is seen", async || Ok(!reader.get("ada").await?.exists())).await;
    users.put("ada", "again").await.unwrap();
    until_cached(&reader, "ada", Tier::Near, "again").await;
}

#[tokio::test]
async fn a_full_space_refuses_or_evicts_alike_on_every_replica() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client().await;
    let space = client.create_space("small", SpaceOptions::default().quota(30)).await.unwrap();
    for key in ["a", "b", "c"] {
        space.put(key, "123456789").await.unwrap();
    }
    assert_eq!(space.put("d", "").await, Err(Refusal::SpaceFull { space: "small".to_owned(), quota: 30 }.into()));

    let evict = SpaceChanges::default().when_full(WhenFull::Evict);
    client.alter_space("small", evict).await.unwrap();
    space.put("a", "987654321").await.unwrap();
    until_cached(&space, "b", Tier::Near, "123456789").await;
    let mut watch = space.watch(ByteRange::only("b")).await.unwrap();
    let written = space.put("d", "123456789").await.unwrap();
    let Some(Ok(Event::Changed { key, version, cause, .. })) = watch.recv().await else { panic!("no key changed") };
    assert_eq!((key, version, cause), ("b".into(), written.version, ChangeCause::Evicted));
    assert!(!space.get("b").await.unwrap().exists());

    client.alter_space("small", SpaceChanges::default().quota(20)).await.unwrap();
    for node in cluster.nodes() {
        let space = node.client().await.space("small");
        let keys = async || {
            Ok::<Vec<_>, Error>(space.scan(ByteRange::ALL).await?.rows.into_iter().map(|row| row.key).collect())
        };
        eventually("the oldest keys are evicted", async || Ok(keys().await? == ["a", "d"])).await;
    }
}

#[tokio::test]
async fn the_largest_request_passes_through_a_follower_and_more_is_refused_by_name() {
    let cluster = Cluster::builder().real_disks().start().await;
    let follower = cluster.others(cluster.leader().await)[0];
    let space = cluster.node(follower).client().await.space("default");
    let value = vec![7; 8 << 20];
    let fields = [("a", &value[..]), ("b", &value), ("c", &value), ("d", &value[1024..])];
    space.put_record("large", fields).timeout(Duration::from_secs(60)).await.unwrap();
    assert_eq!(space.get("large").await.unwrap().field("c").unwrap()[..], value);

    space.set_fields("large", [("e", &value)]).await.unwrap();
    assert!(space.get("large").await.unwrap_err().to_string().contains("bytes in a reply"));
    assert_eq!(names(&space.get("large").slice(ByteRange::starting_at("d")).await.unwrap()), ["d", "e"]);
    let refused = space.put("larger", [&value[..], &[0]].concat()).await.unwrap_err();
    assert!(refused.to_string().contains("bytes in a value"), "{refused}");
}

#[tokio::test]
async fn the_cache_settings_change_while_running() {
    let cluster = Cluster::start(1).await;
    let (node, client) = (cluster.node(0), cluster.node(0).uncached_client().await);
    let space = client.space("default");
    let keys: Vec<String> = (0..500).map(|number| number.to_string()).collect();
    try_join_all(keys.iter().map(|key| space.put(key, "v".repeat(1000)).into_future())).await.unwrap();
    space.put("key", "value").await.unwrap();
    space.get_many(&keys).await.unwrap();
    assert!(node.status().await.unwrap().cache.bytes > 500 * 1000);

    client.set_setting("cache.db_cache_size", "100KiB").await.unwrap();
    space.get_many(&keys).await.unwrap();
    let cache = node.status().await.unwrap().cache;
    assert!(cache.entries > 0 && cache.bytes <= 100 << 10, "{cache:?}");

    client.set_setting("cache.db_cache", "false").await.unwrap();
    for _ in 0..2 {
        assert_eq!(space.get("key").await.unwrap().tier(), Tier::Store);
    }
    assert_eq!(node.status().await.unwrap().cache.entries, 0);
    client.unset_setting("cache.db_cache").await.unwrap();
    until_cached(&space, "key", Tier::Memory, "value").await;

    client.set_setting("cache.db_cache_time", "200ms").await.unwrap();
    until_cached(&space, "key", Tier::Store, "value").await;
    eventually("idle entries are let go", async || Ok(node.status().await?.cache.entries == 0)).await;

    let near = cluster.client().await.space("default");
    until_cached(&near, "key", Tier::Near, "value").await;
    client.set_setting("cache.max_staleness", "0").await.unwrap();
    eventually("every read is strong", async || Ok(near.get("key").await?.tier() != Tier::Near)).await;
    assert_eq!(near.get("key").await.unwrap().age(), Duration::ZERO);

    let refused = client.set_setting("cache.db_cache_sise", "1").await.unwrap_err().to_string();
    assert!(refused.contains("cache.db_cache_size"), "{refused}");
    space.put("after", "a refused write holds up no other").await.unwrap();
}
