//! The alerts and the dashboard in Prometheus, which must be on the path. `.ci/run monitoring` installs Debian's.

use std::fs::{self, File};
use std::net::SocketAddr;

use anyhow::{Result, ensure};
use cluster_tests::{Cluster, PATIENCE, Subnet, http, within};
use serde_json::{Value, json};
use tokio::process::Command;

use super::{ADMIN, issue, path_of, text_of};

#[tokio::test]
#[ignore = "needs promtool"]
async fn the_alerts_pass_their_own_tests() {
    for command in ["check rules --lint-fatal alerts.yml", "test rules alerts.test.yml"] {
        let run = Command::new("promtool").args(command.split(' ')).current_dir(path_of("ops/prometheus")).output();
        let output = run.await.expect("promtool is on the path");
        let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "promtool {command}: {printed}");
    }
}

/// The series that an expression gives now.
async fn evaluate(prometheus: SocketAddr, expression: &str) -> Result<Vec<Value>> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let reply: Value =
        serde_json::from_str(&http::get(prometheus, &format!("/api/v1/query?query={encoded}")).await?.body)?;
    let series = reply["data"]["result"].as_array().cloned().unwrap_or_default();
    ensure!(!series.is_empty(), "{expression} gives {reply}");
    Ok(series)
}

#[tokio::test]
#[ignore = "needs Prometheus"]
async fn prometheus_scrapes_with_a_token_over_tls_fills_each_panel_and_sees_an_edge_lose_its_proof() {
    let mut cluster = Cluster::builder().nodes(1).token(ADMIN).tls().start().await;
    let edge = cluster.add_edge(&[0]).await;
    let (directory, subnet) = (cluster.directory(), Subnet::claim().unwrap());
    let reader = issue(&cluster, "prometheus", "*").await;
    // Only a token that the node was started with gets in while there is no quorum.
    let jobs = [("freshbound", 0, &*reader), ("edges", edge, ADMIN)].map(|(job, node, token)| {
        json!({
            "job_name": job,
            "scheme": "https",
            "tls_config": { "ca_file": directory.join("ca.pem") },
            "authorization": { "credentials": token },
            "static_configs": [{ "targets": [cluster.node(node).http_address()] }],
        })
    });
    let config = json!({
        "global": { "scrape_interval": "2s", "evaluation_interval": "1s" },
        "rule_files": [path_of("ops/prometheus/alerts.yml")],
        "scrape_configs": jobs,
    });
    fs::write(directory.join("prometheus.yml"), config.to_string()).unwrap();
    let (address, mut command) = (subnet.http(0), Command::new("prometheus"));
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        &format!("--web.listen-address={address}"),
    ]);
    command.current_dir(directory).stderr(File::create(directory.join("prometheus.log")).unwrap());
    let _prometheus = command.kill_on_drop(true).spawn().expect("prometheus is on the path");
    let until_found = async |expression: &str| {
        within(PATIENCE, "Prometheus has it", async || evaluate(address, expression).await).await.unwrap()
    };

    let dashboard: Value = serde_json::from_str(&text_of("ops/grafana/dashboard.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let targets: Vec<&Value> = panels.iter().filter_map(|panel| panel["targets"].as_array()).flatten().collect();
    assert!(targets.len() > 20);
    for target in targets {
        let variables = [("$job", "freshbound"), ("$instance", ".*"), ("$__rate_interval", "1m")];
        let expression = target["expr"].as_str().unwrap().to_owned();
        until_found(&variables.iter().fold(expression, |text, (name, value)| text.replace(name, value))).await;
    }

    // An edge that starts without its upstream has never had a proof.
    cluster.kill_all();
    cluster.node(edge).start();
    until_found("freshbound_proof_age_seconds{job='edges'} == +Inf").await;
    until_found("ALERTS{alertname='FreshboundCannotProveFreshness', job='edges'}").await;
    until_found("ALERTS{alertname='FreshboundClusterDown', job='freshbound'}").await;
}
