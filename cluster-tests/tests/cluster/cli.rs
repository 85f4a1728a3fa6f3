//! The commands that read, write and administer, run as a user runs them.

use std::process::Command;
use std::{fs, io};

use cluster_tests::{Cli, Cluster, Output, eventually, role};
use serde_json::{Value, json};

/// Runs a command whose words hold no spaces.
pub async fn run(cluster: &Cluster, command: &str) -> Output {
    cluster.cli(command.split(' ')).run().await
}

fn documents(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test]
async fn values_are_written_read_and_guarded_by_their_versions() {
    let cluster = Cluster::start(1).await;
    let first = run(&cluster, "put ada admin --if-absent --json").await.success().json();
    assert_eq!(run(&cluster, "get ada").await.success().stdout, "admin\n");
    let read = run(&cluster, "get ada --json").await.success().json();
    assert_eq!(
        [&read["value"], &read["version"], &read["tier"]],
        [&json!("admin"), &first["version"], &json!("memory")]
    );
    assert!(read["age_ms"].as_f64().unwrap() <= 1000.0, "{read}");

    let swap = format!("put ada guest --if-version {} --json", first["version"]);
    let second = run(&cluster, &swap).await.success().json();
    let conflict = run(&cluster, &swap).await.exited(2).json();
    assert_eq!([&conflict["error"], &conflict["version"]], [&json!("conflict"), &second["version"]]);

    assert_eq!(run(&cluster, "incr visits -5").await.success().stdout, "-5\n");
    assert!(run(&cluster, "incr ada").await.exited(2).stderr.contains("not a counter"));
    let partial = run(&cluster, "get ada bob visits").await.exited(1);
    assert_eq!((&*partial.stdout, &*partial.stderr), ("ada\tguest\nvisits\t-5\n", "no such key: bob\n"));

    run(&cluster, "expire ada 1h").await.success();
    assert!(run(&cluster, "get ada --json").await.json()["ttl_ms"].as_f64().unwrap() > 3_500_000.0);
    run(&cluster, "expire bob 1h").await.exited(1);
    run(&cluster, "del ada").await.success();
    run(&cluster, "del ada").await.exited(1);
    assert_eq!(run(&cluster, "get ada --json").await.exited(1).json()["version"], Value::Null);

    let binary = b"\xff\0\n\x1b[2J";
    cluster.cli(["put", "blob", "--file", "-"]).stdin(binary).run().await.success();
    assert_eq!(run(&cluster, "get blob --raw").await.bytes, binary);
    assert_eq!(run(&cluster, "get blob --json").await.json()["value"], json!({ "base64": "/wAKG1sySg==" }));
    assert_eq!(run(&cluster, "scan --limit 1").await.stdout, "blob\t\\xff\\u{0}\\n\\u{1b}[2J\n");
}

#[tokio::test]
async fn records_are_sliced_and_their_changes_watched() {
    let cluster = Cluster::start(1).await;
    let watch = cluster.cli(["watch", "--prefix", "v", "--limit", "3", "--json"]).spawn();
    eventually("the watch has started", async || Ok(watch.stderr().contains("watching"))).await;

    run(&cluster, "put other 1").await.success();
    run(&cluster, "put v1 --field name=a=b --field out:2=x --field out:3=y --field out:4=z").await.success();
    assert_eq!(run(&cluster, "get v1 --field name").await.success().stdout, "a=b\n");
    run(&cluster, "get v1 --field nome").await.exited(1);
    run(&cluster, "del v1 --field out:2").await.success();
    let slice = run(&cluster, "get v1 --prefix out: --limit 1 --json").await.success().json();
    assert_eq!(slice["fields"], json!({ "out:3": "y" }));
    assert_eq!(run(&cluster, "scan --from p --keys-only").await.success().stdout, "v1\n");
    run(&cluster, "del v1").await.success();

    let events = documents(&watch.finish().await.success().stdout);
    let seen: Value = events.iter().map(|event| json!([event["event"], event["key"]])).collect();
    assert_eq!(seen, json!([["written", "v1"], ["written", "v1"], ["deleted", "v1"]]));
}

#[tokio::test]
async fn spaces_and_settings_change_while_the_cluster_runs() {
    let cluster = Cluster::builder().nodes(1).set("cache.max_staleness", "2s").start().await;
    assert!(run(&cluster, "put k v --space small").await.exited(2).stderr.contains("no space named \"small\""));
    run(&cluster, "space create small --quota 8").await.success();
    assert!(run(&cluster, "put k far-too-long --space small").await.exited(2).stderr.contains("quota"));
    run(&cluster, "space set small --quota none").await.success();
    run(&cluster, "put k far-too-long --space small").await.success();

    run(&cluster, "config set cache.max_staleness 250ms").await.success();
    let spaces = run(&cluster, "space list --json").await.success().json();
    let small = spaces.as_array().unwrap().iter().find(|space| space["name"] == "small").unwrap();
    assert_eq!([&small["keys"], &small["max_staleness_ms"]], [&json!(1), &json!(250.0)]);
    run(&cluster, "config unset cache.max_staleness").await.success();
    let setting = run(&cluster, "config get cache.max_staleness --json").await.success().json();
    assert_eq!([&setting["value"], &setting["source"]], ["2s", "flag"]);

    run(&cluster, "space clear small").await.success();
    run(&cluster, "get k --space small").await.exited(1);
    run(&cluster, "space drop small").await.success();
    run(&cluster, "get k --space small").await.exited(2);
}

#[tokio::test]
async fn a_lone_survivor_reports_its_status_and_recovers_only_when_told_to() {
    let cluster = Cluster::start(3).await;
    let survivor = cluster.node(2);
    let members = run(&cluster, &format!("member transfer-leader {} --json", survivor.address())).await.success();
    assert_eq!(members.json()[2]["role"], "leader");
    let written = cluster.node(0).cli(["put", "ada", "admin", "--json"]).run().await.success().json();
    let read = survivor.cli(["get", "ada", "--at-least", written["receipt"].as_str().unwrap()]).run().await;
    assert_eq!(read.success().stdout, "admin\n");

    cluster.node(0).kill();
    cluster.node(1).kill();
    let status = run(&cluster, "status --timeout 1s --json").await.success().json();
    assert_eq!([&status["quorum"], &status["leader"]], [&json!(false), &Value::Null]);
    assert_eq!([0, 1, 2].map(|node| status["nodes"][node]["reachable"] == true), [false, false, true]);
    let strong = survivor.cli(["get", "ada", "--strong", "--timeout", "1s", "--json"]).run().await;
    assert_eq!(strong.exited(3).json()["error"], "not_fresh");
    let stale = survivor.cli(["get", "ada", "--allow-stale", "--json"]).run().await.success().json();
    assert!(stale["value"] == "admin" && stale["age_ms"].as_f64().unwrap() > 1000.0, "{stale}");

    survivor.kill();
    let recover = || Cli::new(["recover", "--data-dir"]).args([survivor.data_dir()]);
    let warning = recover().run().await.exited(2).stderr;
    assert!(warning.contains("are lost") && warning.contains(cluster.node(0).address()), "{warning}");
    recover().args(["--yes"]).run().await.success();
    survivor.set_flags(Vec::<String>::new());
    survivor.restart().await;
    assert_eq!(survivor.cli(["get", "ada", "--strong"]).run().await.success().stdout, "admin\n");
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause_before_any_node_is_needed() {
    let cluster = Cluster::builder().nodes(1).prepare();
    fs::write(cluster.directory().join("large"), vec![0; (8 << 20) + 1]).unwrap();
    for (command, cause) in [
        ("put k v --ttl 5", "a time with its unit"),
        ("put k --field name", "NAME=VALUE"),
        ("put k --file large", "bytes in a value"),
        ("get k --strong --allow-stale", "cannot be used with"),
        ("get k --addr nowhere", "HOST:PORT"),
        ("scan --from 9 --to 10", "sort by their bytes"),
        ("member add nowhere", "HOST:PORT"),
        ("config set cache.db_cache_sise 1MiB", "nearest known one is cache.db_cache_size"),
        ("dev --set cache.max_staleness=soon", "cache.max_staleness cannot be"),
        ("serve --data-dir large", "its own address in --listen"),
        ("import missing.csv --key id", "missing.csv"),
    ] {
        let refused = cluster.cli(command.split(' ')).current_dir(cluster.directory()).run().await.exited(2);
        assert!(refused.stderr.contains(cause), "{command}: {refused:?}");
    }
    let unreachable = run(&cluster, "get k --timeout 100ms").await.exited(3);
    assert!(unreachable.stderr.contains(cluster.node(0).address()), "{unreachable:?}");
}

#[tokio::test]
async fn the_program_names_its_version_and_each_shell_gets_its_completions() {
    let version = Cli::new(["--version"]).run().await.success().stdout;
    assert_eq!(version, format!("freshbound {}\n", env!("CARGO_PKG_VERSION")));
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let script = Cli::new(["completions", shell]).run().await.success().stdout;
        assert!(script.contains("transfer-leader") && script.contains("max-staleness"), "{shell}");
    }
    assert!(Cli::new(["completions", "csh"]).run().await.exited(2).stderr.contains("bash"));
}

#[tokio::test]
async fn a_closed_pipe_ends_a_command_quietly() {
    let cluster = Cluster::start(1).await;
    run(&cluster, "put ada admin").await.success();
    for command in ["scan", "export"] {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let mut program = Command::new(role::binary());
        program.env("CLUSTER_TESTS_ROLE", "freshbound").args([command, "--addr", cluster.node(0).address()]);
        let ended = program.stdout(writer).output().unwrap();
        assert!(ended.status.success() && ended.stderr.is_empty(), "{command}: {ended:?}");
    }
}

#[tokio::test]
async fn bench_measures_every_tier_and_leaves_no_space_behind() {
    let cluster = Cluster::start(1).await;
    let report = run(&cluster, "bench --duration 100ms --keys 20 --writers 4 --json").await.success().json();
    for tier in ["near", "memory", "store", "strong"] {
        assert!(report["reads"][tier]["calls"].as_u64().is_some_and(|calls| calls > 0), "{tier}: {report}");
    }
    assert!(report["ratios"]["many_writers_to_one"].is_f64(), "{report}");
    let report = run(&cluster, "bench --import-rows 20 --json").await.success().json();
    assert_eq!(report["imports"][1]["rows"], 200);
    assert_eq!(cluster.client().await.spaces().await.unwrap().len(), 1);
}
