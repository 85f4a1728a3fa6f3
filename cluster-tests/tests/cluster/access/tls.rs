//! Whom a node and a client trust, and new certificates.

use std::fs;

use cluster_tests::resp::RespClient;
use cluster_tests::{Authority, Cli, Cluster, eventually};
use freshbound_client::Tls;
use freshbound_client::internal::{Credentials, Wire};
use freshbound_protocol::message::Caller;

#[tokio::test]
async fn mutual_tls_keeps_strangers_out_and_certificates_are_renewed_without_a_restart() {
    let mut cluster = Cluster::builder().nodes(1).tls().env("FRESHBOUND_TLS_MUTUAL", "true").start().await;
    let edge = cluster.add_edge(&[0]).await;
    let (node, old) = (cluster.node(0), cluster.authority());
    let new = Authority::new(cluster.nodes().iter().map(|node| node.resp_address().ip())).unwrap();
    let greet = async |tls: Option<Tls>| {
        let credentials = Credentials { token: None, tls };
        let redis = async { RespClient::connect_with(node.resp_address(), &credentials).await?.call(&["PING"]).await };
        let native = Wire::dial(node.address(), Caller::Client, &credentials).await;
        (redis.await.is_ok(), native.map(drop).map_err(|error| error.to_string()))
    };
    assert_eq!(greet(Some(old.client())).await, (true, Ok(())));
    assert_eq!(greet(None).await, (false, Err("this node speaks TLS, and the caller does not".to_owned())));
    let unvouched = Tls::mutual(old.ca.as_bytes(), new.certificate.as_bytes(), new.key.as_bytes());
    for stranger in [Tls::trusting(old.ca.as_bytes()).unwrap(), unvouched.unwrap(), new.client()] {
        assert!(matches!(greet(Some(stranger)).await, (false, Err(_))));
    }

    let open = node.client().await;
    fs::write(cluster.directory().join("key.pem"), &new.key).unwrap();
    let is_warned = async || Ok(open.status().await?.warnings.iter().any(|it| it.contains("does not belong")));
    eventually("the node warns of a key that does not match", is_warned).await;
    assert_eq!(greet(Some(old.client())).await, (true, Ok(())));

    new.write(cluster.directory()).unwrap();
    eventually("the new certificate is in use", async || Ok(greet(Some(new.client())).await == (true, Ok(())))).await;
    assert!(matches!(greet(Some(old.client())).await, (false, Err(_))));
    assert_eq!(open.status().await.unwrap().warnings, [""; 0]);

    // The edge has to call its upstream anew, with what it has loaded since it started.
    cluster.credentials().tls.as_ref().unwrap().replace(&new.client());
    node.restart().await;
    cluster.node(edge).until_serving().await;
}

#[tokio::test]
async fn a_node_does_not_start_unprotected_or_with_files_that_it_cannot_use() {
    let directory = tempfile::tempdir().unwrap();
    let authority = Authority::new(["localhost"]).unwrap();
    authority.write(directory.path()).unwrap();
    for (options, cause) in [
        ("--listen 0.0.0.0:1 --advertise localhost:1", "--insecure"),
        ("--listen 127.0.0.1:0 --resp-listen 0.0.0.0:1", "--insecure"),
        ("--listen 127.0.0.1:0 --token-file absent", "absent: No such file"),
        ("--listen 127.0.0.1:0 --tls-cert cert.pem", "must be given together"),
        ("--listen 127.0.0.1:0 --tls-ca ca.pem", "needs --tls-cert"),
        ("--listen 127.0.0.1:0 --tls-cert key.pem --tls-key key.pem", "key.pem: expected one or more certificates"),
        ("--listen 127.0.0.1:0 --tls-cert cert.pem --tls-key ca.pem", "ca.pem: expected a private key"),
        ("--listen 127.0.0.1:0 --tls-cert ca.pem --tls-key key.pem", "key.pem: the private key does not belong"),
        ("--listen 127.0.0.1:0 --tls-cert cert.pem --tls-key key.pem --tls-mutual", "needs --tls-ca"),
    ] {
        let serve = Cli::new(["serve", "--data-dir", "data"]).args(options.split(' ')).current_dir(&directory);
        let refused = serve.run().await.exited(2);
        assert!(refused.stderr.contains(cause), "{refused:?}");
        assert!(!refused.stderr.contains(authority.key.lines().nth(1).unwrap()));
    }
    assert!(!directory.path().join("data").exists());
}
