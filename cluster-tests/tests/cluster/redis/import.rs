//! `import redis://…`, from a node's own Redis port and from a real Redis.

use std::net::SocketAddr;
use std::time::Duration;

use cluster_tests::resp::{Frame, RespClient, encode};
use cluster_tests::{Cli, Cluster};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::connect;

const BINARY: &[u8] = b"\xff\0\r\n";
const STRINGS: usize = 1500;
const FIELDS: usize = 6000;
const HOUR_MS: u64 = 3_600_000;

async fn call(client: &mut RespClient, words: &[&[u8]]) -> Frame {
    let reply = client.call(words).await.unwrap();
    assert!(!matches!(reply, Frame::Line('-', _)), "{reply:?}");
    reply
}

async fn add_many(client: &mut RespClient, command: &str, count: usize) {
    let pairs = (0..count).flat_map(|number| [format!("n{number}"), number.to_string()]);
    let words: Vec<String> = command.split(' ').map(str::to_owned).chain(pairs).collect();
    call(client, &words.iter().map(String::as_bytes).collect::<Vec<_>>()).await;
}

/// More keys than one scan returns, and a hash of several pages. Returns the number of keys.
async fn fill(source: &mut RespClient) -> usize {
    add_many(source, "MSET", STRINGS).await;
    add_many(source, "HSET large", FIELDS).await;
    call(source, &[b"SET", BINARY, BINARY]).await;
    call(source, &[b"SET", b"", b""]).await;
    call(source, &[b"HSET", b"small", BINARY, BINARY, b"", b""]).await;
    assert_eq!(source.ask(&format!("PEXPIRE large {HOUR_MS}\nPEXPIRE n7 {HOUR_MS}")).await, ":1 :1");
    STRINGS + 4
}

async fn ttl_ms(client: &mut RespClient, key: &str) -> u64 {
    client.ask(&format!("PTTL {key}")).await[1..].parse().unwrap()
}

/// Imports into the space `default`, where `small` is in the way, and checks all that `fill` wrote.
async fn import_and_compare(cluster: &Cluster, url: &str) -> serde_json::Value {
    let mut copy = connect(cluster.node(0)).await;
    assert_eq!(copy.ask("FRESHBOUND STRONG\nHSET small old 1\nEXPIRE small 1000").await, "+OK :1 :1");
    let planned = cluster.cli(["import", url, "--dry-run", "--json"]).run().await.success().json();
    assert_eq!(copy.ask("DBSIZE").await, ":1");

    let report = cluster.cli(["import", url, "--json"]).run().await.success().json();
    assert_eq!((&planned["keys"], &planned["skipped"]), (&report["keys"], &report["skipped"]));
    assert_eq!(copy.ask("DBSIZE").await, format!(":{}", report["keys"]));
    assert_eq!(call(&mut copy, &[b"GET", BINARY]).await, Frame::Blob('$', BINARY.to_vec()));
    assert_eq!(copy.ask("GET \"\"\nGET n1499\nPTTL n8\nPTTL small").await, "$ $1499 :-1 :-1");
    assert_eq!(copy.ask("HGETALL small").await, r"*[$ $ $\xff\x00\r\n $\xff\x00\r\n]");
    assert_eq!(copy.ask("HLEN large\nHGET large n5999").await, format!(":{FIELDS} $5999"));
    for key in ["large", "n7"] {
        assert!((HOUR_MS - 300_000..=HOUR_MS).contains(&ttl_ms(&mut copy, key).await), "{key}");
    }
    report
}

#[tokio::test]
async fn strings_hashes_and_their_lives_are_copied() {
    let cluster = Cluster::start(1).await;
    let address = cluster.node(0).resp_address();
    let mut source = RespClient::connect(address).await.unwrap();
    assert_eq!(source.ask("SELECT 3\nSET elsewhere 1\nSELECT 2").await, "+OK +OK +OK");
    let (keys, url) = (fill(&mut source).await, format!("redis://{address}/2"));

    let report = import_and_compare(&cluster, &url).await;
    assert_eq!([&report["keys"], &report["hashes"], &report["skipped"]["keys"]], [keys, 2, 0]);
    assert!(report["notes"].to_string().contains("database 3 holds 1 key"), "{report}");

    let refused = cluster.cli(["import", &url, "--space", "missing"]).run().await.exited(2);
    assert!(refused.stderr.contains("space create"), "{refused:?}");
    cluster.cli(["import", &url, "--space", "db3", "--ttl", "10m"]).run().await.success();
    assert_eq!(source.ask("SELECT 3").await, "+OK");
    assert!(ttl_ms(&mut source, "small").await <= 600_000 && ttl_ms(&mut source, "large").await > 600_000);
}

async fn fails(url: &str, flags: &[&str], code: i32, message: &str) {
    let output = Cli::new(["import", url, "--dry-run", "--json"]).args(flags).run().await.exited(code);
    assert!(output.stderr.contains(message) && !format!("{output:?}").contains("secret"), "{output:?}");
}

/// Serves one connection, and answers each command with what `reply` makes of its name.
async fn pretend(mut reply: impl FnMut(&str) -> String + Send + 'static) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move {
        let (mut stream, mut buffer) = (listener.accept().await.unwrap().0, vec![0; 1 << 16]);
        while let Ok(length @ 1..) = stream.read(&mut buffer).await {
            let text = String::from_utf8_lossy(&buffer[..length]).into_owned();
            let replies: String = text.split('*').filter_map(|it| it.lines().nth(2)).map(&mut reply).collect();
            stream.write_all(replies.as_bytes()).await.ok();
        }
    });
    address
}

fn list(words: &[&str]) -> String {
    String::from_utf8(encode(words)).unwrap()
}

#[tokio::test]
async fn a_source_that_cannot_be_used_is_explained_without_its_password() {
    let url = |address| format!("redis://me:secret@{address}");
    let silent = pretend(|_| String::new()).await;
    let no_tls = pretend(|_| String::new()).await;
    fails(&format!("rediss://me:secret@{no_tls}"), &["--timeout", "200ms"], 3, "did not answer").await;
    fails(&format!("redis:/me:secret@{silent}"), &[], 2, "expected redis://").await;
    fails(&format!("redis://me:secret#1@{silent}"), &[], 2, "%23").await;
    fails(&format!("{}/first", url(silent)), &[], 2, "DB is a number").await;
    fails("redis", &[&url(silent)], 2, "one file or address").await;
    fails(&url(silent), &["--key", "id"], 2, "--key is for files").await;
    fails(&url(silent), &["--timeout", "200ms"], 3, "did not answer within").await;

    // A socket that is bound and does not listen refuses connections.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    fails(&url(closed.local_addr().unwrap()), &[], 3, "cannot be reached").await;

    let quoting = pretend(|_| "-ERR unknown command 'AUTH', with args 'secret'\r\n".to_owned()).await;
    fails(&url(quoting), &[], 2, "refused the user name or password").await;
    let sharded = pretend(|name| if name == "INFO" { "$17\r\ncluster_enabled:1\r\n" } else { "+OK\r\n" }.to_owned());
    fails(&url(sharded.await), &[], 2, "cluster mode").await;
}

#[tokio::test]
async fn keys_that_repeat_change_or_vanish_leave_nothing_half_copied() {
    let page = |cursor: &str, words: &[&str]| format!("*2\r\n${}\r\n{cursor}\r\n{}", cursor.len(), list(words));
    let wrong_type = "-WRONGTYPE Operation against a key holding the wrong kind of value\r\n";
    let mut types = ["hash", "hash", "string", "string", "none"].into_iter();
    let mut transactions = [
        // a and b begin, c has become another type, and d is gone.
        format!("*8\r\n{0}:9000\r\n{0}:9000\r\n{wrong_type}:-1\r\n$0\r\n\r\n:-2\r\n", page("5", &["f", "1", "f", "1"])),
        // a has lost its time to live, and b goes away between its pages.
        format!("*2\r\n{}:-1\r\n", page("0", &["g", "2"])),
        format!("*2\r\n{}:-2\r\n", page("0", &[])),
    ]
    .into_iter();
    let source = pretend(move |name| match name {
        "SCAN" => page("0", &["a", "b", "c", "a", "d", "e"]),
        "TYPE" => format!("+{}\r\n", types.next().unwrap()),
        "STRLEN" | "HLEN" | "MEMORY" => ":2\r\n".to_owned(),
        "EXEC" => transactions.next().unwrap(),
        "INFO" => "-NOPERM this user may not\r\n".to_owned(),
        _ => "+OK\r\n".to_owned(),
    });
    let cluster = Cluster::start(1).await;
    let report = cluster.cli(["import", &format!("redis://{}", source.await), "--json"]).run().await.success().json();
    assert_eq!(report["skipped"], json!({ "keys": 4, "types": {}, "changed": 1, "vanished": 3 }));
    let mut copy = connect(cluster.node(0)).await;
    assert_eq!(copy.ask("KEYS *\nHGETALL a\nPTTL a").await, "*[$a] *[$f $1 $g $2] :-1");
}

#[tokio::test]
#[ignore = "needs a Redis at CLUSTER_TESTS_REDIS, which it flushes"]
async fn a_real_redis_is_copied_and_what_is_skipped_is_reported() {
    let address = std::env::var("CLUSTER_TESTS_REDIS").expect("CLUSTER_TESTS_REDIS is HOST:PORT");
    let resolved = tokio::net::lookup_host(&address).await.unwrap().next().unwrap();
    let mut source = RespClient::connect(resolved).await.unwrap();
    assert_eq!(source.ask("FLUSHALL\nSELECT 5\nSET elsewhere 1\nSELECT 0").await, "+OK +OK +OK +OK");
    let keys = fill(&mut source).await;
    let others = "RPUSH l1 a\nRPUSH l2 a\nSADD set a\nSET ancient 1 EX 9000000000";
    assert_eq!(source.ask(others).await, ":1 :1 :1 +OK");
    let (long, largest) = (vec![b'x'; (16 << 10) + 1], vec![b'x'; 8 << 20]);
    call(&mut source, &[b"SET", &long, b"1"]).await;
    call(&mut source, &[b"HSET", b"long name", &long, b"1"]).await;
    call(&mut source, &[b"SET", b"largest", &largest]).await;
    let too_large = [&largest[..], b"x"].concat();
    call(&mut source, &[b"SET", b"too large", &too_large]).await;
    add_many(&mut source, "HSET spoilt", 4 * FIELDS).await;
    call(&mut source, &[b"HSET", b"spoilt", b"too large", &too_large]).await;

    let cluster = Cluster::start(1).await;
    let report = import_and_compare(&cluster, &format!("redis://{address}")).await;
    assert_eq!(report["keys"], keys + 2);
    let types = json!({ "list": 2, "set": 1 });
    let skipped =
        json!({ "keys": 7, "types": types, "key_too_long": 1, "field_name_too_long": 1, "value_too_large": 2 });
    assert_eq!(report["skipped"], skipped);
    let notes = report["notes"].to_string();
    assert!(notes.contains("database 5 holds 1 key") && notes.contains("1 key is cut to 100 years"), "{notes}");
    let mut copy = connect(cluster.node(0)).await;
    assert!(Duration::from_millis(ttl_ms(&mut copy, "ancient").await) > Duration::from_secs(99 * 365 * 86_400));

    let user = "ACL SETUSER importer reset on >se/cret ~* +@read +@transaction +select";
    assert_eq!(source.ask(user).await, "+OK");
    let text = cluster.cli(["import", &format!("redis://importer:se%2Fcret@{address}")]).run().await;
    fails(&format!("redis://importer:secret@{address}"), &[], 2, "refused the user name or password").await;
    assert_eq!(source.ask("ACL DELUSER importer\nFLUSHALL").await, ":1 +OK");
    assert!(text.success().stdout.contains("skipped 2 keys of type list"));
}
