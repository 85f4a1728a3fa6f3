//! What this release does with what only a later one can send. Tuples stand in for that release's types.

use std::time::Duration;

use cluster_tests::{Cluster, Node, PATIENCE};
use freshbound_client::Client;
use freshbound_client::internal::{Wire, WireError};
use freshbound_protocol::codec;
use freshbound_protocol::id::{NodeId, WriterId};
use freshbound_protocol::message::{
    Call, Caller, Command, Committed, Failure, FromNode, Greeting, Hello, Reply, Request, Welcome, Write,
};
use freshbound_protocol::proof::Proof;
use freshbound_protocol::time::LogTime;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::session::{receive, send};

/// No enum has this many variants.
const UNKNOWN: u8 = 250;

// Tags of the protocol between members.
const APPEND: u8 = 0;
const VOTE: u8 = 1;
const TO_LEADER: u8 = 6;
const COMMIT: u8 = 1;
const PROPOSAL: u8 = 1;

type Ballot = (u64, NodeId, bool);
type EntryId = (u64, NodeId, u64);

#[tokio::test]
async fn a_node_meets_a_later_caller_at_version_1_warns_of_its_settings_and_stops_at_its_log_entries() {
    let cluster = Cluster::start(1).await;
    let node = cluster.node(0);
    let (mut client, welcome) = dial_with_an_offer(node, Caller::Client).await;
    send(&mut client, &codec::encode(&Call { id: 1, timeout_ms: 30_000, request: strong_proof() })).await;
    let reply = codec::decode(&receive(&mut client).await).unwrap();
    assert!(matches!(reply, FromNode::Reply { id: 1, result: Ok(Reply::Proof(..)) }), "{reply:?}");
    send(&mut client, &[2, 1, UNKNOWN]).await;
    let reply = codec::decode(&receive(&mut client).await).unwrap();
    assert!(matches!(&reply, FromNode::Closing(cause) if cause.contains("variant index")), "{reply:?}");

    let address = "127.0.0.1:1".to_owned();
    assert_eq!(dial_with_an_offer(node, Caller::Scout { address: address.clone() }).await.1, welcome);
    let caller = Caller::Peer { address, cluster: welcome.cluster.unwrap(), to: welcome.node };
    let (mut peer, _) = dial_with_an_offer(node, caller).await;

    configure(&mut peer, welcome.node, [("cache.yet_to_come", "1"), ("cache.max_staleness", "a moment")]).await;
    node.until_serving().await;
    let warnings = node.status().await.unwrap().warnings.join("\n");
    assert!(["newer release", "cache.yet_to_come", "a moment"].iter().all(|it| warnings.contains(it)), "{warnings}");

    let index = commit_unknown_entry(&mut peer).await;
    let complaints = || node.log().matches(&format!("log entry {index} is from a newer release")).count();
    assert_eq!((node.until_exited().await.code(), complaints()), (Some(3), 1));
    node.start();
    assert_eq!((node.until_exited().await.code(), complaints()), (Some(3), 2), "it got past the entry");
}

fn strong_proof() -> Request {
    Request::Prove { max_age: Duration::ZERO }
}

async fn dial_with_an_offer(node: &Node, caller: Caller) -> (TcpStream, Welcome) {
    let mut stream = TcpStream::connect(node.listen_address()).await.unwrap();
    send(&mut stream, &codec::encode(&(Hello::new(caller), 7, "and whatever else"))).await;
    match codec::decode(&receive(&mut stream).await).unwrap() {
        Greeting::Welcome(welcome) => (stream, welcome),
        other => panic!("{other:?}"),
    }
}

/// As a follower does, which has checked the settings by its own list.
async fn configure(peer: &mut TcpStream, from: NodeId, settings: [(&str, &str); 2]) {
    let write = |(sequence, (name, value)): (u64, (&str, &str))| {
        let command = Command::Configure { name: name.to_owned(), value: Some(value.to_owned()) };
        Write { writer: WriterId(7), sequence, floor: 1, born: 0, command }
    };
    let writes: Vec<Write> = (1..).zip(settings).map(write).collect();
    send(peer, &codec::encode(&(TO_LEADER, from, COMMIT, writes))).await;
    let (_, _, outcomes): (u8, u64, Vec<Result<Committed, Failure>>) = codec::decode(&receive(peer).await).unwrap();
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
}

/// As the leader of the next term. Returns the entry's index.
async fn commit_unknown_entry(peer: &mut TcpStream) -> u64 {
    let (leader, is_trial) = (NodeId(7), true);
    send(peer, &codec::encode(&(VOTE, (0u64, leader, false), None::<EntryId>, is_trial, false))).await;
    let voted: (u8, Ballot, bool, Option<EntryId>, Option<LogTime>) = codec::decode(&receive(peer).await).unwrap();
    let (term, last) = (voted.1.0 + 1, voted.3.unwrap());
    let entry: EntryId = (term, leader, last.2 + 1);
    let entries = vec![(entry, PROPOSAL, vec![UNKNOWN])];
    send(peer, &codec::encode(&(APPEND, (term, leader, true), Some(last), None::<EntryId>, entries))).await;
    // The reply comes once the entry is on the disk.
    receive(peer).await;
    let no_entries = Vec::<u8>::new();
    send(peer, &codec::encode(&(APPEND, (term, leader, true), Some(entry), Some(entry), no_entries))).await;
    entry.2
}

/// An edge follows its upstream with the same code.
#[tokio::test]
async fn a_client_takes_no_proof_behind_an_invalidation_that_it_cannot_read() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let accept = async {
        let mut wire = Wire::new(listener.accept().await.unwrap().0).unwrap();
        wire.receive::<Hello>().await.unwrap();
        let welcome = Welcome { node: 1.into(), cluster: Some(1.into()), predecessors: Vec::new(), level: 0 };
        wire.queue(&Greeting::Welcome(welcome));
        wire.flush().await.unwrap();
        wire
    };
    let (client, mut wire) = tokio::join!(Client::connect([listener.local_addr().unwrap().to_string()]), accept);

    let mut has_proven = false;
    loop {
        let reply = match timeout(PATIENCE, wire.receive()).await.unwrap() {
            Ok(Call { id, request: Request::Prove { .. }, .. }) => {
                assert!(!std::mem::replace(&mut has_proven, true), "the client goes on taking proofs");
                let (feed, position, time, space, version, writer) = (1u8, (1u64, 1u64), 1u64, 1u64, 1u64, None::<u64>);
                wire.queue(&(feed, position, time, vec![(space, UNKNOWN, version, writer)]));
                (id, Reply::Proof(Proof { age: Duration::ZERO, log_time: LogTime(1) }, Vec::new()))
            }
            Ok(Call { id, .. }) => (id, Reply::Done),
            Err(WireError::Closed | WireError::Io(_)) => break,
            Err(error) => panic!("{error}"),
        };
        wire.queue(&FromNode::Reply { id: reply.0, result: Ok(reply.1) });
    }
    assert!(has_proven && client.is_ok());
}
