//! Spaces in front of a real PostgreSQL. Each test starts a server of its own, and so needs its programs.

mod blocking;
mod cli;
mod dependencies;
mod loaders;
mod statements;
mod stream;
mod traps;

use std::time::Duration;

use anyhow::ensure;
use cluster_tests::postgres::Postgres;
use cluster_tests::{Cluster, PATIENCE, eventually, within};
use freshbound_client::{Client, Database, RunSql, Space, SpaceChanges, SpaceOptions, SqlResult, Tier};
use tokio::time::Instant;

const BOUND: Duration = Duration::from_secs(1);

const SHOP: &str = "
    create table products (id int primary key, name text not null, stock int not null default 0);
    insert into products values (1, 'anvil', 10), (2, 'bucket', 20), (3, 'candle', 30);
    create table orders (id int primary key, product int references products on update cascade, quantity int);
    insert into orders values (1, 1, 2), (2, 2, 5);";

struct Shop {
    client: Client,
    space: Space,
    cluster: Cluster,
    postgres: Postgres,
}

impl Shop {
    /// On one node, with `more` run before the space is made. No busy machine takes its stream past its bound.
    async fn open(more: &str) -> Self {
        let (postgres, cluster) = tokio::join!(Postgres::start(&[]), Cluster::start(1));
        postgres.run(&format!("{SHOP} {more}")).await;
        let url = postgres.url();
        let shop = Self::on(postgres, cluster, &url).await;
        let changes = SpaceChanges { max_staleness: Some(Some(Duration::from_secs(3600))), ..SpaceChanges::default() };
        shop.client.alter_space("shop", changes).await.unwrap();
        shop
    }

    async fn on(postgres: Postgres, cluster: Cluster, url: &str) -> Self {
        let client = Client::builder().timeout(PATIENCE).connect(cluster.addresses()).await.unwrap();
        let status = client.create_postgres_space("shop", Database::new(url), SpaceOptions::default()).await.unwrap();
        assert!(status.trouble.is_none() && status.stream_age.is_some(), "{status:?}");
        Self { space: client.space("shop"), client, cluster, postgres }
    }

    /// Runs a script straight on the database, and waits until the client has carried out all that it invalidates.
    async fn write(&self, script: &str) {
        self.postgres.run(script).await;
        catch_up(&self.space).await;
    }

    /// The one number that a statement gives, once that is in the near cache.
    async fn warm(&self, statement: &str) -> i64 {
        number(&warm(|| self.space.sql(statement).cache(true), Tier::Near).await)
    }

    /// The same at once, and whether it was cached. It takes any age, so that only an invalidation makes it miss.
    async fn read(&self, statement: &str) -> (i64, bool) {
        let result = self.space.sql(statement).cache(true).allow_stale().await.unwrap();
        (number(&result), result.is_cached())
    }

    /// The stock of a row that is looked up, and whether that was cached.
    async fn stock(&self, table: &str, id: i32) -> (Option<i32>, bool) {
        let result = self.space.row(table, id).allow_stale().await.unwrap();
        (stock(&result), result.is_cached())
    }

    async fn warm_rows(&self, table: &str, ids: impl IntoIterator<Item = i32>) {
        for id in ids {
            warm(|| self.space.row(table, id), Tier::Near).await;
        }
    }
}

fn number(result: &SqlResult) -> i64 {
    result.first().unwrap().unwrap()
}

fn stock(result: &SqlResult) -> Option<i32> {
    #[derive(serde::Deserialize)]
    struct Row {
        stock: i32,
    }
    result.first::<Row>().unwrap().map(|row| row.stock)
}

/// Runs a statement until `tier` serves it.
async fn warm(run: impl Fn() -> RunSql, tier: Tier) -> SqlResult {
    let served = within(PATIENCE, "the result is cached", async || {
        let result = run().await?;
        ensure!(result.tier() == tier, "{} served it: {:?}", result.tier(), result.why_not_cached());
        Ok(result)
    });
    served.await.unwrap()
}

/// Waits until a cache of the client or of its node has proof of all that was committed before this call.
async fn catch_up(space: &Space) {
    let committed = Instant::now();
    eventually("the stream has caught up", async || {
        let elapsed = committed.elapsed();
        let result = space.sql("select 1").cache(true).allow_stale().await?;
        Ok(result.is_cached() && result.age() < elapsed)
    })
    .await;
}

/// Reads until the bound has passed since `committed`, and once more after that.
async fn after_the_bound<T>(committed: Instant, mut read: impl AsyncFnMut() -> T) -> T {
    eventually("the bound has passed", async || Ok((read().await, committed.elapsed() > BOUND).1)).await;
    read().await
}
