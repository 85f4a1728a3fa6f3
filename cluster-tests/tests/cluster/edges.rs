//! Edges: all that a member offers, under the same promise, wherever in a tree and whichever upstream fails.

use std::time::{Duration, Instant};

use cluster_tests::{Cluster, Node, eventually};
use freshbound_client::{
    ByteRange, Ended, Error, Event, IndexDefinition, Query, Refusal, SpaceOptions, Span, Term, Tier,
};
use freshbound_protocol::message::Role;
use futures_util::TryStreamExt;
use futures_util::future::{join_all, try_join_all};

use crate::freshness::until_cached;

const BOUND: Duration = Duration::from_secs(1);

/// Two levels of edges under member 0. Returns their numbers.
async fn chain(cluster: &mut Cluster) -> (usize, usize) {
    let upper = cluster.add_edge(&[0]).await;
    (upper, cluster.add_edge(&[upper]).await)
}

async fn until_following(edge: &Node, upstreams: &[&Node]) {
    let follows = async || {
        let upstream = edge.status().await?.upstream;
        Ok(upstreams.iter().any(|node| Some(node.address()) == upstream.as_deref()))
    };
    eventually("the edge follows the right node", follows).await;
    edge.until_serving().await;
}

#[tokio::test]
async fn the_second_level_serves_keys_and_takes_writes() {
    let mut cluster = Cluster::start(3).await;
    let (upper, lower) = chain(&mut cluster).await;
    let (client, writer) = (cluster.node(lower).uncached_client().await, cluster.node(1).client().await);
    let (space, near) = (client.space("default"), cluster.node(lower).client().await.space("default"));
    let mut watch = near.watch(ByteRange::ALL).await.unwrap();

    let receipt = writer.space("default").put("role", "admin").await.unwrap().receipt;
    let tier = async |space: &freshbound_client::Space| space.get("role").at_least(receipt).await.unwrap().tier();
    assert_eq!(tier(&cluster.node(upper).uncached_client().await.space("default")).await, Tier::Store);
    assert_eq!([tier(&space).await, tier(&space).await], [Tier::Peer, Tier::Memory]);
    assert!(matches!(watch.recv().await, Some(Ok(Event::Changed { key, .. })) if key == "role"));

    for round in 0..20 {
        let value = round.to_string();
        writer.space("default").put("role", &value).await.unwrap();
        assert_eq!(space.get("role").strong().await.unwrap().text(), Some(&*value));
        until_cached(&near, "role", Tier::Near, &value).await;
        near.put("role", "own").await.unwrap();
        assert_eq!([near.get("role").await.unwrap().text(), space.get("role").await.unwrap().text()], [Some("own"); 2]);
    }

    let counted = try_join_all((0..500).map(|_| space.increment("count", 1).into_future())).await.unwrap();
    assert!(counted.iter().map(|counted| counted.value).eq(1..=500), "a pipeline was reordered");
    assert!(matches!(space.put("count", "0").if_absent().await, Err(Error::Conflict { .. })));
    assert_eq!(space.scan(ByteRange::ALL).await.unwrap().rows.len(), 2);
    space.put("brief", "").ttl(Duration::from_millis(300)).await.unwrap();
    eventually("the key expires", async || Ok(!space.get("brief").await?.exists())).await;

    // The spaces and the settings reach it through the feed.
    let other = writer.create_space("other", SpaceOptions::default()).await.unwrap();
    other.put("key", "value").await.unwrap();
    assert_eq!(client.space("other").get("key").strong().await.unwrap().text(), Some("value"));
    writer.drop_space("other").await.unwrap();
    assert!(matches!(client.space("other").get("key").strong().await, Err(Error::Refused(Refusal::NoSuchSpace(_)))));
    writer.set_setting("cache.max_staleness", "3s").await.unwrap();
    assert!(client.settings().await.unwrap().iter().any(|it| it.name == "cache.max_staleness" && it.value == "3s"));
    assert_eq!(client.spaces().await.unwrap()[0].max_staleness, Duration::from_secs(3));
    assert_eq!(client.members().await.unwrap().len(), 3);
}

#[tokio::test]
async fn the_second_level_runs_transactions_and_caches_queries() {
    let mut cluster = Cluster::start(1).await;
    let (upper, lower) = chain(&mut cluster).await;
    let (client, writer) = (cluster.node(lower).uncached_client().await, cluster.client().await.space("default"));
    let space = client.space("default");
    space.create_index(IndexDefinition::number("age", "age")).await.unwrap();
    for key in 0..600 {
        space.put_record(format!("{key:03}"), [("age", key.to_string()), ("text", "x".repeat(1000))]).await.unwrap();
    }

    let old = Query::index("age", Span::range(590..)).count();
    let count = async || space.query(&old).cache(true).strong().await.map(|it| (it.count(), it.tier())).unwrap();
    assert_eq!([count().await, count().await], [(10, Tier::Store), (10, Tier::Memory)]);
    writer.set_fields("000", [("name", "unrelated")]).await.unwrap();
    assert_eq!(count().await, (10, Tier::Memory));
    writer.set_fields("000", [("age", "900")]).await.unwrap();
    assert_eq!(count().await, (11, Tier::Store));
    assert_eq!(space.query_cache().await.unwrap().results, 1);
    let missing = space.query(&Query::index("none", Span::ALL)).await;
    assert!(matches!(missing, Err(Error::Refused(Refusal::NoSuchIndex(_)))), "{missing:?}");
    let rows: Vec<_> = space.query(&Query::all()).stream().await.unwrap().try_collect().await.unwrap();
    assert_eq!(rows.len(), 600);

    let transaction = client.begin().await.unwrap();
    transaction.get(&space, "001").await.unwrap();
    assert_eq!(transaction.get(&space, "001").await.unwrap().tier(), Tier::Transaction);
    transaction.increment_field(&space, "001", "age", 700).await.unwrap();
    assert_eq!(transaction.lookup(&space, "age", Span::range(600..)).await.unwrap().keys, ["001", "000"]);
    assert_eq!(transaction.query(&space, &old).await.unwrap().count(), 12);
    assert_eq!(cluster.node(lower).status().await.unwrap().transactions.count, 1);

    // A transaction lives on the edge and outlasts its upstream. A stream does not.
    let mut stream = space.query(&Query::all()).stream().await.unwrap();
    cluster.node(upper).kill();
    transaction.commit().await.unwrap();
    assert_eq!(count().await.0, 12);
    assert_eq!((&mut stream).try_collect::<Vec<_>>().await.err(), Some(Error::Ended(Ended::Lost)));

    let phantom = client.begin().await.unwrap();
    phantom.query(&space, &Query::all().filter(Term::field("age").equals("1000")).count()).await.unwrap();
    phantom.put(&space, "seen", "none").await.unwrap();
    writer.put_record("new", [("age", "1000")]).await.unwrap();
    assert!(matches!(phantom.commit().await, Err(Error::TransactionConflict(_))));
}

#[tokio::test]
async fn an_edge_that_is_cut_off_refuses_reads_past_the_bound_and_so_do_those_below_it() {
    let mut cluster = Cluster::builder().nodes(1).proxied().start().await;
    let (upper, lower) = chain(&mut cluster).await;
    let writer = cluster.node(0).client().await.space("default");
    writer.put("role", "admin").await.unwrap();
    let mut readers = vec![(cluster.node(lower).client().await.space("default"), Tier::Near)];
    for edge in [upper, lower] {
        readers.push((cluster.node(edge).uncached_client().await.space("default"), Tier::Memory));
    }
    for (space, tier) in &readers {
        until_cached(space, "role", *tier, "admin").await;
    }

    cluster.network().isolate(0);
    writer.put("role", "guest").await.unwrap();
    let written = Instant::now();
    for (space, tier) in &readers {
        let is_refused = async || {
            let since_write = written.elapsed();
            match space.get("role").timeout(Duration::from_millis(300)).await {
                Err(Error::NotFresh(_)) => return Ok(since_write > BOUND),
                served => assert!(served.is_ok() && since_write <= BOUND, "{served:?} after {since_write:?}"),
            }
            Ok(false)
        };
        eventually("cached reads are refused", is_refused).await;
        let stale = space.get("role").allow_stale().await.unwrap();
        assert!((stale.text(), stale.tier()) == (Some("admin"), *tier) && stale.age() > BOUND, "{stale:?}");
    }
    assert!(cluster.node(upper).status().await.unwrap().warnings[0].contains("cannot prove freshness"));

    cluster.network().heal();
    for (space, tier) in &readers {
        until_cached(space, "role", *tier, "guest").await;
    }
}

#[tokio::test]
async fn an_edge_moves_when_its_upstream_fails_loses_no_write_and_goes_back() {
    let mut cluster = Cluster::start(3).await;
    let (upper, lower) = chain(&mut cluster).await;
    let (upper, lower, members) = (cluster.node(upper), cluster.node(lower), &cluster.nodes()[..3]);
    let members: Vec<&Node> = members.iter().collect();
    let (space, near) = (lower.uncached_client().await.space("default"), lower.client().await.space("default"));
    near.put("role", "admin").await.unwrap();
    until_cached(&near, "role", Tier::Near, "admin").await;

    for (round, fail) in [Node::kill, Node::pause].into_iter().enumerate() {
        let count = async {
            for _ in 0..100 {
                space.increment("count", 1).await.unwrap();
            }
        };
        let fail = async {
            eventually("counting", async || Ok(near.get("count").strong().await?.json()? > Some(100 * round + 10)))
                .await;
            fail(upper);
        };
        tokio::join!(count, fail);
        assert_eq!(space.get("count").await.unwrap().json().unwrap(), Some(100 * (round + 1)));
        until_following(lower, &members).await;
        upper.restart().await;
        until_following(lower, &[upper]).await;
    }
    // Every history has each position, so the moves cost no cache its contents.
    assert_eq!(lower.status().await.unwrap().snapshots_installed, 0);
    assert_eq!(near.get("role").await.unwrap().tier(), Tier::Near);

    // It starts without the one upstream that it was given, and at the level that lets it go back there.
    upper.kill();
    lower.restart().await;
    upper.restart().await;
    until_following(lower, &[upper]).await;
}

#[tokio::test]
async fn edges_that_name_each_other_make_no_loop() {
    let mut cluster = Cluster::start(1).await;
    let (first, second) = (cluster.prepare_node(), cluster.prepare_node());
    cluster.start_edge(first, &[second, 0]).await;
    cluster.start_edge(second, &[first]).await;
    let (member, first, second) = (cluster.node(0), cluster.node(first), cluster.node(second));

    member.kill();
    let is_refused = async || Ok(first.status().await?.warnings.iter().any(|it| it.contains("could make a loop")));
    eventually("the upper edge has tried the lower one", is_refused).await;
    member.restart().await;
    until_following(first, &[member]).await;
    until_following(second, &[first]).await;
}

#[tokio::test]
async fn status_shows_the_tree_and_edges_are_homes_while_they_are_listed() {
    let mut cluster = Cluster::start(1).await;
    let (upper, lower) = chain(&mut cluster).await;
    let (upper, lower) = (cluster.node(upper), cluster.node(lower));
    let client = lower.client().await;
    eventually("both are listed", async || Ok(client.edges().await?.len() == 2)).await;

    let status = lower.cli(["status", "--json"]).run().await.success().json();
    assert_eq!((&status["nodes"][0]["role"], &status["leader"]), (&"edge".into(), &cluster.node(0).address().into()));
    let edge = status["edges"].as_array().unwrap().iter().find(|edge| edge["address"] == lower.address()).unwrap();
    assert!(edge["upstream"] == upper.address() && edge["level"] == 2 && edge["lag"].is_u64(), "{status}");
    let text = cluster.node(0).cli(["status"]).run().await.success().stdout;
    assert!(text.contains(&format!("\n   └─ {}", lower.address())), "{text}");

    let numbers = client.cache::<u32, u32>("numbers").build(async |key| Ok::<_, String>(key)).await.unwrap();
    let mut keys = 0..;
    let each_is_a_home = async || {
        numbers.get(&keys.next().unwrap()).await?;
        let statuses = join_all(cluster.nodes().iter().map(Node::status)).await;
        Ok(statuses.into_iter().all(|status| status.is_ok_and(|status| status.loaded.values > 0)))
    };
    eventually("every node is the home of some key", each_is_a_home).await;
    // An edge obeys an intent that was logged through another node.
    let other = cluster.node(0).client().await.cache::<u32, u32>("numbers").build(async |_| Err("")).await.unwrap();
    for key in 0..12 {
        let tiers = async {
            client.space("default").get("").strong().await.unwrap();
            [numbers.get_entry(&key).await.unwrap().tier, numbers.get_entry(&key).await.unwrap().tier]
        };
        assert_eq!(other.update(&key, tiers).await.unwrap(), [Tier::Origin; 2]);
    }

    lower.kill();
    let client = upper.client().await;
    eventually("the dead edge is not listed", async || Ok(client.edges().await?.len() == 1)).await;
}

#[tokio::test]
async fn members_and_edges_do_not_take_each_others_place() {
    let mut cluster = Cluster::start(1).await;
    let edge = cluster.add_edge(&[0]).await;
    let (member, edge) = (cluster.node(0), cluster.node(edge));
    assert_eq!(edge.status().await.unwrap().role, Role::Edge);
    let added = member.cli(["member", "add", edge.address()]).run().await.exited(2);
    assert!(added.stderr.contains("is an edge"), "{added:?}");

    edge.kill();
    member.kill();
    for (node, flags, cause) in [
        (edge, vec!["--join", member.address()], "the data directory of an edge"),
        (edge, vec!["--edge", "--join", edge.address()], "the address of another node"),
        (member, vec!["--edge", "--join", edge.address()], "the data directory of a member"),
    ] {
        node.set_flags(flags);
        node.start();
        assert_eq!(node.until_exited().await.code(), Some(2));
        assert!(node.log_tail(1).contains(cause), "{}", node.log());
    }
}

#[tokio::test]
async fn the_largest_read_passes_and_writes_that_wait_for_a_quorum_hold_up_no_miss() {
    let mut cluster = Cluster::start(3).await;
    let edge = cluster.add_edge(&[0]).await;
    let (reader, writer) = (cluster.node(edge).uncached_client().await, cluster.node(edge).client().await);
    let (reader, writer) = (reader.space("default"), writer.space("default"));
    writer.put("role", "admin").await.unwrap();
    let keys = (0..140_000_u32).map(u32::to_be_bytes);
    assert_eq!(reader.get_many(keys).timeout(cluster_tests::PATIENCE).await.unwrap().len(), 140_000);

    [1, 2].into_iter().for_each(|member| cluster.node(member).pause());
    let writes = tokio::spawn(try_join_all((0..1016).map(|_| writer.increment("count", 1).into_future())));
    let is_stuck = async || Ok(!cluster.node(edge).status().await?.warnings.is_empty());
    eventually("the edge has no proof", is_stuck).await;
    assert_eq!(reader.get("role").allow_stale().await.unwrap().text(), Some("admin"));
    assert!(!writes.is_finished());
}
