//! When blocks are deleted from the origin, and when they are not.

use std::fs;
use std::time::Duration;

use cluster_tests::{Cluster, Party, eventually};
use freshbound_client::{Error, Refusal};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{BLOCK, blocks, briefly_leased, files, files_under, get, noise, origin, put, rest, start};

async fn until_blocks(cluster: &Cluster, sizes: &[usize]) {
    eventually(&format!("the origin has {sizes:?}"), async || Ok(blocks(cluster) == sizes)).await;
}

#[tokio::test]
async fn an_open_reader_keeps_its_version_and_no_other_object_from_deletion() {
    // Nothing is cached, so what is read is at the origin.
    let cluster = start(Cluster::builder().set("disk.cache_size", "0")).await;
    let client = cluster.client().await;
    let (objects, content) = (briefly_leased(&client), noise(1, BLOCK + 1));
    for (name, bytes) in [("read", &content[..]), ("other", b"22"), ("moved", b"333")] {
        put(&objects, name, bytes).await;
    }
    let mut reader = objects.open("read").await.unwrap();
    let mut appender = objects.append("read").await.unwrap();
    appender.write_all(b"+++").await.unwrap();
    appender.close().await.unwrap();
    objects.rename("moved", "read").await.unwrap();
    objects.delete("other").await.unwrap();
    until_blocks(&cluster, &[1, 3, 4, BLOCK]).await;
    assert_eq!(get(&objects, "read").await, b"333");

    client.drop_space("files").await.unwrap();
    until_blocks(&cluster, &[1, 4, BLOCK]).await;
    assert!(rest(&mut reader).await == content);

    cluster.node(cluster.leader().await).kill();
    drop(reader);
    until_blocks(&cluster, &[]).await;
}

#[tokio::test]
async fn an_append_shares_blocks_and_what_is_abandoned_goes_but_no_strangers_file() {
    let cluster = start(Cluster::builder().nodes(1).set("disk.cache_size", "0")).await;
    let (objects, content) = (files(&cluster.client().await), noise(1, BLOCK + 2));
    put(&objects, "file", &content[..BLOCK + 1]).await;
    let mut appender = objects.append("file").await.unwrap();
    appender.write_all(&content[BLOCK + 1..]).await.unwrap();
    appender.close().await.unwrap();

    let mut abandoned = objects.create("file").await.unwrap();
    abandoned.write_all(&content).await.and(abandoned.flush().await).unwrap();
    assert_eq!(blocks(&cluster), [1, 2, BLOCK, BLOCK]);
    let folder = files_under(&origin(&cluster))[0].parent().unwrap().to_owned();
    let other_cluster = origin(&cluster).join("0000000000000001").join(folder.file_name().unwrap());
    fs::create_dir_all(&other_cluster).unwrap();
    fs::write(folder.join("007"), "seven!!").and(fs::write(other_cluster.join("9"), "nine!!!!!")).unwrap();

    drop(abandoned);
    objects.release_leases().await;
    until_blocks(&cluster, &[2, 7, 9, BLOCK]).await;
    assert!(get(&objects, "file").await == content);
}

#[tokio::test]
async fn after_its_lease_has_lapsed_a_writer_is_refused_and_a_reader_is_told() {
    let cluster = start(Cluster::builder().nodes(1).proxied().set("disk.cache_size", "0")).await;
    let connected = files(&cluster.client().await);
    let cut_off = files(&cluster.proxied_client(0, &[0]).await).lease_time(Duration::from_millis(1500));
    put(&connected, "old", b"old").await;
    let (mut reader, mut writer) = (cut_off.open("old").await.unwrap(), cut_off.create("new").await.unwrap());
    writer.write_all(&noise(1, BLOCK + 1)).await.and(writer.flush().await).unwrap();

    cluster.network().cut(Party::Client(0), 0);
    connected.delete("old").await.unwrap();
    connected.release_leases().await;
    until_blocks(&cluster, &[]).await;
    cluster.network().heal();

    let lapsed = Error::from(Refusal::LeaseLapsed);
    assert_eq!(writer.close().await.unwrap_err(), lapsed);
    assert_eq!(reader.read_u8().await.unwrap_err().downcast::<Error>().unwrap(), lapsed);
    assert_eq!(connected.stat("new").await, Ok(None));
    put(&cut_off, "new", b"again").await;
}
