//! The change stream through failures, and the proof that it gives.

use cluster_tests::postgres::Postgres;
use cluster_tests::{Bug, Cluster, eventually, http};
use freshbound_client::{Database, Error, NotCached, SpaceOptions, Tier};
use tokio::time::Instant;

use super::{BOUND, SHOP, Shop, after_the_bound, catch_up, number, stock, warm};

const TOTAL: &str = "select sum(stock) from products";

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn once_a_silent_stream_is_past_the_bound_reads_go_to_postgresql_and_then_it_resumes() {
    let (postgres, mut cluster) = tokio::join!(Postgres::start(&[]), Cluster::start(1));
    let (relay, edge) = (postgres.relay(), cluster.add_edge(&[0]).await);
    postgres.run(SHOP).await;
    let shop = Shop::on(postgres, cluster, &relay.url()).await;
    let on_edge = shop.cluster.node(edge).client().await.space("shop");
    for space in [&shop.space, &on_edge] {
        warm(|| space.sql(TOTAL).cache(true), Tier::Near).await;
    }
    shop.warm_rows("products", [1, 2]).await;

    relay.cut_streams();
    shop.postgres.run("update products set stock = 15 where id = 1").await;
    let committed = Instant::now();
    for space in [&on_edge, &shop.space] {
        let result = after_the_bound(committed, async || space.sql(TOTAL).cache(true).await.unwrap()).await;
        assert_eq!((number(&result), result.tier()), (65, Tier::Origin));
        assert_eq!(result.not_cached(), Some(NotCached::StreamBehind));
    }
    let (elapsed, stale) = (committed.elapsed(), shop.space.row("products", 1).allow_stale().await.unwrap());
    assert!(stock(&stale) == Some(10) && stale.age() >= elapsed, "it is asked for, and says how old it is");
    let warnings = async || Ok(shop.client.status().await?.warnings.concat().contains("change stream"));
    eventually("the node warns", warnings).await;
    assert!(shop.client.postgres_status("shop").await.unwrap().slot_lag_bytes > Some(0));

    relay.heal();
    catch_up(&shop.space).await;
    assert_eq!(
        [shop.stock("products", 1).await, shop.stock("products", 2).await],
        [(Some(15), false), (Some(20), true)]
    );
    assert_eq!(shop.client.status().await.unwrap().warnings, [""; 0]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_new_leader_resumes_where_the_log_ends() {
    let (postgres, cluster) = tokio::join!(Postgres::start(&[]), Cluster::builder().proxied().start());
    let url = postgres.url();
    postgres.run(SHOP).await;
    let shop = Shop::on(postgres, cluster, &url).await;
    for (round, is_killed) in [(1, false), (2, true)] {
        let leader = shop.cluster.leader().await;
        let space = shop.cluster.node(shop.cluster.others(leader)[0]).client().await.space("shop");
        for id in [1, 2] {
            warm(|| space.row("products", id), Tier::Near).await;
        }
        // One that is cut off can still reach PostgreSQL, and does not know that it is deposed.
        if is_killed {
            shop.cluster.node(leader).kill()
        } else {
            shop.cluster.network().isolate(leader)
        }
        shop.postgres.run(&format!("update products set stock = {round} where id = 1")).await;
        catch_up(&space).await;
        let read = async |id| space.row("products", id).allow_stale().await.map(|it| (stock(&it), it.is_cached()));
        assert_eq!([read(1).await.unwrap(), read(2).await.unwrap()], [(Some(round), false), (Some(20), true)]);
        shop.cluster.network().heal();
        if !is_killed {
            shop.cluster.node(leader).until_voting().await;
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_restart_or_a_slot_that_has_missed_changes_clears_the_space() {
    let shop = Shop::open("").await;
    assert_eq!(shop.warm(TOTAL).await, 60);
    shop.postgres.stop().await;
    let failed =
        after_the_bound(Instant::now(), async || shop.space.sql(TOTAL).cache(true).max_staleness(BOUND).await).await;
    assert!(matches!(failed, Err(Error::Unavailable(_))), "{failed:?}");
    assert_eq!(shop.read(TOTAL).await, (60, true));
    shop.postgres.launch().await.unwrap();
    catch_up(&shop.space).await;
    assert_eq!(shop.read(TOTAL).await, (60, false));

    let node = shop.cluster.node(0);
    for (total, sabotage) in [
        (63, "pg_drop_replication_slot(slot_name)"),
        (66, "pg_replication_slot_advance(slot_name, pg_current_wal_lsn())"),
    ] {
        shop.warm(TOTAL).await;
        node.pause();
        shop.postgres.run("select pg_terminate_backend(active_pid, 60000) from pg_replication_slots").await;
        shop.postgres.run("update products set stock = stock + 1").await;
        shop.postgres.run(&format!("select {sabotage} from pg_replication_slots")).await;
        node.resume();
        catch_up(&shop.space).await;
        assert_eq!(shop.warm(TOTAL).await, total, "{sabotage}");
    }

    shop.postgres.crash().await.unwrap();
    shop.postgres.launch().await.unwrap();
    shop.write("update products set stock = 1").await;
    assert_eq!(shop.warm(TOTAL).await, 3);
    shop.write("update products set stock = 2").await;
    assert_eq!(shop.read(TOTAL).await, (6, false));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_huge_transaction_or_row_is_widened_to_its_table_and_an_idle_slot_moves_on() {
    let shop = Shop::open("create table big (id int primary key, stock int, text text)").await;
    let node = shop.cluster.node(0);
    for (id, script) in [
        (99_999, "insert into big select n, 1 from generate_series(1, 100000) n"),
        (0, "insert into big values (0, 1, repeat('x', 100 << 20)); update big set text = null where id = 0"),
    ] {
        shop.warm_rows("big", [id]).await;
        shop.warm_rows("products", [1]).await;
        node.reset_peak_memory();
        let before = node.resident_memory();
        shop.write(script).await;
        assert_eq!(
            [shop.stock("big", id).await, shop.stock("products", 1).await],
            [(Some(1), false), (Some(10), true)]
        );
        assert!(node.peak_memory() < before + (16 << 20), "from {before} to {}", node.peak_memory());
    }

    shop.postgres.run("create database other").await;
    let written = shop.postgres.number("select (pg_current_wal_lsn() - '0/0')::int8").await;
    eventually("the slot lets go of WAL that holds nothing for it", async || {
        shop.postgres.run("checkpoint").await;
        Ok(shop.postgres.number("select (restart_lsn - '0/0')::int8 from pg_replication_slots").await >= written)
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_change_that_cannot_be_decoded_is_passed_over_with_a_new_slot() {
    let (postgres, cluster) = tokio::join!(Postgres::start(&[]), Cluster::start(1));
    postgres.run("create database old template template0 encoding 'WIN1252'").await;
    let url = postgres.url() + "?dbname=old";
    let writer = cluster_tests::postgres::connect(&url).await.unwrap();
    writer.batch_execute(SHOP).await.unwrap();
    let shop = Shop::on(postgres, cluster, &url).await;
    assert_eq!(shop.warm(TOTAL).await, 60);
    writer.batch_execute(r"insert into products values (4, convert_from('\x81', 'WIN1252'), 1)").await.unwrap();
    catch_up(&shop.space).await;
    assert_eq!(shop.warm(TOTAL).await, 61);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn setting_up_and_cleaning_up_give_way_to_the_users_transactions() {
    let shop = Shop::open("").await;
    let (first, second) = (shop.postgres.connect().await, shop.postgres.connect().await);
    let waits = "select count(*) from pg_locks where not granted";
    let until_waiting =
        async || eventually("the leader waits", async || Ok(shop.postgres.number(waits).await > 0)).await;

    // Its publication is in use until this ends, and DDL that comes later must not queue behind the attempt to drop it.
    first.batch_execute("begin; create table one (id int primary key)").await.unwrap();
    shop.client.drop_space("shop").await.unwrap();
    until_waiting().await;
    second.batch_execute("set lock_timeout = '10s'; create table two (id int primary key)").await.unwrap();
    first.batch_execute("commit").await.unwrap();
    eventually("it is gone", async || Ok(shop.client.postgres_leftovers("shop").await?.is_empty())).await;

    // The leader holds no lock on one table while it waits for another.
    first.batch_execute("begin; lock table two in share mode").await.unwrap();
    let (database, options) = (Database::new(shop.postgres.url()), SpaceOptions::default());
    let lock_the_rest = async {
        until_waiting().await;
        first.batch_execute("set local deadlock_timeout = 1; lock table products, orders, one; commit").await.unwrap();
    };
    let (status, ()) = tokio::join!(shop.client.create_postgres_space("shop", database, options), lock_the_rest);
    assert_eq!(status.unwrap().trouble, None);
    assert_eq!(shop.warm("select count(*) from two").await, 0);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_audit_finds_a_look_up_whose_invalidation_was_dropped() {
    let planted = Cluster::builder().nodes(1).plant(Some(Bug::DroppedInvalidation)).start();
    let (postgres, cluster) = tokio::join!(Postgres::start(&[]), planted);
    let url = postgres.url();
    postgres.run(SHOP).await;
    let shop = Shop::on(postgres, cluster, &url).await;
    let (node, mut written) = (shop.cluster.node(0), 0);
    let space = node.uncached_client().await.space("shop");
    eventually("one in eight is dropped", async || {
        warm(|| space.row("products", 1), Tier::Memory).await;
        assert_eq!(node.cli(["audit", "--json"]).run().await.success().json()["stale"], 0);
        written += 1;
        shop.write(&format!("update products set stock = {written} where id = 1")).await;
        Ok(stock(&space.row("products", 1).await?) != Some(written))
    })
    .await;
    eventually("it is found", async || Ok(node.cli(["audit"]).run().await.stdout.contains("row of products"))).await;

    let metrics = http::get(node.http_address(), "/metrics").await.unwrap().body;
    for series in ["stream_age_seconds", "slot_lag_bytes"] {
        let value =
            metrics.lines().find_map(|line| line.strip_prefix(&format!("freshbound_{series}{{space=\"shop\"}} ")));
        assert!(value.unwrap().parse::<f64>().unwrap().is_finite(), "{series} is {value:?}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_restored_cluster_follows_the_database_beside_its_source() {
    let (shop, copy) = tokio::join!(Shop::open(""), Cluster::start(1));
    let file = copy.directory().join("backup");
    shop.cluster.cli(["backup"]).args([&file]).run().await.success();
    copy.cli(["restore"]).args([&file]).run().await.success();
    let spaces = [shop.space.clone(), copy.client().await.space("shop")];
    for space in &spaces {
        catch_up(space).await;
        assert_eq!(number(&warm(|| space.sql(TOTAL).cache(true), Tier::Near).await), 60);
    }
    shop.postgres.run("update products set stock = 1").await;
    for space in &spaces {
        catch_up(space).await;
        assert_eq!(number(&space.sql(TOTAL).cache(true).await.unwrap()), 3);
    }
    assert_eq!(shop.postgres.number("select count(*) from pg_replication_slots where active").await, 2);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn an_edge_keeps_results_on_its_disk_through_a_restart() {
    let mut shop = Shop::open("").await;
    let edge = shop.cluster.add_edge(&[0]).await;
    let edge = shop.cluster.node(edge);
    let space = edge.uncached_client().await.space("shop");
    for id in [1, 2] {
        warm(|| space.row("products", id), Tier::Memory).await;
    }
    eventually("they are on the disk", async || {
        let disk = edge.status().await?.disk;
        Ok(disk.entries() >= 2 && disk.directories.iter().all(|it| it.queued_bytes == 0))
    })
    .await;

    edge.kill();
    shop.write("update products set stock = 15 where id = 1").await;
    edge.restart().await;
    let space = edge.uncached_client().await.space("shop");
    catch_up(&space).await;
    let read = async |id| space.row("products", id).allow_stale().await.map(|it| (stock(&it), it.tier())).unwrap();
    assert_eq!([read(1).await, read(2).await], [(Some(15), Tier::Origin), (Some(20), Tier::Disk)]);
}
