//! What each right allows, and on which spaces.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use cluster_tests::PATIENCE;
use freshbound_client::internal::{Link, Wire};
use freshbound_client::{
    ByteRange, Client, Error, IndexDefinition, LoadError, Query, Refusal, Right, SpaceOptions, Subject,
};
use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::{
    Access, BlockCall, BlockFailure, Call, Caller, Command, Commit, FromNode, LedgerQuestion, ObjectCommand, Reply,
    Request, Rights, Write,
};
use freshbound_protocol::object::{Block, BlockId, ObjectLease};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Scene, assert_not_permitted, issue};

pub async fn hold_on_keys(scene: &Scene<'_>) {
    for (grants, held) in [("--read ours", Right::Read), ("--write ours", Right::Write), ("--admin ours", Right::Admin)]
    {
        let client = scene.client(grants).await;
        for (name, is_granted) in [("ours", true), ("theirs", false), ("absent", false)] {
            let space = client.space(name);
            let outcomes = [
                (Right::Read, space.get("ada").await.map(drop)),
                (Right::Read, space.get("ada").strong().await.map(drop)),
                (Right::Read, space.scan(ByteRange::ALL).await.map(drop)),
                (Right::Read, space.watch(ByteRange::ALL).await.map(drop)),
                (Right::Read, space.indexes().await.map(drop)),
                (Right::Read, space.query_cache().await.map(drop)),
                (Right::Write, space.put("k", "v").await.map(drop)),
                (Right::Write, space.delete("k").await.map(drop)),
                (Right::Admin, client.alter_space(name, Default::default()).await),
                (Right::Admin, space.start_index(IndexDefinition::text("i", "f")).await),
                (Right::Admin, space.drop_index("i").await),
                (Right::Admin, space.clear_query_cache().await),
            ];
            for (at, (right, outcome)) in outcomes.into_iter().enumerate() {
                let refusal = Refusal::NotPermitted { right, space: Some(name.to_owned()) };
                let expected = if is_granted && held >= right { Ok(()) } else { Err(refusal.into()) };
                assert_eq!(outcome, expected, "call {at} with {grants}");
            }
        }
        assert_not_permitted(client.space("theirs").clear().await);
        assert_not_permitted(client.drop_space("theirs").await);
    }
}

pub async fn hold_on_queries_and_transactions(scene: &Scene<'_>) {
    let client = scene.client("--read ours --write default").await;
    let (ours, theirs, own) = (client.space("ours"), client.space("theirs"), client.space("default"));
    let (plain, join) = (Query::key("ada"), Query::key("ada").join("friend", "theirs"));
    // Somebody else's result is in the node's cache.
    for query in [&plain, &join] {
        scene.admin.space("ours").query(query).cache(true).await.unwrap();
    }
    ours.query(&plain).cache(true).await.unwrap();
    assert_not_permitted(ours.query(&join).cache(true).await);
    assert_not_permitted(ours.query(&join).strong().await);
    assert_not_permitted(ours.query(&join).stream().await.map(drop));
    assert_not_permitted(ours.query(&Query::spaces()).await);
    let listed = async |client: &Client| client.space("ours").query_cache().await.unwrap().queries;
    assert_eq!(listed(&scene.admin).await.len(), 2);
    assert_eq!(listed(&client).await.into_iter().map(|it| it.query).collect::<Vec<_>>(), [plain.to_string()]);

    let transaction = client.begin().await.unwrap();
    assert!(transaction.get(&ours, "ada").await.unwrap().exists());
    assert_not_permitted(transaction.get(&theirs, "ada").await);
    assert_not_permitted(transaction.query(&ours, &join).await);
    transaction.put(&own, "by", "transaction").await.unwrap();
    transaction.commit().await.unwrap();
    assert_not_permitted(client.transact(async |it| it.put(&ours, "by", "transaction").await).await);
    assert!(!ours.get("by").strong().await.unwrap().exists());
}

pub async fn hold_on_the_cluster(scene: &Scene<'_>) {
    let name = scene.name("made");
    let (owner, writer) = (scene.client(&format!("--admin {name} --read ours")).await, scene.client("--write *").await);
    assert_not_permitted(writer.create_space(&name, SpaceOptions::default()).await);
    owner.create_space(&name, SpaceOptions::default()).await.unwrap();
    let listed: Vec<String> = owner.spaces().await.unwrap().into_iter().map(|space| space.name).collect();
    assert_eq!(listed, [&name, "ours"]);
    owner.drop_space(&name).await.unwrap();

    assert_not_permitted(owner.status().await);
    assert_not_permitted(owner.settings().await);
    assert_not_permitted(owner.members().await);
    assert_eq!(writer.members().await.unwrap().len(), 3);
    let origin = scene.cluster.directory().join("forbidden");
    for client in [&owner, &writer] {
        assert_not_permitted(client.create_object_space(&name, origin.to_str().unwrap(), Default::default()).await);
        assert_not_permitted(client.set_setting("cache.max_staleness", "1h").await);
        assert_not_permitted(client.add_member(scene.node.address()).await);
        assert_not_permitted(client.tokens().await);
        assert_not_permitted(client.issue_token("more", [0; 32], Rights::everywhere(Right::Admin)).await);
        assert_not_permitted(client.revoke_token("any").await);
        assert_not_permitted(client.call(Request::Ledger(LedgerQuestion::Fates(Vec::new()))).await);
        assert_not_permitted(client.call(write(1, Command::Commit(Commit::Prepared(Vec::new())))).await);
    }
    assert!(!origin.exists());

    // The same writer's id and sequence number under another token are another write, and no retry.
    let (id, mut versions) = (fastrand::u64(..), Vec::new());
    for client in [&scene.admin, &writer, &writer] {
        let request = write(id, Command::ClearSpace { space: "default".to_owned() });
        let Ok(Reply::Committed { committed, .. }) = client.call(request).await else { panic!("it was not applied") };
        versions.push(committed.version);
    }
    assert!(versions[0] < versions[1] && versions[1] == versions[2], "{versions:?}");
}

fn write(writer: u64, command: Command) -> Request {
    Request::Write(Write { writer: WriterId(writer), sequence: 1, floor: 1, born: 0, command })
}

/// A client that moves to another node names its spaces by their ids.
pub async fn hold_on_the_feed(scene: &Scene<'_>) {
    let credentials = scene.credentials(Some(&issue(scene.cluster, "--read ours").await.text));
    let spaces = scene.admin.spaces().await.unwrap();
    for (name, is_told) in [("ours", true), ("theirs", false)] {
        let (mut wire, _) = Wire::dial(scene.node.address(), Caller::Client, &credentials).await.unwrap();
        let mut call = async |request| {
            wire.queue(&Call { id: 1, timeout_ms: 60_000, request });
            let (mut position, mut changes) = (None, 0);
            loop {
                match wire.receive().await.unwrap() {
                    FromNode::Reply { result, .. } => return result.map(|_| (position, changes)).unwrap(),
                    FromNode::Reset { position: start, .. } => position = Some(start),
                    FromNode::Feed(feed) => changes += feed.invalidations.len(),
                    _ => {}
                }
            }
        };
        let (resume, _) = call(Request::Follow { resume: None, spaces: Vec::new() }).await;
        call(Request::Follow { resume, spaces: spaces.iter().filter(|it| it.name == name).map(|it| it.id).collect() })
            .await;
        scene.admin.space(name).put("news", "1").await.unwrap();
        assert_eq!(call(Request::Prove { max_age: Default::default() }).await.1, usize::from(is_told), "{name}");
    }
}

pub async fn hold_on_loaded_values(scene: &Scene<'_>) {
    let (name, loads) = (scene.name("loaded"), Arc::new(AtomicU32::new(0)));
    let open = async |grants: String| {
        let (client, loads) = (scene.client(&grants).await, loads.clone());
        let theirs = client.space("theirs");
        let load = move |key: u32| {
            let (theirs, count) = (theirs.clone(), loads.fetch_add(1, Relaxed) + 1);
            async move { if key == 0 { theirs.get("ada").await.map(|_| count) } else { Ok(count) } }
        };
        client.cache::<u32, u32>(&name).patience(PATIENCE).memoize(load).await.map(|cache| (client, cache))
    };
    let (_, writer) = open(format!("--write {name} --read theirs")).await.unwrap();
    let (client, reader) = open(format!("--read {name}")).await.unwrap();
    assert_not_permitted(open("--write ours".to_owned()).await.map(drop));

    // The keys have their homes on every node, which have to let each other in.
    for key in 1..=12 {
        assert_eq!([*writer.get(&key).await.unwrap(), *reader.get(&key).await.unwrap()], [key; 2]);
    }
    assert_eq!(*reader.get(&99).await.unwrap(), 13);
    assert_eq!(*writer.get(&99).await.unwrap(), 14, "what a reader has loaded is not shared");
    assert_not_permitted(client.space(&name).invalidate(vec![Subject::All]).await);

    assert_eq!(*writer.get(&0).await.unwrap(), 15);
    let refusal = Error::from(Refusal::NotPermitted { right: Right::Read, space: Some("theirs".to_owned()) });
    // It is not given the shared value, and cannot make its own.
    let memoized = reader.get(&0).await;
    assert!(matches!(&memoized, Err(LoadError::Loader(error)) if **error == refusal), "{memoized:?}");
}

pub async fn hold_on_objects(scene: &Scene<'_>) {
    let (name, content) = (scene.name("files"), vec![7; 5 << 20]);
    let origin = scene.cluster.directory().join(&name);
    scene.admin.create_object_space(&name, origin.to_str().unwrap(), SpaceOptions::default()).await.unwrap();
    let (writer, reader) =
        (scene.client(&format!("--write {name}")).await, scene.client(&format!("--read {name}")).await);
    let mut upload = writer.objects(&name).create("big").await.unwrap();
    upload.write_all(&content).await.unwrap();
    upload.close().await.unwrap();
    let mut read = Vec::new();
    reader.objects(&name).open("big").await.unwrap().read_to_end(&mut read).await.unwrap();
    assert!(read == content);
    assert_not_permitted(reader.objects(&name).delete("big").await);
    assert_not_permitted(scene.client("--admin ours").await.objects(&name).open("big").await.map(drop));

    let record = scene.admin.space(&name).get("big").strong().await.unwrap();
    let block = record.fields().unwrap().iter().find_map(|it| Block::from_field(&it.name, &it.value)).unwrap().1;
    let take = ObjectCommand::TakeLease { space: name.clone(), nonce: 1, time: PATIENCE * 10 };
    let taken = scene.admin.call(write(fastrand::u64(..), Command::Object(take.into()))).await;
    let Ok(Reply::Committed { committed, .. }) = taken else { panic!("{taken:?}") };
    let lease = ObjectLease { since: committed.version, nonce: 1 };
    let read = BlockCall::Read { lease, block: block.clone(), range: 0..1, access: Access::Random };
    let staged = BlockCall::ReadStaged { block: block.clone(), range: 0..1 };
    let bytes = &content[..block.length as usize];
    let overwrite = BlockCall::Write { block: Block { id: BlockId { lease, ..block.id }, ..block } };
    for (grants, may_read) in [(format!("--read {name}"), true), ("--admin ours".to_owned(), false)] {
        let credentials = scene.credentials(Some(&issue(scene.cluster, &grants).await.text));
        let mut link = Link::dial(scene.node.address(), &credentials).await.unwrap();
        for (call, bytes, is_allowed) in [(&overwrite, bytes, false), (&staged, &[], false), (&read, &[], may_read)] {
            match link.call(call, bytes).await.unwrap() {
                Ok(_) if is_allowed => {}
                Err(BlockFailure::Refused(Refusal::NotPermitted { .. })) if !is_allowed => {}
                other => panic!("{grants}: {other:?}"),
            }
        }
    }
}
