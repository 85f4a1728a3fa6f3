//! Our Redis protocol against the real server, a public list of cases, and real clients with their default settings.

mod cases;
mod differential;
mod programs;
mod redis_rs;

use std::net::SocketAddr;

use cluster_tests::Cluster;

/// Three voters, and the addresses of the two that follow.
async fn followers() -> (Cluster, [SocketAddr; 2]) {
    let cluster = Cluster::start(3).await;
    let others = cluster.others(cluster.leader().await);
    let addresses = [0, 1].map(|rank| cluster.node(others[rank]).resp_address());
    (cluster, addresses)
}
