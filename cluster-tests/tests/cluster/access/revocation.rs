//! What becomes of a token's connections, on nodes that hear of its end and on those that cannot.

use cluster_tests::{Cluster, PATIENCE, eventually, http};
use freshbound_client::internal::{Link, Wire, WireError};
use freshbound_protocol::message::{BlockReply, Caller, FromNode};
use tokio::time::timeout;

use super::{ADMIN, Scene, is_denied, issue};

pub async fn ends_open_connections(scene: &Scene<'_>) {
    for grants in ["--read ours", "--write ours", "--admin *"] {
        let (token, spared) = (issue(scene.cluster, grants).await, scene.client(grants).await);
        let (address, credentials) = (scene.node.address(), scene.credentials(Some(&token.text)));
        let client = scene.connect(Some(&token.text)).await.unwrap();
        assert!(client.space("ours").get("ada").await.unwrap().exists());
        let mut link = Link::dial(address, &credentials).await.unwrap();
        let mut callers = vec![Caller::Client];
        if grants == "--admin *" && !scene.node.is_edge() {
            let status = scene.admin.status().await.unwrap();
            callers.push(Caller::Edge { address: address.to_owned(), level: None });
            callers.push(Caller::Peer { address: address.to_owned(), cluster: status.cluster.unwrap(), to: status.id });
        }
        let mut wires = Vec::new();
        for caller in callers {
            wires.push(Wire::dial(address, caller, &credentials).await.unwrap().0);
        }

        scene.admin.revoke_token(&token.name).await.unwrap();
        assert!(is_denied(&client.space("ours").get("ada").strong().await));
        assert!(is_denied(&client.space("ours").get("ada").await), "its near cache is dropped too");
        assert!(timeout(PATIENCE / 2, link.receive::<BlockReply>()).await.unwrap().is_err());
        for mut wire in wires {
            match timeout(PATIENCE, wire.receive()).await.unwrap() {
                Ok(FromNode::Closing(cause)) => assert_eq!(cause, "the token has been revoked"),
                other => assert!(matches!(other, Err(WireError::Closed)), "{other:?}"),
            }
        }
        assert!(spared.space("ours").get("ada").strong().await.unwrap().exists());
    }
}

#[tokio::test]
async fn a_node_that_is_cut_off_stops_honouring_tokens_and_learns_of_them_from_a_snapshot() {
    let builder = Cluster::builder().token(ADMIN).proxied().set("store.write_buffer", "16KiB");
    let mut cluster = builder.set("log.retain", "16KiB").set("log.max_size", "64KiB").start().await;
    let cut_off = cluster.others(cluster.leader().await)[0];
    let edge = cluster.add_edge(&[cut_off]).await;
    let (old, admin) = (issue(&cluster, "--read *").await, cluster.node(cluster.others(cut_off)[0]).client().await);
    let mut scenes = Vec::new();
    for node in [cluster.node(cut_off), cluster.node(edge)] {
        let scene = Scene { cluster: &cluster, node, admin: node.client().await };
        scene.connect(Some(&old.text)).await.unwrap();
        let wire = Wire::dial(node.listen_address(), Caller::Client, &scene.credentials(Some(&old.text))).await;
        scenes.push((scene, wire.unwrap().0));
    }
    admin.set_setting("access.revocation_bound", "3s").await.unwrap();
    cluster.until_serving().await;

    cluster.network().partition(&[cut_off, edge]);
    admin.revoke_token(&old.name).await.unwrap();
    let majority = cluster.node(cluster.others(cut_off)[0]);
    let new = majority.cli(["token", "create", "new", "--read", "default"]).run().await.success().stdout;
    for (scene, wire) in &mut scenes {
        let unconfirmed = "this node cannot reach a quorum to check the token";
        let last_words: FromNode = timeout(PATIENCE, wire.receive()).await.unwrap().unwrap();
        assert_eq!(last_words, FromNode::Closing(unconfirmed.to_owned()));
        for token in [&old.text, new.trim()] {
            let dialled =
                Wire::dial(scene.node.listen_address(), Caller::Client, &scene.credentials(Some(token))).await;
            assert!(matches!(dialled, Err(WireError::Refused(cause)) if cause == unconfirmed));
        }
        for (token, path, status) in
            [(&*old.text, "/metrics", 200), (&old.text, "/cluster.json", 503), ("wrong", "/metrics", 503)]
        {
            let socket = cluster.credentials().connect(&scene.node.http_address().to_string()).await.unwrap();
            let response = http::get_over(socket, path, &[&format!("Authorization: Bearer {token}")]).await.unwrap();
            assert_eq!(response.status, status, "{path}");
        }
        assert_eq!(scene.admin.status().await.unwrap().address, scene.node.address(), "an operator still gets in");
    }

    let revoked_at = admin.status().await.unwrap().position;
    eventually("the log is purged past the revocation", async || {
        admin.space("default").put("filler", vec![0; 32 << 10]).await?;
        let status = cluster.node(cluster.leader().await).status().await?;
        Ok(status.checkpoint > revoked_at + 20 && status.log_bytes < 256 << 10)
    })
    .await;
    cluster.network().heal();
    for (scene, _) in &scenes {
        scene.connect(Some(new.trim())).await.unwrap().space("default").get("filler").await.unwrap();
        assert!(is_denied(&scene.connect(Some(&old.text)).await));
    }
    assert!(cluster.node(cut_off).status().await.unwrap().snapshots_installed > 0);
}
