//! Tokens and rights on the Redis port.

use std::time::Duration;

use cluster_tests::resp::{Frame, RespClient};
use cluster_tests::{Cluster, PATIENCE, within};
use tokio::time::{Instant, interval};

use super::{ADMIN, Scene, issue};

const NOAUTH: &str = "-NOAUTH Authentication required.";
const WRONGPASS: &str = "-WRONGPASS invalid username-password pair or user is disabled.";

async fn connect(scene: &Scene<'_>) -> RespClient {
    RespClient::connect_with(scene.node.resp_address(), scene.cluster.credentials()).await.unwrap()
}

/// A node that is slow to reach its quorum gives no verdict.
async fn verdict(client: &mut RespClient, command: &str) -> String {
    let attempt = async || {
        let reply = client.ask(command).await;
        anyhow::ensure!(!reply.starts_with("-TRYAGAIN"), reply);
        Ok(reply)
    };
    within(PATIENCE, "the node gives a verdict", attempt).await.unwrap()
}

async fn log_in(scene: &Scene<'_>, token: &str) -> RespClient {
    let mut client = connect(scene).await;
    assert_eq!(verdict(&mut client, &format!("AUTH {token}")).await, "+OK");
    client
}

pub async fn is_closed(client: &mut RespClient) -> bool {
    client.receive().await.is_err_and(|error| !error.to_string().contains("in time"))
}

pub async fn reset_until_closed(mut client: RespClient) {
    let (deadline, mut pace) = (Instant::now() + PATIENCE, interval(Duration::from_millis(500)));
    while client.call(&["RESET"]).await.is_ok() {
        assert!(pace.tick().await < deadline, "RESET gives a stranger more time");
    }
}

pub async fn needs_a_token(scene: &Scene<'_>) {
    let (token, mut client) = (issue(scene.cluster, "--read default").await, connect(scene).await);
    for command in ["GET k", "SET k v", "PING", "INFO", "MULTI", "CLIENT LIST", "CLIENT TRACKING on BCAST"] {
        assert_eq!(client.ask(command).await, NOAUTH);
    }
    assert!(client.ask("HELLO 3").await.starts_with("-NOAUTH"));
    for wrong in ["AUTH wrong", "HELLO 3 AUTH default wrong", &format!("AUTH other {}", token.text)] {
        assert_eq!(verdict(&mut client, wrong).await, WRONGPASS);
    }
    let hello = format!("GET k\r\nHELLO 3 SETNAME auth AUTH {} {}\r\nGET absent", token.name, token.text);
    let replies = client.ask(&hello).await;
    assert!(replies.starts_with(&format!("{NOAUTH} %[")) && replies.ends_with("] _"), "{replies}");
    assert_eq!(client.ask("RESET\r\nGET k").await, format!("+RESET {NOAUTH}"));

    let mut client = log_in(scene, &token.text).await;
    // Its replies pile up unread, so the last command is still in the node's buffer when the token is revoked.
    let (mut slow, space) = (log_in(scene, &token.text).await, scene.admin.space("default"));
    scene.admin.set_setting("resp.max_waiting_replies", "1MiB").await.unwrap();
    space.put("bulk", vec![0; 200 << 10]).await.unwrap();
    slow.ask("FRESHBOUND STRONG\r\nGET bulk\r\nFRESHBOUND DEFAULT").await;
    slow.send(("GET bulk\r\n".repeat(200) + "GET secret\r\n" + &"GET bulk\r\n".repeat(20)).as_bytes()).await.unwrap();
    slow.receive().await.unwrap();
    scene.admin.revoke_token(&token.name).await.unwrap();
    space.put("secret", "later").await.unwrap();
    log_in(scene, ADMIN).await.ask("GET secret").await;
    while let Ok(reply) = slow.receive().await {
        assert!(!matches!(&reply, Frame::Blob(_, value) if value == b"later"));
    }
    scene.admin.unset_setting("resp.max_waiting_replies").await.unwrap();
    assert!(is_closed(&mut client).await);
    let mut client = connect(scene).await;
    assert_eq!(verdict(&mut client, &format!("AUTH {}", token.text)).await, WRONGPASS);

    client.send(&[b"*2\r\n$4\r\nAUTH\r\n$1000000\r\n", &[b'x'; 100_000][..]].concat()).await.unwrap();
    assert_eq!(client.hear(1).await, "-ERR Protocol error: unauthenticated bulk length");
    assert!(is_closed(&mut client).await);
}

pub async fn rights_hold(scene: &Scene<'_>) {
    let mut admin = log_in(scene, ADMIN).await;
    assert_eq!(admin.ask("FLUSHALL\r\nSET a 0\r\nSELECT 2\r\nSET secret 2").await, "+OK +OK +OK +OK");
    let token = issue(scene.cluster, "--read default --write db1").await;
    let mut client = log_in(scene, &token.text).await;
    assert_eq!(client.ask("GET a\r\nCOPY a b DB 1\r\nSELECT 1\r\nINCR b\r\nFLUSHDB").await, "$0 :1 +OK :1 +OK");
    let refused = [
        (0, &["SET a 1", "DEL a", "GETDEL a", "EXPIRE a 1", "FLUSHDB"][..]),
        (1, &["FLUSHALL", "COPY b b DB 0"]),
        (2, &["GET secret", "SCAN 0", "KEYS *", "DBSIZE", "RANDOMKEY", "COPY secret b DB 1", "WATCH secret"]),
    ];
    for (database, commands) in refused {
        for command in commands {
            let replies = client.ask(&format!("SELECT {database}\r\n{command}")).await;
            assert!(replies.starts_with("+OK -NOPERM not permitted"), "{command}: {replies}");
        }
    }
    let replies =
        client.ask("UNWATCH\r\nSELECT 1\r\nMULTI\r\nSET b 5\r\nSELECT 2\r\nGET secret\r\nEXEC\r\nGET b").await;
    assert!(replies.contains("-EXECABORT") && replies.ends_with("\"db2\" $-1"), "{replies}");

    assert!(!client.ask("INFO keyspace").await.contains("db2"));
    let (own, all) = (client.ask("CLIENT LIST").await, admin.ask("CLIENT LIST").await);
    assert!(own.contains(&token.name) && !own.contains("user=default"), "{own}");
    assert!(all.contains(&token.name) && all.contains("user=default"), "{all}");
    let redirect = format!("CLIENT TRACKING on REDIRECT {}", &admin.ask("CLIENT ID").await[1..]);
    assert!(client.ask(&redirect).await.ends_with("does not exist"));

    assert!(client.ask("HELLO 3\r\nCLIENT TRACKING on BCAST").await.ends_with("+OK"));
    assert_eq!(admin.ask("SET secret 3\r\nSELECT 0\r\nSET a 3").await, "+OK +OK +OK");
    assert_eq!(client.hear(1).await, ">[$invalidate *[$a]]");

    // It is larger than a record of TLS, and than the socket's buffers.
    let value = vec![b'v'; 6 << 20];
    admin.call(&[b"SET", &b"large"[..], &value]).await.unwrap();
    assert!(admin.call(&["GET", "large"]).await.unwrap() == Frame::Blob('$', value));
}

/// The import speaks TLS and shows a token on both sides.
pub async fn can_be_the_source_of_an_import(cluster: &Cluster) {
    let source = format!("rediss://default:{ADMIN}@{}/2", cluster.node(0).resp_address());
    let import = || cluster.cli(["import", &source, "--space", "theirs"]);
    let untrusted = import().run().await.exited(3);
    assert!(untrusted.stderr.contains("certificate") && !untrusted.stderr.contains(ADMIN), "{untrusted:?}");
    import().env("SSL_CERT_FILE", cluster.directory().join("ca.pem")).run().await.success();
    assert_eq!(cluster.cli(["get", "secret", "--space", "theirs"]).run().await.success().stdout.trim(), "3");
}
