//! The status page in headless Chromium, which must be on the path. `.ci/run monitoring` installs Debian's.

use std::process::Stdio;
use std::time::Duration;

use cluster_tests::{Cluster, PATIENCE, within};
use freshbound_client::{Query, SpaceOptions};
use tokio::process::Command;
use tokio::time::sleep;

use super::{ADMIN, issue, until_listed};

const MARKUP: &str = "<img src=x onerror=alert(1)><b>bold";

/// The page once its scripts have run for a while, as HTML.
async fn render(address: &str) -> anyhow::Result<String> {
    let (profile, mut chromium) = (tempfile::tempdir()?, Command::new("chromium"));
    chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]);
    // It does not start as root otherwise.
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path().display()));
    chromium.args(["--window-size=1280,900", "--virtual-time-budget=900", "--dump-dom", address]);
    let output = chromium.stdin(Stdio::null()).kill_on_drop(true).output().await.expect("chromium is on the path");
    anyhow::ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// Renders the page until it has each of `parts`.
async fn page_with(address: &str, parts: &[&str]) -> String {
    let attempt = async || {
        let page = render(address).await?;
        let missing: Vec<_> = parts.iter().filter(|part| !page.contains(**part)).collect();
        anyhow::ensure!(missing.is_empty(), "{missing:?} is not in {page}");
        Ok(page)
    };
    within(PATIENCE * 2, "the page is as expected", attempt).await.unwrap()
}

/// The path of the line in one of the plots that has this style.
fn line<'a>(page: &'a str, plot: &str, style: &str) -> &'a str {
    let section = page.split(&format!("<section id=\"{plot}\"")).nth(1).unwrap();
    section.split(&format!("class=\"series {style}\" d=\"")).nth(1).unwrap().split('"').next().unwrap()
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn the_page_shows_the_cluster_and_names_as_text_and_says_when_there_is_no_proof() {
    let mut cluster = Cluster::builder().nodes(2).token(ADMIN).start().await;
    let edge = cluster.add_edge(&[1]).await;
    let node = cluster.node(0);
    let with_token = |token: &str| format!("http://anybody:{token}@{}/", node.http_address());
    let address = with_token(ADMIN);
    let users = node.uncached_client().await.create_space("users", SpaceOptions::default()).await.unwrap();
    users.query(&Query::key(MARKUP)).cache(true).await.unwrap();
    until_listed(node, 3).await;

    let mut parts = vec!["Proving freshness", "2 members and 1 edge", "class=\"node leader up", "class=\"link\""];
    parts.extend([cluster.node(1).address(), cluster.node(edge).address(), "<td class=\"name\">users</td>"]);
    parts.extend(["&lt;img src=x onerror=alert(1)&gt;&lt;b&gt;bold", "memory<b>100%</b>"]);
    let read = async {
        loop {
            users.get("ada").await.unwrap();
            sleep(Duration::from_millis(50)).await;
        }
    };
    let page = tokio::select! { page = page_with(&address, &parts) => page, never = read => never };
    assert!(!page.contains("<img src=\"x\"") && !page.contains("<b>bold"), "{page}");
    for (plot, style) in [("proof", "series-0"), ("proof", "limit"), ("hits", "series-0"), ("calls", "series-0")] {
        let path = line(&page, plot, style);
        assert!(path.contains('L') && !path.contains("NaN"), "{plot}: {path}");
    }

    let limited = with_token(&issue(&cluster, "limited", "users").await);
    let page = page_with(&limited, &["sees only its own spaces", "<td class=\"name\">users</td>"]).await;
    assert!(!page.contains(">default<") && !page.contains(cluster.node(1).address()), "{page}");

    cluster.node(1).pause();
    page_with(&address, &["Cannot prove freshness", "no leader answers", "<td class=\"name\">users</td>"]).await;
}
