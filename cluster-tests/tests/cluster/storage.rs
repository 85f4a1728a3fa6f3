//! Snapshots, the size of the log, and disks that fail.

use std::fs;
use std::time::Duration;

use cluster_tests::{Builder, Cluster, DiskFault, Node, Party, eventually};
use freshbound_client::{ByteRange, Bytes, Space, Tier, Version};
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;

use crate::bad_input::{files_in, put_back};
use crate::freshness::until_cached;

fn with_a_short_log() -> Builder {
    Cluster::builder().set("store.write_buffer", "128KiB").set("log.retain", "64KiB").set("log.max_size", "256KiB")
}

/// Writes 1,000 bytes to each of `keys` keys.
async fn fill(space: &Space, keys: usize, letter: char) {
    for first in (0..keys).step_by(50) {
        let writes = (first..first + 50).map(|key| space.put(key.to_string(), letter.to_string().repeat(1000)));
        try_join_all(writes.map(IntoFuture::into_future)).await.unwrap();
    }
}

async fn contents(node: &Node) -> anyhow::Result<Vec<(Bytes, Option<Bytes>, Option<Version>)>> {
    let client = freshbound_client::Client::builder().discovery(false).connect([node.listen_address()]).await?;
    let rows = client.space("default").scan(ByteRange::ALL).strong().rows();
    Ok(rows.map_ok(|row| (row.key, row.entry.value().cloned(), row.entry.version())).try_collect().await?)
}

#[tokio::test]
async fn a_snapshot_resets_the_caches_above_it() {
    let cluster = with_a_short_log().proxied().set("cache.max_staleness", "1h").start().await;
    let leader = cluster.node(cluster.leader().await);
    let behind = cluster.node(cluster.others(leader.index())[0]);
    let (writer, near) = (leader.client().await.space("default"), behind.client().await.space("default"));
    writer.put("role", "old").await.unwrap();
    until_cached(&near, "role", Tier::Near, "old").await;

    cluster.network().isolate(behind.index());
    fill(&writer, 5000, 'a').await;
    writer.put("role", "new").await.unwrap();
    fill(&writer, 1000, 'b').await;
    eventually("the log is purged", async || Ok(leader.status().await?.log_bytes < 512 << 10)).await;
    cluster.network().reset(leader.index(), behind.index());
    cluster.network().heal();

    until_cached(&near, "role", Tier::Near, "new").await;
    assert_eq!(behind.status().await.unwrap().snapshots_installed, 1);
    behind.restart().await;
    assert!(contents(behind).await.unwrap() == contents(leader).await.unwrap());
}

#[tokio::test]
async fn a_slow_joiner_needs_one_snapshot_under_writes_that_outrun_the_retention() {
    let mut cluster = with_a_short_log().set("log.max_size", "1GiB").nodes(1).proxied().start().await;
    let space = cluster.client().await.space("default");
    fill(&space, 6000, 'a').await;
    eventually("the log is purged", async || Ok(cluster.node(0).status().await?.log_bytes < 512 << 10)).await;

    let joiner = cluster.add_node();
    cluster.network().delay(0, joiner, Duration::from_millis(100));
    tokio::select! {
        () = cluster.node(joiner).until_voting() => {}
        () = fill(&space, 1_000_000, 'b') => panic!("the joiner never caught up"),
    }
    assert_eq!(cluster.node(joiner).status().await.unwrap().snapshots_installed, 1);
}

#[tokio::test]
async fn disk_use_stays_bounded_under_overwrites_and_clears() {
    let cluster = with_a_short_log().nodes(1).real_disks().start().await;
    let space = cluster.client().await.space("default");
    for round in 0..120 {
        fill(&space, 500, 'a').await;
        if round % 2 == 0 {
            space.clear().await.unwrap();
        }
    }
    let bytes: usize = files_in(cluster.node(0).data_dir()).values().map(Vec::len).sum();
    assert!(bytes < 30 << 20, "{bytes} bytes are on the disk after writing 60 MB over 0.5 MB of keys");
}

#[tokio::test]
async fn a_node_whose_disk_fails_stops_and_says_what_to_do_and_the_others_carry_on() {
    let cluster = Cluster::start(3).await;
    let space = cluster.client().await.space("default");
    let faults = [
        (DiskFault::Full, "free some space"),
        (DiskFault::FailedWrite, "Check the path and its disk"),
        (DiskFault::FailedSync, "Check the path and its disk"),
    ];
    for (count, (fault, advice)) in (1..).zip(faults) {
        let leader = cluster.node(cluster.leader().await);
        leader.fail_disk(fault).await;
        assert_eq!(space.increment("counter", 1).await.unwrap().value, count);
        assert_eq!(leader.until_exited().await.code(), Some(3));
        assert!(leader.log_tail(3).contains(advice), "{}", leader.log_tail(3));
        leader.restart().await;
    }
}

#[tokio::test]
async fn a_damaged_or_missing_file_gives_the_right_answer_or_none() {
    let cluster = with_a_short_log().nodes(1).real_disks().start().await;
    let node = cluster.node(0);
    let space = cluster.client().await.space("default");
    fill(&space, 1000, 'a').await;
    eventually("the log is purged", async || Ok(node.status().await?.log_bytes < 256 << 10)).await;
    space.put("last", "the very last write").await.unwrap();
    let expected = contents(node).await.unwrap();
    node.kill();
    let intact = files_in(node.data_dir());

    type Damage = fn(Vec<u8>) -> Option<Vec<u8>>;
    let flip_last_write: Damage = |mut bytes| {
        let places: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(b"very last")).collect();
        places.into_iter().for_each(|at| bytes[at] ^= 1);
        Some(bytes)
    };
    let flip_many: Damage = |mut bytes| {
        bytes.iter_mut().skip(10_000).step_by(20_011).for_each(|byte| *byte ^= 1);
        Some(bytes)
    };
    let damages: [Damage; 4] =
        [flip_many, |bytes| Some(bytes[..bytes.len() / 8].to_vec()), |_| Some(Vec::new()), |_| None];
    let cases = ["log.redb", "store.redb"].into_iter().flat_map(|file| damages.map(|damage| (file, damage)));
    for (case, (file, damage)) in cases.chain([("log.redb", flip_last_write)]).enumerate() {
        put_back(node.data_dir(), &intact);
        let path = node.data_dir().join(file);
        match damage(intact[&path].clone()) {
            Some(bytes) => fs::write(path, bytes).unwrap(),
            None => fs::remove_file(path).unwrap(),
        }
        node.start();
        tokio::select! {
            Ok(found) = contents(node) => assert!(found == expected, "case {case} gave a wrong answer"),
            status = node.until_exited() => {
                assert_eq!(status.code(), Some(3));
                assert!(node.log_tail(2).to_lowercase().contains("move the data directory away"), "case {case}");
            }
        }
        node.kill();
    }
}

#[tokio::test]
async fn a_cluster_that_is_put_back_from_a_copy_is_a_gap_for_its_clients() {
    let cluster = Cluster::builder().nodes(1).proxied().start().await;
    let (node, space) = (cluster.node(0), cluster.proxied_client(0, &[0]).await.space("default"));
    space.put("key", "copied").await.unwrap();
    node.kill();
    let copy = files_in(node.data_dir());

    // The restored log is shorter than what the client has seen, and then it is longer.
    for later_writes in [0, 20] {
        node.restart().await;
        for _ in 0..5 {
            space.put("key", "rolled back").await.unwrap();
        }
        until_cached(&space, "key", Tier::Near, "rolled back").await;
        cluster.network().cut(Party::Client(0), 0);
        node.kill();
        put_back(node.data_dir(), &copy);
        node.restart().await;
        let writer = cluster.client().await.space("default");
        for _ in 0..later_writes {
            writer.put("other", "").await.unwrap();
        }
        cluster.network().heal();
        until_cached(&space, "key", Tier::Near, "copied").await;
    }
}
