//! `CLIENT TRACKING`.

use std::collections::HashMap;

use cluster_tests::resp::{Frame, RespClient, encode};
use cluster_tests::{Cluster, Node};

use super::connect;

async fn tracking(node: &Node, options: &str) -> RespClient {
    let mut redis = connect(node).await;
    assert!(redis.ask(&format!("HELLO 3\nCLIENT TRACKING ON {options}")).await.ends_with("+OK"));
    redis
}

/// The pushes that come before the reply to a strong read, which is behind every write so far.
async fn told(redis: &mut RespClient) -> String {
    redis.send(b"FRESHBOUND STRONG\r\nDBSIZE\r\nPING\r\n").await.unwrap();
    let mut pushes = Vec::new();
    loop {
        match redis.receive().await.unwrap() {
            Frame::List('>', push) => pushes.push(format!("{:?}", push[1])),
            Frame::Line('+', status) if status == "PONG" => return pushes.join(" "),
            _ => {}
        }
    }
}

#[tokio::test]
async fn each_mode_tells_of_its_keys_and_of_no_others() {
    let mut cluster = Cluster::start(1).await;
    let edge = cluster.add_edge(&[0]).await;
    let (mut writer, edge) = (connect(cluster.node(0)).await, cluster.node(edge));

    let mut reads = tracking(edge, "").await;
    reads.ask("GET a\nHGET h f").await;
    let mut opt_in = tracking(edge, "OPTIN").await;
    opt_in.ask("CLIENT CACHING YES\nGET a\nGET b\nCLIENT CACHING YES\nMULTI\nGET x\nHLEN h\nEXEC\nGET b").await;
    let mut opt_out = tracking(edge, "OPTOUT").await;
    opt_out.ask("CLIENT CACHING NO\nGET a\nGET b").await;
    let mut broadcast = tracking(edge, "BCAST PREFIX b PREFIX h NOLOOP").await;
    let mut listener = connect(edge).await;
    let id = listener.ask("CLIENT ID").await;
    listener.ask("SUBSCRIBE __redis__:invalidate").await;
    let mut redirected = connect(edge).await;
    assert_eq!(redirected.ask(&format!("CLIENT TRACKING ON REDIRECT {}\nGET b", &id[1..])).await, "+OK $-1");

    broadcast.ask("SET b0 own").await;
    for write in ["SET a 1", "SET b 1", "HSET h f 1", "SET a 2"] {
        writer.ask(write).await;
    }
    assert_eq!(told(&mut reads).await, "*[$a] *[$h]");
    assert_eq!(told(&mut opt_in).await, "*[$a] *[$h]");
    assert_eq!(told(&mut opt_out).await, "*[$b]");
    assert_eq!(told(&mut broadcast).await, "*[$b] *[$h]");
    assert_eq!(listener.hear(1).await, "*[$message $__redis__:invalidate *[$b]]");

    reads.ask("GET a").await;
    writer.ask("PEXPIRE b 1\nFLUSHALL").await;
    assert_eq!(reads.hear(1).await, ">[$invalidate _]");
    assert_eq!(listener.hear(1).await, "*[$message $__redis__:invalidate $-1]");
}

#[tokio::test]
async fn a_cache_that_obeys_its_notices_ends_up_true_whatever_was_in_flight() {
    let cluster = Cluster::start(3).await;
    let (mut redis, mut writer) = (tracking(cluster.node(1), "").await, connect(cluster.node(2)).await);
    let (mut random, mut cache, mut compared) = (fastrand::Rng::with_seed(3), HashMap::new(), 0);
    let keys = ["a", "b", "c", "d"];
    for _ in 0..60 {
        let mut pick = || keys[random.usize(..keys.len())];
        let commands: Vec<[&str; 2]> = ["GET", "INCR", "GET", "GET", "INCR"].map(|name| [name, pick()]).into();
        let theirs = format!("INCR {}\nINCR {}", pick(), pick());
        let requests: Vec<u8> = commands.iter().flat_map(|command| encode(command)).collect();
        tokio::join!(writer.ask(&theirs), redis.send(&requests)).1.unwrap();
        redis.send(b"FRESHBOUND STRONG\r\nDBSIZE\r\nFRESHBOUND DEFAULT\r\n").await.unwrap();
        let mut answered = 0;
        while answered < commands.len() + 3 {
            match redis.receive().await.unwrap() {
                Frame::List('>', push) => match &push[1] {
                    Frame::List(_, changed) => {
                        cache.retain(|key: &&str, _| !changed.contains(&Frame::Blob('$', (*key).into())))
                    }
                    _ => cache.clear(),
                },
                reply => {
                    if let Some(["GET", key]) = commands.get(answered) {
                        cache.insert(*key, format!("{reply:?}"));
                    }
                    answered += 1;
                }
            }
        }
        compared += cache.len();
        for (key, kept) in &cache {
            assert_eq!(
                writer.ask(&format!("FRESHBOUND STRONG\nGET {key}")).await.replace("$-1", "_"),
                format!("+OK {kept}")
            );
        }
    }
    assert!(compared >= 30, "only {compared} values were kept");
}

#[tokio::test]
async fn a_node_that_cannot_prove_freshness_tells_its_clients_to_drop_everything() {
    let cluster = Cluster::builder().proxied().start().await;
    let node = cluster.others(cluster.leader().await)[0];
    let (mut reads, mut broadcast) =
        (tracking(cluster.node(node), "").await, tracking(cluster.node(node), "BCAST").await);
    assert_eq!(reads.ask("GET k").await, "_");
    cluster.network().isolate(node);
    assert_eq!(reads.hear(1).await, ">[$invalidate _]");
    assert_eq!(broadcast.hear(1).await, ">[$invalidate _]");

    cluster.network().heal();
    cluster.node(node).until_serving().await;
    connect(cluster.node(node)).await.ask("SET k v").await;
    assert!(told(&mut broadcast).await.contains("*[$k]"));
}

#[tokio::test]
async fn a_read_in_a_transaction_is_tracked_whatever_came_before_it_there() {
    let cluster = Cluster::start(1).await;
    let mut writer = connect(cluster.node(0)).await;
    for (options, before) in [("NOLOOP", "SET k own"), ("OPTIN", "CLIENT CACHING YES")] {
        let mut redis = tracking(cluster.node(0), options).await;
        redis.ask(&format!("MULTI\n{before}\nGET k\nEXEC")).await;
        writer.ask("SET k theirs").await;
        assert_eq!(told(&mut redis).await, "*[$k]", "{options}");
    }
}

#[tokio::test]
async fn a_client_that_keeps_what_it_wrote_hears_of_a_later_write_after_its_own_reply() {
    let cluster = Cluster::start(1).await;
    let (mut redis, mut rival) = (tracking(cluster.node(0), "BCAST NOLOOP").await, connect(cluster.node(0)).await);
    let mut overwritten = 0;
    for _ in 0..40 {
        redis.send(b"SET k mine\r\n").await.unwrap();
        rival.ask("SET k theirs").await;
        while redis.hear(1).await != "+OK" {}
        let is_overwritten = rival.ask("GET k").await == "$theirs";
        assert!(told(&mut redis).await.contains("$k") || !is_overwritten);
        overwritten += usize::from(is_overwritten);
    }
    assert!(overwritten > 0, "the rival never came second");
}

#[tokio::test]
async fn a_client_hears_of_its_own_writes_once_one_of_them_is_in_doubt() {
    let cluster = Cluster::builder().proxied().set("resp.timeout", "1500ms").start().await;
    let node = cluster.others(cluster.leader().await)[0];
    let mut other = connect(cluster.node(node)).await;
    let mut redis = tracking(cluster.node(node), "BCAST NOLOOP").await;
    // The long bound keeps the cut from sending a notice of its own.
    redis.ask("FRESHBOUND 1h").await;
    cluster
        .eventually("a write is left in doubt", async || {
            cluster.eventually("the node writes", async || Ok(other.ask("PERSIST none").await == ":0")).await;
            cluster.network().isolate(node);
            let reply = redis.ask("SET unsure 1").await;
            cluster.network().heal();
            Ok(reply.starts_with("-UNKNOWN"))
        })
        .await;

    cluster.eventually("the node writes again", async || Ok(other.ask("SET other 1").await == "+OK")).await;
    redis.send(b"SET k own\r\n").await.unwrap();
    assert!(told(&mut redis).await.contains("*[$k]"));
}
