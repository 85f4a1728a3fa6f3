//! Object spaces with S3 as their origin. `.ci/run s3` starts moto and runs these.

use std::net::SocketAddr;
use std::time::Duration;

use cluster_tests::{Builder, Cluster, eventually};
use freshbound_client::{Error, Objects, Refusal, SpaceOptions, Tier, Warming};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use super::s3_server::Fault::{CutShort, Denied, Garbled, InternalError, SlowDown};
use super::s3_server::{Bucket, Proxy, server};
use super::{BLOCK, briefly_leased, files, get, noise, put, rest};

/// With keys and an endpoint, a node asks no other address for anything.
fn nodes_using(endpoint: SocketAddr) -> Builder {
    Cluster::builder()
        .env("AWS_ACCESS_KEY_ID", "dummy")
        .env("AWS_SECRET_ACCESS_KEY", "dummy")
        .env("AWS_REGION", "us-east-1")
        .env("AWS_ENDPOINT", &format!("http://{endpoint}"))
        .env("NO_PROXY", &endpoint.ip().to_string())
        .set("disk.free_space_ratio", "0")
}

/// Starts a cluster whose space `files` is under `some/prefix` in a new bucket.
async fn start(builder: Builder) -> (Cluster, Bucket) {
    let bucket = Bucket::create().await;
    let (cluster, origin) = (builder.start().await, format!("s3://{}/some/prefix", bucket.name));
    cluster.client().await.create_object_space("files", &origin, SpaceOptions::default()).await.unwrap();
    (cluster, bucket)
}

async fn until_sizes(bucket: &Bucket, sizes: &[usize]) {
    eventually(&format!("the bucket has {sizes:?}"), async || Ok(bucket.sizes().await == sizes)).await;
}

/// Its calls outlast a node's five attempts, on a busy machine too.
fn impatient(objects: &Objects) -> Objects {
    objects.clone().block_timeout(Duration::from_secs(8))
}

#[tokio::test]
#[ignore = "needs moto: run `.ci/run s3`"]
async fn objects_are_read_through_any_node_and_their_old_blocks_go_but_no_strangers_key() {
    let (mut cluster, bucket) = start(nodes_using(server())).await;
    let edge = cluster.add_edge(&[0]).await;
    let (writer, old, new) =
        (briefly_leased(&cluster.node(0).client().await), noise(1, 2 * BLOCK + 1), noise(2, BLOCK + 2));
    let readers = [briefly_leased(&cluster.node(1).client().await), briefly_leased(&cluster.node(edge).client().await)];

    let mut first = writer.create("file").await.unwrap();
    first.write_all(&old).await.and(first.flush().await).unwrap();
    // The writer is still open, so these are there when its lease's folder is swept.
    let key = bucket.keys().await.remove(0);
    assert!(key.starts_with("some/prefix/"), "{key}");
    bucket.put(&format!("{}/007", key.rsplit_once('/').unwrap().0), "seven!!").await;
    bucket.put("some/prefix/notes.txt", "nine!!!!!").await;
    first.close().await.unwrap();
    assert_eq!(bucket.sizes().await, [1, 7, 9, BLOCK, BLOCK]);

    for objects in &readers {
        let (mut reader, middle) = (objects.open("file").await.unwrap(), BLOCK + BLOCK / 2 + 3);
        reader.seek(std::io::SeekFrom::Start(middle as u64)).await.unwrap();
        assert!(rest(&mut reader).await == old[middle..]);
        assert!(reader.bytes_by_tier().contains_key(&Tier::Origin), "{:?}", reader.bytes_by_tier());
        assert!(get(objects, "file").await == old);
    }

    put(&readers[1], "file", &new).await;
    let mut abandoned = writer.create("abandoned").await.unwrap();
    abandoned.write_all(&new).await.and(abandoned.flush().await).unwrap();
    drop(abandoned);
    until_sizes(&bucket, &[2, 7, 9, BLOCK]).await;
    for objects in readers.iter().chain([&writer]) {
        assert!(get(objects, "file").await == new);
    }

    assert!(writer.delete("file").await.unwrap());
    until_sizes(&bucket, &[7, 9]).await;
}

#[tokio::test]
#[ignore = "needs moto: run `.ci/run s3`"]
async fn with_writeback_a_close_succeeds_while_uploads_fail_and_the_blocks_arrive_later() {
    let proxy = Proxy::start().await;
    let (mut cluster, bucket) = start(nodes_using(proxy.address).nodes(1).set("objects.writeback", "on")).await;
    let edge = cluster.add_edge(&[0]).await;
    let (edge, content) = (cluster.node(edge), noise(1, BLOCK + 5));

    proxy.spoil_all("PUT", SlowDown);
    put(&files(&edge.client().await), "file", &content).await;
    let warns = async || Ok(edge.cli(["status"]).run().await.stdout.contains("not being uploaded"));
    eventually("the status warns of the uploads", warns).await;
    edge.restart().await;
    assert_eq!((edge.status().await.unwrap().objects.staged_blocks, bucket.sizes().await), (2, vec![]));

    proxy.heal();
    eventually("nothing is staged", async || Ok(edge.status().await?.objects.staged_blocks == 0)).await;
    assert_eq!(bucket.sizes().await, [5, BLOCK]);
    edge.wipe();
    assert!(get(&files(&cluster.node(0).client().await), "file").await == content);
}

#[tokio::test]
#[ignore = "needs moto: run `.ci/run s3`"]
async fn a_bucket_that_is_missing_or_forbidden_is_refused_in_plain_words() {
    let (proxy, bucket) = (Proxy::start().await, Bucket::create().await);
    let cluster = nodes_using(proxy.address).nodes(1).start().await;
    let client = cluster.client().await;
    let is_refused = async |origin: &str, cause: &str| {
        let error = client.create_object_space("files", origin, SpaceOptions::default()).await.unwrap_err();
        assert_eq!(error, Refusal::Invalid(format!("the origin {origin} cannot be used: {cause}")).into());
    };
    is_refused("s3://never-made/prefix", "its bucket does not exist").await;
    proxy.spoil_all("GET", Denied);
    is_refused(&format!("s3://{}", bucket.name), "the node's keys are denied access").await;
    assert!(matches!(files(&client).stat("file").await, Err(Error::Refused(_))));
}

#[tokio::test]
#[ignore = "needs moto: run `.ci/run s3`"]
async fn errors_throttling_and_bad_bodies_that_pass_are_retried() {
    let proxy = Proxy::start().await;
    let (cluster, bucket) = start(nodes_using(proxy.address).nodes(1)).await;
    let (objects, content) = (files(&cluster.client().await), noise(1, 2 * BLOCK));
    let errors = async || cluster.node(0).status().await.unwrap().objects.origin_errors;

    proxy.spoil_next("PUT", &[InternalError, SlowDown, CutShort]);
    put(&objects, "file", &content).await;
    assert_eq!((errors().await, bucket.sizes().await), (3, vec![BLOCK, BLOCK]));

    proxy.spoil_next("GET", &[InternalError, SlowDown, CutShort, Garbled]);
    assert!(get(&objects, "file").await == content);
    assert_eq!(errors().await, 7);
}

#[tokio::test]
#[ignore = "needs moto: run `.ci/run s3`"]
async fn a_read_that_keeps_failing_is_reported_and_nothing_of_it_is_cached() {
    let proxy = Proxy::start().await;
    let (cluster, _bucket) = start(nodes_using(proxy.address).nodes(1)).await;
    // A whole block enters no cache when it is written.
    let (objects, content) = (files(&cluster.client().await), noise(1, BLOCK));
    for (fault, cause) in [(InternalError, "500"), (SlowDown, "SlowDown"), (CutShort, "body"), (Garbled, "damaged")] {
        put(&objects, "file", &content).await;
        proxy.spoil_all("GET", fault);
        let error: Error =
            impatient(&objects).open("file").await.unwrap().read_u8().await.unwrap_err().downcast().unwrap();
        match (fault, &error) {
            (Garbled, Error::BlockMissing(said)) | (InternalError | SlowDown | CutShort, Error::Unavailable(said)) => {
                assert!(said.contains(cause), "{fault:?}: {said}");
            }
            _ => panic!("{fault:?}: {error:?}"),
        }
        assert_eq!(objects.warm("file", Warming::Check).await.unwrap().warm_bytes, 0, "{fault:?}");

        proxy.heal();
        assert!(get(&objects, "file").await == content, "{fault:?}");
    }
}

#[tokio::test]
#[ignore = "needs moto: run `.ci/run s3`"]
async fn a_write_that_keeps_failing_is_reported_and_commits_nothing() {
    let proxy = Proxy::start().await;
    let (cluster, _bucket) = start(nodes_using(proxy.address).nodes(1)).await;
    let objects = files(&cluster.client().await);
    put(&objects, "file", b"old").await;

    proxy.spoil_all("PUT", SlowDown);
    let mut writer = impatient(&objects).create("file").await.unwrap();
    writer.write_all(b"new").await.unwrap();
    let error = writer.close().await.unwrap_err();
    assert!(matches!(&error, Error::Unavailable(cause) if cause.contains("SlowDown")), "{error:?}");
    assert_eq!(get(&objects, "file").await, b"old");
}
