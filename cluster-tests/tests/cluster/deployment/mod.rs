//! The files in `ops/`. Each scenario reads one as its platform would, and runs real nodes with what it finds there.

mod compose;
mod image;
mod kubernetes;
mod site;
mod systemd;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use cluster_tests::Cli;
use serde::Deserialize;
use serde_json::Value;

type Variables = BTreeMap<String, String>;

fn ops(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../ops").join(name)
}

fn read(name: &str) -> String {
    fs::read_to_string(ops(name)).unwrap()
}

/// The values of the lines that start with `word`. A backslash continues a line.
fn directives(file: &str, word: &str) -> Vec<String> {
    read(file).replace("\\\n", " ").lines().filter_map(|line| Some(line.strip_prefix(word)?.to_owned())).collect()
}

fn yaml_documents(file: &str) -> Vec<Value> {
    let document = |document| {
        let mut value = serde_norway::Value::deserialize(document).unwrap();
        value.apply_merge().unwrap();
        serde_json::to_value(value).unwrap()
    };
    serde_norway::Deserializer::from_str(&read(file)).map(document).collect()
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(str::to_owned).collect()
}

/// Puts in the value of each variable that is named between `open` and `close`. All must be set.
fn expand(text: &str, (open, close): (&str, char), variables: &Variables) -> String {
    let Some((before, rest)) = text.split_once(open) else { return text.to_owned() };
    let (reference, after) = rest.split_once(close).unwrap();
    let name = reference.split_once(":?").map_or(reference, |(name, _)| name);
    let value = variables.get(name).unwrap_or_else(|| panic!("{name} is not set in {text}"));
    format!("{before}{value}{}", expand(after, (open, close), variables))
}

#[tokio::test]
async fn the_config_file_has_every_setting_at_its_default() {
    let check = || Cli::new(["config", "check", "--json"]);
    let defaults = check().run().await.success().json();
    let from_file = check().args(["--config"]).args([ops("freshbound.toml")]).run().await.success().json();
    for (default, set) in list(&defaults).iter().zip(list(&from_file)) {
        assert_eq!((&set["value"], text(&set["source"])), (&default["value"], "file"), "{}", set["name"]);
    }
    let limit = list(&defaults).iter().find(|setting| setting["name"] == "memory.limit").unwrap();
    assert!(limit["value"] == "auto" && limit["resolved_bytes"].is_u64(), "{limit}");
}
