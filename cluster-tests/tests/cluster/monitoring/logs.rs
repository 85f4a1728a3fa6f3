//! Logs as JSON.

use cluster_tests::Cluster;
use serde_json::Value;

#[tokio::test]
async fn each_line_is_json_from_the_first_warning_to_the_last_error() {
    let options = Cluster::builder().nodes(1).env("FRESHBOUND_LOG_FORMAT", "json");
    let cluster = options.env("FRESHBOUND_FEED_HISTROY", "1").start().await;
    let node = cluster.node(0);
    node.kill();
    node.set("feed.history", "\"plenty\"\n");
    node.start();
    node.until_exited().await;

    let parse = |line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{line}: {error}"));
    let log = node.log();
    let lines: Vec<Value> = log.lines().map(parse).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["target"].is_string()), "{log}");
    let find = |level: &str, start: &str| {
        let is_it = |line: &&Value| line["level"] == level && line["message"].as_str().unwrap().starts_with(start);
        lines.iter().find(is_it).unwrap_or_else(|| panic!("{start} is not in {log}"))
    };
    find("WARN", "ignoring \"FRESHBOUND_FEED_HISTROY\"");
    assert!(find("INFO", "listening on")["node"].is_string());
    find("ERROR", "feed.history cannot be");
}
