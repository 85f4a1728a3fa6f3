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
    let has_ended = async || Ok(import.peak_memory().map(|bytes| peak = bytes).is_none());
    eventually("the import ends", has_ended).await;
    assert!(import.finish().await.success().stdout.contains("1,536 keys"));
    assert!(peak > 0 && peak < FILE_BYTES / 2, "it held {peak} bytes");
}

fn shared_data() -> PathBuf {
    let beside_the_repository = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    env::var_os("FRESHBOUND_SHARED_DATA").map_or_else(beside_the_repository, PathBuf::from)
}

#[tokio::test]
#[ignore = "needs air-routes in ../shared/data, or in FRESHBOUND_SHARED_DATA"]
async fn air_routes_are_imported_through_one_node_and_cached_by_another() {
    let cluster = Cluster::start(3).await;
    let file = shared_data().join("air-routes/air-routes-nodes.csv");
    let imported = cluster.node(0).cli(["import", "--key", "~id", "--json"]).args([file]).run().await.success();
    assert_eq!(imported.json()["keys"], 3749);
    // Without this, the other node could rightly answer from before the import, for as long as the bound.
    cluster.node(1).until_serving().await;
    for tier in ["store", "memory"] {
        let austin = cluster.node(1).cli(["get", "3", "--json"]).run().await.success().json();
        assert_eq!([&austin["fields"]["code:string"], &austin["tier"]], ["AUS", tier]);
    }
}
