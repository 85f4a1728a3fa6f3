//! Object spaces, with a directory as their origin but in `s3`.

mod cli;
mod collection;
mod content;
mod s3;
mod s3_server;
mod writeback;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cluster_tests::{Builder, Cluster};
use freshbound_client::{Client, ObjectReader, Objects, SpaceOptions};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const BLOCK: usize = 4 << 20;

/// Starts a cluster with the object space `files`. Its disk tier does not depend on how full the machine's disk is.
async fn start(builder: Builder) -> Cluster {
    let cluster = builder.set("disk.free_space_ratio", "0").start().await;
    let origin = origin(&cluster).into_os_string().into_string().unwrap();
    cluster.client().await.create_object_space("files", &origin, SpaceOptions::default()).await.unwrap();
    cluster
}

fn files(client: &Client) -> Objects {
    client.objects("files")
}

/// Its leases are shared, and so outlast their use, for only a second.
fn briefly_leased(client: &Client) -> Objects {
    files(client).lease_time(Duration::from_secs(3))
}

fn origin(cluster: &Cluster) -> PathBuf {
    cluster.directory().join("origin")
}

/// The sizes of the files at the origin, in order.
fn blocks(cluster: &Cluster) -> Vec<usize> {
    let mut sizes: Vec<_> =
        files_under(&origin(cluster)).iter().flat_map(fs::metadata).map(|it| it.len() as usize).collect();
    sizes.sort_unstable();
    sizes
}

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// Random bytes, whose period is no divisor of a page.
fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut period = vec![0; 10_007];
    fastrand::Rng::with_seed(seed).fill(&mut period);
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}

async fn put(objects: &Objects, name: &str, bytes: &[u8]) {
    let mut writer = objects.create(name).await.unwrap();
    writer.write_all(bytes).await.unwrap();
    writer.close().await.unwrap();
}

async fn rest(reader: &mut ObjectReader) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).await.unwrap();
    bytes
}

async fn get(objects: &Objects, name: &str) -> Vec<u8> {
    rest(&mut objects.open(name).await.unwrap()).await
}
