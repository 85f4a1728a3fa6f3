//! The routes for probes.

use cluster_tests::{Cluster, Node, eventually, http};

async fn until_answered(node: &Node, path: &str, status: u16) {
    let what = format!("node {} answers {path} with {status}", node.index());
    eventually(&what, async || Ok(http::get(node.http_address(), path).await?.status == status)).await;
}

#[tokio::test]
async fn a_node_is_alive_from_its_start_and_ready_only_while_it_can_prove_freshness() {
    let mut cluster = Cluster::builder().nodes(2).prepare();
    cluster.node(0).start();
    until_answered(cluster.node(0), "/healthz", 200).await;
    let alone = http::get(cluster.node(0).http_address(), "/readyz").await.unwrap();
    assert_eq!((alone.status, &*alone.body), (503, "cannot prove freshness\n"));

    cluster.node(1).start();
    let edge = cluster.add_edge(&[0]).await;
    for node in cluster.nodes() {
        until_answered(node, "/readyz", 200).await;
    }

    cluster.node(1).pause();
    for node in [0, edge] {
        until_answered(cluster.node(node), "/readyz", 503).await;
        until_answered(cluster.node(node), "/healthz", 200).await;
    }
    cluster.node(1).resume();
    until_answered(cluster.node(edge), "/readyz", 200).await;
}
