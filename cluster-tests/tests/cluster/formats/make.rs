//! Making this release's set.

use std::fs;

use cluster_tests::{Cluster, eventually};

use super::content::{CHECKPOINTED, LOGGED, large_value, load, origin, put_object, write_part};
use super::{Set, answers, one_node, restart_at, run, session, stored};

/// The logged part has to be written between two checkpoints, which a busy machine can miss.
const ATTEMPTS: usize = 3;

#[tokio::test]
#[ignore = "it waits for a checkpoint, and adds the set to the sources if this release has none"]
async fn a_new_set_opens_and_is_kept_if_this_release_has_none() {
    let draft = tempfile::tempdir().unwrap();
    let (set, mut attempts) = (Set(draft.path().to_owned()), 1);
    while !store(&set).await {
        assert!(attempts < ATTEMPTS, "a checkpoint keeps coming before the logged part is written");
        attempts += 1;
    }
    session::record(&set).await;
    tokio::join!(stored::open_directories(&set), stored::restore_backup(&set), session::replay(&set));

    let kept = Set::of_this_release().0;
    if !kept.exists() {
        fs::create_dir_all(&kept).unwrap();
        for file in fs::read_dir(&set.0).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), kept.join(file.file_name())).unwrap();
        }
    }
}

/// Says whether the logged part is still only in the log.
async fn store(set: &Set) -> bool {
    let mut cluster = one_node().set("log.retain", "0").set("objects.upload_delay", "1h").prepare();
    restart_at(cluster.node(0), 0).await;
    let edge = cluster.add_edge(&[0]).await;
    let (member, edge) = (cluster.node(0), cluster.node(edge));

    run(member, "config set query.max_time 27s").await.success();
    write_part(&cluster, CHECKPOINTED).await;
    let is_purged = async || Ok(member.status().await?.log_bytes < large_value().len() as u64);
    eventually("the log is purged behind a checkpoint", is_purged).await;
    let checkpoint = member.status().await.unwrap().checkpoint;

    // After the checkpoint, so that the feed of the reopened member reaches back to the tiers' positions.
    load(member, CHECKPOINTED, 3, 33).await;
    run(edge, stored::CACHED_QUERY).await.success();
    edge.cli(["--space", CHECKPOINTED, "warmup", ""]).run().await.success();
    edge.kill();

    write_part(&cluster, LOGGED).await;
    for command in ["config set resp.timeout 29s", "--space checkpointed put changed new"] {
        run(member, command).await.success();
    }
    stage_object(&cluster).await;

    // What a kill would leave. The node then goes on, so that the answers owe nothing to a recovery.
    let is_only_logged = member.status().await.unwrap().checkpoint == checkpoint;
    member.pause();
    set.pack("member", member.data_dir());
    set.pack("edge", edge.data_dir());
    set.pack("origin", &origin(&cluster));
    member.resume();
    member.until_serving().await;

    answers::record(member, set).await;
    let backups = tempfile::tempdir().unwrap();
    member.cli(["backup"]).args([backups.path().join("backup")]).run().await.success();
    set.pack("backup", backups.path());
    is_only_logged
}

async fn stage_object(cluster: &Cluster) {
    let member = cluster.node(0);
    run(member, "config set objects.writeback on").await.success();
    put_object(member, "logged-objects", "staged").await;
    run(member, "config unset objects.writeback").await.success();
    let is_on_disk = async || {
        let status = member.status().await?;
        Ok(status.objects.staged_blocks == 1 && status.disk.directories.iter().all(|it| it.queued_bytes == 0))
    };
    eventually("the block is staged, and the tier is written", is_on_disk).await;
}
