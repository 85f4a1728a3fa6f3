//! `query`, `index`, `query-cache` and `bench --queries`, run as a user runs them.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Node, eventually};
use serde_json::{Value, json};

use crate::cli::run;
use crate::import::air_routes;

const PORTS: &str = "\
id,name,depth,land
a,Alder,-12.5,n
b,Birch,9,n
c,Cedar,10,s
@d,Dogwood,unknown,s
";
const FERRIES: &str = "from,to\na,b\na,c\nb,c\nb,@d\nc,@d\nc,gone\n";

async fn cluster_with_ports() -> Cluster {
    let cluster = Cluster::start(1).await;
    cluster.cli("import - --key id".split(' ')).stdin(PORTS).run().await.success();
    cluster.cli("import - --key from --link to --fixed-label ferry".split(' ')).stdin(FERRIES).run().await.success();
    cluster
}

async fn document(node: &Node, command: &str) -> Value {
    node.cli(command.split(' ')).args(["--json"]).run().await.success().json()
}

async fn printed(cluster: &Cluster, command: &str) -> String {
    run(cluster, command).await.success().stdout
}

#[tokio::test]
async fn flags_become_a_query_whose_result_is_text_or_json() {
    let cluster = cluster_with_ports().await;
    run(&cluster, "space create lands").await.success();
    run(&cluster, "put n --field name=North --space lands").await.success();
    for (flags, expected) in [
        ("--key a --follow ferry/ --follow ferry/ --keys-only", "@d\nc\n@d\n"),
        ("--key a --follow ferry/ --limit 1 --follow ferry/ --count", "2\n"),
        ("--key @d --select name", "@d\tname=Dogwood\n"),
        ("--key @@d --key @other --param other=b --keys-only", "@d\nb\n"),
        ("--from a --where-number depth < -12 --or --where name starts-with C --keys-only", "a\nc\n"),
        ("--from a --sort land --descending --sort-number depth --skip 1 --keys-only", "a\nb\n"),
        ("--join land lands in --where :key != a --select in.name", "b\tin.name=North\n"),
        ("--from a --max depth", "9\n"),
        ("--from a --max-number depth", "10\n"),
        ("--system spaces --keys-only", "default\nlands\n"),
        (
            "--to b --stream --select land --json",
            "{\"key\":\"@d\",\"fields\":{\"land\":\"s\"}}\n{\"key\":\"a\",\"fields\":{\"land\":\"n\"}}\n",
        ),
    ] {
        assert_eq!(printed(&cluster, &format!("query {flags}")).await, expected, "{flags}");
    }

    let node = cluster.node(0);
    let page = document(node, "query --has land --limit 1 --count-before-limit --keys-only").await;
    assert_eq!([&page["rows"], &page["count_before_limit"]], [&json!([{ "key": "@d" }]), &json!(4)]);
    let sum = document(node, "query --sum depth --cache").await;
    assert_eq!([&sum["aggregate"], &sum["not_cached"]["code"]], [&json!(6.5), &json!("warning")]);
    assert!(run(&cluster, "query --sum depth").await.success().stderr.starts_with("warning: "));
    assert_eq!(document(node, "query --key b --min depth").await["aggregate"], "9");
    assert_eq!(run(&cluster, "query --join land nowhere --json").await.exited(2).json()["error"], "refused");
}

#[tokio::test]
async fn indexes_are_created_used_listed_and_dropped() {
    let cluster = cluster_with_ports().await;
    let node = cluster.node(0);
    assert_eq!(document(node, "index create depth --number").await["entries"], 3);
    assert_eq!(printed(&cluster, "query --index depth --from -20 --to 10 --keys-only").await, "a\nb\n");

    assert_eq!(document(node, "index create --field name --unique --no-wait").await["state"], "building");
    eventually("it is built", async || Ok(!printed(&cluster, "index list").await.contains("building"))).await;
    assert_eq!(printed(&cluster, "query --index name --equal Cedar --keys-only").await, "c\n");
    assert!(run(&cluster, "put e --field name=Cedar").await.exited(2).stderr.contains("unique index"));

    assert!(run(&cluster, "index create --field ~id").await.exited(2).stderr.contains("Name the index"));
    assert!(run(&cluster, "index create sole --field land --unique").await.exited(2).stderr.contains("as failed"));
    run(&cluster, "index drop depth").await.success();
    run(&cluster, "query --index depth").await.exited(2);
    let listed = document(node, "index list").await;
    let states: Vec<_> = listed.as_array().unwrap().iter().map(|index| [&index["name"], &index["state"]]).collect();
    assert_eq!(states, [["name", "ready"], ["sole", "failed"]]);
}

#[tokio::test]
async fn the_query_cache_is_listed_limited_and_cleared() {
    let cluster = cluster_with_ports().await;
    let node = cluster.node(0);
    let outcome = async |flags: &str| {
        let result = document(node, &format!("query {flags}")).await;
        result["not_cached"]["code"]
            .as_str()
            .unwrap_or(if result["cached"] == true { "hit" } else { "kept" })
            .to_owned()
    };
    assert_eq!(outcome("--key a").await, "not_requested");
    assert_eq!([outcome("--key a --cache").await, outcome("--key a --cache").await], ["kept", "hit"]);
    let listed = document(node, "query-cache list").await;
    assert_eq!([&listed["mode"], &listed["queries"][0]["query"]], ["demand", "keys \"a\""]);
    assert_eq!(listed["queries"][0]["hits"], 1);
    assert_eq!(document(node, "status").await["nodes"][0]["queries"]["hits"], 1);
    run(&cluster, "query-cache clear").await.success();
    assert_eq!(outcome("--key a --cache").await, "kept");

    run(&cluster, "query-cache set").await.exited(2);
    assert_eq!(outcome("--system members --cache").await, "system_data");
    run(&cluster, "config set query_cache.mode on").await.success();
    run(&cluster, "query-cache set --include-system").await.success();
    assert_eq!(outcome("--system members").await, "kept");
    assert_eq!(outcome("--key a --no-cache").await, "not_requested");
    assert_eq!(outcome("--key a --where-number depth < now").await, "reads_time");
    run(&cluster, "query-cache set --max-result-bytes 10").await.success();
    assert_eq!(outcome("--key a").await, "too_large");
    run(&cluster, "config set query_cache.mode off").await.success();
    assert_eq!(outcome("--key a --cache").await, "off");
}

#[tokio::test]
async fn bench_measures_the_query_cache_and_leaves_no_space_behind() {
    let cluster = cluster_with_ports().await;
    let sizes = "--duration 20ms --keys 20 --writers 4 --cached-results 30 --rounds 2";
    let report = document(cluster.node(0), &format!("bench --queries {sizes} --start-key a --follow ferry/")).await;
    assert_eq!([&report["two_hops"]["generated"]["walks"], &report["two_hops"]["own"]["ends"]], [8000, 2]);
    assert!(report["ratios"].as_object().unwrap().values().all(Value::is_f64), "{report}");
    assert_eq!(cluster.client().await.spaces().await.unwrap().len(), 1);
}

#[tokio::test]
#[ignore = "needs air-routes in ../shared/data, or in FRESHBOUND_SHARED_DATA"]
async fn air_routes_give_their_published_answers_and_a_cached_one_follows_a_new_route() {
    const BOUND: Duration = Duration::from_secs(1);
    const TWO_HOPS: &str = "query --key 3 --follow route/ --follow route/ --distinct --count --cache";
    let cluster = Cluster::start(3).await;
    let (reader, writer) = (cluster.node(0), cluster.node(1));
    for import in
        ["import air-routes-nodes.csv --key ~id", "import air-routes-edges.csv --key ~from --link ~to --label ~label"]
    {
        reader.cli(import.split(' ')).current_dir(air_routes()).run().await.success();
    }
    document(reader, "index create country:string").await;
    for (flags, expected) in [
        ("--has ~id", 3749),
        ("--follow route/ contains/", 57_645),
        ("--follow route/", 50_637),
        ("--where ~label = airport", 3504),
        ("--where ~label = airport --where country:string = US", 586),
        ("--index country:string --equal US", 586),
        ("--key 3 --follow route/", 98),
        ("--key 12 --follow route/", 204),
        ("--key 8 --follow route/", 253),
        ("--where code:string = FRA --follow route/", 310),
        ("--key 3 --follow route/ --follow route/", 8354),
    ] {
        assert_eq!(
            document(reader, &format!("query {flags} --count --timeout 60s")).await["count"],
            expected,
            "{flags}"
        );
    }

    let two_hops = async |flags: &str| {
        let result = document(reader, &format!("{TWO_HOPS}{flags}")).await;
        (result["count"].as_u64().unwrap(), result["cached"] == true)
    };
    assert_eq!([two_hops("").await, two_hops("").await], [(1044, false), (1044, true)]);

    // No route leads to this airport yet. A strong read is sure to have seen the write.
    document(writer, "put new --field route/new=").await;
    assert_eq!(two_hops(" --strong").await, (1044, true));

    document(writer, "put 3 --field route/new=").await;
    let acknowledged = Instant::now();
    eventually("the new route is counted", async || {
        let started = acknowledged.elapsed();
        let (count, _) = two_hops("").await;
        assert!(count == 1045 || (count == 1044 && started <= BOUND), "{count}, {started:?} after the write");
        Ok(count == 1045)
    })
    .await;
    assert_eq!(two_hops("").await, (1045, true));
}
