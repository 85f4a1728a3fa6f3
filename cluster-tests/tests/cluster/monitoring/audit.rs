//! `freshbound audit`: it finds just what is stale, and nothing where nothing is.

use std::collections::BTreeSet;
use std::time::Duration;

use cluster_tests::{Bug, Cluster, Node};
use freshbound_client::{Query, Slice, Space, Term};
use futures_util::future::{join_all, try_join_all};
use serde_json::Value;

use super::{until_listed, until_metric, until_on_disk};

const KEYS: usize = 24;

fn keys() -> impl Iterator<Item = String> {
    (0..KEYS).map(|key| key.to_string())
}

/// Has a node cache each key, and a query on each.
async fn read_all(space: &Space) {
    space.get_many(keys()).strong().await.unwrap();
    try_join_all(keys().map(|key| space.query(&Query::key(key)).cache(true).into_future())).await.unwrap();
}

/// The keys that an audit lists for one tier of a node.
fn stale_keys(audit: &Value, node: &Node, tier: &str) -> BTreeSet<String> {
    let of_node = audit["nodes"].as_array().unwrap().iter().find(|it| it["address"] == node.address()).unwrap();
    let entries = of_node["entries"].as_array().unwrap().iter().filter(|entry| entry["tier"] == tier);
    entries.filter_map(|entry| entry["key"].as_str().map(str::to_owned)).collect()
}

#[tokio::test]
async fn a_dropped_invalidation_is_caught_on_a_member_and_on_the_edge_that_it_misled() {
    let mut cluster = Cluster::builder().nodes(1).plant(Some(Bug::DroppedInvalidation)).start().await;
    let edge = cluster.add_edge(&[0]).await;
    let (member, edge) = (cluster.node(0), cluster.node(edge));
    let (client, on_edge) = (member.uncached_client().await, edge.uncached_client().await.space("default"));
    let space = client.space("default");
    until_listed(member, 2).await;
    // The rest are cached as absent.
    try_join_all(keys().take(KEYS / 2).map(|key| space.put(key, "old").into_future())).await.unwrap();
    read_all(&on_edge).await;
    let audit = async |code| member.cli(["audit", "--samples", "5000", "--json"]).run().await.exited(code).json();
    assert_eq!(audit(0).await["stale"], 0);

    for key in keys() {
        space.put(key, "new").await.unwrap();
    }
    let read = space.get_many(keys()).strong().await.unwrap();
    let is_stale = |(key, entry): (String, &freshbound_client::Entry)| (entry.text() != Some("new")).then_some(key);
    let served_stale: BTreeSet<String> = keys().zip(&read).filter_map(is_stale).collect();
    assert_eq!(served_stale.len(), KEYS / 8);
    read_all(&on_edge).await;

    let found = audit(3).await;
    for node in [member, edge] {
        assert_eq!(stale_keys(&found, node, "memory"), served_stale, "{found}");
    }
    let entries = found["nodes"][0]["entries"].as_array().unwrap();
    assert_eq!(entries.iter().filter(|entry| entry["query"].is_string()).count(), KEYS / 8, "{found}");
    let in_words = member.cli(["audit"]).run().await.exited(3);
    assert!(in_words.stdout.contains("STALE ON") && in_words.stderr.contains("the bound is broken"), "{in_words:?}");

    // The bug spares the disk tier, but a new edge fills its own from what is stale upstream.
    edge.wipe();
    edge.restart().await;
    edge.uncached_client().await.space("default").get_many(keys()).strong().await.unwrap();
    client.set_setting("audit.interval", "1s").await.unwrap();
    until_on_disk(edge, KEYS as u64).await;
    until_metric(edge, "audit_stale_entries", |stale| stale == 2.0 * served_stale.len() as f64).await;
    assert!(edge.log().contains("an audit found stale entries"));
    let found = edge.cli(["audit", "--json"]).run().await.exited(3).json();
    assert_eq!(stale_keys(&found, edge, "disk"), served_stale, "{found}");

    // Two in a row cannot both be dropped.
    space.clear().await.unwrap();
    space.clear().await.unwrap();
    for node in [member, edge] {
        until_metric(node, "audit_stale_entries", |stale| stale == 0.0).await;
    }
}

/// Writes of every kind to a few keys, and reads that cache them again.
async fn churn(space: &Space) -> ! {
    loop {
        let (key, field) = (fastrand::usize(..KEYS).to_string(), fastrand::u8(..4).to_string());
        let (value, record) = (format!("value {key}"), format!("record {key}"));
        match fastrand::u8(..6) {
            0 => drop(space.put(&value, &field).await.unwrap()),
            1 => drop(space.put(&value, &field).ttl(Duration::from_millis(30)).await.unwrap()),
            2 => drop(space.delete(if fastrand::bool() { &value } else { &record }).await.unwrap()),
            _ => drop(space.set_fields(&record, [(&field, &key)]).await.unwrap()),
        }
        space.get(&value).await.unwrap();
        space.get(&record).slice(Slice::field(fastrand::u8(..4).to_string())).await.unwrap();
        space.query(&Query::key(record).filter(Term::field(field).is_present()).count()).cache(true).await.unwrap();
    }
}

#[tokio::test]
async fn writes_in_flight_raise_no_alarm_and_a_node_without_a_quorum_is_not_passed() {
    let mut cluster = Cluster::start(2).await;
    let edge = cluster.add_edge(&[1]).await;
    until_listed(cluster.node(0), 3).await;
    let clients = join_all([0, 1, edge, edge].map(|node| cluster.node(node).uncached_client())).await;
    let audits = async {
        let mut checked = [0; 3];
        while checked.iter().zip([200, 200, 50]).any(|(&checked, enough)| checked < enough) {
            let audit = cluster.node(0).cli(["audit", "--json"]).run().await.success().json();
            for (checked, kind) in checked.iter_mut().zip(["keys_in_memory", "keys_on_disk", "query_results"]) {
                *checked += audit["nodes"].as_array().unwrap().iter().map(|it| it[kind].as_u64().unwrap()).sum::<u64>();
            }
        }
    };
    tokio::select! {
        _ = join_all(clients.iter().map(async |client| churn(&client.space("default")).await)) => {}
        audited = tokio::time::timeout(cluster_tests::PATIENCE, audits) => audited.expect("enough is compared"),
    }

    cluster.node(1).kill();
    let cut_off = cluster.node(0).cli(["audit"]).run().await.exited(3);
    assert!(cut_off.stdout.contains("not audited: it cannot prove freshness"), "{cut_off:?}");
}
