//! `freshbound dev`, and the processes that it starts.

use std::net::TcpListener;
use std::path::Path;

use cluster_tests::{Cli, PATIENCE, Running, eventually, within};
use serde_json::Value;

/// Free ports for four nodes, below those that outgoing connections take.
fn free_ports() -> u16 {
    let candidates = std::iter::repeat_with(|| fastrand::u16(20_000..30_000));
    candidates.take(100).find(|&base| are_free(base)).expect("some ports are free")
}

fn are_free(base: u16) -> bool {
    let mut ports = [base, base + 100, base + 200].into_iter().flat_map(|first| first..first + 4);
    ports.all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
}

fn dev(dir: &Path, base: u16) -> Cli {
    Cli::new(["dev", "--json", "--base-port", &base.to_string()]).current_dir(dir)
}

/// Returns the command and the addresses that it printed.
async fn serving(dev: Cli) -> (Running, String) {
    let running = dev.spawn();
    let printed = within(PATIENCE, "dev reports", async || Ok(serde_json::from_str::<Value>(&running.stdout())?)).await;
    let printed = printed.unwrap();
    let addresses = printed["addr"].as_str().unwrap_or_else(|| panic!("{printed}")).to_owned();
    (running, addresses)
}

#[tokio::test]
async fn dev_keeps_its_data_and_takes_its_nodes_with_it_however_it_ends() {
    let (dir, base) = (tempfile::tempdir().unwrap(), free_ports());
    let (mut first, addresses) = serving(dev(dir.path(), base).args(["--set", "cache.max_staleness=3s"])).await;
    let cli = |command: &str| Cli::new(command.split(' ')).env("FRESHBOUND_ADDR", &addresses);
    cli("put ada admin").run().await.success();
    assert_eq!(cli("config get cache.max_staleness").run().await.stdout, "3s\n");
    let rival = dev(dir.path(), base).run().await.exited(2);
    assert!(rival.stderr.contains(&format!("port {base} is in use")), "{rival:?}");

    first.kill();
    eventually("the nodes have ended", async || Ok(are_free(base))).await;

    let reshaped = dev(dir.path(), base).args(["--nodes", "1"]).run().await.exited(2);
    assert!(reshaped.stderr.contains("was made with --nodes 3"), "{reshaped:?}");
    let (mut second, _) = serving(dev(dir.path(), base).args(["--edges", "1"])).await;
    let on_edge = cli(&format!("--addr 127.0.0.1:{} get ada --strong", base + 3));
    assert_eq!(on_edge.run().await.success().stdout, "admin\n");
    assert_eq!(cli("get ada --strong").run().await.success().stdout, "admin\n");
    second.interrupt();
    second.finish().await.success();
    assert!(are_free(base));
    assert!(dir.path().join("freshbound-data/.gitignore").exists());
}
