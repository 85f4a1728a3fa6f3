//! Seeing a cluster: health checks, metrics, logs, the status page, `explain` and `audit`.

mod access;
mod audit;
mod browser;
mod explain;
mod health;
mod logs;
mod metrics;
mod prometheus;

use std::fs;
use std::path::{Path, PathBuf};

use cluster_tests::{Cluster, Metrics, Node, eventually};

const ADMIN: &str = "the-admin-token-of-this-test";

/// A token that may read `space`.
async fn issue(cluster: &Cluster, name: &str, space: &str) -> String {
    cluster.cli(["token", "create", name, "--read", space]).run().await.success().stdout.trim().to_owned()
}

/// A file of the repository.
fn path_of(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

fn text_of(name: &str) -> String {
    fs::read_to_string(path_of(name)).unwrap()
}

async fn until_metric(node: &Node, series: &str, holds: impl Fn(f64) -> bool) {
    eventually(&format!("{series} is as expected"), async || Ok(holds(Metrics::of(node).await.value(series)))).await;
}

/// Waits until `node` knows of this many members and edges.
async fn until_listed(node: &Node, nodes: usize) {
    let explain = async || node.cli(["explain", "key", "--json"]).run().await.success().json();
    eventually("all are listed", async || Ok(explain().await["nodes"].as_array().map(Vec::len) == Some(nodes))).await;
}

async fn until_on_disk(edge: &Node, entries: u64) {
    let is_written = async || {
        let disk = edge.status().await?.disk;
        Ok(disk.entries() >= entries && disk.directories.iter().all(|it| it.queued_bytes == 0))
    };
    eventually("the fills are on the disk", is_written).await;
}
