//! `import` and `export`, from a file to a cluster and back.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs};

use cluster_tests::{Cli, Cluster, eventually};
use freshbound_client::{ByteRange, Space};
use serde_json::json;

use crate::cli::run;

fn in_directory(cluster: &Cluster, command: &str) -> Cli {
    cluster.cli(command.split(' ')).current_dir(cluster.directory())
}

async fn is_empty(space: &Space) -> bool {
    space.scan(ByteRange::ALL).strong().await.unwrap().rows.is_empty()
}

#[tokio::test]
async fn a_spreadsheet_is_imported_as_saved_and_only_once_all_of_it_is_sound() {
    let cluster = Cluster::start(1).await;
    let space = cluster.client().await.space("default");
    let mut text = "\u{feff}Cities\r\n\r\nID;city;area\r\n007;Zürich;87,9\r\n".to_owned();
    (0..3000).for_each(|row| write!(text, "{row};\"a;b\";\r\n").unwrap());
    let save = |text: &str| {
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(cluster.directory().join("cities.csv"), utf16).unwrap();
    };

    save(&format!("{text}007;again;\r\n"));
    let refused = in_directory(&cluster, "import cities.csv --key id").run().await.exited(2);
    assert!(refused.stderr.contains("line 3005: the key \"007\" is repeated from line 4"), "{refused:?}");
    save(&text);
    in_directory(&cluster, "import cities.csv --key id --dry-run").run().await.success();
    assert!(is_empty(&space).await);

    let imported = in_directory(&cluster, "import cities.csv --key id --json").run().await.success();
    assert_eq!(imported.json()["keys"], 3001);
    assert_eq!(run(&cluster, "scan --keys-only").await.stdout.lines().count(), 3001);
    let zurich = run(&cluster, "get 007 --json").await.success().json();
    assert_eq!(zurich["fields"], json!({ "ID": "007", "city": "Zürich", "area": "87,9" }));
}

#[tokio::test]
async fn an_export_imports_back_with_nothing_lost() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let (original, hour) = (client.space("default"), Duration::from_secs(3600));
    let every_byte: Vec<u8> = (0..=255).collect();
    original.put(&every_byte, &every_byte).await.unwrap();
    original.put("empty", "").ttl(hour).await.unwrap();
    original.put_record("odd", [(&b"\xff"[..], &b"\n"[..]), (b"", b"{\"base64\":\"\"}")]).await.unwrap();
    // Larger than a page of a scan, so that the rest of it is read in slices.
    let large = (0..50u8).map(|field| ([b'f', field], vec![b'a' + field % 26; 100 << 10]));
    original.put_record("large", large).await.unwrap();

    assert_eq!(in_directory(&cluster, "export all.jsonl --json").run().await.success().json()["keys"], 4);
    let copy = client.create_space("copy", Default::default()).await.unwrap();
    copy.put_record("large", [("left over", "")]).await.unwrap();
    let export = fs::read(cluster.directory().join("all.jsonl")).unwrap();
    cluster.cli(["import", "-", "--space", "copy"]).stdin(&export).run().await.success();

    for key in [&every_byte[..], b"empty", b"odd", b"large"] {
        let (was, is) = (original.get(key).strong().await.unwrap(), copy.get(key).strong().await.unwrap());
        assert!(is.exists() && was.value() == is.value() && was.fields() == is.fields(), "{}", key.escape_ascii());
        assert_eq!(is.ttl().is_some_and(|ttl| ttl > hour / 2 && ttl <= hour), key == b"empty");
    }
    assert_eq!(copy.get("large").await.unwrap().fields().unwrap().len(), 50);

    let refused = in_directory(&cluster, "export all.jsonl --format csv").run().await.exited(2);
    assert!(refused.stderr.contains("export as JSON Lines"), "{refused:?}");
    assert!(fs::read(cluster.directory().join("all.jsonl")).unwrap() == export);
}

#[tokio::test]
async fn the_importer_holds_far_less_than_the_file() {
    const FILE_BYTES: u64 = 96 << 20;
    let cluster = Cluster::start(1).await;
    let (path, cell) = (cluster.directory().join("wide.csv"), "x".repeat(64 << 10));
    let rows = (0..FILE_BYTES / cell.len() as u64).map(|row| format!("{row},{cell}\n"));
    fs::write(&path, ["id,text\n".to_owned()].into_iter().chain(rows).collect::<String>()).unwrap();

    let import = cluster.cli(["import", "--key", "id"]).args([&path]).spawn();
    let mut peak = 0;
    let has_ended = async || Ok(import.memory_held().map(|bytes| peak = bytes.max(peak)).is_none());
    eventually("the import ends", has_ended).await;
    assert!(import.finish().await.success().stdout.contains("1,536 keys"));
    assert!(peak > 0 && peak < FILE_BYTES / 4, "it held {peak} bytes");
}

fn import_links(cluster: &Cluster, rows: &str, flags: &str) -> Cli {
    in_directory(cluster, format!("import - --key from --link to {flags}").trim_end()).stdin(rows)
}

#[tokio::test]
async fn links_are_added_to_records_which_keep_their_fields_and_time_to_live() {
    let cluster = Cluster::start(3).await;
    let (space, hour) = (cluster.client().await.space("default"), Duration::from_secs(3600));
    space.put_record("a", [("city", "Austin"), ("route/b", "old"), ("route/z", "kept")]).ttl(hour).await.unwrap();
    space.put_record("b", [("city", "Boston")]).await.unwrap();
    // Several batches, in each of which the keys alternate.
    let mut rows = "From,To,Kind,km\na,b,route,007\n".to_owned();
    (0..5000).for_each(|to| write!(rows, "b,{to},route,\na,{to},ferry,\n").unwrap());

    for _ in 0..2 {
        let imported = import_links(&cluster, &rows, "--label kind --json").run().await.success();
        assert_eq!(imported.json()["links"], 10_001);
        let (a, b) = (space.get("a").strong().await.unwrap(), space.get("b").strong().await.unwrap());
        assert_eq!([a.fields().unwrap().len(), b.fields().unwrap().len()], [5003, 5001]);
        assert_eq!(a.field("city").unwrap(), "Austin");
        assert_eq!(a.field("route/b").unwrap(), r#"{"km":"007"}"#);
        assert_eq!(a.field("route/z").unwrap(), "kept");
        assert!(a.ttl().is_some_and(|ttl| ttl > hour / 2 && ttl <= hour) && b.ttl().is_none());
    }
}

#[tokio::test]
async fn no_link_is_written_until_every_key_can_take_its_own() {
    let cluster = Cluster::start(1).await;
    let space = cluster.client().await.space("default");
    let version = space.put_record("a", [("city", "Austin")]).await.unwrap().version;
    space.put("plain", "text").await.unwrap();
    // Together they are more than one reply holds.
    for large in 0..5 {
        space.put(format!("large{large}"), vec![0; 7 << 20]).timeout(Duration::from_secs(60)).await.unwrap();
    }
    let mut rows = "from,to\n".to_owned();
    (0..5000).for_each(|to| writeln!(rows, "a,{to}").unwrap());

    for (last_rows, flags, expected) in [
        ("a,7", "", r#"line 5002: the link "link/7" of the key "a" is repeated from line 9"#),
        ("new,a\nnew,b", "", r#"line 5002: the key "new" has no record in space default"#),
        ("new,a\nplain,a", "--create-missing", r#"line 5003: the key "plain" holds a plain value"#),
        ("large0,a\nlarge1,a\nlarge2,a\nlarge3,a\nlarge4,a", "", r#"line 5002: the key "large0" holds a plain"#),
        ("", "--space other", "freshbound space create"),
    ] {
        let refused = import_links(&cluster, &format!("{rows}{last_rows}"), flags).run().await.exited(2);
        assert!(refused.stderr.contains(expected), "{refused:?}");
    }
    assert_eq!(space.get("a").strong().await.unwrap().version(), Some(version));
    assert!(!space.get("new").strong().await.unwrap().exists());

    import_links(&cluster, "from,to\nnew,a\n", "--create-missing --fixed-label knows").run().await.success();
    assert_eq!(run(&cluster, "get new --json").await.success().json()["fields"], json!({ "knows/a": "{}" }));
}

#[tokio::test]
async fn flags_that_make_no_sense_together_are_refused() {
    for (flags, expected) in [
        ("--link to", "--key"),
        ("--key from --label kind", "--link"),
        ("--key from --fixed-label route", "--link"),
        ("--key from --create-missing", "--link"),
        ("--key from --link to --label kind --fixed-label route", "cannot be used with"),
        ("--key from --link to --fixed-label route/", "no slash"),
        ("--key from --link to --ttl 1h", "a link lives as long as its record"),
        ("--key from --format jsonl --no-quotes", "are for tables"),
    ] {
        let refused = Cli::new(["import", "unread.csv", "--dry-run"]).args(flags.split(' ')).run().await.exited(2);
        assert!(refused.stderr.contains(expected), "{refused:?}");
    }
}

#[tokio::test]
async fn a_dry_run_shows_rows_as_they_would_be_stored() {
    let shown = async |flags: &str| {
        let dry_run = Cli::new("import - --key from --dry-run --show 1 --json".split(' ')).args(flags.split(' '));
        dry_run.stdin("from,to\na,b\n").run().await.success().json()["rows"][0].clone()
    };
    assert_eq!(shown("--ttl 1s").await["ttl_ms"], 1000);
    assert_eq!(shown("--link to").await["more_fields"], json!({ "link/b": "{}" }));
}

/// A folder of the outside data.
pub fn shared_data(name: &str) -> PathBuf {
    let beside_the_repository = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    let folder = env::var_os("FRESHBOUND_SHARED_DATA").map_or_else(beside_the_repository, PathBuf::from).join(name);
    assert!(folder.is_dir(), "{} is missing: set FRESHBOUND_SHARED_DATA to the folder above it", folder.display());
    folder
}

pub fn air_routes() -> PathBuf {
    shared_data("air-routes")
}

#[tokio::test]
#[ignore = "needs air-routes in ../shared/data, or in FRESHBOUND_SHARED_DATA"]
async fn air_routes_are_imported_through_one_node_and_cached_by_another() {
    let cluster = Cluster::start(3).await;
    let file = air_routes().join("air-routes-nodes.csv");
    let imported = cluster.node(0).cli(["import", "--key", "~id", "--json"]).args([file]).run().await.success();
    assert_eq!(imported.json()["keys"], 3749);
    // Without this, the other node could rightly answer from before the import, for as long as the bound.
    cluster.node(1).until_serving().await;
    for tier in ["store", "memory"] {
        let austin = cluster.node(1).cli(["get", "3", "--json"]).run().await.success().json();
        assert_eq!([&austin["fields"]["code:string"], &austin["tier"]], ["AUS", tier]);
    }
}

#[tokio::test]
#[ignore = "needs air-routes in ../shared/data, or in FRESHBOUND_SHARED_DATA"]
async fn air_routes_become_links_of_their_airports() {
    let cluster = Cluster::start(3).await;
    let import =
        |node: usize, command: &str| cluster.node(node).cli(command.split(' ')).current_dir(air_routes()).run();
    import(0, "import air-routes-nodes.csv --key ~id").await.success();
    let edges = import(1, "import air-routes-edges.csv --key ~from --link ~to --label ~label --json").await;
    assert_eq!(edges.success().json()["links"], 57_645);
    for (airport, routes) in [("3", 98), ("12", 204), ("8", 253), ("52", 310)] {
        let read = run(&cluster, &format!("get {airport} --prefix route/ --strong --json")).await.success().json();
        assert_eq!(read["fields"].as_object().unwrap().len(), routes);
    }
    assert_eq!(run(&cluster, "get 3 --json").await.success().json()["fields"]["code:string"], "AUS");
}
