//! What a set's cluster holds: one of every kind of row, twice.

use std::path::PathBuf;
use std::time::Duration;

use cluster_tests::resp::RespClient;
use cluster_tests::{Cluster, Node};
use freshbound_client::internal::{Credentials, Wire};
use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::{
    Action, Call, Caller, Command, Committed, Condition, FromNode, Intent, Invalidate, IssuedToken, Mutation,
    ObjectCommand, Reply, Request, Right, Rights, Secret, Subject, Write,
};
use ring::digest::{SHA256, digest};

use super::run;

/// Its rows are in the store's file, and its log entries have been purged.
pub const CHECKPOINTED: &str = "checkpointed";
/// It is only in the log.
pub const LOGGED: &str = "logged";
/// The names of their spaces start with these.
pub const PARTS: [&str; 2] = [CHECKPOINTED, LOGGED];

/// Of deadlines, holds and leases.
const LIFE: Duration = Duration::from_secs(2 * 3600);

const WRITES: &str = "\
space create PART --max-staleness 2s --quota 1MiB
--space PART put plain value
--space PART put mortal value --ttl 2h
--space PART put changed old
--space PART put deleted value
--space PART del deleted
--space PART put ada --field age=36 --field city=London
--space PART index create age --number --unique
--space PART index create city
--space PART put bob --field age=-9.5 --field city=Oslo --field deleted=value
--space PART del bob --field deleted
--space PART query-cache set --max-results 7
space create PART-evicting --quota 25 --when-full evict
--space PART-evicting put z 0123456789
--space PART-evicting put a 0123456789
space create PART-dropped
space drop PART-dropped
space create PART-loaded --loader --clean-wait 2h
--space PART-loaded invalidate 1 --tag odd
space create PART-objects --objects /proc/self/cwd/origin";

/// The catalog has an origin's absolute path, so that leads through the nodes' working directory.
pub fn origin(cluster: &Cluster) -> PathBuf {
    cluster.directory().join("origin")
}

/// It gets a row of its own in the store, and a file of its own in a disk tier.
pub fn large_value() -> Vec<u8> {
    b"0123456789".repeat(27_000)
}

pub fn token_of(part: &str) -> String {
    format!("the-token-of-the-{part}-part")
}

pub async fn write_part(cluster: &Cluster, part: &str) {
    let node = cluster.node(0);
    for command in WRITES.replace("PART", part).lines() {
        run(node, command).await.success();
    }

    let client = node.client().await;
    let (space, transaction) = (client.space(part), client.begin().await.unwrap());
    transaction.get(&space, "plain").await.unwrap();
    transaction.put(&space, "committed", "value").await.unwrap();
    transaction.commit().await.unwrap();

    let mut redis = RespClient::connect(node.resp_address()).await.unwrap();
    let token = cluster.credentials().token.as_ref().unwrap().reveal();
    assert_eq!(redis.ask(&format!("AUTH {token}\r\nINCRBYFLOAT {part} 0.1")).await, "+OK $0.1");

    let as_admin = async |command| write(node, token, WriterId(fastrand::u64(..)), command).await;
    let digest = digest(&SHA256, token_of(part).as_bytes()).as_ref().try_into().unwrap();
    let issued = IssuedToken { digest, rights: Rights::default().on(part, Right::Write) };
    as_admin(Command::IssueToken { name: part.to_owned(), token: Box::new(issued) }).await;
    count_once(node, part).await;

    let (space, subjects) = (format!("{part}-loaded"), vec![Subject::Key("2".into())]);
    let intent = Some(Intent { id: 7, open_for: Some(LIFE) });
    as_admin(Command::Invalidate(Invalidate { space, subjects, intent, default_clean_wait: Duration::ZERO })).await;

    // The lease keeps the block of the deleted object in its grave.
    let space = format!("{part}-objects");
    put_object(node, &space, "kept").await;
    put_object(node, &space, "deleted").await;
    as_admin(Command::Object(Box::new(ObjectCommand::TakeLease { space: space.clone(), nonce: 7, time: LIFE }))).await;
    run(node, &format!("--space {space} object rm deleted")).await.success();

    // The log is purged in steps of a few KiB, so a large entry comes last.
    node.cli(["--space", part, "put", "large", "--file", "-"]).stdin(large_value()).run().await.success();
}

/// Its content is its name.
pub async fn put_object(node: &Node, space: &str, name: &str) {
    node.cli(["--space", space, "object", "put", "-", name]).stdin(name).run().await.success();
}

/// Always sends the same write, with the part's own token, so every call but the first is a retry.
pub async fn count_once(node: &Node, part: &str) -> Committed {
    let action = Action::Increment { field: None, by: 1 };
    let mutation = Mutation { key: "counter".into(), condition: Condition::Always, ttl: None, action };
    write(node, &token_of(part), WriterId(7), Command::Mutate { space: part.to_owned(), mutations: vec![mutation] })
        .await
}

async fn write(node: &Node, token: &str, writer: WriterId, command: Command) -> Committed {
    let mut credentials = Credentials::default();
    credentials.token.replace(Secret::new(token));
    let (mut wire, _) = Wire::dial(node.listen_address(), Caller::Client, &credentials).await.unwrap();
    let request = Request::Write(Write { writer, sequence: 1, floor: 1, born: 0, command });
    wire.queue(&Call { id: 1, timeout_ms: 30_000, request });
    match wire.receive().await.unwrap() {
        FromNode::Reply { result: Ok(Reply::Committed { committed, .. }), .. } => committed,
        other => panic!("{other:?}"),
    }
}

/// Reads a key of a loader space from a new client, whose loader gives `number`.
pub async fn load(node: &Node, part: &str, key: u32, number: u32) -> u32 {
    let builder = node.client().await.cache::<u32, u32>(&format!("{part}-loaded")).patience(cluster_tests::PATIENCE);
    let cache = builder.build(move |_| async move { Ok::<_, String>(number) }).await.unwrap();
    *cache.get(&key).await.unwrap()
}
