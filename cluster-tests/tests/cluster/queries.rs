//! Queries on a cluster: their tiers, what ends a cached result, the cache's limits, and streams.

use std::time::Duration;

use cluster_tests::{Cluster, eventually};
use freshbound_client::{
    Ended, Error, Field, IndexDefinition, Mutation, NotCached, Operand, Query, QueryCacheChanges, Refusal, Space,
    SpaceOptions, Span, Term, Tier,
};
use freshbound_protocol::message::{Action, Condition};
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;

/// The count, and the tier that gave it.
async fn cached(space: &Space, query: &Query) -> (u64, Tier) {
    let result = space.query(query).cache(true).await.unwrap();
    (result.count(), result.tier())
}

/// Records under the keys `00000` and up, each with its number in `n` and a link to each of the first `links`.
async fn fill(space: &Space, keys: u32, links: u32) {
    let record = |key: u32| {
        let links = (0..links).map(|to| Field::new(format!("to/{to:05}"), ""));
        let action = Action::PutRecord(links.chain([Field::new("n", key.to_string())]).collect());
        Mutation { key: format!("{key:05}").into(), condition: Condition::Always, ttl: None, action }
    };
    space.mutate((0..keys).map(record).collect()).timeout(cluster_tests::PATIENCE).await.unwrap();
}

#[tokio::test]
async fn a_result_is_kept_near_and_on_its_node_until_something_that_it_read_changes_through_another() {
    let cluster = Cluster::start(3).await;
    let writer = cluster.node(0).client().await;
    let (people, cities) =
        (writer.space("default"), writer.create_space("cities", SpaceOptions::default()).await.unwrap());
    cities.put_record("oslo", [("country", "NO")]).await.unwrap();
    people.put_record("a", [("age", "30"), ("city", "oslo")]).await.unwrap();
    people.create_index(IndexDefinition::number("age", "age")).await.unwrap();

    let near = cluster.node(1).client().await.space("default");
    let memory = cluster.node(1).uncached_client().await.space("default");
    let query = Query::index("age", Span::range(18..))
        .join("city", "cities")
        .filter(Term::field("cities.country").equals("NO"))
        .count();
    let after = async |receipt| {
        let result = near.query(&query).cache(true).at_least(receipt).await.unwrap();
        (result.count(), result.is_cached())
    };
    assert_eq!(cached(&memory, &query).await, (1, Tier::Store));
    assert_eq!([cached(&near, &query).await, cached(&near, &query).await], [(1, Tier::Memory), (1, Tier::Near)]);

    for unrelated in
        [people.set_fields("a", [("name", "")]), people.set_fields("child", [("age", "9")]), cities.put("rome", "")]
    {
        assert_eq!(after(unrelated.await.unwrap().receipt).await, (1, true));
    }
    assert_eq!(cached(&near, &query).await, (1, Tier::Near));
    let new_row = people.put_record("b", [("age", "18"), ("city", "oslo")]);
    for (write, count) in [(new_row, 2), (people.delete("a"), 1), (cities.set_fields("oslo", [("country", "SE")]), 0)] {
        assert_eq!(after(write.await.unwrap().receipt).await, (count, false));
    }

    let brief = cities.put_record("oslo", [("country", "NO")]).ttl(Duration::from_secs(1)).await.unwrap();
    after(brief.receipt).await;
    eventually("the city expires", async || Ok(cached(&near, &query).await == (0, Tier::Near))).await;
    near.drop_index("age").await.unwrap();
    assert_eq!(near.query(&query).cache(true).await, Err(Refusal::NoSuchIndex("age".to_owned()).into()));
}

#[tokio::test]
async fn a_cached_result_is_refused_once_its_bound_cannot_be_proven() {
    let cluster = Cluster::builder().set("cache.max_staleness", "300ms").start().await;
    let (near, memory) = (cluster.node(0).client().await, cluster.node(0).uncached_client().await);
    let spaces = [near.space("default"), memory.space("default")];
    cached(&spaces[0], &Query::all()).await;
    cluster.others(0).into_iter().for_each(|node| cluster.node(node).pause());
    let paused = std::time::Instant::now();
    for space in &spaces {
        eventually("the result is refused", async || {
            let waited = paused.elapsed();
            let result = space.query(&Query::all()).cache(true).timeout(Duration::from_millis(100)).await;
            assert!(result.is_err() || waited <= Duration::from_millis(300));
            Ok(matches!(result, Err(Error::NotFresh(_))))
        })
        .await;
        let stale = space.query(&Query::all()).cache(true).allow_stale().await.unwrap();
        assert!(stale.is_cached() && stale.age() > Duration::from_millis(300));
    }
}

#[tokio::test]
async fn modes_and_flags_decide_what_is_cached_and_each_result_says_why_not() {
    let cluster = Cluster::builder().nodes(1).set("query_cache.mode", "on").start().await;
    let client = cluster.client().await;
    let space = client.space("default");
    space.put_record("key", [("n", "text")]).await.unwrap();
    let second_run = async |query: Query, flag: Option<bool>| {
        let run = || flag.map_or_else(|| space.query(&query), |flag| space.query(&query).cache(flag));
        run().await.unwrap();
        let result = run().await.unwrap();
        assert_eq!(result.is_cached(), result.not_cached().is_none());
        result.not_cached()
    };
    let (off, unasked) = (Some(NotCached::Off), Some(NotCached::NotRequested));
    for (mode, expected) in [("", [None, None, unasked]), ("off", [off; 3]), ("demand", [unasked, None, unasked])] {
        if !mode.is_empty() {
            client.set_setting("query_cache.mode", mode).await.unwrap();
        }
        for (flag, expected) in [None, Some(true), Some(false)].into_iter().zip(expected) {
            assert_eq!(second_run(Query::all(), flag).await, expected, "{mode} {flag:?}");
        }
    }
    for (query, reason) in [
        (Query::all().sample(1), NotCached::Random),
        (Query::all().filter(Term::number("at").less_than(Operand::now())), NotCached::ReadsTime),
        (Query::all().sum(Term::number("n")), NotCached::Warned),
        (Query::spaces(), NotCached::SystemData),
    ] {
        assert_eq!(second_run(query, Some(true)).await, Some(reason));
    }
}

#[tokio::test]
async fn a_space_keeps_to_its_limits_and_may_cache_system_data() {
    let mut cluster = Cluster::start(1).await;
    let (client, near) = (cluster.node(0).uncached_client().await, cluster.client().await.space("default"));
    let space = client.space("default");
    fill(&space, 200, 0).await;
    let limits = QueryCacheChanges::default().max_results(3).max_result_bytes(10_000).include_system(true);
    space.alter_query_cache(limits).await.unwrap();
    assert_eq!(space.query(&Query::all()).cache(true).await.unwrap().not_cached(), Some(NotCached::TooLarge));

    let one = |key: u32| Query::key(Operand::parameter("key")).bind("key", format!("{key:05}"));
    for key in 1..10 {
        cached(&space, &one(0)).await;
        assert_eq!(cached(&space, &one(key)).await, (1, Tier::Store));
    }
    let report = space.query_cache().await.unwrap();
    assert_eq!(
        (report.results, &*report.queries[0].query, report.queries[0].hits),
        (3, r#"keys @key; @key = "00000""#, 8)
    );
    space.alter_query_cache(QueryCacheChanges::default().max_bytes(report.bytes / 2)).await.unwrap();
    try_join_all((0..5).map(|key| space.query(&one(key)).cache(true).into_future())).await.unwrap();
    assert_eq!(space.query_cache().await.unwrap().results, 1);

    cached(&near, &one(0)).await;
    near.clear_query_cache().await.unwrap();
    assert_eq!(cached(&near, &one(0)).await, (1, Tier::Store));

    space.alter_query_cache(QueryCacheChanges::default().max_bytes(1 << 20)).await.unwrap();
    let voters = Query::members().filter(Term::field("role").equals("voter"));
    for query in [&Query::spaces(), &voters] {
        assert_eq!([cached(&space, query).await, cached(&space, query).await], [(1, Tier::Store), (1, Tier::Memory)]);
    }
    client.create_space("new", SpaceOptions::default()).await.unwrap();
    assert_eq!(
        [cached(&space, &Query::spaces()).await, cached(&space, &voters).await],
        [(2, Tier::Store), (1, Tier::Memory)]
    );
    cluster.add_node();
    eventually("the new member is a voter", async || Ok(space.query(&voters).cache(true).await?.count() == 2)).await;
}

#[tokio::test]
async fn identical_queries_run_once_but_never_share_a_result_from_before_a_write_of_theirs() {
    let cluster = Cluster::start(1).await;
    let (node, query) = (cluster.node(0), Query::all().count());
    let space = node.uncached_client().await.space("default");
    let run = || space.query(&query).cache(true).timeout(cluster_tests::PATIENCE).into_future();

    node.hold_fills("").await;
    let before = tokio::spawn(try_join_all([(); 20].map(|()| run())));
    node.until_fill_held().await;
    // The query is stuck on its thread, and this connection still gets its answers.
    space.put("key", "").await.unwrap();
    assert!(space.get("key").await.unwrap().exists());
    let after = tokio::spawn(try_join_all([(); 20].map(|()| run())));
    tokio::task::yield_now().await;
    assert_eq!(node.status().await.unwrap().queries.runs, 1);
    node.release_fills().await;

    let before = before.await.unwrap().unwrap();
    assert_eq!((before[0].count(), before[0].not_cached()), (0, Some(NotCached::ChangedMeanwhile)));
    assert!(after.await.unwrap().unwrap().iter().all(|result| result.count() == 1));
    assert_eq!(node.status().await.unwrap().queries.runs, 2);
    assert_eq!(cached(&space, &query).await, (1, Tier::Memory));
}

#[tokio::test]
async fn a_query_stops_at_its_limits_of_time_and_memory() {
    let cluster = Cluster::builder().nodes(1).set("query.max_memory", "64KiB").start().await;
    let client = cluster.client().await;
    let space = client.space("default");
    fill(&space, 50, 50).await;
    let endless = (0..8).fold(Query::all(), |query, _| query.follow("to/"));

    assert_eq!(space.query(&endless.clone().limit(3).keys_only()).await.unwrap().rows().len(), 3);
    let too_large = space.query(&endless.clone().sort(Term::key())).await.unwrap_err();
    assert!(too_large.to_string().contains("query.max_memory"), "{too_large}");
    client.set_setting("query.max_time", "50ms").await.unwrap();
    let too_long = space.query(&endless.count()).await.unwrap_err();
    assert!(too_long.to_string().contains("limit of 50 milliseconds"), "{too_long}");
}

#[tokio::test]
async fn a_stream_is_of_one_moment_and_is_freed_when_dropped_or_left_idle() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let space = client.space("default");
    fill(&space, 10_000, 0).await;
    let until_freed = async || {
        eventually("the stream is freed", async || Ok(client.status().await?.queries.open_streams == 0)).await;
    };

    let mut stream = space.query(&Query::all()).cache(true).stream().await.unwrap();
    assert!(stream.latest().count() < 10_000 && stream.latest().not_cached() == Some(NotCached::Streamed));
    drop(space.query(&Query::all()).stream().await.unwrap());
    space.delete("09999").await.unwrap();
    let rows: Vec<_> = (&mut stream).try_collect().await.unwrap();
    assert!(rows.iter().enumerate().all(|(at, row)| *row.field("n").unwrap() == at.to_string()));
    assert_eq!((rows.len(), stream.latest().statistics().keys_read), (10_000, 10_000));
    until_freed().await;

    client.set_setting("transaction.idle_timeout", "100ms").await.unwrap();
    let idle = space.query(&Query::all()).stream().await.unwrap();
    until_freed().await;
    assert_eq!(idle.try_collect::<Vec<_>>().await, Err(Error::Ended(Ended::Idle(Duration::from_millis(100)))));
}
