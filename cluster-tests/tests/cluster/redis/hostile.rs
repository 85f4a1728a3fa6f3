//! What is malformed, too large or not offered costs one reply or one connection, and bounded memory.

use cluster_tests::Cluster;
use cluster_tests::resp::{Frame, encode};

use super::connect;

#[tokio::test]
async fn bad_requests_get_their_cause_and_spare_the_other_connections() {
    let cluster = Cluster::start(1).await;
    let (node, mut good) = (cluster.node(0), connect(cluster.node(0)).await);
    for (request, cause) in [
        ("*2147483647\r\n", "keys and fields in a request"),
        ("*1\r\n$536870912\r\n", "bytes in a request"),
        ("*1\r\n+PING\r\n", "expected '$', got '+'"),
        (&"x".repeat(100_000), "too big inline request"),
    ] {
        let mut bad = connect(node).await;
        bad.send(format!("INCR n\r\n{request}").as_bytes()).await.unwrap();
        let replies = bad.hear(2).await;
        assert!(
            replies.starts_with(':') && replies.contains("-ERR Protocol error") && replies.contains(cause),
            "{replies}"
        );
        assert!(bad.receive().await.unwrap_err().to_string().contains("closed"));
    }

    let mut browser = connect(node).await;
    browser.send(b"POST / HTTP/1.1\r\nHost: a\r\n\r\nFLUSHALL\r\n").await.unwrap();
    assert!(browser.receive().await.is_err());

    let too_long = good.call(&[&b"SET"[..], b"k", &vec![0; (8 << 20) + 1]]).await.unwrap();
    assert!(format!("{too_long:?}").contains("bytes in a value"), "{too_long:?}");
    let quoted = good.call(&["a\r\n+OK"]).await.unwrap();
    assert!(format!("{quoted:?}").starts_with("-ERR unknown command 'a  +OK'"), "{quoted:?}");
    for command in ["LPUSH l a", "EVAL x 0", "CONFIG SET save 1", "CLIENT PAUSE 1", "SUBSCRIBE news"] {
        assert!(good.ask(command).await.contains("not offered"), "{command}");
    }
    assert!(good.ask(&format!("MULTI\n{}EXEC", "COMMAND\n".repeat(129))).await.ends_with("previous errors."));
    let undone = good.ask("MULTI\nINCR n\nSETRANGE k 9000000 x\nEXEC\nGET n").await;
    assert!(
        undone.contains("-EXECABORT") && undone.contains("bytes in a value") && undone.ends_with(" $4"),
        "{undone}"
    );
}

#[tokio::test]
async fn a_client_may_send_a_whole_pipeline_before_it_reads_up_to_the_ceiling() {
    let cluster = Cluster::builder().nodes(1).set("resp.max_waiting_replies", "32MiB").start().await;
    let (node, megabyte) = (cluster.node(0), vec![7; 1 << 20]);
    let echoes = |count| encode(&[b"ECHO", &megabyte[..]]).repeat(count);

    let mut patient = connect(node).await;
    patient.send(&echoes(30)).await.unwrap();
    patient.send(b"SET k v\r\n").await.unwrap();
    patient.finish_sending().await.unwrap();
    for _ in 0..30 {
        assert!(patient.receive().await.unwrap() == Frame::Blob('$', megabyte.clone()));
    }
    assert_eq!(patient.hear(1).await, "+OK");

    let closed = connect(node).await.send(&echoes(100)).await.unwrap_err();
    assert!(closed.downcast_ref::<std::io::Error>().is_some(), "it was left hanging: {closed}");
    assert!(node.log().contains("resp.max_waiting_replies"));

    let mut prompt = connect(node).await;
    prompt.call(&[b"SET", &b"big"[..], &megabyte]).await.unwrap();
    prompt.send("GET big\r\n".repeat(100).as_bytes()).await.unwrap();
    for _ in 0..100 {
        assert!(prompt.receive().await.unwrap() == Frame::Blob('$', megabyte.clone()));
    }
}
