//! The client for S3. It is only ever given dummy keys and a server of the test's own.

use std::sync::Arc;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::{block, run};
use crate::objects::origin::Origins;
use crate::objects::s3::connect;

const KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy")];

fn variables(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect()
}

/// Setting a client up sends nothing, so these reach no address even if the check is broken.
#[test]
fn without_both_keys_there_is_no_client() {
    let cases: [&[_]; 4] = [&[], &KEYS[..1], &KEYS[1..], &[("AWS_ACCESS_KEY_ID", ""), ("AWS_SECRET_ACCESS_KEY", "")]];
    for pairs in cases {
        let cause = connect("bucket", variables(pairs), false).unwrap_err();
        assert!(cause.contains("objects.machine_credentials"), "{cause}");
    }
}

#[test]
fn a_variable_that_no_request_could_carry_is_refused() {
    for wrong in [("AWS_ENDPOINT", "127.0.0.1:9"), ("AWS_ENDPOINT", "http://"), ("AWS_SESSION_TOKEN", "dummy\n")] {
        assert!(connect("bucket", variables(&[KEYS[0], KEYS[1], wrong]), false).is_err(), "{wrong:?}");
    }
}

#[test]
fn throttling_and_a_body_that_ends_early_are_retried_over_http() {
    run(async {
        let (listener, (block, bytes)) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), block(1, 10));
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let store = connect("bucket", variables(&[KEYS[0], KEYS[1], ("AWS_ENDPOINT", &endpoint)]), false).unwrap();
        let origin = Origins::default().add(("s3://bucket".to_owned(), false), Arc::new(store), None);

        let found = "206 Partial Content\r\ncontent-length: 10\r\ncontent-range: bytes 0-9/10";
        let replies = [("503 Slow Down\r\ncontent-length: 0", &bytes[..0]), (found, &bytes[..4]), (found, &bytes[..])];
        let serve = async {
            for (head, body) in replies {
                let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
                assert_eq!(lines.next_line().await.unwrap().unwrap(), format!("GET /bucket/{} HTTP/1.1", block.id));
                while lines.next_line().await.unwrap().is_some_and(|line| !line.is_empty()) {}
                let head = format!("HTTP/1.1 {head}\r\nconnection: close\r\n\r\n");
                lines.get_mut().write_all(&[head.as_bytes(), body].concat()).await.unwrap();
            }
            std::future::pending().await
        };
        let whole = block.whole();
        tokio::select! {
            got = origin.get(&block, &whole, Vec::new) => assert_eq!(got, Ok(Some(bytes.clone()))),
            () = serve => {}
        }
    });
}
