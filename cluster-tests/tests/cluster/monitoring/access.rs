//! Tokens, rights and TLS on the HTTP port, and the rights of `explain` and `audit`.

use cluster_tests::http::{self, Response};
use cluster_tests::{Cluster, Node, PATIENCE, eventually};
use freshbound_client::{Query, SpaceOptions};
use futures_util::future::try_join_all;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{ADMIN, issue, until_listed};

const GUARDED: [&str; 5] = ["/", "/page.js", "/metrics", "/cluster.json", "/contents.json"];

async fn get(cluster: &Cluster, node: &Node, path: &str, token: Option<&str>) -> Response {
    let socket = cluster.credentials().connect(&node.http_address().to_string()).await.unwrap();
    let header = token.map(|token| format!("Authorization: Bearer {token}"));
    http::get_over(socket, path, header.as_deref().as_slice()).await.unwrap()
}

async fn statuses(cluster: &Cluster, node: &Node, token: Option<&str>) -> Vec<u16> {
    let mut statuses = Vec::new();
    for path in GUARDED {
        statuses.push(get(cluster, node, path, token).await.status);
    }
    statuses
}

#[tokio::test]
async fn all_but_the_health_checks_need_tls_and_a_token_and_show_what_its_rights_allow() {
    let mut cluster = Cluster::builder().nodes(1).token(ADMIN).tls().start().await;
    let edge = cluster.add_edge(&[0]).await;
    let admin = cluster.node(edge).uncached_client().await;
    let ours = admin.create_space("ours", SpaceOptions::default()).await.unwrap();
    let theirs = admin.create_space("theirs", SpaceOptions::default()).await.unwrap();
    let queries = [(&ours, Query::key("shown")), (&ours, Query::all().join("to", "theirs")), (&theirs, Query::all())];
    for (space, query) in queries {
        space.query(&query).cache(true).await.unwrap();
    }
    until_listed(cluster.node(0), 2).await;

    for node in cluster.nodes() {
        tokens_are_needed(&cluster, node).await;
        rights_limit_what_is_shown(&cluster, node).await;
    }
    strangers_get_little(&cluster, cluster.node(0)).await;
}

async fn tokens_are_needed(cluster: &Cluster, node: &Node) {
    assert_eq!(statuses(cluster, node, None).await, [401; 5]);
    assert_eq!(statuses(cluster, node, Some("wrong")).await, [401; 5]);
    assert_eq!(statuses(cluster, node, Some(ADMIN)).await, [200; 5]);
    assert!(get(cluster, node, "/", None).await.head.contains("www-authenticate: Basic"));

    let name = format!("reader-{}", node.index());
    let reader = issue(cluster, &name, "*").await;
    assert_eq!(statuses(cluster, node, Some(&reader)).await, [200; 5]);
    cluster.cli(["token", "revoke", &name]).run().await.success();
    assert_eq!(statuses(cluster, node, Some(&reader)).await, [401; 5]);

    for path in ["/healthz", "/readyz"] {
        eventually("a probe passes", async || Ok(get(cluster, node, path, None).await.status == 200)).await;
        eventually("and without TLS", async || Ok(http::get(node.http_address(), path).await?.status == 200)).await;
    }
    for path in GUARDED {
        let (plain, token) =
            (TcpStream::connect(node.http_address()).await.unwrap(), format!("Authorization: Bearer {ADMIN}"));
        assert_eq!(http::get_over(plain, path, &[&token]).await.unwrap().status, 400, "{path}");
    }
}

async fn rights_limit_what_is_shown(cluster: &Cluster, node: &Node) {
    let token = issue(cluster, &format!("ours-{}", node.index()), "ours").await;
    assert_eq!(statuses(cluster, node, Some(&token)).await, [200, 200, 403, 403, 200]);
    let contents = get(cluster, node, "/contents.json", Some(&token)).await.body;
    assert!(contents.contains("shown") && !contents.contains("theirs") && !contents.contains("default"), "{contents}");
    assert_eq!(get(cluster, node, "/contents.json", Some(ADMIN)).await.body.matches("theirs").count(), 3);

    let cli = |token: &str, command: &str| node.cli(command.split(' ')).env("FRESHBOUND_TOKEN", token).run();
    let reader = issue(cluster, &format!("all-{}", node.index()), "*").await;
    let explained = cli(&reader, "explain key --space ours --json").await.success().json();
    assert_eq!(explained["nodes"].as_array().unwrap().iter().filter(|it| it["tiers"].is_array()).count(), 2);
    for (token, command) in [(&token, "explain key --space theirs"), (&reader, "audit")] {
        let refused = cli(token, command).await.exited(2);
        assert!(refused.stderr.contains("not permitted"), "{refused:?}");
    }
    cli(ADMIN, "audit").await.success();
}

async fn strangers_get_little(cluster: &Cluster, node: &Node) {
    let socket = cluster.credentials().connect(&node.http_address().to_string()).await.unwrap();
    // The refusal can be lost, as the node closes with input unread.
    let long = http::get_over(socket, "/healthz", &[&format!("Cookie: {}", "a".repeat(1 << 20))]).await;
    assert!(long.as_ref().map_or(true, |refusal| refusal.status == 431), "{long:?}");

    let mut silent = Vec::new();
    for _ in 0..300 {
        silent.push(TcpStream::connect(node.http_address()).await.unwrap());
    }
    assert_eq!(http::get(node.http_address(), "/healthz").await.unwrap().status, 200);
    let closed = try_join_all(silent.iter_mut().map(async |stream| stream.read(&mut [0]).await));
    assert!(timeout(PATIENCE, closed).await.unwrap().unwrap().iter().all(|&bytes| bytes == 0));
}
