//! What the cluster of a set said that it held, as the JSON that commands printed.

use cluster_tests::Node;
use serde_json::{Map, Value};

use super::content::PARTS;
use super::{Set, run};

const FILE: &str = "answers.json";

const OF_CLUSTER: [&str; 5] =
    ["space list", "token list", "config get query.max_time", "config get resp.timeout", "get checkpointed logged"];

const OF_PART: [&str; 7] = [
    "--space PART get plain mortal changed deleted ada bob committed counter",
    "--space PART index list",
    "--space PART query --index age --from -10",
    "--space PART query --index city --equal Oslo",
    "--space PART query-cache list",
    "--space PART-evicting get a z",
    "--space PART-objects object stat kept",
];

/// They tell of one call or one node, and not of the data.
const PASSING: [&str; 7] = ["age_ms", "cached", "not_cached", "statistics", "tier", "time_in_node_ms", "ttl_ms"];

pub async fn record(node: &Node, set: &Set) {
    let of_parts = PARTS.iter().flat_map(|part| OF_PART.map(|command| command.replace("PART", part)));
    let mut answers = Map::new();
    for command in OF_CLUSTER.map(str::to_owned).into_iter().chain(of_parts) {
        let mut answer = ask(node, &command).await;
        remove_members(&mut answer, &PASSING);
        if command.ends_with("query-cache list") {
            remove_members(&mut answer, &["node", "results", "bytes", "queries"]);
        }
        answers.insert(command, answer);
    }
    set.write(FILE, format!("{:#}\n", Value::Object(answers)));
}

pub async fn assert_same(node: &Node, set: &Set) {
    let answers: Map<String, Value> = serde_json::from_slice(&set.read(FILE)).unwrap();
    assert!(!answers.is_empty());
    for (command, then) in answers {
        let now = ask(node, &command).await;
        assert!(says_all(&now, &then), "{}: `{command}` printed {now:#}, and not {then:#}", set.0.display());
    }
}

pub async fn ask(node: &Node, command: &str) -> Value {
    let output = run(node, &format!("{command} --json")).await;
    // 1 says that a key is absent.
    assert!(matches!(output.code, Some(0 | 1)), "{command}: {output:?}");
    output.json()
}

/// At any depth. One that is null stays.
pub fn remove_members(value: &mut Value, names: &[&str]) {
    match value {
        Value::Object(members) => {
            members.retain(|name, member| member.is_null() || !names.contains(&name.as_str()));
            members.values_mut().for_each(|member| remove_members(member, names));
        }
        Value::Array(items) => items.iter_mut().for_each(|item| remove_members(item, names)),
        _ => {}
    }
}

/// A later release may print more members, but a record has no more fields.
fn says_all(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => then.iter().all(|(name, then)| {
            now.get(name).is_some_and(|now| if name == "fields" { now == then } else { says_all(now, then) })
        }),
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| says_all(now, then))
        }
        _ => now == then,
    }
}
