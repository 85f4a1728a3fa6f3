//! The disk tier in a running node: what it serves after a restart, and what it must not.

use std::fs;
use std::time::Duration;

use cluster_tests::{Cluster, Node, TierFault, eventually};
use freshbound_client::{Client, Query, Slice, Space, Span, Tier};
use freshbound_protocol::message::DirectoryState;
use futures_util::future::try_join_all;

const KEYS: usize = 300;

fn key(number: usize) -> String {
    format!("{number:03}")
}

async fn write_all(space: &Space, numbers: impl Iterator<Item = usize>, value: &str) {
    try_join_all(numbers.map(|number| space.put(key(number), value).into_future())).await.unwrap();
}

/// The value and the tier of each key.
async fn read_all(node: &Node) -> Vec<(Option<String>, Tier)> {
    let entries = node.uncached_client().await.space("default").get_many((0..KEYS).map(key)).strong().await.unwrap();
    entries.iter().map(|entry| (entry.text().map(str::to_owned), entry.tier())).collect()
}

async fn until_written(node: &Node, entries: usize) {
    let is_written = async || {
        let disk = node.status().await?.disk;
        Ok(disk.entries() >= entries as u64 && disk.directories.iter().all(|it| it.queued_bytes == 0))
    };
    eventually("the fills are on the disk", is_written).await;
}

/// Kills a warm edge, changes a tenth of its keys, deletes a tenth, and starts it again. Returns the tier of a query
/// that was cached there and that none of this touched.
async fn restart_warm(cluster: &mut Cluster) -> (usize, Tier) {
    let number = cluster.add_edge(&[0]).await;
    let (edge, writer) = (cluster.node(number), cluster.node(0).client().await.space("default"));
    write_all(&writer, 0..KEYS, "old").await;
    let count = async |span| {
        let space = edge.uncached_client().await.space("default");
        space.query(&Query::range(span).count()).cache(true).strong().await.map(|it| (it.count(), it.tier())).unwrap()
    };
    assert_eq!([count(Span::range("002".."010")).await.0, count(Span::ALL).await.0], [8, 300]);
    read_all(edge).await;
    until_written(edge, KEYS + 2).await;

    edge.kill();
    write_all(&writer, (0..KEYS).step_by(10), "new").await;
    for number in (1..KEYS).step_by(10) {
        writer.delete(key(number)).await.unwrap();
    }
    edge.restart().await;
    for (number, (value, tier)) in read_all(edge).await.into_iter().enumerate() {
        match number % 10 {
            0 => assert!(value.as_deref() == Some("new") && tier != Tier::Disk, "{number}: {value:?} from {tier}"),
            1 => assert!(value.is_none() && tier != Tier::Disk, "{number}: {value:?} from {tier}"),
            _ => assert_eq!((value.as_deref(), tier), (Some("old"), Tier::Disk), "{number}"),
        }
    }
    assert_eq!(count(Span::ALL).await, (270, Tier::Store));
    (number, count(Span::range("002".."010")).await.1)
}

#[tokio::test]
async fn after_kill_9_an_edge_catches_up_on_the_feed_and_serves_from_disk_only_what_is_unchanged() {
    let mut cluster = Cluster::start(1).await;
    let (edge, query_tier) = restart_warm(&mut cluster).await;
    assert_eq!((query_tier, cluster.node(edge).status().await.unwrap().snapshots_installed), (Tier::Disk, 0));
    // Only the changed keys went upstream.
    let upstream = cluster.node(0).status().await.unwrap().cache;
    assert_eq!(upstream.hits + upstream.misses, (KEYS + KEYS / 5) as u64);
}

#[tokio::test]
async fn after_a_gap_it_checks_versions_and_drops_what_has_none() {
    let mut cluster = Cluster::builder().nodes(1).set("feed.history", "4KiB").start().await;
    let (edge, query_tier) = restart_warm(&mut cluster).await;
    assert_eq!((query_tier, cluster.node(edge).status().await.unwrap().snapshots_installed), (Tier::Peer, 1));
}

#[tokio::test]
async fn the_disk_follows_the_feed_and_the_deadlines_while_the_memory_is_off() {
    let mut cluster = Cluster::builder().nodes(1).set("cache.db_cache", "false").start().await;
    let edge = cluster.add_edge(&[0]).await;
    let (space, writer) =
        (cluster.node(edge).uncached_client().await.space("default"), cluster.node(0).client().await.space("default"));
    let field = async |name: &str| {
        let entry = space.get("ada").slice(Slice::field(name)).strong().await.unwrap();
        (entry.field(name).cloned().unwrap_or_default(), entry.tier())
    };
    let until_on_disk = async |name| eventually("it is on disk", async || Ok(field(name).await.1 == Tier::Disk)).await;
    writer.put_record("ada", [("city", "London"), ("role", "admin")]).await.unwrap();
    until_on_disk("city").await;
    until_on_disk("role").await;
    assert_eq!(field("city").await, ("London".into(), Tier::Disk));
    writer.set_fields("ada", [("city", "Oslo")]).await.unwrap();
    assert_eq!(field("city").await, ("Oslo".into(), Tier::Store));
    until_on_disk("city").await;
    writer.clear().await.unwrap();
    assert_eq!(field("city").await, ("".into(), Tier::Store));

    writer.put_record("ada", [("city", "Rome")]).ttl(Duration::from_secs(2)).await.unwrap();
    eventually("it expires", async || Ok(field("city").await.0.is_empty())).await;

    cluster.node(0).client().await.set_setting("disk.cache_size", "0").await.unwrap();
    assert_eq!([field("city").await.1, field("city").await.1], [Tier::Store; 2]);
}

#[tokio::test]
async fn a_directory_of_another_cluster_or_with_damaged_files_gives_misses() {
    let (mut first, second) = tokio::join!(Cluster::start(1), Cluster::start(1));
    let edge = first.add_edge(&[0]).await;
    let edge = first.node(edge);
    // The same writes give both clusters the same versions.
    for (cluster, value) in [(&first, "one"), (&second, "two")] {
        write_all(&cluster.client().await.space("default"), 0..KEYS, value).await;
    }
    read_all(edge).await;
    until_written(edge, KEYS).await;

    edge.set_flags(["--edge", "--join", second.node(0).address()]);
    edge.restart().await;
    assert_eq!(read_all(edge).await, vec![(Some("two".to_owned()), Tier::Store); KEYS]);
    until_written(edge, KEYS).await;

    edge.kill();
    for file in fs::read_dir(edge.data_dir().join("cache/freshbound-tier")).unwrap().map(|entry| entry.unwrap().path())
    {
        let mut bytes = fs::read(&file).unwrap();
        let values: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(b"two")).collect();
        values.into_iter().for_each(|at| bytes[at] = b'T');
        fs::write(&file, bytes).unwrap();
    }
    edge.restart().await;
    assert_eq!(read_all(edge).await, vec![(Some("two".to_owned()), Tier::Peer); KEYS]);
    assert!(edge.status().await.unwrap().disk.directories[0].damaged > 0);
}

#[tokio::test]
async fn a_directory_that_hangs_or_fails_is_taken_out_and_returns_warm_without_what_changed_meanwhile() {
    let builder = Cluster::builder().nodes(1).set("cache.db_cache", "false").set("disk.free_space_ratio", "0");
    let mut cluster = builder.set("disk.timeout", "1h").start().await;
    let edge = cluster.add_edge(&[0]).await;
    let (edge, admin) = (cluster.node(edge), cluster.node(0).client().await);
    let through_edge = edge.uncached_client().await.space("default");
    let until_it_is = async |state| {
        let is_reached = async || Ok(edge.status().await?.disk.directories[0].state == state);
        eventually(&format!("the directory is {state}"), is_reached).await;
    };
    write_all(&through_edge, 0..KEYS, "old").await;

    for (fault, changed) in [(TierFault::Hang, "while it hung"), (TierFault::Fail, "while it failed")] {
        let before = read_all(edge).await;
        until_written(edge, KEYS).await;
        edge.fail_tier(Some(fault)).await;
        // The time-out is an hour at first, so a write that waited for the hanging disk would never be acknowledged.
        write_all(&through_edge, (0..KEYS).step_by(20), changed).await;
        admin.set_setting("disk.timeout", "1s").await.unwrap();
        until_it_is(DirectoryState::Out).await;
        write_all(&through_edge, (10..KEYS).step_by(20), changed).await;

        let expected =
            |number: usize| if number.is_multiple_of(10) { Some(changed) } else { before[number].0.as_deref() };
        for (number, (value, tier)) in read_all(edge).await.into_iter().enumerate() {
            assert_eq!((value.as_deref(), tier), (expected(number), Tier::Store), "{number}, {changed}");
        }
        let status = edge.status().await.unwrap();
        let is_about_it = |warning: &&String| warning.contains(&status.disk.directories[0].path);
        let warning = status.warnings.iter().find(is_about_it).expect("the node warns of the directory");
        let printed = edge.cli(["status"]).run().await.success();
        assert!(printed.stdout.contains(warning) || printed.stderr.contains(warning), "{}", printed.stdout);

        edge.fail_tier(None).await;
        until_it_is(DirectoryState::Serving).await;
        for (number, (value, tier)) in read_all(edge).await.into_iter().enumerate() {
            let source = if number.is_multiple_of(10) { Tier::Store } else { Tier::Disk };
            assert_eq!((value.as_deref(), tier), (expected(number), source), "{number}, changed {changed}");
        }
        assert!(!edge.status().await.unwrap().warnings.contains(warning));
    }
}

#[tokio::test]
async fn a_home_keeps_loaded_values_through_kill_9_with_their_age_unless_they_were_invalidated_meanwhile() {
    let cluster = Cluster::builder().nodes(1).real_disks().start().await;
    let home = cluster.node(0);
    let read = async |client: &Client, key: u32, longest: Duration| {
        let builder = client.cache::<u32, u32>("numbers").expire_after_write(longest).patience(cluster_tests::PATIENCE);
        let cache = builder.build(async |key| Ok::<_, String>(key)).await.unwrap();
        cache.get_entry(&key).await.unwrap().tier
    };
    let (client, hour) = (home.client().await, Duration::from_secs(3600));
    for key in 0..3 {
        assert_eq!(read(&client, key, hour).await, Tier::Origin);
    }
    until_written(home, 3).await;
    home.cli(["invalidate", "--space", "numbers", "1"]).run().await.success();
    home.restart().await;

    let client = home.client().await;
    assert_eq!(read(&client, 0, hour).await, Tier::Disk);
    assert_eq!(read(&client, 1, hour).await, Tier::Origin);
    assert_eq!(read(&client, 2, Duration::from_millis(10)).await, Tier::Origin);
}

#[tokio::test]
async fn warmup_fills_checks_and_evicts_by_prefix_or_from_a_file() {
    let mut cluster = Cluster::start(1).await;
    let edge = cluster.add_edge(&[0]).await;
    let (edge, writer) = (cluster.node(edge), cluster.client().await.space("default"));
    write_all(&writer, 0..KEYS, "value").await;
    // Together these are more than one reply can hold.
    for number in 100..105 {
        writer.put(key(number), "x".repeat(7 << 20)).await.unwrap();
    }
    let warmup = async |arguments: &[&str]| {
        let list = "\u{feff}100\r\n\r\n101\r\n200\r\n";
        let report = cluster.cli(["warmup", "--json"]).args(arguments).stdin(list).run().await.success().json();
        let node = report["nodes"].as_array().filter(|nodes| nodes.len() == 1).unwrap()[0].clone();
        (node["keys"].as_u64().unwrap(), node["cached"].as_u64().or(node["evicted"].as_u64()).unwrap())
    };
    assert_eq!(warmup(&["1", "--check"]).await, (100, 0));
    assert_eq!(warmup(&["1"]).await, (100, 100));
    assert_eq!(warmup(&["--file", "-", "--evict"]).await, (3, 2));
    assert_eq!(warmup(&["", "--check"]).await, (300, 98));

    // It returns once the fills are durable.
    assert_eq!(warmup(&["--file", "-"]).await, (3, 3));
    edge.restart().await;
    let entries = edge.client().await.space("default").get_many(["100", "199", "200", "201"]).await.unwrap();
    assert!(entries.iter().map(|entry| entry.tier()).eq([Tier::Disk, Tier::Disk, Tier::Disk, Tier::Store]));
    let on_member = cluster.node(0).cli(["warmup", ""]).run().await.exited(2);
    assert!(on_member.stderr.contains("Name an edge"), "{on_member:?}");
}

#[tokio::test]
async fn a_warm_edge_whose_upstream_has_not_let_it_follow_yet_is_in_no_cluster() {
    let mut cluster = Cluster::builder().nodes(1).proxied().start().await;
    let number = cluster.add_edge(&[0]).await;
    let edge = cluster.node(number);
    read_all(edge).await;
    until_written(edge, KEYS).await;

    edge.kill();
    cluster.network().delay(0, number, Duration::from_secs(1));
    edge.start();
    let has_position = async || {
        let status = edge.status().await?;
        assert!(status.cluster.is_none() || !status.members.is_empty(), "it would serve with no schema");
        Ok(status.position > 0)
    };
    eventually("it has taken up its disk's position", has_position).await;
}
