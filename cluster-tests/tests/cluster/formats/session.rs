//! The bytes of a client's connection, sent again to a new node.

use std::time::Duration;

use cluster_tests::{Cluster, PATIENCE};
use freshbound_client::{ByteRange, Client, Query, Slice, Span};
use freshbound_protocol::message::{Call, FromNode, Greeting, Reply};
use freshbound_protocol::{codec, frame};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};

use super::Set;
use super::answers::remove_members;

const SENT: &str = "session.sent";
const RECEIVED: &str = "session.received";

/// Ids that are drawn, times, places in the log, and how an answer was come by.
const PASSING: [&str; 12] = [
    "age",
    "cluster",
    "deadline",
    "index",
    "log_time",
    "node",
    "position",
    "statistics",
    "tier",
    "time",
    "time_in_node",
    "true_at",
];

#[tokio::test]
async fn the_client_of_every_release_hears_what_it_heard_then() {
    for set in Set::all() {
        replay(&set).await;
    }
}

pub async fn record(set: &Set) {
    let (cluster, relay) = (Cluster::start(1).await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let listen_in = async {
        let mut client = relay.accept().await.unwrap().0;
        let mut node = TcpStream::connect(cluster.node(0).listen_address()).await.unwrap();
        let ((from_client, to_client), (from_node, to_node)) = (client.split(), node.split());
        tokio::join!(pass_on(from_client, to_node), pass_on(from_node, to_client))
    };
    let ((sent, received), ()) = tokio::join!(listen_in, converse(relay.local_addr().unwrap().to_string()));
    set.write(SENT, sent);
    set.write(RECEIVED, received);
}

async fn pass_on(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Ok(count @ 1..) = from.read_buf(&mut bytes).await {
        to.write_all(&bytes[bytes.len() - count..]).await.ok();
    }
    to.shutdown().await.ok();
    bytes
}

/// One call at a time, so that the node's messages have only one order.
async fn converse(address: String) {
    let client = Client::builder().discovery(false).timeout(PATIENCE).connect([address]).await.unwrap();
    let space = client.create_space("people", Default::default()).await.unwrap();
    assert!(!space.get("ada").await.unwrap().exists());
    space.put_record("ada", [("age", "36"), ("city", "London")]).await.unwrap();
    space.set_fields("ada", [("city", "Oslo")]).await.unwrap();
    space.get("ada").slice(Slice::field("city")).strong().await.unwrap();
    let first = space.put("role", "admin").ttl(Duration::from_secs(3600)).await.unwrap();
    space.get_many(["ada", "role", "absent"]).await.unwrap();
    space.increment("visits", -300).await.unwrap();
    space.delete("role").await.unwrap();
    space.put("role", "").if_version(first.version).await.unwrap_err();
    space.increment("ada", 1).await.unwrap_err();
    space.scan(ByteRange::ALL).await.unwrap();
    space.query(&Query::range(Span::ALL)).cache(true).await.unwrap();

    let transaction = client.begin().await.unwrap();
    transaction.get(&space, "visits").await.unwrap();
    transaction.put(&space, "visits", "0").await.unwrap();
    transaction.commit().await.unwrap();
    client.spaces().await.unwrap();
    space.clear().await.unwrap();
    client.drop_space("people").await.unwrap();
}

/// Both the old bytes and the new are read with today's types, so those must fit both.
pub async fn replay(set: &Set) {
    let (cluster, sent) = (Cluster::start(1).await, set.read(SENT));
    let mut node = TcpStream::connect(cluster.node(0).listen_address()).await.unwrap();
    let (mut sent, mut heard) = (messages(&sent), Vec::new());
    send(&mut node, sent.next().unwrap()).await;
    heard.push(receive(&mut node).await);
    for call in sent {
        let Call { id: awaited, .. } = codec::decode(call).unwrap();
        send(&mut node, call).await;
        loop {
            heard.push(receive(&mut node).await);
            if matches!(codec::decode(heard.last().unwrap()).unwrap(), FromNode::Reply { id, .. } if id == awaited) {
                break;
            }
        }
    }
    let (now, then) = (gist(heard.iter().map(Vec::as_slice)), gist(messages(&set.read(RECEIVED))));
    assert!(then.len() > 20, "the session is cut short");
    now.iter().zip(&then).for_each(|(now, then)| assert!(now == then, "{}: heard {now}, not {then}", set.0.display()));
    assert_eq!(now.len(), then.len());
}

fn messages(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let message = frame::first(bytes, frame::FROM_NODE).unwrap()?;
        bytes = &bytes[frame::HEADER_BYTES + message.len()..];
        Some(message)
    })
}

pub async fn send(stream: &mut TcpStream, message: &[u8]) {
    stream.write_all(&[&(message.len() as u32).to_be_bytes(), message].concat()).await.unwrap();
}

pub async fn receive(stream: &mut TcpStream) -> Vec<u8> {
    let read = async {
        let mut message = vec![0; stream.read_u32().await? as usize];
        stream.read_exact(&mut message).await.map(|_| message)
    };
    tokio::time::timeout(PATIENCE, read).await.unwrap().unwrap()
}

/// The greeting, and then the replies and invalidations in their order, without what differs from run to run.
fn gist<'a>(mut messages: impl Iterator<Item = &'a [u8]>) -> Vec<Value> {
    let mut gist = vec![json!(codec::decode::<Greeting>(messages.next().unwrap()).unwrap())];
    for message in messages {
        match codec::decode(message).unwrap() {
            FromNode::Reply { result: Ok(Reply::Proof(..)), .. } | FromNode::Addresses(_) => {}
            FromNode::Feed(changes) => gist.extend(changes.invalidations.iter().map(|it| json!(it))),
            other => gist.push(json!(other)),
        }
    }
    for event in &mut gist {
        remove_members(event, &PASSING);
        if let Some(Value::Array(unordered)) = event.pointer_mut("/Reply/result/Ok/Query/delivered/ToKeep/dependencies")
        {
            unordered.sort_by_key(Value::to_string);
        }
    }
    gist
}
