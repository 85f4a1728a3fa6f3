//! The two ways in which the stream alone would leave a result stale for ever.

use cluster_tests::eventually;
use cluster_tests::postgres::Postgres;
use freshbound_client::{NotCached, Tier, tag_table};
use tokio::time::Instant;

use super::{Cluster, SHOP, Shop, after_the_bound, catch_up, number, stock, warm};

const TOTAL: &str = "select sum(stock) from products";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_commit_that_is_streamed_before_it_is_visible_leaves_nothing_old_in_any_tier() {
    let settings = ["synchronous_standby_names = 'absent'", "synchronous_commit = local"];
    let (postgres, mut cluster) = tokio::join!(Postgres::start(&settings), Cluster::start(3));
    let (url, edge) = (postgres.url(), cluster.add_edge(&[0, 1, 2]).await);
    postgres.run(SHOP).await;
    let shop = Shop::on(postgres, cluster, &url).await;
    let (client, origin) = (shop.cluster.node(edge).client().await, std::sync::Arc::new(shop.postgres.connect().await));
    let space = client.space("shop");
    let load = move |()| {
        let origin = origin.clone();
        async move {
            tag_table("products");
            origin.query_one(TOTAL, &[]).await.map(|row| row.get::<_, i64>(0))
        }
    };
    let totals = client.cache::<(), i64>("totals").tables_of("shop").build(load).await.unwrap();
    warm(|| space.sql(TOTAL).cache(true), Tier::Near).await;
    warm(|| space.row("products", 1), Tier::Near).await;

    // It is in the WAL, and waits for a standby that never comes.
    let writer = shop.postgres.connect().await;
    writer.batch_execute("set synchronous_commit = on").await.unwrap();
    let commit = tokio::spawn(async move { writer.batch_execute("update products set stock = 15 where id = 1").await });
    let is_turned_away = async || {
        let (total, row) = (space.sql(TOTAL).cache(true).await?, space.row("products", 1).await?);
        assert_eq!((number(&total), stock(&row)), (60, Some(10)));
        Ok([total, row].iter().all(|it| it.not_cached() == Some(NotCached::CommitNotVisible)))
    };
    eventually("the commit has been streamed", is_turned_away).await;

    // The next leader is not sent it again, so it must know from the log.
    let written = shop.postgres.number("select (pg_current_wal_lsn() - '0/0')::int8").await;
    let confirmed = "select (confirmed_flush_lsn - '0/0')::int8 from pg_replication_slots";
    eventually("the slot is past the commit", async || Ok(shop.postgres.number(confirmed).await >= written)).await;
    shop.cluster.node(shop.cluster.leader().await).kill();
    let killed = Instant::now();
    eventually("the new leader has the stream", async || {
        let elapsed = killed.elapsed();
        Ok(client.postgres_status("shop").await?.stream_age.is_some_and(|age| age < elapsed))
    })
    .await;
    for _ in 0..3 {
        eventually("the old rows are read and are not kept", is_turned_away).await;
    }

    // A loader has no snapshot to be judged by. Whatever it has kept by now goes when the commit shows.
    eventually("the loader has run", async || Ok(*totals.get(&()).await? == 60)).await;
    assert!(!commit.is_finished());
    shop.postgres.run("select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'").await;
    commit.await.unwrap().unwrap();
    assert_eq!(after_the_bound(Instant::now(), async || *totals.get(&()).await.unwrap()).await, 65);
    assert_eq!(number(&warm(|| space.sql(TOTAL).cache(true), Tier::Near).await), 65);
    assert_eq!(stock(&warm(|| space.row("products", 1), Tier::Near).await), Some(15));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn ddl_invalidates_although_it_is_not_streamed() {
    let shop = Shop::open(
        "create view best as select max(stock) from products;
         create function rate() returns int language sql stable return 1;
         create materialized view frozen as select count(*) from orders; delete from orders;
         create schema elsewhere; create table elsewhere.products (stock int constraint other primary key);",
    )
    .await;
    for (statement, before, ddl, after) in [
        ("table best", 30, "create or replace view best as select min(stock) as max from products", 10),
        ("select rate()", 1, "create or replace function rate() returns int language sql stable return 2", 2),
        ("table frozen", 2, "refresh materialized view frozen", 0),
        (TOTAL, 60, "drop view best; alter table products alter stock type int using stock * 2", 120),
        (TOTAL, 120, "set session_replication_role = replica; alter table products alter stock type int using 1", 3),
        (
            "select count(*) from products",
            3,
            "alter table products rename to old; alter table elsewhere.products set schema public",
            0,
        ),
    ] {
        assert_eq!(shop.warm(statement).await, before, "{ddl}");
        shop.write(ddl).await;
        assert_eq!(shop.read(statement).await, (after, false), "{ddl}");
    }

    shop.warm("select rate()").await;
    shop.write("alter function rate volatile").await;
    assert_eq!(shop.space.sql("select rate()").cache(true).await.unwrap().not_cached(), Some(NotCached::Untrackable));
    shop.warm("table frozen").await;
    shop.write("drop materialized view frozen").await;
    assert!(shop.space.sql("table frozen").cache(true).await.unwrap_err().to_string().contains("does not exist"));

    // DDL that slips past while the triggers are off.
    shop.write("create view one as select 1").await;
    shop.warm("table one").await;
    let slot = shop.client.postgres_status("shop").await.unwrap().slot;
    let triggers = |how: &str| format!("alter event trigger {slot}_end {how}; alter event trigger {slot}_drop {how};");
    let script =
        format!("{} create or replace view one as select 2; {}", triggers("disable"), triggers("enable always"));
    shop.postgres.run(&script).await;
    catch_up(&shop.space).await;
    assert_eq!(shop.warm("table one").await, 2);
}
