//! Values that an application builds, tagged with tables.

use std::sync::Arc;

use cluster_tests::postgres::Postgres;
use cluster_tests::{Cluster, eventually};
use freshbound_client::{Cache, CacheBuilder, Database, InCluster, Tier, tag_table};
use tokio::time::Instant;

use super::{SHOP, Shop, after_the_bound};

type Counts = Cache<String, i64, tokio_postgres::Error>;

/// The number of rows in each table.
async fn counts(postgres: &Postgres, builder: CacheBuilder<String, i64, InCluster>) -> Counts {
    let origin = Arc::new(postgres.connect().await);
    let load = move |table: String| {
        let origin = origin.clone();
        async move {
            tag_table(&table);
            Ok(origin.query_one(&format!("select count(*) from {table}"), &[]).await?.get(0))
        }
    };
    builder.build(load).await.unwrap()
}

async fn read(cache: &Counts, table: &str) -> (i64, Tier) {
    let entry = cache.get_entry(table).await.unwrap();
    (*entry.value, entry.tier)
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_value_that_is_tagged_with_a_table_ends_with_any_write_to_it() {
    let (postgres, cluster) = tokio::join!(Postgres::start(&[]), Cluster::start(1));
    let relay = postgres.relay();
    postgres.run(SHOP).await;
    postgres.run("create table parts (id int primary key) partition by hash (id); create table bare (n int)").await;
    postgres.run("create table part partition of parts for values with (modulus 1, remainder 0)").await;
    // The policy hides every partition from the space's reader, and none from the loader.
    postgres.run("alter table parts enable row level security; create role reader login password 'p'").await;
    postgres.run("grant pg_read_all_data to reader").await;
    let database = Database::new(relay.url()).reader(format!("postgres://reader:p@{}/postgres", postgres.address()));
    let shop = Shop::on(postgres, cluster, &relay.url()).await;
    shop.client.reconnect_postgres_space("shop", database).await.unwrap();
    let cache = counts(&shop.postgres, shop.client.cache("counts").tables_of("shop")).await;
    let until_near = async |table, count| {
        eventually("it is kept", async || Ok(read(&cache, table).await == (count, Tier::Near))).await
    };
    until_near("orders", 2).await;
    until_near("parts", 0).await;

    shop.write("insert into part values (1)").await;
    assert_eq!(read(&cache, "parts").await, (1, Tier::Origin));
    eventually("the other is still there", async || Ok(cache.get_if_present("orders").await.is_some())).await;

    // Neither a table that is not followed, nor a cache that follows none, keeps anything.
    let untied = counts(&shop.postgres, shop.client.cache("counts")).await;
    for _ in 0..3 {
        assert_eq!([read(&cache, "bare").await, read(&untied, "orders").await], [(0, Tier::Origin), (2, Tier::Origin)]);
    }
    let wrong = shop.client.cache::<u8, u8>("other").tables_of("default").build_without_loader().await;
    assert!(wrong.unwrap_err().to_string().contains("not in front of PostgreSQL"));

    let inner = cache.clone();
    let double = move |table: String| {
        let inner = inner.clone();
        async move { inner.get(&table).await.map(|count| 2 * *count) }
    };
    let doubles = shop.client.cache::<String, i64>("doubles").memoize(double).await.unwrap();
    until_near("orders", 2).await;
    assert_eq!(*doubles.get("orders").await.unwrap(), 4);

    relay.cut_streams();
    shop.postgres.run("delete from orders").await;
    assert_eq!(after_the_bound(Instant::now(), async || read(&cache, "orders").await).await, (0, Tier::Origin));
    assert_eq!(*doubles.get("orders").await.unwrap(), 0);
    relay.heal();
    until_near("orders", 0).await;
}
