//! Blocks that are staged on a node's disk, and uploaded later.

use cluster_tests::{Cluster, Node, eventually};
use freshbound_client::{Error, Tier};
use tokio::io::AsyncReadExt;

use super::{BLOCK, blocks, files, get, noise, put, rest, start};

async fn staged(node: &Node) -> anyhow::Result<(u64, u64)> {
    let status = node.status().await?.objects;
    Ok((status.staged_blocks, status.staged_bytes))
}

#[tokio::test]
async fn staged_blocks_survive_a_kill_are_served_to_others_and_are_uploaded_unless_deleted() {
    let builder = Cluster::builder().nodes(1).set("objects.writeback", "on").set("objects.upload_delay", "1h");
    let mut cluster = start(builder).await;
    let edge = cluster.add_edge(&[0]).await;
    let (member, edge) = (cluster.node(0), cluster.node(edge));
    let (writer, content) = (files(&edge.client().await), noise(1, BLOCK + 5));
    put(&writer, "kept", &content).await;
    put(&writer, "deleted", b"333").await;
    edge.restart().await;
    assert_eq!((staged(edge).await.unwrap(), blocks(&cluster)), ((3, BLOCK as u64 + 8), vec![]));
    let status = edge.cli(["status"]).run().await.success().stdout;
    assert!(status.contains("3 blocks (4.00 MiB), the oldest for") && status.contains("lost"), "{status}");

    let client = member.client().await;
    let mut reader = files(&client).open("kept").await.unwrap();
    assert!(rest(&mut reader).await == content);
    assert!(reader.bytes_by_tier().contains_key(&Tier::Peer), "{:?}", reader.bytes_by_tier());

    writer.delete("deleted").await.unwrap();
    client.set_setting("objects.upload_delay", "0").await.unwrap();
    drop(reader);
    writer.release_leases().await;
    eventually("nothing is staged", async || Ok(staged(edge).await? == (0, 0))).await;
    assert_eq!(blocks(&cluster), [5, BLOCK]);
    assert_eq!(edge.status().await.unwrap().objects.origin_writes, 2);
}

#[tokio::test]
async fn losing_the_disk_loses_the_staged_blocks_and_no_others_and_a_reader_is_told_so() {
    let mut cluster = start(Cluster::builder().nodes(1).set("objects.writeback", "on")).await;
    let edge = cluster.add_edge(&[0]).await;
    let (client, edge) = (cluster.node(0).client().await, cluster.node(edge));
    let writer = files(&edge.client().await);
    put(&writer, "uploaded", b"safe").await;
    eventually("nothing is staged", async || Ok(staged(edge).await? == (0, 0))).await;
    client.set_setting("objects.upload_delay", "1h").await.unwrap();
    put(&writer, "staged", b"at risk").await;

    edge.kill();
    edge.wipe();
    edge.start();
    assert_eq!(get(&files(&client), "uploaded").await, b"safe");
    let error = files(&client).open("staged").await.unwrap().read_u8().await.unwrap_err().downcast().unwrap();
    assert!(matches!(&error, Error::BlockMissing(cause) if cause.contains(edge.address())), "{error}");
}
