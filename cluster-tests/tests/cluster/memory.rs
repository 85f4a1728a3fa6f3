//! `memory.limit`, held against what real nodes have resident.

use cluster_tests::mixed::MixedLoad;
use cluster_tests::{Cluster, Node, eventually};

const MIB: u64 = 1 << 20;
const LIMIT: u64 = 128 * MIB;

#[track_caller]
fn assert_within_limit(node: &Node, bytes: u64) {
    println!("node {} has had {} MiB", node.index(), bytes / MIB);
    assert!(bytes <= LIMIT * 115 / 100, "node {} has had {} MiB", node.index(), bytes / MIB);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "slow without optimisation"]
async fn members_and_edges_keep_to_their_limit_under_mixed_values() {
    let mut cluster = Cluster::builder().real_disks().set("memory.limit", "128MiB").start().await;
    cluster.add_edge(&[0]).await;
    MixedLoad::new(2 * LIMIT).run(&cluster.nodes().iter().collect::<Vec<_>>()).await.unwrap();
    cluster.nodes().iter().for_each(|node| assert_within_limit(node, node.peak_memory()));
}

#[tokio::test]
async fn a_limit_that_is_set_for_the_cluster_wins_over_a_cache_that_is_too_large() {
    let builder = Cluster::builder().nodes(1).real_disks().set("memory.limit", "2GiB");
    let cluster = builder.set("cache.db_cache_size", "512MiB").start().await;
    let (node, client) = (cluster.node(0), cluster.node(0).uncached_client().await);
    let space = client.space("default");
    for key in 0..160_u8 {
        space.put([key], vec![key; MIB as usize]).await.unwrap();
        space.get([key]).await.unwrap();
    }
    assert!(node.status().await.unwrap().cache.bytes > LIMIT);
    assert!(!node.log().contains("memory.limit"));

    client.set_setting("memory.limit", "128MiB").await.unwrap();
    eventually("the cache has given way", async || Ok(node.status().await?.cache.bytes < LIMIT * 2 / 3)).await;
    assert!(node.log().contains("with cache.db_cache_size (512MiB), the node can need"), "{}", node.log());

    // redb's caches are sized as a node starts, by what the last checkpoint says.
    for key in 0..8_u8 {
        space.put([key], vec![key; MIB as usize]).await.unwrap();
    }
    node.restart().await;
    for key in 0..160_u8 {
        assert!(space.get([key]).await.unwrap().value().is_some_and(|value| *value == vec![key; MIB as usize]));
    }
    assert_within_limit(node, node.peak_memory());
    let refusal = client.set_setting("memory.limit", "64MiB").await.unwrap_err().to_string();
    assert!(refusal.contains("at least 128MiB"), "{refusal}");
}
