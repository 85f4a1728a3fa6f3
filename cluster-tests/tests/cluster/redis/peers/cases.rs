//! The cases of tair-opensource/resp-compatibility: commands, with the replies that Redis gives in RESP2.

use std::fs;

use cluster_tests::resp::{Frame, RespClient};
use serde::Deserialize;
use serde_json::Value;

use super::followers;
use crate::import::shared_data;

/// What we promise. The server is not asked, or a command that it lost would take its cases with it.
const OFFERED: &str = "\
    get set setnx setex psetex getset getdel getex mget mset msetnx append strlen getrange substr setrange \
    incr decr incrby decrby incrbyfloat \
    hget hset hsetnx hmget hmset hdel hexists hlen hstrlen hkeys hvals hgetall hincrby hincrbyfloat hscan hrandfield \
    del unlink exists type touch rename renamenx copy expire pexpire expireat pexpireat ttl pttl expiretime \
    pexpiretime persist scan keys randomkey dbsize flushdb flushall \
    multi exec discard watch unwatch hello auth ping echo quit reset select client command info config time";

#[derive(Deserialize)]
struct Case {
    name: String,
    command: Vec<String>,
    result: Vec<Value>,
    #[serde(default)]
    sort_result: bool,
}

impl Case {
    fn is_offered(&self) -> bool {
        let is_offered = |name: &str| OFFERED.split(' ').any(|offered| offered.eq_ignore_ascii_case(name));
        self.command.iter().all(|line| line.split(' ').next().is_some_and(is_offered))
    }
}

fn cases() -> Vec<Case> {
    let file = shared_data("resp").join("cts.json");
    let text = fs::read(&file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    serde_json::from_slice(&text).unwrap()
}

fn json(frame: Frame) -> Value {
    match frame {
        Frame::Line('+', status) => status.into(),
        Frame::Line(':', number) => number.parse::<i64>().unwrap().into(),
        Frame::Line('$' | '*', _) => Value::Null,
        Frame::Line(..) => serde_json::json!({ "unexpected": format!("{frame:?}") }),
        Frame::Blob(_, bytes) => String::from_utf8(bytes).unwrap().into(),
        Frame::List(_, items) => items.into_iter().map(json).collect(),
    }
}

/// Sorts the innermost lists.
fn sort(value: &mut Value) {
    match value {
        Value::Array(items) if items.iter().any(Value::is_array) => items.iter_mut().for_each(sort),
        Value::Array(items) => items.sort_by_key(Value::to_string),
        _ => {}
    }
}

#[tokio::test]
#[ignore = "needs resp/cts.json in ../shared/data, or in FRESHBOUND_SHARED_DATA"]
async fn every_case_whose_commands_are_offered_passes() {
    let (offered, others): (Vec<_>, Vec<_>) = cases().into_iter().partition(Case::is_offered);
    let (_cluster, [follower, _]) = followers().await;
    for case in &offered {
        let mut client = RespClient::connect(follower).await.unwrap();
        assert_eq!(client.ask("FLUSHALL").await, "+OK");
        // One case lists a reply too many.
        assert!(case.result.len() >= case.command.len(), "{}", case.name);
        for (line, mut expected) in case.command.iter().zip(case.result.clone()) {
            client.send(format!("{line}\r\n").as_bytes()).await.unwrap();
            let mut reply = json(client.receive().await.unwrap());
            if case.sort_result {
                [&mut reply, &mut expected].into_iter().for_each(sort);
            }
            assert_eq!(reply, expected, "{}: {line}", case.name);
        }
    }
    assert!(offered.len() >= 100, "only {} cases were chosen", offered.len());
    println!("{} cases pass. The other {} use commands that are not offered", offered.len(), others.len());
}
