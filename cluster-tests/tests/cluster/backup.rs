//! Backups and restores. A named pipe lets a scenario stop either in its middle.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cluster_tests::{Cli, Cluster, PATIENCE, Party, eventually};
use freshbound_client::{
    ByteRange, Client, Error, Event, IndexDefinition, Query, Refusal, Space, SpaceOptions, SpaceSource, Span, Tier,
};
use rustix::fs::{CWD, Mode, mkfifoat};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const HOUR: Duration = Duration::from_secs(3600);
const LARGE_VALUES: u8 = 6;

async fn start(nodes: usize) -> Cluster {
    let builder = Cluster::builder().nodes(nodes).set("disk.free_space_ratio", "0");
    builder.set("transaction.idle_timeout", "10m").start().await
}

fn pipe(cluster: &Cluster, name: &str) -> PathBuf {
    let path = cluster.directory().join(name);
    mkfifoat(CWD, &path, Mode::RUSR | Mode::WUSR).unwrap();
    path
}

/// One of each thing that a backup holds. The key `first` has version 1.
async fn fill(client: &Client, origin: &Path) {
    let default = client.space("default");
    default.put("first", "saved").await.unwrap();
    default.put("mortal", "saved").ttl(HOUR).await.unwrap();
    for number in 0..LARGE_VALUES {
        default.put(format!("large {number}"), vec![number; 600 << 10]).await.unwrap();
    }
    let options = SpaceOptions { quota: Some(1 << 20), max_staleness: Some(HOUR), ..SpaceOptions::default() };
    let people = client.create_space("people", options).await.unwrap();
    people.create_index(IndexDefinition::number("age", "age").unique()).await.unwrap();
    people.put_record("ada", [("age", "36")]).await.unwrap();
    people.put_record("bob", [("age", "9")]).await.unwrap();
    client.create_space("loaded", SpaceOptions { source: SpaceSource::Loader, ..Default::default() }).await.unwrap();
    client.set_setting("log.retain", "48MiB").await.unwrap();
    client.create_object_space("files", origin.to_str().unwrap(), SpaceOptions::default()).await.unwrap();
    for name in ["kept", "deleted"] {
        put_object(client, name).await;
    }
}

/// Its content is its name.
async fn put_object(client: &Client, name: &str) {
    let mut writer = client.objects("files").create(name).await.unwrap();
    writer.write_all(name.as_bytes()).await.unwrap();
    writer.close().await.unwrap();
    client.objects("files").release_leases().await;
}

fn has_block(folder: &Path, content: &str) -> bool {
    let mut paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.any(|path| has_block(&path, content) || fs::read(&path).is_ok_and(|bytes| bytes == content.as_bytes()))
}

async fn text(space: &Space, key: &str) -> Result<Option<String>, Error> {
    Ok(space.get(key).strong().await?.text().map(str::to_owned))
}

async fn assert_is_whole(client: &Client) {
    let (default, people) = (client.space("default"), client.space("people"));
    assert_eq!(text(&default, "first").await.unwrap().unwrap(), "saved");
    assert_eq!(text(&default, "later").await.unwrap(), None);
    assert!(default.get("mortal").await.unwrap().ttl().is_some_and(|ttl| HOUR / 2 < ttl && ttl < HOUR));
    for number in 0..LARGE_VALUES {
        assert!(default.get(format!("large {number}")).await.unwrap().value().unwrap() == &vec![number; 600 << 10]);
    }
    assert_eq!(people.query(&Query::index("age", Span::range(18..))).await.unwrap().rows().len(), 1);
    let twin = people.put_record("eve", [("age", "9")]).await;
    assert!(matches!(twin, Err(Error::Refused(Refusal::Duplicate { .. }))), "{twin:?}");
    let spaces = client.spaces().await.unwrap();
    let spaces: Vec<_> = spaces.iter().map(|it| (&*it.name, it.keys, it.options.quota)).collect();
    assert_eq!(spaces, [("default", 8, None), ("files", 2, None), ("loaded", 0, None), ("people", 2, Some(1 << 20))]);
    assert!(client.settings().await.unwrap().iter().any(|it| it.name == "log.retain" && it.source == "cluster"));
}

#[tokio::test]
async fn a_backup_is_of_one_moment_and_is_restored_whole_into_another_cluster_and_into_a_successor() {
    let (mut source, mut target) = tokio::join!(start(1), start(3));
    let (source_edge, target_edge) = tokio::join!(source.add_edge(&[0]), target.add_edge(&[1]));
    let (client, origin) = (source.node(source_edge).client().await, source.directory().join("origin"));
    let default = client.space("default");
    fill(&client, &origin).await;

    // The backup stops at its first page, while everything changes.
    let (through, file) = (pipe(&source, "pipe"), source.directory().join("backup"));
    let saving = source.node(source_edge).cli(["backup"]).args([&through]).spawn();
    let (mut pipe, mut bytes) = (File::open(&through).await.unwrap(), vec![0; 1]);
    pipe.read_exact(&mut bytes).await.unwrap();
    default.clear().await.unwrap();
    client.drop_space("people").await.unwrap();
    default.put("first", "changed").await.unwrap();
    let later = default.put("later", "changed").await.unwrap().version;
    client.objects("files").delete("deleted").await.unwrap();
    pipe.read_to_end(&mut bytes).await.unwrap();
    saving.finish().await.success();
    fs::write(&file, bytes).unwrap();

    // The target has used version 1 for something else. Its holders know that its keys are absent.
    let holder = target.node(target_edge).client().await;
    let (held, transaction) = (holder.space("default"), holder.begin().await.unwrap());
    held.put("first", "the target's own").await.unwrap();
    let seen = transaction.get(&held, "first").await.unwrap().version().unwrap();
    transaction.put(&held, "derived", "").await.unwrap();
    let refused = target.cli(["restore"]).args([&file]).run().await.exited(2);
    assert!(refused.stderr.contains("needs an empty cluster"), "{refused:?}");
    held.delete("first").await.unwrap();
    let mut watch = held.watch(ByteRange::ALL).await.unwrap();
    eventually("the absence is cached", async || Ok(held.get("first").await?.tier() == Tier::Near)).await;

    let restored = target.cli(["restore", "--json"]).args([&file]).run().await.success().json();
    assert_eq!((&restored["spaces"], &restored["keys"]), (&4.into(), &12.into()));
    assert_is_whole(&holder).await;
    assert_eq!(watch.recv().await, Some(Ok(Event::Gap)));
    assert!(matches!(transaction.commit().await, Err(Error::TransactionConflict(_))));
    assert!(matches!(held.put("first", "").if_version(seen).await, Err(Error::Conflict { .. })));
    target.kill_all();
    target.nodes().iter().for_each(|node| node.start());
    target.until_serving().await;
    for node in &target.nodes()[..3] {
        assert_is_whole(&node.client().await).await;
    }
    assert!(held.put("later", "").await.unwrap().version > later);

    // The source deletes blocks that the copy names, and the copy none of the source's.
    eventually("the source deletes its block", async || Ok(!has_block(&origin, "deleted"))).await;
    let cat = |name| target.cli(["--space", "files", "object", "cat", name]).run();
    assert_eq!(cat("kept").await.success().stdout, "kept");
    assert!(cat("deleted").await.exited(3).stderr.contains("part of the object is lost"));
    put_object(&holder, "own").await;
    holder.drop_space("files").await.unwrap();
    eventually("the copy deletes its block", async || Ok(!has_block(&origin, "own"))).await;
    assert!(has_block(&origin, "kept"));

    // A new cluster at the old address takes over the edge and its client, with nothing of what they hold.
    let numbers = client.cache::<u32, u32>("loaded").max_staleness(Duration::ZERO);
    let numbers = numbers.build(async |_| Ok::<_, String>(1)).await.unwrap();
    numbers.put(7, 2).await.unwrap();
    eventually("the change is cached", async || Ok(default.get("first").await?.tier() == Tier::Near)).await;
    source.node(0).wipe();
    source.node(0).restart().await;
    source.node(0).cli(["restore", "-"]).stdin(fs::read(&file).unwrap()).run().await.success();
    eventually("the client goes on", async || Ok(text(&default, "first").await?.unwrap() == "saved")).await;
    assert_is_whole(&client).await;
    assert_eq!(default.get("first").await.unwrap().version(), Some(seen));
    assert_eq!(*numbers.get(&7).await.unwrap(), 1);
}

#[tokio::test]
async fn a_bad_backup_changes_nothing_a_failed_one_replaces_nothing_and_an_interrupted_restore_is_run_again() {
    let (source, target) = tokio::join!(start(1), start(1));
    fill(&source.client().await, &source.directory().join("origin")).await;
    let folder = source.directory().join("backups");
    let (file, bad) = (folder.join("good"), source.directory().join("bad"));
    fs::create_dir(&folder).and_then(|()| fs::write(&file, "older")).unwrap();
    source.cli(["backup"]).args([&file]).run().await.success();
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(Cli::new(["restore", "--check"]).args([&file]).run().await.success().stdout.contains("12 keys in 4"));

    let (client, good) = (target.client().await, fs::read(&file).unwrap());
    let (position, mut flipped) = (client.status().await.unwrap().position, good.clone());
    flipped[good.len() - 100] ^= 1;
    for (bytes, cause) in [(&good[..good.len() - 9], "cut off"), (&flipped, "damaged"), (b"a,b\n", "not a Fresh")] {
        fs::write(&bad, bytes).unwrap();
        let refused = target.cli(["restore"]).args([&bad]).run().await.exited(2);
        assert!(refused.stderr.contains(cause), "{refused:?}");
    }
    assert_eq!(client.status().await.unwrap().position, position, "nothing was logged");
    let piped = target.cli(["restore", "-"]).stdin(&flipped).run().await.exited(2);
    assert!(piped.stderr.contains("Nothing was restored"), "{piped:?}");
    let default = client.space("default");
    assert_eq!(text(&default, "first").await, Ok(None));
    default.delete("first").await.unwrap();

    // Another backup, which has a key more, gets as far as its last frame.
    source.client().await.space("default").put("later", "").await.unwrap();
    let other = source.cli(["backup", "-"]).run().await.success().bytes;
    let through = pipe(&target, "pipe");
    let mut restoring = target.cli(["restore"]).args([&through]).spawn();
    let mut pipe = File::options().write(true).open(&through).await.unwrap();
    pipe.write_all(&other[..other.len() - 1]).await.unwrap();
    pipe.flush().await.unwrap();
    assert_eq!(default.put("early", "").await.unwrap_err(), Refusal::Restoring.into());
    restoring.kill();
    target.node(0).restart().await;
    assert_eq!(text(&default, "first").await, Ok(None));
    assert_eq!(client.spaces().await.unwrap().len(), 1);

    assert!(target.cli(["backup"]).args([&file]).run().await.exited(2).stderr.contains("being restored"));
    source.kill_all();
    source.cli(["backup", "--timeout", "200ms"]).args([&file]).run().await.exited(3);
    assert!(fs::read(&file).unwrap() == good && fs::read_dir(&folder).unwrap().count() == 1);

    target.cli(["restore"]).args([&file]).run().await.success();
    assert_is_whole(&client).await;
}

#[tokio::test]
async fn only_an_admin_backs_up_and_restores_and_tokens_come_along() {
    let start = |token| Cluster::builder().nodes(1).token(token).tls().start();
    let (source, target) = tokio::join!(start("the-source's-own-token"), start("the-target's-own-token"));
    let issue = async |cluster: &Cluster, name, grants: &str| {
        cluster.cli(["token", "create", name]).args(grants.split(' ')).run().await.success().stdout
    };
    let run = async |cluster: &Cluster, token: &str, words: &str, code| {
        let command = cluster.cli(words.split(' ')).env("FRESHBOUND_TOKEN", token).current_dir(source.directory());
        command.run().await.exited(code)
    };
    let almost_admin = "--write * --admin default";
    let (saver, reader) =
        (issue(&source, "saver", "--admin *").await, issue(&source, "reader", "--read default").await);
    let (revoked, writer) = (issue(&source, "old", "--read *").await, issue(&source, "writer", almost_admin).await);
    source.cli(["token", "revoke", "old"]).run().await.success();
    run(&source, &writer, "put key saved", 0).await;
    for token in ["", "wrong", &revoked, &reader, &writer] {
        run(&source, token, "backup file", 2).await;
    }
    assert!(!source.directory().join("file").exists());
    run(&source, &saver, "backup file", 0).await;
    let bytes = fs::read(source.directory().join("file")).unwrap();
    assert!(!String::from_utf8_lossy(&bytes).contains(reader.trim()), "only its hash is saved");

    let (restorer, own) = (issue(&target, "restorer", "--admin *").await, issue(&target, "own", almost_admin).await);
    for token in ["", &saver, &own] {
        run(&target, token, "restore file", 2).await;
    }
    run(&target, &own, "get key", 1).await;
    run(&target, &restorer, "restore file", 0).await;
    for (token, get, put) in [(&*reader, 0, 2), (&writer, 0, 0), (&own, 0, 0), (&revoked, 2, 2)] {
        run(&target, token, "get key", get).await;
        run(&target, token, "put other value", put).await;
    }
    run(&target, "the-source's-own-token", "get key", 2).await;
}

#[tokio::test]
async fn a_write_that_the_backup_holds_is_not_applied_again_when_its_client_moves_to_the_copy() {
    let (source, copy) = tokio::join!(Cluster::builder().nodes(1).proxied().start(), Cluster::start(1));
    let addresses = [source.network().address_for_client(0, 0), copy.node(0).address().to_owned()];
    copy.node(0).pause();
    let client = Client::builder().discovery(false).timeout(PATIENCE).connect(addresses).await.unwrap();
    client.space("default").put("counter", "0").await.unwrap();
    copy.node(0).resume();

    source.network().cut_one_way(0, Party::Client(0));
    let increment = tokio::spawn(client.space("default").increment("counter", 1).into_future());
    let counter = async |cluster: &Cluster| {
        let entry = cluster.client().await.space("default").get("counter").strong().await.unwrap();
        entry.text().map(str::to_owned)
    };
    eventually("it is applied", async || Ok(counter(&source).await.as_deref() == Some("1"))).await;
    let file = copy.directory().join("backup");
    source.cli(["backup"]).args([&file]).run().await.success();
    copy.cli(["restore"]).args([&file]).run().await.success();

    assert!(matches!(increment.await.unwrap(), Err(Error::OutcomeUnknown(_))));
    assert_eq!(counter(&copy).await.as_deref(), Some("1"));
}
