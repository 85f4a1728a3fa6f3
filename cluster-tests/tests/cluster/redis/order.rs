//! Pipelines, transactions and bounds, through followers and edges.

use cluster_tests::Cluster;
use cluster_tests::resp::Frame;

use super::connect;

#[tokio::test]
async fn a_pipeline_keeps_its_order_sees_its_own_writes_and_shares_log_entries() {
    let mut cluster = Cluster::start(3).await;
    let follower = cluster.others(cluster.leader().await)[0];
    let edge = cluster.add_edge(&[follower]).await;
    for node in [follower, edge].map(|node| cluster.node(node)) {
        let (mut redis, before) = (connect(node).await, node.status().await.unwrap().position);
        let replies = redis.ask(&format!("DEL n\n{}", "GET n\nINCR n\nPING\n".repeat(1000))).await;
        let expected = (0..1000).map(|n| format!("${} :{} +PONG", if n == 0 { -1 } else { n }, n + 1));
        assert_eq!(replies[3..], expected.collect::<Vec<_>>().join(" "));
        let entries = node.status().await.unwrap().position - before;
        assert!(entries <= 200, "2,001 commands took {entries} log entries");
    }

    // These are too costly for one entry, so most are sent again.
    let mut redis = connect(cluster.node(edge)).await;
    let replies = redis.ask(&"SETRANGE big 3000000 x\nAPPEND log a\n".repeat(6)).await;
    assert_eq!(replies, (1..=6).map(|n| format!(":3000001 :{n}")).collect::<Vec<_>>().join(" "));

    assert_eq!(redis.ask("SELECT 3\nGET k\nHSET k f v\nSELECT 0\nEXISTS k").await, "+OK $-1 :1 +OK :0");
    let record = cluster.client().await.space("db3").get("k").strong().await.unwrap();
    assert_eq!(record.field("f").unwrap(), "v");
}

#[tokio::test]
async fn a_pipeline_through_the_death_of_the_leader_counts_exactly() {
    let cluster = Cluster::builder().set("resp.timeout", "60s").start().await;
    let leader = cluster.leader().await;
    let mut redis = connect(cluster.node(cluster.others(leader)[0])).await;
    redis.send("INCR n\r\n".repeat(5000).as_bytes()).await.unwrap();
    for count in 1..=5000 {
        assert_eq!(redis.hear(1).await, format!(":{count}"));
        if count == 100 {
            cluster.node(leader).kill();
        }
    }
}

#[tokio::test]
async fn transactions_are_atomic_across_nodes() {
    let mut cluster = Cluster::start(3).await;
    let edge = cluster.add_edge(&[0]).await;
    let (mut writer, mut other) = (connect(cluster.node(1)).await, connect(cluster.node(edge)).await);
    for (meanwhile, outcome) in [
        ("SET other 1", "*[+OK]"),
        ("SET w 2", "*-1"),
        ("DEL w", "*-1"),
        ("DEL w", "*[+OK]"),
        ("SET w 2\nDEL w", "*-1"),
    ] {
        assert_eq!(other.ask("WATCH w\nMULTI\nSET x 1").await, "+OK +OK +QUEUED");
        writer.ask(meanwhile).await;
        assert_eq!(other.ask("EXEC").await, outcome, "{meanwhile}");
    }

    // So many keys are announced as their whole space.
    assert_eq!(other.ask("WATCH w").await, "+OK");
    let pairs = (0..300).flat_map(|number| [format!("{number:016000}"), String::new()]);
    writer.call(&["MSET", "w", "1"].map(String::from).into_iter().chain(pairs).collect::<Vec<_>>()).await.unwrap();
    writer.ask("DEL w").await;
    assert_eq!(other.ask("MULTI\nSET x 2\nEXEC").await, "+OK +QUEUED *-1");

    let write = async {
        for _ in 0..150 {
            writer.ask("MULTI\nINCR a\nINCR b\nEXEC").await;
        }
    };
    let read = async |node| {
        let mut redis = connect(cluster.node(node)).await;
        for _ in 0..1_000_000 {
            // Only one of the two keys is cached, for part of the time.
            redis.ask("GET a").await;
            let Frame::List(_, pair) = redis.call(&["MGET", "a", "b"]).await.unwrap() else { panic!("no array") };
            assert_eq!(pair[0], pair[1]);
            if pair[0] == Frame::Blob('$', "150".into()) {
                return;
            }
        }
        panic!("the writes never showed");
    };
    tokio::join!(write, read(2), read(edge));
}

#[tokio::test]
async fn a_node_that_is_cut_off_keeps_each_connection_to_its_bound_and_says_what_became_of_writes() {
    let cluster = Cluster::builder().proxied().set("resp.timeout", "1500ms").start().await;
    let node = cluster.others(cluster.leader().await)[0];
    let (mut plain, mut lax) = (connect(cluster.node(node)).await, connect(cluster.node(node)).await);
    cluster.eventually("a write is made", async || Ok(plain.ask("SET k old").await == "+OK")).await;
    assert_eq!(lax.ask("FRESHBOUND 1h\nFRESHBOUND\nGET k").await, "+OK $3600s $old");

    cluster.network().isolate(node);
    let in_flight = plain.ask("SET unsure 1").await;
    assert!(in_flight.starts_with("-UNKNOWN") || in_flight.starts_with("-TRYAGAIN"), "{in_flight}");
    cluster.client().await.space("default").put("k", "new").await.unwrap();
    // One time limit does for them all, or this would outlast the test's patience.
    let refusals = plain.ask(&"GET k\nSET never 1\n".repeat(100)).await;
    assert_eq!(refusals.matches("-TRYAGAIN").count(), 200, "{refusals}");
    assert_eq!(lax.ask("GET k").await, "$old");
    assert!(lax.ask("FRESHBOUND STRONG\nGET k").await.starts_with("+OK -TRYAGAIN"));
    assert!(plain.ask("WATCH k\nMULTI\nSET never 1\nEXEC").await.ends_with("+OK +QUEUED *-1"));

    cluster.network().heal();
    cluster.eventually("it recovers", async || Ok(lax.ask("MGET k never").await == "*[$new $-1]")).await;
    cluster.eventually("it writes again", async || Ok(plain.ask("SET k newer").await == "+OK")).await;
}
