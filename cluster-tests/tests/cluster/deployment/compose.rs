//! `ops/compose.yaml`.

use std::collections::BTreeSet;

use cluster_tests::eventually;
use serde_json::Value;

use super::site::{Site, TOKEN, Workload};
use super::{expand, list, text, words, yaml_documents};

/// The container's side of a published port.
fn port(service: &Value, rank: usize) -> u16 {
    text(&service["ports"][rank]).strip_prefix("127.0.0.1:").unwrap().split_once(':').unwrap().1.parse().unwrap()
}

fn volume(service: &Value) -> (&str, &str) {
    text(&service["volumes"][0]).split_once(':').unwrap()
}

fn workload((name, service): (&String, &Value)) -> Workload {
    let shell = [("FRESHBOUND_TOKEN".to_owned(), TOKEN.to_owned())].into();
    let variable = |(name, value): (&String, &Value)| (name.clone(), expand(text(value), ("${", '}'), &shell));
    Workload {
        host: name.clone(),
        arguments: words(text(&service["command"])),
        variables: service["environment"].as_object().unwrap().iter().map(variable).collect(),
        files: Vec::new(),
        volume: volume(service).1.to_owned(),
        port: port(service, 0),
    }
}

#[tokio::test]
async fn the_compose_file_runs_three_nodes_that_are_healthy_only_with_a_majority() {
    let file = yaml_documents("compose.yaml").remove(0);
    let services = file["services"].as_object().unwrap();
    assert_eq!(services.values().map(|service| volume(service).0).collect::<BTreeSet<_>>().len(), 3);
    let workloads: Vec<_> = services.iter().map(workload).collect();
    workloads.iter().for_each(Workload::assert_listens_everywhere);
    let mut site = Site::start(workloads).await;
    assert_eq!(site.setting("disk.cache_size").await, ["1GiB", "environment"]);
    site.check_token_and_restart().await;

    let health = async |site: &Site, node: usize| {
        let test = list(&services.values().nth(node).unwrap()["healthcheck"]["test"]);
        assert_eq!(test[..2], ["CMD", "freshbound"]);
        let arguments: Vec<_> = test[2..].iter().map(|word| text(word).to_owned()).collect();
        site.command(node, &arguments).run().await.code
    };
    for (node, service) in services.values().enumerate() {
        eventually("it is healthy", async || Ok(health(&site, node).await == Some(0))).await;
        assert_eq!(site.probe(node, port(service, 1), "/healthz").await.unwrap(), 200);
    }
    site.stop_all_but(1).await;
    assert_eq!(health(&site, 0).await, Some(3));
}
