//! Being let in on a node's own port.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Context;
use cluster_tests::{Cluster, PATIENCE, within};
use freshbound_client::internal::{Wire, WireError};
use freshbound_protocol::message::Caller;
use serde_json::json;

use super::{ADMIN, Scene, is_denied, issue};

pub async fn every_caller_needs_a_token(scene: &Scene<'_>) {
    let (node, status) = (scene.node, scene.admin.status().await.unwrap());
    let (writer, admin) = (issue(scene.cluster, "--write *").await, issue(scene.cluster, "--admin *").await);
    let revoked = issue(scene.cluster, "--admin *").await;
    scene.admin.revoke_token(&revoked.name).await.unwrap();

    let address = || node.address().to_owned();
    let peer = Caller::Peer { address: address(), cluster: status.cluster.unwrap(), to: status.id };
    let nodes = [Caller::Scout { address: address() }, Caller::Edge { address: address(), level: None }];
    let nodes: Vec<Caller> = nodes.into_iter().chain((!node.is_edge()).then_some(peer)).collect();
    for caller in [Caller::Client, Caller::Blocks].iter().chain(&nodes) {
        // A node that is slow to reach its quorum gives no verdict.
        let verdict = async |token: Option<&str>| {
            let attempt = async || match Wire::dial(node.address(), caller.clone(), &scene.credentials(token)).await {
                Ok(_) => Ok("welcome".to_owned()),
                Err(WireError::Denied(cause)) => Ok(cause),
                Err(other) => Err(other.into()),
            };
            within(PATIENCE, "the node gives a verdict", attempt).await.unwrap()
        };
        assert_eq!(verdict(None).await, "this node needs a token, and none was given", "{caller:?}");
        for wrong in ["", "wrong", &ADMIN[1..], &revoked.text] {
            assert_eq!(verdict(Some(wrong)).await, "the token is wrong, or has been revoked", "{caller:?}");
        }
        let for_writer = if nodes.contains(caller) { "the admin right on every space" } else { "welcome" };
        assert!(verdict(Some(&writer.text)).await.ends_with(for_writer), "{caller:?}");
        assert_eq!([verdict(Some(ADMIN)).await, verdict(Some(&admin.text)).await], ["welcome"; 2], "{caller:?}");
    }
    assert!(is_denied(&scene.connect(None).await) && is_denied(&scene.connect(Some("wrong")).await));
}

pub async fn the_command_line_manages_tokens(cluster: &Cluster) {
    let create = ["token", "create", "shop", "--read", "*", "--write", "ours,carts", "--json"];
    let token = cluster.cli(create).run().await.success().json()["token"].as_str().unwrap().to_owned();
    assert!(cluster.cli(create).run().await.exited(2).stderr.contains("already exists"));
    let listed = cluster.cli(["token", "list", "--json"]).run().await.success();
    let expected = json!({ "name": "shop", "read": ["*"], "write": ["carts", "ours"], "admin": [] });
    assert_eq!(listed.json()[0], expected);

    let file = cluster.directory().join("token");
    std::fs::write(&file, format!("{token}\r\n")).unwrap();
    let as_shop = |words: &str| cluster.cli(words.split(' ')).env("FRESHBOUND_TOKEN_FILE", &file).run();
    as_shop("put k v --space ours").await.success();
    let status = as_shop("status --json").await.success();
    assert_eq!(as_shop("put k v --json").await.exited(2).json()["error"], "not_permitted");
    cluster.cli(["token", "revoke", "shop"]).run().await.success();
    let denied = as_shop("get k --space ours").await.exited(2);
    let unasked = cluster.cli(["get", "k"]).env("FRESHBOUND_TOKEN", "").run().await.exited(2);
    assert!(denied.stderr.contains("revoked") && unasked.stderr.contains("FRESHBOUND_TOKEN"), "{denied:?} {unasked:?}");

    let mut texts = vec![listed.stdout, status.stdout, denied.stderr];
    for node in cluster.nodes() {
        texts.push(node.log());
        read_private_files(node.data_dir(), &mut texts);
    }
    let key = cluster.authority().key.lines().nth(1).unwrap();
    assert!(!texts.iter().any(|text| [ADMIN, &token, key].iter().any(|secret| text.contains(secret))));
}

pub async fn an_edge_with_an_issued_token_is_never_called(cluster: &mut Cluster) {
    let (file, edge) = (cluster.directory().join("edge-token"), cluster.prepare_node());
    std::fs::write(&file, issue(cluster, "--admin *").await.text).unwrap();
    let (edge, admin) = (cluster.node(edge), cluster.client().await);
    edge.set_flags(["--edge", "--join", cluster.node(0).address(), "--token-file", file.to_str().unwrap()]);
    edge.start();
    let listed = within(PATIENCE, "it is listed", async || {
        admin.edges().await?.into_iter().find(|listed| listed.address == edge.address()).context("it is not")
    });
    assert!(!listed.await.unwrap().is_home);
}

/// Fails if anybody but its owner has a right on one.
fn read_private_files(path: &Path, texts: &mut Vec<String>) {
    let Ok(metadata) = path.metadata() else { return };
    assert_eq!(metadata.permissions().mode() & 0o077, 0, "{} is not private", path.display());
    texts.extend(std::fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned()));
    path.read_dir().into_iter().flatten().flatten().for_each(|entry| read_private_files(&entry.path(), texts));
}
