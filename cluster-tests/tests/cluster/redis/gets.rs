//! `GET` as clients send it, which has a short way of its own. An inline one takes the long way.

use cluster_tests::resp::{RespClient, encode};
use cluster_tests::{Cluster, Metrics, eventually};

use super::connect;

async fn send(redis: &mut RespClient, lines: &str) {
    let requests = lines.lines().flat_map(|line| encode(&line.split(' ').collect::<Vec<_>>()));
    redis.send(&requests.collect::<Vec<u8>>()).await.unwrap();
}

async fn ask(redis: &mut RespClient, lines: &str) -> String {
    send(redis, lines).await;
    redis.hear(lines.lines().count()).await
}

#[tokio::test]
async fn the_short_way_says_what_the_long_way_does_and_keeps_the_bound() {
    let cluster = Cluster::builder().proxied().set("resp.timeout", "2s").start().await;
    let follower = cluster.others(cluster.leader().await)[0];
    let (node, large) = (cluster.node(follower), "x".repeat(20_000));
    let (mut redis, mut writer) = (connect(node).await, connect(node).await);
    ask(&mut redis, &format!("SET a 1\nSET b 2\nHSET record f v\nSET large {large}\nSELECT 1\nSET a one\nSELECT 0"))
        .await;

    let counts = async || {
        let metrics = Metrics::of(node).await;
        ["hits", "misses"].map(|it| metrics.value(&format!("{it}_total{{space=\"default\",tier=\"memory\"}}")))
    };
    for expected in [[1.0, 3.0], [5.0, 3.0]] {
        assert_eq!(ask(&mut redis, "GET a\nget b\nGET none\nGET a").await, "$1 $2 $-1 $1");
        assert_eq!(counts().await, expected);
    }

    for lines in [
        "GET a\nGET record\nGET large\nGET b\nGET large\nGET record\nGET none",
        "GET a\nSELECT 1\nGET a\nGET a\nSELECT 2\nGET a\nGET a\nSELECT 0",
        "GET a\nMULTI\nGET a\nEXEC\nGET a\nSET a 3\nGET a\nSET a 1",
        "SUBSCRIBE __redis__:invalidate\nGET a\nRESET\nGET a",
        &format!("GET a\nGET {0}\nGET {0}", "k".repeat((16 << 10) + 1)),
    ] {
        for _cold_then_warm in 0..2 {
            assert_eq!(ask(&mut redis, lines).await, redis.ask(lines).await);
        }
    }

    // What was fetched ahead is overtaken by a write.
    node.hold_fills("c").await;
    send(&mut redis, "GET c\nGET d").await;
    node.until_fill_held().await;
    assert_eq!(ask(&mut writer, "SET c new").await, "+OK");
    node.release_fills().await;
    assert_eq!(redis.hear(2).await, "$new $-1");

    assert_eq!(ask(&mut redis, "SET brief 1 PX 300\nGET brief").await, "+OK $1");
    eventually("it expires", async || Ok(ask(&mut redis, "GET brief").await == "$-1")).await;

    assert_eq!(ask(&mut redis, "GET b").await, "$2");
    cluster.network().partition(&[follower]);
    assert!(ask(&mut writer, "FRESHBOUND STRONG\nGET b").await.starts_with("+OK -TRYAGAIN"));
    assert!(ask(&mut redis, "GET b").await.starts_with("-TRYAGAIN"), "that took longer than the bound");
    assert_eq!(ask(&mut redis, "FRESHBOUND 1h\nGET b").await, "+OK $2");
}
