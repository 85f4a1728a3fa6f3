//! What readers see of what writers wrote, and where it comes from.

use std::io::SeekFrom;
use std::time::Duration;

use cluster_tests::{Cluster, eventually};
use freshbound_client::{Error, Refusal, Tier, Warming};
use futures_util::TryStreamExt;
use futures_util::future::{join_all, try_join_all};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use super::{BLOCK, blocks, files, files_under, get, noise, origin, put, rest, start};

#[tokio::test]
async fn writes_at_any_offset_read_back_as_they_would_from_a_file() {
    let cluster = start(Cluster::builder().nodes(1)).await;
    let (objects, mut random, mut model) = (files(&cluster.client().await), fastrand::Rng::with_seed(6), Vec::new());
    let near_a_boundary =
        |random: &mut fastrand::Rng| (random.usize(..4) * BLOCK + random.usize(..600_000)).saturating_sub(300_000);
    for round in 0..9 {
        let mut position = [0, model.len(), near_a_boundary(&mut random)][round % 3];
        let mut writer = match round % 3 {
            0 => objects.create("file").await.inspect(|_| model.clear()).unwrap(),
            1 => objects.append("file").await.unwrap(),
            _ => objects.write_at("file", position as u64).await.unwrap(),
        };
        for _ in 0..3 {
            let bytes = noise(random.u64(..), [1, 400_000, BLOCK + 1][random.usize(..3)]);
            writer.write_all(&bytes).await.unwrap();
            if let Some(more) = (position + bytes.len()).checked_sub(model.len()) {
                model.extend_from_slice(&vec![0; more]);
            }
            model[position..][..bytes.len()].copy_from_slice(&bytes);

            let (start, mut own) = (near_a_boundary(&mut random).min(model.len()), Vec::new());
            writer.seek(SeekFrom::Start(start as u64)).await.unwrap();
            (&mut writer).take(400_000).read_to_end(&mut own).await.unwrap();
            assert!(own == model[start..model.len().min(start + 400_000)], "round {round}");
            position = near_a_boundary(&mut random);
            writer.seek(SeekFrom::Start(position as u64)).await.unwrap();
        }
        writer.shutdown().await.unwrap();

        let mut reader = objects.open("file").await.unwrap();
        for _ in 0..4 {
            let (start, mut part) = (near_a_boundary(&mut random).min(model.len()), Vec::new());
            reader.seek(SeekFrom::End(start as i64 - model.len() as i64)).await.unwrap();
            (&mut reader).take(400_000).read_to_end(&mut part).await.unwrap();
            assert!(part == model[start..model.len().min(start + 400_000)], "round {round}");
        }
        reader.rewind().await.unwrap();
        assert!(rest(&mut reader).await == model, "round {round}");
    }
}

#[tokio::test]
async fn a_close_is_seen_by_any_open_and_of_two_writers_neither_tears_the_object() {
    let mut cluster = start(Cluster::builder()).await;
    let edge = cluster.add_edge(&[0]).await;
    let clients = join_all([0, 1, edge].map(|node| cluster.node(node).client())).await;
    let all: Vec<_> = clients.iter().map(files).collect();
    for (round, writer) in all.iter().enumerate() {
        let content = noise(round as u64, BLOCK + round);
        put(writer, "file", &content).await;
        for reader in &all {
            assert!(get(reader, "file").await == content);
        }
    }

    put(&all[0], "log", b"start").await;
    let (mut first, mut second) = (all[1].append("log").await.unwrap(), all[2].append("log").await.unwrap());
    first.write_all(b", first").await.and(second.write_all(b", second").await).unwrap();
    assert_eq!(get(&all[1], "log").await, b"start");
    let current = Some(first.close().await.unwrap().version);
    assert_eq!(second.close().await, Err(Error::Conflict { key: "log".into(), current }));
    assert!(matches!(all[2].create_new("log").await.unwrap().close().await, Err(Error::Conflict { .. })));
    assert_eq!(get(&all[2], "log").await, b"start, first");

    let renamed = all[2].rename("log", "file").await.unwrap().version;
    let listed: Vec<_> = all[2].list("").try_collect().await.unwrap();
    assert_eq!(listed.iter().map(|it| (&*it.name, it.size, it.version)).collect::<Vec<_>>(), [("file", 12, renamed)]);
    assert_eq!(all[0].stat("file").await.unwrap().as_ref(), listed.first());
    assert_eq!(all[0].open("log").await.unwrap_err(), Refusal::NoSuchObject("log".into()).into());
}

#[tokio::test]
async fn a_writer_and_a_reader_go_on_through_another_node_when_theirs_dies() {
    let cluster = start(Cluster::builder()).await;
    let (objects, content) = (files(&cluster.client().await), noise(1, 3 * BLOCK));
    put(&objects, "old", &content).await;
    let (mut reader, mut writer) = (objects.open("old").await.unwrap(), objects.create("new").await.unwrap());
    assert_eq!(reader.read_u8().await.unwrap(), content[0]);
    writer.write_all(&content[..2 * BLOCK + 1]).await.unwrap();

    cluster.node(0).kill();
    writer.write_all(&content[2 * BLOCK + 1..]).await.unwrap();
    writer.close().await.unwrap();
    assert!(rest(&mut reader).await == content[1..] && get(&objects, "new").await == content);
}

#[tokio::test]
async fn a_follower_gets_each_append_and_a_replacement_and_ends_with_its_object() {
    let cluster = start(Cluster::builder().nodes(1)).await;
    let (writer, other) = (files(&cluster.client().await), files(&cluster.client().await));
    put(&writer, "log", b"a").await;
    let mut follower = other.follow("log").await.unwrap();
    assert_eq!(follower.read_u8().await.unwrap(), b'a');
    for byte in *b"bc" {
        let append = async {
            let mut appender = writer.append("log").await.unwrap();
            appender.write_u8(byte).await.unwrap();
            appender.close().await.unwrap();
        };
        assert_eq!(tokio::join!(follower.read_u8(), append).0.unwrap(), byte);
    }
    put(&writer, "log", b"d").await;
    assert_eq!(follower.read_u8().await.unwrap(), b'd');
    assert_eq!(tokio::join!(rest(&mut follower), writer.delete("log")), (Vec::new(), Ok(true)));
}

#[tokio::test]
async fn with_open_cache_attributes_and_listings_need_no_node_and_still_follow_writes() {
    let cluster = start(Cluster::builder().nodes(1).set("cache.max_staleness", "1h")).await;
    let (writer, cached) = (files(&cluster.client().await), files(&cluster.client().await).open_cache(true));
    let names: Vec<String> = (0..1001).map(|number| format!("many/{number:04}")).collect();
    try_join_all(names.iter().map(async |name| writer.create(name).await?.close().await)).await.unwrap();
    let listed = async || cached.list("many/").map_ok(|info| info.name).try_collect::<Vec<_>>().await;
    assert_eq!(listed().await.unwrap(), names);
    assert_eq!(cached.stat("many/0000").await.unwrap().unwrap().size, 0);

    cluster.node(0).pause();
    assert_eq!(listed().await.unwrap(), names);
    assert_eq!(cached.stat("many/0000").await.unwrap().unwrap().size, 0);
    cluster.node(0).resume();

    put(&writer, "many/0000", b"new").await;
    writer.delete("many/1000").await.unwrap();
    eventually("the listing changes", async || Ok(listed().await? == names[..1000])).await;
    assert_eq!(get(&cached, "many/0000").await, b"new");
}

#[tokio::test]
async fn blocks_are_fetched_once_stay_within_the_buffer_and_outlast_a_kill_on_the_disk() {
    let cluster = start(Cluster::builder().nodes(1).set("disk.partial_only", "on")).await;
    let (node, client, content) = (cluster.node(0), cluster.client().await, noise(1, 6 * BLOCK));
    let objects = files(&client);
    put(&objects, "file", &content).await;
    assert!(join_all([(); 3].map(|()| get(&objects, "file"))).await.iter().all(|read| *read == content));
    assert_eq!(node.status().await.unwrap().objects.origin_reads, 6);
    assert_eq!(objects.warm("file", Warming::Check).await.unwrap().warm_bytes, 0);

    client.set_setting("objects.buffer_size", "16MiB").await.unwrap();
    put(&objects, "file", &content).await;
    assert!(join_all([(); 3].map(|()| get(&objects, "file"))).await.iter().all(|read| *read == content));
    assert!(node.status().await.unwrap().objects.buffer_bytes <= 16 << 20);
    assert_eq!(objects.warm("file", Warming::Fill).await.unwrap().warm_bytes, content.len() as u64);

    node.restart().await;
    let mut reader = objects.open("file").await.unwrap();
    assert!(rest(&mut reader).await == content);
    assert_eq!(*reader.bytes_by_tier(), [(Tier::Disk, content.len() as u64)].into());
}

#[tokio::test]
async fn an_origin_that_is_away_or_damaged_gives_errors_and_never_wrong_bytes() {
    let cluster = start(Cluster::builder().nodes(1).set("disk.cache_size", "0")).await;
    let objects = files(&cluster.client().await);
    put(&objects, "file", b"content").await;
    let (path, away) = (files_under(&origin(&cluster)).remove(0), cluster.directory().join("away"));
    std::fs::write(&path, b"contest").unwrap();
    let mut reader = objects.open("file").await.unwrap();
    assert!(matches!(reader.read_u8().await.unwrap_err().downcast(), Ok(Error::BlockMissing(_))));
    std::fs::write(&path, b"content").unwrap();
    assert_eq!(rest(&mut reader).await, b"content");

    // Its disk is not mounted, and an application makes sure of its space as it starts.
    std::fs::rename(origin(&cluster), &away).unwrap();
    std::fs::create_dir(origin(&cluster)).unwrap();
    let hasty = freshbound_client::Client::builder().timeout(Duration::from_secs(1)).connect(cluster.addresses()).await;
    let again = hasty.unwrap().create_object_space("files", origin(&cluster).to_str().unwrap(), <_>::default()).await;
    assert!(matches!(again, Err(Error::Unavailable(_))), "{again:?}");
    let mut writer = objects.clone().block_timeout(Duration::from_millis(200)).create("file").await.unwrap();
    writer.write_all(b"lost").await.unwrap();
    assert!(writer.shutdown().await.is_err());
    assert!(blocks(&cluster).is_empty());
    std::fs::rename(&away, origin(&cluster)).unwrap();
    assert!(matches!(writer.close().await, Err(Error::Unavailable(_))));
    assert_eq!(get(&objects, "file").await, b"content");
}
