//! Running statements: their values, their limits, and the query cache's rules.

use std::time::Duration;

use cluster_tests::eventually;
use freshbound_client::{Error, NotCached, Parameter, QueryCacheChanges, Refusal, Tier};
use futures_util::future::try_join_all;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Shop, catch_up, number, stock, warm};

fn code(error: Error) -> String {
    match error {
        Error::Refused(Refusal::Postgres { code, .. }) => code,
        other => other.to_string(),
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn values_are_exact_and_parameters_are_never_sql() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(rename_all = "lowercase")]
    enum Mood {
        Calm,
    }
    #[derive(Deserialize)]
    struct Row {
        big: i64,
        exact: String,
        float: f64,
        at: String,
        day: String,
        document: Box<RawValue>,
        grid: Vec<Vec<Option<i32>>>,
        words: Vec<Option<String>>,
        blob: Vec<u8>,
        nothing: Option<String>,
        moods: Vec<Mood>,
    }
    let shop =
        Shop::open("create type mood as enum ('calm'); alter database postgres set timezone = 'Asia/Tokyo'").await;
    let (words, hostile) = ([Some("NULL"), None, Some(r#"a,"{\"#)], "'); drop table products; --");
    let statement = || {
        let text = r#"select 9223372036854775807 as big, 12345678901234567890.123456789012345678900 as exact,
            0.1::float8 + 0.2 as float, timestamptz '2026-03-04 05:06:07.000008+02' as at, date '2026-03-04' as day,
            jsonb '{"n": 1.000000000000000000001}' as document, array[[1, null], [3, 4]] as grid, $1::text[] as words,
            $2::bytea as blob, $3::text as nothing, array['calm'::mood] as moods"#;
        shop.space
            .sql(text)
            .bind(Parameter::array(words))
            .bind(Parameter::bytes([0, 255]))
            .bind(None::<i32>)
            .cache(true)
    };
    for result in [statement().await.unwrap(), warm(statement, Tier::Near).await] {
        let row: Row = result.first().unwrap().unwrap();
        assert_eq!(
            (row.big, &*row.exact, row.float),
            (i64::MAX, "12345678901234567890.123456789012345678900", 0.1 + 0.2)
        );
        assert_eq!([row.at, row.day], ["2026-03-04T03:06:07.000008+00:00", "2026-03-04"]);
        assert_eq!(row.document.get(), r#"{"n": 1.000000000000000000001}"#);
        assert_eq!(row.grid, [[Some(1), None], [Some(3), Some(4)]]);
        assert_eq!(row.words, words.map(|word| word.map(str::to_owned)));
        assert_eq!((row.blob, row.nothing, row.moods), (vec![0, 255], None, vec![Mood::Calm]));
    }

    let echoed = shop.space.sql("select $1::text, count(*) from products").bind(hostile).await.unwrap();
    assert_eq!(echoed.rows::<(String, u8)>().unwrap(), [(hostile.to_owned(), 3)]);
    assert!(echoed.rows::<i32>().unwrap_err().to_string().contains("2 columns"));
    assert_eq!(code(shop.space.row("products; drop table orders", 1).await.unwrap_err()), "42602");
    assert!(code(shop.space.row("products", 1).bind(2).await.unwrap_err()).contains("primary key of products is (id)"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn statements_cannot_write_and_are_limited_in_time_size_and_number() {
    let shop = Shop::open("create sequence numbers").await;
    for (statement, expected) in [
        ("with gone as (delete from orders returning id) table gone", "25006"),
        ("select nextval('numbers')", "25006"),
        ("select set_config('transaction_read_only', 'off', false)", "25001"),
        ("select 1; delete from orders", "42601"),
        ("select $1::int", "08P01"),
        ("delete from orders", "must start with SELECT"),
        ("copy orders to program 'true'", "must start with SELECT"),
        ("select '\0'", "zero byte"),
        ("select repeat('x', 1 << 20) from generate_series(1, 40)", "bytes in a result"),
        ("select repeat('x', 40 << 20)", "bytes in a result"),
    ] {
        let refusal = code(shop.space.sql(statement).await.unwrap_err());
        assert!(refusal.contains(expected), "{statement}: {refusal}");
    }
    shop.space.sql("select pg_advisory_lock(1), set_config('search_path', '', false)").await.unwrap();
    assert_eq!(shop.postgres.number("select count(*) from pg_locks where locktype = 'advisory'").await, 0);
    assert_eq!(number(&shop.space.sql("select count(*) from orders").await.unwrap()), 2);
    assert!(code(shop.space.get("key").await.unwrap_err()).contains("read with SQL"));
    assert!(code(shop.client.space("default").sql("select 1").await.unwrap_err()).contains("cannot run SQL"));

    shop.client.set_setting("postgres.pool_size", "2").await.unwrap();
    let backends = (0..8).map(|_| shop.space.sql("select pg_backend_pid() from pg_sleep(0.05)").into_future());
    let mut backends: Vec<i64> = try_join_all(backends).await.unwrap().iter().map(number).collect();
    backends.sort_unstable();
    backends.dedup();
    assert_eq!(backends.len(), 2);

    shop.client.set_setting("query.max_time", "200ms").await.unwrap();
    assert_eq!(code(shop.space.sql("select pg_sleep(600)").await.unwrap_err()), "57014");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn it_is_the_same_query_cache() {
    let shop = Shop::open("").await;
    let (space, total) = (&shop.space, "select sum(stock) from products");
    assert_eq!(space.sql(total).await.unwrap().not_cached(), Some(NotCached::NotRequested));

    // The callers pile up behind a lock, and one run serves them all.
    catch_up(space).await;
    let (runs, locker) = (shop.client.status().await.unwrap().queries.runs, shop.postgres.connect().await);
    locker.batch_execute("begin; lock table orders").await.unwrap();
    let orders = || space.sql("select count(*) from orders").cache(true).allow_stale().into_future();
    let release = async {
        let waits = async || Ok(shop.postgres.number("select count(*) from pg_locks where not granted").await > 0);
        eventually("the run waits", waits).await;
        locker.batch_execute("rollback").await.unwrap();
    };
    let (results, ()) = tokio::join!(try_join_all((0..20).map(|_| orders())), release);
    assert!(results.unwrap().iter().all(|result| number(result) == 2));
    assert_eq!(shop.client.status().await.unwrap().queries.runs, runs + 1);

    // A strong read sees a commit that has yet to be streamed, and no later read goes back.
    shop.warm_rows("products", [1]).await;
    let writer = shop.postgres.connect().await;
    for new in 0..20 {
        writer.execute("update products set stock = $1 where id = 1", &[&new]).await.unwrap();
        assert_eq!(stock(&space.row("products", 1).max_staleness(Duration::ZERO).await.unwrap()), Some(new));
        assert_eq!(stock(&space.row("products", 1).await.unwrap()), Some(new));
    }

    catch_up(space).await;
    warm(|| space.sql("select $1::int").bind(7).cache(true), Tier::Near).await;
    let listed = space.query_cache().await.unwrap().queries;
    assert!(listed.iter().any(|it| it.query == r#"select $1::int; $1 = "7""#), "{listed:?}");
    shop.client.set_setting("query_cache.mode", "on").await.unwrap();
    warm(|| space.sql(total), Tier::Near).await;
    space.alter_query_cache(QueryCacheChanges { max_result_bytes: Some(1), ..Default::default() }).await.unwrap();
    eventually("it is too large", async || Ok(space.sql(total).await?.not_cached() == Some(NotCached::TooLarge))).await;
    shop.client.set_setting("query_cache.mode", "off").await.unwrap();
    eventually("it is off", async || Ok(space.row("products", 1).await?.not_cached() == Some(NotCached::Off))).await;
}
