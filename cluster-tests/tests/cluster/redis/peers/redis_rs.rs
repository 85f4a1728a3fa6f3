//! The redis crate.

use std::collections::{BTreeMap, BTreeSet};

use redis::{Client, ExistenceCheck, SetExpiry, SetOptions};

use super::followers;

#[tokio::test]
async fn redis_rs_works_in_both_protocols() {
    use redis::AsyncCommands;

    let (_cluster, [follower, _]) = followers().await;
    for url in [format!("redis://{follower}"), format!("redis://{follower}/1?protocol=resp3")] {
        let mut redis = Client::open(url).unwrap().get_multiplexed_async_connection().await.unwrap();
        let once = || SetOptions::default().conditional_set(ExistenceCheck::NX).with_expiration(SetExpiry::EX(1000));
        assert_eq!(redis.set_options("lock", "mine", once()).await, Ok(true));
        assert_eq!(redis.set_options("lock", "yours", once()).await, Ok(false));
        assert!((900..=1000).contains(&redis.ttl::<_, i64>("lock").await.unwrap()));
        assert_eq!(redis.mget(&["lock", "absent"]).await, Ok((Some("mine".to_owned()), None::<String>)));

        let () = redis.hset_multiple("point", &[("x", 3), ("y", 4)]).await.unwrap();
        assert_eq!(redis.hgetall("point").await, Ok(BTreeMap::from([("x".to_owned(), 3), ("y".to_owned(), 4)])));
        assert_eq!(redis.get::<_, String>("point").await.unwrap_err().code(), Some("WRONGTYPE"));

        let mut pipeline = redis::pipe();
        pipeline.set("count", 1).ignore().incr("count", 2).incr("count", 0.5).get("count");
        assert_eq!(pipeline.query_async(&mut redis).await, Ok((3, 3.5, 3.5)));
        assert_eq!(pipeline.atomic().query_async(&mut redis).await, Ok((3, 3.5, 3.5)));
    }
}

#[tokio::test]
async fn redis_rs_scans_and_retries_a_transaction_that_another_node_spoilt() {
    use redis::Commands;

    let (_cluster, followers) = followers().await;
    let connect = |address| Client::open(format!("redis://{address}")).unwrap().get_connection().unwrap();
    let [mut redis, mut rival] = followers.map(connect);

    let pairs: Vec<_> = (0..100).map(|number| (format!("key:{number}"), number)).collect();
    let () = redis.mset(&pairs).unwrap();
    let scanned: BTreeSet<String> = redis.scan_match("key:*").unwrap().map(Result::unwrap).collect();
    assert_eq!(scanned, pairs.into_iter().map(|(key, _)| key).collect());

    let mut seen = Vec::new();
    let doubled = redis::transaction(&mut redis, &["key:1"], |redis, pipeline| {
        let old: i64 = redis.get("key:1")?;
        if seen.is_empty() {
            let () = rival.set("key:1", 21)?;
        }
        seen.push(old);
        pipeline.set("key:1", 2 * old).ignore().get("key:1").query(redis)
    });
    assert_eq!((doubled, seen), (Ok((42,)), vec![1, 21]));
}
