//! `ops/freshbound.service`, with the files that docs/operations.md has the operator install.

use super::site::{Content, Site, TOKEN, Workload};
use super::{Variables, directives, expand, read, words};

const UNIT: &str = "freshbound.service";

#[tokio::test]
async fn the_unit_runs_on_each_of_its_peers() {
    let assignment = |line: &String| line.split_once('=').map(|(name, value)| (name.into(), value.into())).unwrap();
    let variables: Variables = directives(UNIT, "Environment=").iter().map(assignment).collect();
    let command = words(&directives(UNIT, "ExecStart=")[0]);
    assert_eq!(command[0], "/usr/local/bin/freshbound");
    let files = [
        ("freshbound.toml", Content::Text(read("freshbound.toml"))),
        ("token", Content::Text(format!("{TOKEN}\n"))),
        ("ca.crt", Content::Authority),
        ("tls.crt", Content::Certificate),
        ("tls.key", Content::Key),
    ];
    let workload = |peer: &str| {
        let (host, port) = peer.split_once(':').unwrap();
        let mut variables = variables.clone();
        variables.insert("ADDRESS".to_owned(), host.to_owned()).unwrap();
        Workload {
            host: host.to_owned(),
            arguments: command[1..].iter().map(|word| expand(word, ("${", '}'), &variables)).collect(),
            variables,
            files: files.clone().map(|(name, content)| (format!("/etc/freshbound/{name}"), content)).into(),
            volume: format!("/var/lib/{}", directives(UNIT, "StateDirectory=")[0]),
            port: port.parse().unwrap(),
        }
    };
    let mut site = Site::start(variables["PEERS"].split(',').map(workload).collect()).await;
    assert_eq!(site.setting("cache.max_staleness").await, ["1s", "file"]);
    site.check_token_and_restart().await;
}
