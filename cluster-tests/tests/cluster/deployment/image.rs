//! `ops/Dockerfile`.

use super::site::{Site, TOKEN, Workload};
use super::{directives, words};

fn last(instruction: &str) -> String {
    directives("Dockerfile", &format!("{instruction} ")).pop().unwrap()
}

#[tokio::test]
async fn the_image_runs_a_cluster_of_one_and_not_as_root() {
    assert_ne!(last("USER").split(':').next().unwrap().parse::<u32>().unwrap(), 0);
    assert_eq!(last("ENTRYPOINT"), r#"["freshbound"]"#);
    assert!(last("RUN").ends_with(&last("VOLUME")), "the volume is made for that user");
    let compiler = format!("rust:{}-", env!("CARGO_PKG_RUST_VERSION"));
    assert!(directives("Dockerfile", "FROM ")[0].starts_with(&compiler));

    let ports: Vec<u16> = words(&last("EXPOSE")).iter().map(|port| port.parse().unwrap()).collect();
    let workload = Workload {
        arguments: serde_json::from_str(&last("CMD")).unwrap(),
        variables: [("FRESHBOUND_TOKEN".to_owned(), TOKEN.to_owned())].into(),
        volume: last("VOLUME"),
        port: ports[0],
        ..Workload::default()
    };
    workload.assert_listens_everywhere();
    let mut site = Site::start(vec![workload]).await;
    assert_eq!(site.probe(0, ports[1], "/healthz").await.unwrap(), 200);
    site.check_token_and_restart().await;
}
