//! What ends a cached result, and what spares it.

use freshbound_client::{NotCached, Tier};

use super::{Shop, warm};

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_statement_depends_on_the_tables_that_it_read_through_joins_views_and_functions() {
    let shop = Shop::open(
        "create table other (id int primary key);
         create view stocked as select * from products where stock > 0;
         create function ordered() returns bigint language plpgsql stable
             as $$ begin return (select sum(quantity) from orders); end $$;",
    )
    .await;
    let (join, view, function) = (
        "select sum(quantity * stock) from orders join products p on p.id = product",
        "select count(*) from stocked",
        "select ordered()",
    );
    assert_eq!([shop.warm(join).await, shop.warm(view).await, shop.warm(function).await], [120, 3, 7]);
    let read_all = async || [shop.read(join).await, shop.read(view).await, shop.read(function).await];

    shop.write("insert into other values (1); begin; delete from orders; rollback").await;
    shop.write("begin; savepoint a; update products set stock = 0; rollback to a; commit").await;
    assert_eq!(read_all().await, [(120, true), (3, true), (7, true)]);

    shop.write("update orders set quantity = 3 where id = 1").await;
    assert_eq!(read_all().await, [(130, false), (3, true), (8, false)]);
    shop.write("update products set stock = 0 where id = 1").await;
    assert_eq!(read_all().await, [(100, false), (2, false), (8, true)]);
    shop.write("truncate orders; insert into orders values (9, 2, 1)").await;
    assert_eq!(read_all().await, [(20, false), (2, true), (1, false)]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_table_is_not_missed_for_being_read_by_a_parallel_worker() {
    let shop = Shop::open(
        "alter database postgres set parallel_setup_cost = 0; alter database postgres set parallel_tuple_cost = 0;
         alter database postgres set parallel_leader_participation = off;
         alter table products set (parallel_workers = 2);
         create function ordered(int) returns bigint language plpgsql stable parallel safe cost 100000
             as $$ begin return (select count(*) from orders where product = $1); end $$;",
    )
    .await;
    let statement = "select sum(ordered(id)) from products";
    let plan = shop.postgres.connect().await.query(&format!("explain {statement}"), &[]).await.unwrap();
    assert!(plan.iter().any(|line| line.get::<_, &str>(0).contains("Gather")), "{plan:?}");
    assert_eq!(shop.warm(statement).await, 2);
    shop.write("delete from orders").await;
    assert_eq!(shop.read(statement).await, (0, false));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_look_up_depends_on_its_row_alone() {
    let shop = Shop::open(
        "create table prices (amount numeric primary key, stock int); insert into prices values (1.0, 1);
         create table pairs (b text, stock int, a uuid, primary key (a, b) include (stock));",
    )
    .await;
    shop.warm_rows("products", 1..=4).await;
    let read_all = async || {
        let mut all = Vec::new();
        for id in 1..=4 {
            all.push(shop.stock("products", id).await);
        }
        all
    };
    shop.write("update products set stock = 11 where id = 1").await;
    assert_eq!(read_all().await, [(Some(11), false), (Some(20), true), (Some(30), true), (None, true)]);
    shop.write("update products set id = 4 where id = 2").await;
    assert_eq!(read_all().await, [(Some(11), true), (None, false), (Some(30), true), (Some(20), false)]);
    shop.write("delete from products where id = 3; insert into products values (2, 'new', 5)").await;
    assert_eq!(read_all().await, [(Some(11), true), (Some(5), false), (None, false), (Some(20), true)]);
    shop.write("truncate products cascade").await;
    assert_eq!(read_all().await, [(None, false); 4]);

    // A key that is spelt another way than the stream spells it.
    let id = "A0EEBC999C0B4EF8BB6D6BB9BD380A11";
    let (pair, price) = (|| shop.space.row("pairs", id).bind("x"), || shop.space.row("prices", "1.00"));
    assert_eq!([warm(pair, Tier::Near).await.count(), warm(price, Tier::Near).await.count()], [0, 1]);
    shop.write(&format!("insert into pairs values ('y', 1, '{id}')")).await;
    assert!(pair().allow_stale().await.unwrap().is_cached());
    shop.write(&format!("insert into pairs values ('x', 1, '{id}'); delete from prices")).await;
    assert_eq!([pair().await.unwrap().count(), price().await.unwrap().count()], [1, 0]);
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn partitions_and_inheriting_tables_count_for_their_parents() {
    let shop = Shop::open(
        "create table parts (id int primary key, stock int) partition by range (id);
         create table low partition of parts for values from (0) to (10);
         create table high (stock int, id int primary key);
         alter table parts attach partition high for values from (10) to (20);
         insert into parts values (1, 1), (11, 2), (12, 4);
         create table rare () inherits (products); alter table rare replica identity full;",
    )
    .await;
    let (all, low) = ("select sum(stock) from parts", "select sum(stock) from parts where id < 10");
    assert_eq!([shop.warm(all).await, shop.warm(low).await], [7, 1]);
    shop.warm_rows("parts", [1, 2, 11, 12]).await;

    shop.write("update high set stock = 8 where id = 11").await;
    assert_eq!([shop.read(all).await, shop.read(low).await], [(13, false), (1, true)]);
    assert_eq!([shop.stock("parts", 11).await, shop.stock("parts", 12).await], [(Some(8), false), (Some(4), true)]);
    shop.write("update parts set id = 2 where id = 12").await;
    assert_eq!([shop.stock("parts", 2).await, shop.stock("parts", 12).await], [(Some(4), false), (None, false)]);
    shop.write("create table top partition of parts default; insert into parts values (99, 100)").await;
    assert_eq!(shop.warm(all).await, 113);
    shop.write("delete from top").await;
    assert_eq!(shop.read(all).await, (13, false));

    assert_eq!(shop.warm("select count(*) from products").await, 3);
    shop.warm_rows("products", [7]).await;
    shop.write("insert into rare values (7, 'gem', 1)").await;
    assert_eq!(shop.read("select count(*) from products").await, (4, false));
    assert_eq!(shop.stock("products", 7).await, (Some(1), false));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn tables_are_published_as_they_come_and_go_and_no_write_ever_fails() {
    let shop = Shop::open(
        "create table bare (n int); create table deferred (n int primary key deferrable);
         create role owner login password 'own'; grant create on schema public to owner;",
    )
    .await;
    let why = async |table: &str| shop.space.sql(format!("table {table}")).cache(true).await.unwrap().why_not_cached();
    shop.write(
        "insert into bare values (1); update bare set n = 2; insert into deferred values (1); delete from deferred",
    )
    .await;
    assert!(why("bare").await.unwrap().contains("ALTER TABLE bare REPLICA IDENTITY FULL"));

    // An ordinary role's DDL has to work as well.
    let change = async |script: &str| shop.write(&format!("set session authorization owner; {script}")).await;
    change("create table late (n int primary key); insert into late values (1)").await;
    assert_eq!(shop.warm("select max(n) from late").await, 1);
    change("update late set n = 2").await;
    assert_eq!(shop.read("select max(n) from late").await, (2, false));

    for (loss, cure) in [
        ("alter table late drop constraint late_pkey", "alter table late add primary key (n)"),
        ("alter table late replica identity nothing", "alter table late replica identity full"),
        ("alter table only public.late add m int, set unlogged", "alter table late set logged"),
        (
            "create unique index u on late (n); alter table late replica identity using index u; drop index u",
            "alter table late replica identity default",
        ),
    ] {
        change(&format!("{loss}; update late set n = n + 1")).await;
        assert!(why("late").await.is_some(), "{loss}");
        change(cure).await;
        let before = shop.warm("select max(n) from late").await;
        change("update late set n = n + 1").await;
        assert_eq!(shop.read("select max(n) from late").await, (before + 1, false), "{cure}");
    }

    // DDL under a snapshot that is older than the table's place in the publication.
    let old = shop.postgres.connect().await;
    old.batch_execute("begin isolation level repeatable read; select 1").await.unwrap();
    shop.write("alter table bare add primary key (n); create table newer (n int primary key)").await;
    old.batch_execute("alter table bare drop constraint bare_pkey; alter table newer drop n; commit").await.unwrap();
    shop.write("update bare set n = 3; delete from newer").await;

    shop.warm("select max(n) from late").await;
    change("create temp view glance as select 1; drop view glance").await;
    change("create temp table scratch (n int primary key); alter table scratch add m text; drop table scratch").await;
    assert!(shop.read("select max(n) from late").await.1, "a temporary table is nobody else's business");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn what_cannot_be_tracked_runs_uncached_and_says_why() {
    let shop = Shop::open(
        "create unlogged table scratch (id int primary key); create sequence numbers;
         create extension file_fdw; create server files foreign data wrapper file_fdw;
         create foreign table outside (line text) server files options (filename '/dev/null');
         create view recent as select id from products where now() > '2000-01-01';
         create function lucky() returns int language sql stable return (random() * 6)::int;
         create function unlabelled() returns int language sql return 1;
         create function label(products) returns text language sql stable as 'select timeofday()';
         create function careful() returns bigint language plpgsql stable
             as $$ begin return (select 1 / count(*) from orders); exception when others then return 0; end $$;
         create function older(int, int) returns bool language sql stable return current_date > '2000-01-01';
         create operator <<< (function = older, leftarg = int, rightarg = int);",
    )
    .await;
    let (untrackable, time) = (NotCached::Untrackable, NotCached::ReadsTime);
    for (statement, kind, cause) in [
        ("select random()", untrackable, "random() is volatile"),
        ("select 1 limit (select pg_catalog.\"random\" /**/ ())::int", untrackable, "random()"),
        ("select current_setting('work_mem')", untrackable, "current_setting()"),
        ("select lucky()", untrackable, "random()"),
        ("select unlabelled()", untrackable, "unlabelled() is volatile"),
        ("select careful()", untrackable, "careful() catches errors"),
        ("table scratch", untrackable, "scratch is unlogged"),
        ("select last_value from numbers", untrackable, "numbers is a sequence"),
        ("table outside", untrackable, "outside is a foreign table"),
        ("select count(*) from pg_class", untrackable, "pg_class is a system catalog"),
        ("select count(*) from information_schema.tables", untrackable, "system catalog"),
        ("select id from products tablesample bernoulli (50)", untrackable, "bernoulli()"),
        ("select CURRENT_DATE", time, "current_date"),
        ("select date 'today'", time, "'now'"),
        ("select (timestamptz '2020-01-01').age", time, "age()"),
        ("table recent", time, "now()"),
        ("select p.label from products p", time, "timeofday()"),
        ("select 1 <<< 2", time, "current_date"),
    ] {
        for _ in 0..2 {
            let result = shop.space.sql(statement).cache(true).await.unwrap();
            assert_eq!((result.is_cached(), result.not_cached()), (false, Some(kind)), "{statement}");
            assert!(result.why_not_cached().unwrap().contains(cause), "{statement}: {:?}", result.why_not_cached());
        }
    }
    let of_parameter = shop.space.sql("select $1::date").bind("tomorrow").cache(true).await.unwrap();
    assert_eq!(of_parameter.not_cached(), Some(time));

    let steady = "select length(concat(to_char(date_trunc('day', timestamptz '2020-01-01'), 'YYYY'), 'random() now'))
        + count(jsonb_build_object('age', 1.5::numeric(4, 2))) /* now() */ as version from products";
    assert_eq!(shop.warm(steady).await, 19);
}
