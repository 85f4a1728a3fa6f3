//! What a node refuses, with a clear message and without harm to anything else.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cluster_tests::{Cli, Cluster, eventually};
use freshbound_client::internal::{Wire, WireError};
use freshbound_protocol::id::{ClusterId, NodeId};
use freshbound_protocol::message::{Caller, FromNode, Greeting, Hello};
use freshbound_protocol::{codec, frame};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u32).to_be_bytes(), message].concat()
}

/// Sends bytes, and returns the last message before the node hangs up.
async fn last_words(address: &str, bytes: &[u8]) -> Vec<u8> {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(bytes).await.unwrap();
    let mut heard = Vec::new();
    stream.read_to_end(&mut heard).await.unwrap();
    let mut rest = &heard[..];
    loop {
        let message = frame::first(rest, frame::FROM_NODE).unwrap().unwrap();
        rest = &rest[frame::HEADER_BYTES + message.len()..];
        if rest.is_empty() {
            return message.to_vec();
        }
    }
}

pub fn files_in(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let files =
        |path: PathBuf| if path.is_dir() { files_in(&path) } else { [(path.clone(), fs::read(path).unwrap())].into() };
    paths.flat_map(files).collect()
}

/// Makes `directory` hold just what [`files_in`] found there.
pub fn put_back(directory: &Path, files: &BTreeMap<PathBuf, Vec<u8>>) {
    fs::remove_dir_all(directory).unwrap();
    for (path, bytes) in files {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

#[tokio::test]
async fn bad_frames_and_strangers_are_told_why_and_the_node_serves_on() {
    let cluster = Cluster::start(1).await;
    let (address, space) = (cluster.node(0).listen_address(), cluster.client().await.space("default"));
    space.put("key", "value").await.unwrap();
    let before = cluster.node(0).status().await.unwrap();

    let mut future = Hello::new(Caller::Client);
    future.version = 99;
    for (bytes, cause) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "the caller does not"),
        (framed(b"nonsense"), "the caller does not"),
        (framed(&codec::encode(&future)), "version 99"),
    ] {
        let said = codec::decode(&last_words(address, &bytes).await).unwrap();
        assert!(matches!(&said, Greeting::Refused(said) if said.contains(cause)), "{said:?}");
    }

    let hello = framed(&codec::encode(&Hello::new(Caller::Client)));
    for (bytes, cause) in [(framed(&[1, 1, 200]), "malformed"), (u32::MAX.to_be_bytes().to_vec(), "frame of a request")]
    {
        let said = codec::decode(&last_words(address, &[&hello[..], &bytes].concat()).await).unwrap();
        assert!(matches!(&said, FromNode::Closing(said) if said.contains(cause)), "{said:?}");
    }

    for (cluster, to, cause) in [(ClusterId(1), before.id, "in cluster"), (before.cluster.unwrap(), NodeId(1), "meant")]
    {
        let refused =
            Wire::dial(address, Caller::Peer { address: "stranger:1".to_owned(), cluster, to }, &Default::default())
                .await
                .err();
        assert!(matches!(&refused, Some(WireError::Refused(said)) if said.contains(cause)), "{refused:?}");
    }

    assert_eq!(space.get("key").strong().await.unwrap().text(), Some("value"));
    assert_eq!(cluster.node(0).status().await.unwrap().position, before.position);
}

#[tokio::test]
async fn neither_a_member_nor_a_client_crosses_to_another_cluster() {
    let (ours, theirs) = tokio::join!(Cluster::start(1), Cluster::start(1));
    let client = freshbound_client::Client::connect([ours.node(0).address(), theirs.node(0).address()]).await.unwrap();
    let refused = client.add_member(theirs.node(0).address()).await.unwrap_err().to_string();
    assert!(refused.contains("another cluster"), "{refused}");

    ours.node(0).kill();
    let names_the_cause = async || {
        let failed = client.space("default").get("key").strong().timeout(Duration::from_millis(300)).await;
        Ok(failed.unwrap_err().to_string().contains("it is in cluster"))
    };
    eventually("the client says why it will not move", names_the_cause).await;
}

#[tokio::test]
async fn a_node_that_cannot_start_says_why_and_touches_nothing() {
    let mut cluster = Cluster::start(1).await;
    let spare = cluster.prepare_node();
    let (running, spare) = (cluster.node(0), cluster.node(spare));
    let serve = async |directory: &Path, address: &str, more: &[&str]| {
        let serve = Cli::new(["serve", "--listen", address, "--data-dir"]).args([directory]).args(more);
        serve.run().await.exited(2).stderr
    };
    let (free, unused) = (spare.listen_address(), spare.data_dir());

    assert!(serve(unused, running.listen_address(), &[]).await.contains("in use"));
    assert!(serve(unused, free, &["--set", "cache.db_cach=1"]).await.contains("cache.db_cache"));
    assert!(serve(unused, free, &["--peers", running.address()]).await.contains("must list this node"));
    assert!(!unused.exists());
    assert!(serve(running.data_dir(), free, &[]).await.contains("in use by another process"));
    running.until_serving().await;

    running.kill();
    fs::write(running.data_dir().join("FORMAT"), "freshbound data format 2\n").unwrap();
    let before = files_in(running.data_dir());
    assert!(serve(running.data_dir(), free, &[]).await.contains("newer release"));
    assert!(files_in(running.data_dir()) == before);
}

#[tokio::test]
async fn a_client_past_the_limit_on_connections_is_told_its_name() {
    let cluster = Cluster::start(1).await;
    let first = cluster.client().await;
    first.set_setting("server.max_connections", "1").await.unwrap();
    let refused = Wire::dial(cluster.node(0).listen_address(), Caller::Client, &Default::default()).await.err();
    assert!(
        matches!(&refused, Some(WireError::Refused(said)) if said.contains("server.max_connections")),
        "{refused:?}"
    );
    first.space("default").put("key", "value").await.unwrap();
}
