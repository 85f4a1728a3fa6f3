//! Transactions: what they see, what they cache, what makes them conflict, and how they end.

use std::time::Duration;

use cluster_tests::{Cluster, Party, eventually};
use fastrand::Rng;
use freshbound_client::{
    ByteRange, Client, Ended, Error, IndexDefinition, NotCached, Query, Refusal, Slice, Space, SpaceOptions, Span,
    Term, Tier, Transaction,
};
use futures_util::future::try_join_all;

const HOUR: Duration = Duration::from_secs(3600);

async fn with_ages(client: &Client, name: &str) -> Space {
    let space = client.create_space(name, SpaceOptions::default()).await.unwrap();
    space.create_index(IndexDefinition::number("age", "age")).await.unwrap();
    space
}

fn is_conflict<T>(result: Result<T, Error>) -> bool {
    matches!(result, Err(Error::TransactionConflict(_)))
}

async fn until_none_is_open(cluster: &Cluster) {
    eventually("the node frees its transactions", async || {
        Ok(cluster.node(0).status().await?.transactions == Default::default())
    })
    .await;
}

/// Makes one random write, both in the transaction and directly in the space that mirrors it.
async fn write_both(transaction: &Transaction, [space, mirror]: [&Space; 2], random: &mut Rng) {
    let (key, number) = (format!("k{}", random.u8(..4)), random.u8(..5).to_string());
    let name = ["age", "b", "c"][random.usize(..3)];
    // Each key keeps its kind: a write of the wrong kind is refused only at the commit.
    let (pending, direct) = match (key == "k0", random.u8(..6)) {
        (_, 0) => (transaction.delete(space, &key).await, mirror.delete(&key).await.map(drop)),
        (true, 1..3) => (transaction.put(space, &key, &number).await, mirror.put(&key, &number).await.map(drop)),
        (true, _) => (transaction.increment(space, &key, 2).await, mirror.increment(&key, 2).await.map(drop)),
        (false, 1) => (
            transaction.put_record(space, &key, [(name, &number)]).await,
            mirror.put_record(&key, [(name, &number)]).await.map(drop),
        ),
        (false, 2) => (
            transaction.set_fields(space, &key, [(name, &number)]).await,
            mirror.set_fields(&key, [(name, &number)]).await.map(drop),
        ),
        (false, 3) => (
            transaction.increment_field(space, &key, name, 1).await,
            mirror.increment_field(&key, name, 1).await.map(drop),
        ),
        (false, _) => {
            (transaction.delete_fields(space, &key, [name]).await, mirror.delete_fields(&key, [name]).await.map(drop))
        }
    };
    assert_eq!((pending, direct), (Ok(()), Ok(())));
}

#[tokio::test]
async fn reads_slices_lookups_and_queries_see_pending_writes_as_if_they_were_applied() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let (space, mirror) = (with_ages(&client, "real").await, with_ages(&client, "mirror").await);
    let random = &mut Rng::with_seed(1);
    for _ in 0..40 {
        let transaction = client.begin().cache_size(random.u32(..8)).await.unwrap();
        let before = space.query(&Query::all()).await.unwrap();
        for _ in 0..6 {
            write_both(&transaction, [&space, &mirror], random).await;
            let key = format!("k{}", random.u8(..4));
            let slice = Slice::from(ByteRange::starting_at(["", "b"][random.usize(..2)])).limit(random.u32(..4));
            let seen = transaction.get(&space, &key).slice(slice.clone()).await.unwrap();
            let expected = mirror.get(&key).slice(slice).await.unwrap();
            assert_eq!((seen.value(), seen.fields()), (expected.value(), expected.fields()), "{key}");

            let span = Span::range(random.u32(..2)..random.u32(2..8));
            let expected = mirror.query(&Query::index("age", span.clone())).await.unwrap();
            let keys = transaction.lookup(&space, "age", span.clone()).await.unwrap().keys;
            assert_eq!(keys, expected.rows().iter().map(|row| row.key.clone()).collect::<Vec<_>>());
            let seen = transaction.query(&space, &Query::index("age", span)).cache(true).await.unwrap();
            assert_eq!((seen.rows(), seen.not_cached()), (expected.rows(), Some(NotCached::SeesUncommittedWrites)));
        }
        assert_eq!(space.query(&Query::all()).await.unwrap().rows(), before.rows(), "a pending write leaked");
        transaction.commit().await.unwrap();
        let (after, expected) = tokio::try_join!(space.query(&Query::all()), mirror.query(&Query::all())).unwrap();
        assert_eq!(after.rows(), expected.rows());
    }
}

#[tokio::test]
async fn a_change_to_anything_that_was_read_is_a_conflict_even_if_nothing_was_written() {
    let cluster = Cluster::start(3).await;
    let (client, elsewhere) = (cluster.node(0).client().await, cluster.node(1).client().await.space("people"));
    let people = with_ages(&client, "people").await;
    let adults = || Span::range(18..);
    let in_range = Query::range(Span::prefix("range/")).count();

    // Each write, and which of the three reads it ends.
    for (key, field, value, ends) in [
        ("unrelated", "age", "17", None),
        ("key", "name", "appears", Some(0)),
        ("key", "name", "changes", Some(0)),
        ("range/new", "name", "", Some(1)),
        ("adult", "age", "18", Some(2)),
        ("adult", "name", "the same age", None),
        ("adult", "age", "17", Some(2)),
    ] {
        let [by_key, by_range, by_index] =
            try_join_all([(); 3].map(|()| client.begin().strong().into_future())).await.unwrap().try_into().unwrap();
        by_key.get(&people, "key").await.unwrap();
        by_range.query(&people, &in_range).cache(true).await.unwrap();
        by_index.lookup(&people, "age", adults()).await.unwrap();
        elsewhere.set_fields(key, [(field, value)]).await.unwrap();
        for (read, transaction) in [by_key, by_range, by_index].into_iter().enumerate() {
            let committed = transaction.commit().await;
            assert!(
                if ends == Some(read) { is_conflict(committed) } else { committed.is_ok() },
                "{key} {value} {read}"
            );
        }
    }

    let transaction = client.begin().await.unwrap();
    transaction.lookup(&people, "age", adults()).await.unwrap();
    transaction.put(&client.space("default"), "written", "").await.unwrap();
    elsewhere.drop_index("age").await.unwrap();
    assert!(is_conflict(transaction.commit().await));
    assert!(!client.space("default").get("written").strong().await.unwrap().exists());
}

#[tokio::test]
async fn the_caches_keep_their_sizes_and_eviction_weakens_no_validation() {
    let cluster = Cluster::builder().nodes(1).set("cache.tx_cache_size", "10").start().await;
    let client = cluster.client().await;
    let space = with_ages(&client, "people").await;
    try_join_all((0..30).map(|key| space.put_record(key.to_string(), [("age", (key / 2).to_string())]).into_future()))
        .await
        .unwrap();

    let transaction = client.begin().strong().await.unwrap();
    let tier = async |key: u32| transaction.get(&space, key.to_string()).await.unwrap().tier();
    let first = transaction.get(&space, "0").await.unwrap();
    let again = transaction.get(&space, "0").slice(Slice::field("age")).await.unwrap();
    assert_eq!((first.tier(), first.age(), again.tier()), (Tier::Store, Duration::ZERO, Tier::Transaction));
    assert!(again.age() > Duration::ZERO, "a repeat reports its true age");

    tier(1).await;
    transaction.set_fields(&space, "1", [("name", "pinned")]).await.unwrap();
    for key in 2..20 {
        tier(key).await;
    }
    let status = transaction.status().await.unwrap();
    assert_eq!((status.cached_records, status.pinned_records, status.checks), (9, 1, 20));
    assert_eq!([tier(1).await, tier(19).await, tier(2).await], [Tier::Transaction, Tier::Transaction, Tier::Memory]);

    // Two keys have each age, so a look-up of one weighs 4, and there is room for 5.
    let lookup = async |span| transaction.lookup(&space, "age", span).await.unwrap().tier;
    let tiers = [7, 7, 8, 7].map(Span::equal).into_iter().chain([Span::ALL, Span::ALL, Span::equal(7)]);
    let expected =
        [Tier::Store, Tier::Transaction, Tier::Store, Tier::Store, Tier::Store, Tier::Store, Tier::Transaction];
    for (span, expected) in tiers.zip(expected) {
        assert_eq!(lookup(span).await, expected);
    }
    assert_eq!(transaction.status().await.unwrap().index_weight, 4);

    space.set_fields("0", [("name", "changed after its eviction")]).await.unwrap();
    assert!(is_conflict(transaction.get(&space, "0").await), "a repeat never differs");
    assert!(is_conflict(transaction.commit().await));

    let transaction = client.begin().cache_size(2).await.unwrap();
    for key in 0..5 {
        transaction.increment_field(&space, key.to_string(), "age", 1).await.unwrap();
    }
    assert_eq!(transaction.status().await.unwrap().pinned_records, 5);
    transaction.commit().await.unwrap();
    assert_eq!(space.query(&Query::all().sum(Term::number("age"))).await.unwrap().aggregate_as(), Some(215));
}

#[tokio::test]
async fn refresh_forgets_what_was_read_and_keeps_what_was_written() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let space = client.space("default");
    space.put_record("key", [("theirs", "old"), ("count", "1")]).ttl(HOUR).await.unwrap();

    let transaction = client.begin().await.unwrap();
    transaction.set_fields(&space, "key", [("ours", "pending")]).await.unwrap();
    transaction.increment_field(&space, "key", "count", 10).await.unwrap();
    transaction.put(&space, "brief", "").ttl(HOUR).await.unwrap();
    assert_eq!(transaction.increment(&space, "key", 1).await, Err(Refusal::NotAValue.into()));
    assert_eq!(transaction.get(&space, "key").await.unwrap().field("count").unwrap(), "11");
    space.set_fields("key", [("theirs", "new"), ("count", "2")]).await.unwrap();
    assert_eq!(transaction.get(&space, "key").await.unwrap().field("theirs").unwrap(), "old");

    let refreshed = transaction.refresh(&space, "key").await.unwrap();
    assert_eq!(["count", "ours", "theirs"].map(|name| refreshed.field(name).unwrap()), ["12", "pending", "new"]);
    let version = transaction.commit().await.unwrap().version;
    let [key, brief] = space.get_many(["key", "brief"]).await.unwrap().try_into().unwrap();
    assert_eq!((key.fields(), key.version(), brief.version()), (refreshed.fields(), Some(version), Some(version)));
    assert!([key, brief].iter().all(|entry| entry.ttl().is_some_and(|ttl| ttl > HOUR / 2)));
}

#[tokio::test]
async fn refresh_does_not_let_a_commit_delete_a_field_that_it_never_named() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let space = client.space("default");
    space.put_record("key", [("old", "")]).await.unwrap();

    let transaction = client.begin().await.unwrap();
    transaction.delete_fields(&space, "key", ["old"]).await.unwrap();
    transaction.set_fields(&space, "key", [("ours", "")]).await.unwrap();
    space.set_fields("key", [("theirs", "")]).await.unwrap();
    assert!(matches!(transaction.refresh(&space, "key").await, Err(Error::TransactionConflict(_))));
    assert!(matches!(transaction.commit().await, Err(Error::TransactionConflict(_))));
    assert!(space.get("key").await.unwrap().field("theirs").is_some());
}

#[tokio::test]
async fn an_idle_abandoned_or_oversized_transaction_is_freed_and_writes_nothing() {
    let builder = Cluster::builder().nodes(1).set("transaction.max_size", "64KiB").set("transaction.max_open", "2");
    let cluster = builder.start().await;
    let (client, leaver) = (cluster.client().await, cluster.client().await);
    let space = client.space("default");
    let writing = async |client: &Client| {
        let transaction = client.begin().await.unwrap();
        transaction.put(&space, "key", "never").await.unwrap();
        transaction
    };

    let (dropped, rolled_back) = (writing(&client).await, writing(&leaver).await);
    assert!(client.begin().await.unwrap_err().to_string().contains("transaction.max_open"));
    drop((dropped, leaver));
    rolled_back.rollback().await.unwrap();
    until_none_is_open(&cluster).await;

    let oversized = writing(&client).await;
    let too_large = oversized.put(&space, "large", [0; 64 << 10]).await.unwrap_err();
    assert!(matches!(too_large, Error::Ended(Ended::TooLarge(_))), "{too_large}");
    until_none_is_open(&cluster).await;
    assert_eq!(oversized.commit().await, Err(too_large));

    let idle = writing(&client).await;
    client.set_setting("transaction.idle_timeout", "100ms").await.unwrap();
    idle.status().await.unwrap();
    until_none_is_open(&cluster).await;
    let ended = Error::Ended(Ended::Idle(Duration::from_millis(100)));
    assert_eq!(idle.get(&space, "key").await, Err(ended.clone()));
    assert_eq!(idle.commit().await, Err(ended));

    assert_eq!(space.query(&Query::all()).strong().await.unwrap().count(), 0);
}

#[tokio::test]
async fn a_commit_whose_reply_is_lost_learns_its_outcome_from_another_node() {
    let cluster = Cluster::builder().proxied().start().await;
    let direct = cluster.client().await.space("default");
    for reaches_node in [true, false] {
        let number = usize::from(reaches_node);
        let client = cluster.proxied_client(number, &[0, 1]).await;
        let transaction = client.begin().timeout(cluster_tests::PATIENCE).await.unwrap();
        let key = format!("reached: {reaches_node}");
        transaction.increment(&direct, &key, 1).await.unwrap();
        // A write proves the connection, so the commit is sent at once.
        client.space("default").put("proven", "").await.unwrap();

        let node = client.status().await.unwrap().address;
        let home = cluster.nodes().iter().position(|each| each.address() == node).unwrap();
        if reaches_node {
            cluster.network().cut_one_way(home, Party::Client(number));
        } else {
            cluster.network().cut(home, Party::Client(number));
        }
        let committed = transaction.commit().await.map(drop);
        assert_eq!(committed, if reaches_node { Ok(()) } else { Err(Error::Ended(Ended::Lost)) });
        cluster.network().heal();
        assert_eq!(direct.get(&key).strong().await.unwrap().text(), reaches_node.then_some("1"));
    }
}

#[tokio::test]
async fn the_helper_gets_past_a_stale_entry_and_counts_exactly_under_contention() {
    let cluster = Cluster::builder().set("cache.max_staleness", "1h").start().await;
    let add_ten_times = async |node: usize| {
        let client = cluster.node(node % 3).client().await;
        tokio::spawn(async move {
            let space = client.space("default");
            for _ in 0..10 {
                let added = client.transact(async |transaction| {
                    let count: u32 = transaction.get(&space, "count").await?.json()?.unwrap_or(0);
                    transaction.put_json(&space, "count", &(count + 1)).await
                });
                added.await.unwrap();
            }
        })
        .await
    };
    try_join_all((0..6).map(add_ten_times)).await.unwrap();
    let client = cluster.client().await;
    let space = client.space("default");
    assert_eq!(space.get("count").strong().await.unwrap().text(), Some("60"));

    let runs = std::cell::Cell::new(0);
    let refused = client.transact(async |transaction| {
        runs.set(runs.get() + 1);
        transaction.put(&space, "count", "0").await?;
        transaction.get(&client.space("missing"), "key").await
    });
    assert_eq!((refused.await, runs.get()), (Err(Refusal::NoSuchSpace("missing".to_owned()).into()), 1));
    assert_eq!(space.get("count").strong().await.unwrap().text(), Some("60"));
}

#[tokio::test]
async fn an_index_query_depends_on_the_counter_beneath_a_pending_increment_that_it_did_not_meet() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let space = with_ages(&client, "people").await;
    space.put_record("key", [("age", "0")]).await.unwrap();

    let transaction = client.begin().await.unwrap();
    transaction.increment_field(&space, "key", "age", 5).await.unwrap();
    assert_eq!(transaction.query(&space, &Query::index("age", Span::equal(10))).await.unwrap().count(), 0);
    space.set_fields("key", [("age", "5")]).await.unwrap();
    assert!(is_conflict(transaction.commit().await));
}

#[tokio::test]
async fn a_key_that_is_made_anew_has_no_deadline_from_before() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client().await;
    let space = client.space("default");
    space.put_record("emptied", [("a", "")]).ttl(HOUR).await.unwrap();
    space.put_record("kept", [("a", ""), ("c", "")]).ttl(HOUR).await.unwrap();

    let transaction = client.begin().await.unwrap();
    transaction.expire(&space, "absent", HOUR).await.unwrap();
    let keys = ["emptied", "absent", "kept"];
    for key in keys {
        transaction.delete_fields(&space, key, ["a"]).await.unwrap();
        transaction.set_fields(&space, key, [("b", "")]).await.unwrap();
    }
    transaction.commit().await.unwrap();
    let entries = space.get_many(keys).await.unwrap();
    assert_eq!(entries.iter().map(|entry| entry.ttl().is_some()).collect::<Vec<_>>(), [false, false, true]);
}

#[tokio::test]
async fn a_slow_query_neither_counts_as_idleness_nor_holds_up_a_commit_that_no_longer_waits_for_it() {
    let cluster = Cluster::builder().nodes(1).set("transaction.idle_timeout", "2s").start().await;
    let (node, client) = (cluster.node(0), cluster.client().await);
    let space = client.space("default");
    let begin = || client.begin().timeout(cluster_tests::PATIENCE);

    node.hold_fills("").await;
    let impatient = begin().await.unwrap();
    impatient.put(&space, "written", "").await.unwrap();
    tokio::select! {
        _ = impatient.query(&space, &Query::all()).into_future() => panic!("the query is held"),
        () = node.until_fill_held() => {}
    }
    impatient.commit().await.unwrap();

    let (busy, _idle) = (begin().await.unwrap(), begin().await.unwrap());
    let outlast_the_idle_one = async {
        eventually("one is ended as idle", async || Ok(node.status().await?.transactions.count == 1)).await;
        node.release_fills().await;
    };
    tokio::join!(busy.query(&space, &Query::all()).into_future(), outlast_the_idle_one).0.unwrap();
    busy.commit().await.unwrap();
}
