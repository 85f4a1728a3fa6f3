//! The `object` commands.

use std::fs;
use std::os::unix::fs::symlink;

use cluster_tests::{Cluster, Output, eventually};
use serde_json::json;

use super::{BLOCK, blocks, files, files_under, noise, origin, put, start};

async fn object(cluster: &Cluster, arguments: &[&str]) -> Output {
    cluster.cli(["--space", "files", "object"]).args(arguments).current_dir(cluster.directory()).run().await
}

#[tokio::test]
async fn files_and_folders_go_up_and_come_back() {
    let cluster = Cluster::start(1).await;
    let (here, large) = (cluster.directory(), noise(1, BLOCK + 9));
    assert!(object(&cluster, &["ls"]).await.exited(2).stderr.contains("--objects"));
    cluster.cli(["space", "create", "files", "--objects", "origin"]).current_dir(here).run().await.success();
    let tree = [("empty", &b""[..]), ("inner/große datei", &large), ("small", b"small")];
    fs::create_dir_all(here.join("tree/inner")).unwrap();
    tree.iter().for_each(|(name, bytes)| fs::write(here.join("tree").join(name), bytes).unwrap());
    symlink(here, here.join("tree/link")).unwrap();

    let put = object(&cluster, &["put", "tree", "--json"]).await.success();
    assert_eq!(put.json(), json!({ "name": "tree/", "objects": 3, "bytes": BLOCK + 14 }));
    assert!(put.stderr.contains("link is left out"), "{put:?}");
    let space = cluster.cli(["space", "list", "--json"]).run().await.success().json()[1].clone();
    let expected = json!([origin(&cluster).canonicalize().unwrap(), 3, BLOCK + 14]);
    assert_eq!(json!([space["origin"], space["keys"], space["bytes"]]), expected);

    let folder = object(&cluster, &["stat", "tree", "--json"]).await.success().json();
    assert_eq!(folder, json!({ "name": "tree/", "objects": 3, "size": BLOCK + 14 }));
    object(&cluster, &["get", "tree", "copy"]).await.success();
    assert!(tree.iter().all(|(name, bytes)| fs::read(here.join("copy").join(name)).unwrap() == *bytes));
    assert_eq!(files_under(&here.join("copy")).len(), 3);

    cluster
        .cli(["--space", "files", "object", "put", "-", "tree/small", "--append"])
        .stdin("est")
        .run()
        .await
        .success();
    object(&cluster, &["put", "tree/small", "tree/", "--if-absent"]).await.exited(2);
    assert_eq!(
        object(&cluster, &["cat", "tree/small", "--offset", "1", "--length", "6"]).await.success().bytes,
        b"malles"
    );
    object(&cluster, &["mv", "tree/small", "treetop"]).await.success();
    assert_eq!(object(&cluster, &["stat", "treetop", "--json"]).await.success().json()["size"], 8);
    object(&cluster, &["get", "treetop"]).await.success();
    assert_eq!(fs::read(here.join("treetop")).unwrap(), b"smallest");
    for command in ["get", "cat", "stat", "rm"] {
        object(&cluster, &[command, "tree/small"]).await.exited(1);
    }
    cluster.cli(["--space", "files", "put", "treetop", "value"]).run().await.exited(2);

    assert_eq!(object(&cluster, &["rm", "-r", "tree", "--json"]).await.success().json()["deleted"], 2);
    assert_eq!(object(&cluster, &["ls", "--json"]).await.success().json()["name"], "treetop");
    eventually("the deleted blocks are gone", async || Ok(blocks(&cluster) == [8])).await;
}

#[tokio::test]
async fn no_name_and_no_link_leads_out_of_the_origin_or_the_target() {
    let cluster = start(Cluster::builder().nodes(1)).await;
    let (objects, sandbox) = (files(&cluster.client().await), cluster.directory().join("sandbox"));
    let (outside, target) = (sandbox.join("outside"), sandbox.join("target"));
    fs::create_dir_all(&outside).and(fs::create_dir(&target)).and(fs::write(outside.join("file"), "mine")).unwrap();
    symlink(&outside, target.join("folder")).and(symlink(outside.join("file"), target.join("file"))).unwrap();

    let absolute = format!("{}/new", outside.display());
    for (number, name) in ["../outside/new", &absolute, "folder/new", "a/../../outside/file"].iter().enumerate() {
        put(&objects, &format!("{number}/{name}"), b"theirs").await;
        object(&cluster, &["get", &number.to_string(), "sandbox/target"]).await.exited(2);
    }
    put(&objects, "plain/file", b"theirs").await;
    object(&cluster, &["get", "plain", "sandbox/target"]).await.success();
    assert_eq!(fs::read(target.join("file")).unwrap(), b"theirs");
    assert_eq!((files_under(&outside).len(), fs::read(outside.join("file")).unwrap()), (1, b"mine".to_vec()));

    let is_numeric = |name: &str| name.chars().all(|c| c.is_ascii_hexdigit() || "-/".contains(c));
    let paths = files_under(&origin(&cluster));
    assert_eq!(paths.len(), 5);
    assert!(paths.iter().all(|path| is_numeric(path.strip_prefix(origin(&cluster)).unwrap().to_str().unwrap())));
}

#[tokio::test]
async fn warmup_brings_objects_to_the_disk_tier_of_a_member() {
    let cluster = start(Cluster::builder().nodes(1)).await;
    let objects = files(&cluster.client().await);
    put(&objects, "folder/whole", &noise(1, BLOCK)).await;
    let warmup = async |flags: &[&str]| {
        let warmup = cluster.cli(["warmup", "--json", "--space", "files", "folder/"]).args(flags);
        warmup.run().await.success().json()["nodes"][0]["bytes"].as_u64().unwrap() as usize
    };
    let sizes = [warmup(&["--check"]).await, warmup(&[]).await, warmup(&["--evict"]).await, warmup(&["--check"]).await];
    assert_eq!(sizes, [0, BLOCK, BLOCK, 0]);
}
