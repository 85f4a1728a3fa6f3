//! What `/metrics` counts, and that the files which name metrics name real ones.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::net::TcpListener;
use std::time::Duration;

use cluster_tests::resp::RespClient;
use cluster_tests::{Cluster, Node};
use freshbound_client::{Query, SpaceOptions};
use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::{Command, Database, PostgresCommand, Request, Write};

use super::{Metrics, text_of, until_metric, until_on_disk};

async fn hits_and_misses(node: &Node, space: &str, tier: &str) -> [f64; 2] {
    let metrics = Metrics::of(node).await;
    ["hits", "misses"].map(|kind| metrics.value(&format!("{kind}_total{{space=\"{space}\",tier=\"{tier}\"}}")))
}

/// The metrics that a text names. The parts of a histogram count as that.
fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = words.filter_map(|word| word.strip_prefix("freshbound_")).filter(|name| !name.is_empty());
    names
        .map(|name| ["_bucket", "_sum", "_count"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name))
        .collect()
}

#[tokio::test]
async fn a_node_counts_its_work_and_has_each_metric_that_is_named_anywhere() {
    let mut cluster = Cluster::builder().nodes(2).set("cache.db_cache_size", "64KiB").start().await;
    let edge = cluster.prepare_node();
    cluster.node(edge).set("cache.db_cache", "false");
    let leader = cluster.leader().await;
    cluster.start_edge(edge, &[leader]).await;
    let (follower, leader, edge) = (cluster.node(1 - leader), cluster.node(leader), cluster.node(edge));

    counts_each_tier_by_space(leader, edge).await;
    counts_evictions_and_invalidations(leader, edge).await;

    let _database = add_stalled_postgres_space(leader).await;
    let text = Metrics::of(leader).await.0;
    let samples: Vec<&str> = text.lines().filter(|line| !line.starts_with('#')).collect();
    let samples = samples.join("\n");
    let real = names_in(&samples);
    assert_eq!(names_in(&text_of("docs/monitoring.md")), real);
    for file in ["ops/prometheus/alerts.yml", "ops/grafana/dashboard.json"] {
        let text = text_of(file);
        assert!(names_in(&text).len() > 10, "{file}");
        assert_eq!(names_in(&text).difference(&real).collect::<Vec<_>>(), [&""; 0], "{file}");
    }

    let on_edge = edge.uncached_client().await.space("users");
    follower.pause();
    until_metric(edge, "proof_age_seconds", |age| age > 1.0).await;
    on_edge.get("ada").timeout(Duration::from_millis(300)).await.unwrap_err();
    until_metric(edge, "refused_reads_total", |refused| refused >= 1.0).await;
    until_metric(edge, "proof_waits_total", |waits| waits >= 1.0).await;
}

/// The client would check the database first, so this sends the bare command. The listener never answers.
async fn add_stalled_postgres_space(member: &Node) -> TcpListener {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let database = Database::new(format!("postgres://nobody@{}", silent.local_addr().unwrap()));
    let create = PostgresCommand::CreateSpace { space: "shop".to_owned(), options: SpaceOptions::default(), database };
    let write =
        Write { writer: WriterId(1), sequence: 1, floor: 1, born: 0, command: Command::Postgres(create.into()) };
    member.uncached_client().await.call(Request::Write(write)).await.unwrap();
    assert_eq!(Metrics::of(member).await.value("stream_age_seconds{space=\"shop\"}"), f64::INFINITY);
    silent
}

async fn counts_each_tier_by_space(member: &Node, edge: &Node) {
    let client = member.uncached_client().await;
    let users = client.create_space("users", SpaceOptions::default()).await.unwrap();
    users.put("ada", "admin").await.unwrap();
    for _ in 0..3 {
        users.get("ada").await.unwrap();
        users.query(&Query::all().count()).cache(true).await.unwrap();
    }
    assert_eq!(hits_and_misses(member, "users", "memory").await, [2.0, 1.0]);
    assert_eq!(hits_and_misses(member, "default", "memory").await, [0.0, 0.0]);

    let transaction = client.begin().await.unwrap();
    for _ in 0..4 {
        transaction.get(&users, "ada").await.unwrap();
    }
    assert_eq!(hits_and_misses(member, "users", "transaction").await, [3.0, 1.0]);

    let on_edge = edge.uncached_client().await.space("users");
    on_edge.get("ada").strong().await.unwrap();
    until_on_disk(edge, 1).await;
    on_edge.get("ada").await.unwrap();
    assert_eq!(hits_and_misses(edge, "users", "memory").await, [0.0, 2.0]);
    assert_eq!(hits_and_misses(edge, "users", "disk").await, [1.0, 1.0]);

    RespClient::connect(member.resp_address()).await.unwrap().ask("set a 1").await;
    let metrics = Metrics::of(member).await;
    let queries = ["hits", "misses"].map(|kind| metrics.value(&format!("query_{kind}_total{{space=\"users\"}}")));
    assert_eq!(queries, [2.0, 1.0]);
    let calls = ["write", "query", "transaction"].map(|kind| metrics.value(&format!("calls_total{{kind=\"{kind}\"}}")));
    assert_eq!(calls, [3.0, 3.0, 4.0]);
    assert_eq!(metrics.value("space_keys{space=\"users\"}"), 1.0);
}

async fn counts_evictions_and_invalidations(member: &Node, edge: &Node) {
    let space = member.uncached_client().await.space("default");
    assert_eq!(Metrics::of(member).await.value("evictions_total{cache=\"keys\"}"), 0.0);
    space.get_many((0..400).map(|key| key.to_string())).await.unwrap();
    let metrics = Metrics::of(member).await;
    let [held, evicted] =
        ["entries", "evictions_total"].map(|name| metrics.value(&format!("{name}{{cache=\"keys\"}}")));
    assert!(evicted > 0.0 && held + evicted == 401.0, "{held} are held, and {evicted} were evicted");

    let before = Metrics::of(edge).await.value("invalidation_lag_seconds_count");
    space.put("0", "zero").await.unwrap();
    until_metric(edge, "invalidation_lag_seconds_count", |entries| entries > before).await;
    let lag = Metrics::of(edge).await.value("invalidation_lag_seconds_sum");
    assert!(lag > 0.0 && lag < 600.0, "{lag}");
}

#[tokio::test]
async fn loaded_values_are_counted_and_explained_at_their_home() {
    let cluster = Cluster::start(1).await;
    for _ in 0..3 {
        let client = cluster.client().await;
        let squares = client.cache::<u32, u32>("squares").build(async |n: u32| Ok::<_, Infallible>(n * n));
        squares.await.unwrap().get(&12).await.unwrap();
    }
    assert_eq!(hits_and_misses(cluster.node(0), "squares", "memory").await, [2.0, 1.0]);
    for (key, tiers) in [("12", 1), ("1", 0)] {
        let explained = cluster.cli(["explain", key, "--space", "squares", "--json"]).run().await.success().json();
        assert_eq!(explained["nodes"][0]["tiers"].as_array().unwrap().len(), tiers, "{explained}");
    }
}

#[test]
fn each_alert_has_a_test_and_advice() {
    let rules = text_of("ops/prometheus/alerts.yml");
    let alerts: Vec<&str> = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert!(alerts.len() > 10);
    let (tests, advice) = (text_of("ops/prometheus/alerts.test.yml"), text_of("docs/operations.md"));
    for alert in alerts {
        assert!(tests.contains(&format!("- alertname: {alert}\n")), "{alert} has no test");
        assert!(advice.contains(&format!("`{alert}`")), "{alert} has no advice");
    }
}
