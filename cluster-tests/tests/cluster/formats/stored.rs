//! Opening what each release stored.

use cluster_tests::{Cluster, Node, eventually};
use freshbound_protocol::message::Effect;

use super::answers::{self, ask};
use super::content::{CHECKPOINTED, PARTS, count_once, large_value, load, origin, token_of};
use super::{Set, one_node, restart_at, run};
use crate::objects::files_under;

pub const CACHED_QUERY: &str = "--space checkpointed query --index age --count --cache";

/// Seconds after a set was made: before all of its deadlines, and after them.
const SOON: i64 = 600;
const NEXT_DAY: i64 = 24 * 3600;

#[tokio::test]
async fn the_data_directories_and_disk_tiers_of_every_release_open_whole() {
    for set in Set::all() {
        open_directories(&set).await;
    }
}

#[tokio::test]
async fn the_backup_of_every_release_is_restored_whole() {
    for set in Set::all() {
        restore_backup(&set).await;
    }
}

/// The nodes start at new addresses, as when they are moved.
pub async fn open_directories(set: &Set) {
    let mut cluster = one_node().prepare();
    let edge = cluster.prepare_node();
    let member = cluster.node(0);
    set.unpack("member", member.data_dir());
    set.unpack("edge", cluster.node(edge).data_dir());
    set.unpack("origin", &origin(&cluster));
    assert_eq!(blocks(&cluster), ["deleted", "deleted", "kept", "kept"]);
    restart_at(member, SOON).await;
    cluster.start_edge(edge, &[0]).await;

    assert_edge_is_warm(cluster.node(edge)).await;
    cluster.node(edge).kill();
    answers::assert_same(member, set).await;
    assert_eq!(load(member, CHECKPOINTED, 3, 0).await, 33, "the loaded value is not in the member's disk tier");
    for part in PARTS {
        assert_eq!(count_once(member, part).await.effects, [Effect::Counter(1)], "the retry was applied again");
        assert_part_works(member, part).await;
    }
    assert_eq!(member.status().await.unwrap().objects.origin_reads, 0, "the blocks are not in the disk tier");
    let all_blocks = ["deleted", "deleted", "kept", "kept", "staged"];
    eventually("the staged block is uploaded", async || Ok(blocks(&cluster) == all_blocks)).await;

    assert_deadlines_pass(member).await;
    eventually("the leases lapse", async || Ok(blocks(&cluster) == ["kept", "kept", "staged"])).await;
}

pub async fn restore_backup(set: &Set) {
    let cluster = one_node().prepare();
    let member = cluster.node(0);
    set.unpack("backup", cluster.directory());
    set.unpack("origin", &origin(&cluster));
    restart_at(member, SOON).await;
    member.cli(["restore"]).args([cluster.directory().join("backup")]).run().await.success();

    answers::assert_same(member, set).await;
    for part in PARTS {
        assert_part_works(member, part).await;
    }
    assert_deadlines_pass(member).await;
}

async fn assert_edge_is_warm(edge: &Node) {
    let entries = ask(edge, "--space checkpointed get plain ada large changed --strong").await;
    let tiers: Vec<_> = entries.as_array().unwrap().iter().map(|entry| &entry["tier"]).collect();
    assert!(tiers[..3] == ["disk"; 3] && tiers[3] != "disk", "{tiers:?}");
    assert_eq!([&entries[0]["value"], &entries[1]["fields"]["city"], &entries[3]["value"]], ["value", "London", "new"]);
    assert!(entries[2]["value"].as_str().unwrap().as_bytes() == large_value());
    let result = ask(edge, CACHED_QUERY).await;
    assert!(result["tier"] == "disk" && result["count"] == 2, "{result}");
}

/// Uses the rows that no answer shows.
async fn assert_part_works(node: &Node, part: &str) {
    assert!(run(node, &format!("--space {part} get large --raw")).await.success().bytes == large_value());
    assert_eq!(run(node, &format!("--space {part}-objects object cat kept")).await.success().stdout, "kept");

    let twin = run(node, &format!("--space {part} put eve --field age=-9.50")).await.exited(2);
    assert!(twin.stderr.contains("unique index"), "{twin:?}");

    run(node, &format!("--space {part}-evicting put m 0123456789")).await.success();
    let kept = ask(node, &format!("--space {part}-evicting get a z")).await;
    assert!(kept[0]["value"].is_string() && kept[1]["value"].is_null(), "the oldest write was not evicted: {kept}");

    for (space, code) in [(part, 0), ("default", 2)] {
        node.cli(["--space", space, "get", "plain"]).env("FRESHBOUND_TOKEN", token_of(part)).run().await.exited(code);
    }
    for held in [1, 2] {
        assert_eq!([load(node, part, held, 5).await, load(node, part, held, 6).await], [5, 6], "{held} was kept");
    }
}

async fn assert_deadlines_pass(member: &Node) {
    restart_at(member, NEXT_DAY).await;
    for part in PARTS {
        let has_expired =
            async || Ok(run(member, &format!("--space {part} get mortal --strong")).await.code == Some(1));
        eventually("the key expires", has_expired).await;
        let is_kept = async || Ok(load(member, part, 2, 7).await == load(member, part, 2, 8).await);
        eventually("the holds end", is_kept).await;
    }
}

/// The contents of the blocks at the origin, in order.
fn blocks(cluster: &Cluster) -> Vec<String> {
    let files = files_under(&origin(cluster));
    let mut blocks: Vec<_> = files.iter().flat_map(std::fs::read_to_string).collect();
    blocks.sort();
    blocks
}
