//! `freshbound explain`.

use cluster_tests::Cluster;
use serde_json::{Value, json};

use super::{Metrics, until_listed, until_on_disk};

/// For each node, its tiers with their versions.
fn places(explained: &Value) -> Value {
    let tiers = |node: &Value| {
        let tiers = node["tiers"].as_array().unwrap_or_else(|| panic!("{explained}")).iter();
        tiers.map(|tier| json!([tier["tier"], tier["version"]])).collect::<Value>()
    };
    explained["nodes"].as_array().unwrap().iter().map(tiers).collect()
}

#[tokio::test]
async fn explain_finds_a_key_on_every_node_through_one_and_without_a_quorum() {
    let mut cluster = Cluster::start(2).await;
    let edge = cluster.add_edge(&[1]).await;
    let (first, edge) = (cluster.node(0), cluster.node(edge));
    until_listed(first, 3).await;
    let explain = async |key| first.cli(["explain", key, "--json"]).run().await.success().json();
    let (space, on_edge) =
        (first.uncached_client().await.space("default"), edge.uncached_client().await.space("default"));

    let version = space.put("ada", "admin").await.unwrap().version.0;
    on_edge.get("ada").strong().await.unwrap();
    until_on_disk(edge, 1).await;
    let explained = explain("ada").await;
    let [store, memory, disk] = ["store", "memory", "disk"].map(|tier| json!([tier, version]));
    // The edge moves to the other member if its own is slow to answer.
    let through =
        [json!([[memory, store], [store], [memory, disk]]), json!([[store], [memory, store], [memory, disk]])];
    assert!(through.contains(&places(&explained)), "{explained}");
    let last = &explained["last_invalidation"];
    assert_eq!((&last["cause"], &last["version"]), (&json!("written"), &json!(version)));
    assert!(last["ago_ms"].as_f64().unwrap() > 0.0 && explained["nodes"][2]["tiers"][0]["held_ms"].is_f64());
    assert_eq!(edge.status().await.unwrap().disk.hits, 0, "looking is no use of the disk");
    assert_eq!(Metrics::of(edge).await.value("hits_total{space=\"default\",tier=\"memory\"}"), 0.0);

    space.delete("ada").await.unwrap();
    on_edge.get("other").strong().await.unwrap();
    let explained = explain("ada").await;
    assert_eq!(places(&explained), json!([[["store", null]], [["store", null]], []]));
    assert_eq!(explained["last_invalidation"]["cause"], "deleted");
    assert_eq!(explain("never written").await["last_invalidation"], Value::Null);
    let refused = first.cli(["explain", "ada", "--space", "none"]).run().await.exited(2);
    assert!(refused.stderr.contains("no space named \"none\""), "{refused:?}");

    cluster.node(1).kill();
    let text = first.cli(["explain", "ada"]).run().await.success().stdout;
    let line_of = |node: usize| text.lines().find(|line| line.starts_with(cluster.node(node).address())).unwrap();
    assert!(line_of(0).contains("absent") && line_of(1).contains("no answer"), "{text}");
    assert!(line_of(2).ends_with("not held") && text.contains("last invalidation: deleted"), "{text}");
}
