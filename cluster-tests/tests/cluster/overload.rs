//! A node that is offered more than it can carry.

use std::time::Duration;

use cluster_tests::resp::{RespClient, encode};
use cluster_tests::{Cluster, Node, PATIENCE, eventually};
use freshbound_client::internal::Wire;
use freshbound_client::{Client, Error};
use freshbound_protocol::message::{Call, Caller, Demand, Read, Request};
use freshbound_protocol::range::Slice;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep_until};

const MIB: usize = 1 << 20;

/// The links between members set what the cluster can carry, so it is the same on every machine.
const LINK_BYTES_PER_SECOND: usize = 2 * MIB;
const VALUE_BYTES: usize = 32 << 10;
const WRITES_PER_SECOND: usize = LINK_BYTES_PER_SECOND / VALUE_BYTES;
const SECONDS: usize = 5;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn at_ten_times_its_load_a_node_refuses_keeps_its_memory_and_its_leader_and_recovers() {
    let builder = Cluster::builder().proxied().real_disks().set("cache.db_cache", "false");
    let cluster = builder.set("server.max_calls", "16").set("server.max_call_memory", "16MiB").start().await;
    let leader = cluster.node(cluster.leader().await);
    let term = leader.status().await.unwrap().term;

    for follower in cluster.others(leader.index()) {
        cluster.network().throttle(leader.index(), follower, LINK_BYTES_PER_SECOND as u32);
    }
    too_many_writes(leader).await;
    cluster.network().heal();
    too_many_large_replies(leader).await;

    for node in cluster.nodes() {
        let status = node.status().await.unwrap();
        assert_eq!((status.term, status.leader), (term, Some(leader.status().await.unwrap().id)));
    }
}

/// The writes are sent on a schedule, whatever becomes of those before them.
async fn too_many_writes(node: &Node) {
    let clients = join_all((0..8).map(|_| node.uncached_client())).await;
    let (offered, mut redis) =
        (10 * WRITES_PER_SECOND * SECONDS, RespClient::connect(node.resp_address()).await.unwrap());
    let (before, start) = (measure_from_now(node), Instant::now());
    let write = async |number: usize| {
        sleep_until(start + Duration::from_secs(SECONDS as u64) * number as u32 / offered as u32).await;
        clients[number % clients.len()].space("default").put(number.to_string(), [1; VALUE_BYTES]).await
    };
    let from_redis = async {
        eventually("a Redis client is refused", async || Ok(redis.ask("SET k v").await.starts_with("-OVERLOADED")))
            .await;
        assert_eq!(redis.ask("GET absent").await, "$-1");
    };
    let (outcomes, ()) = tokio::join!(join_all((0..offered).map(write)), from_redis);

    // Had the writes waited their turn, all would be done or have run out of time, and would have been in memory.
    assert_grew_by_less(node, before, offered * VALUE_BYTES / 2);
    let (mut done, mut refused) = (0, 0);
    let keys = (0..offered).map(|number| number.to_string());
    let stored = clients[0].space("default").get_many(keys).strong().await.unwrap();
    for (outcome, stored) in outcomes.iter().zip(stored) {
        match outcome {
            Ok(_) if stored.exists() => done += 1,
            Err(Error::Overloaded(cause)) if cause.contains("server.max_calls") && !stored.exists() => refused += 1,
            // A client whose proof is late sends its writes again, and cannot speak for their first attempts.
            Err(Error::OutcomeUnknown(cause)) if cause.contains("server.max_calls") => {}
            other => panic!("{other:?}, and the key exists: {}", stored.exists()),
        }
    }
    println!("of {offered} writes, {done} were done and {refused} refused");
    assert!(done >= WRITES_PER_SECOND && refused >= offered * 2 / 3, "{done} done, {refused} refused");
    for client in &clients {
        client.space("default").put("after", "the load").await.unwrap();
    }
    assert_eq!(redis.ask("SET k v").await, "+OK");
}

/// Clients ask for forty times the memory that calls may have, and read none of it.
async fn too_many_large_replies(node: &Node) {
    let client = node.uncached_client().await;
    let space = client.space("default");
    space.put("large", vec![2; MIB]).await.unwrap();
    let (before, mut wires, mut redises) = (measure_from_now(node), Vec::new(), Vec::new());
    for _ in 0..20 {
        let (mut wire, _) = Wire::dial(node.listen_address(), Caller::Client, &Default::default()).await.unwrap();
        let keys = vec!["large".into(); 2];
        let read = Read { space: "default".to_owned(), keys, slice: Slice::ALL, demand: Demand::default() };
        let timeout_ms = PATIENCE.as_millis() as u32;
        (0..12).for_each(|id| wire.queue(&Call { id, timeout_ms, request: Request::Read(read.clone()) }));
        wire.flush().await.unwrap();
        wires.push(wire);
        let mut redis = RespClient::connect(node.resp_address()).await.unwrap();
        redis.send(&encode(&["GET", "large"]).repeat(8)).await.unwrap();
        redises.push(redis);
        eventually("a small call gets through", async || Ok(space.get("after").await?.exists())).await;
    }
    eventually("large calls are refused", async || Ok(is_short_of_memory(&client).await == [true; 2])).await;
    assert_grew_by_less(node, before, 96 * MIB);

    drop((wires, redises));
    eventually("large calls are taken again", async || {
        space.put("large", vec![3; MIB]).await?;
        Ok(space.get("large").await?.exists())
    })
    .await;
}

/// For a large read, and for a large write.
async fn is_short_of_memory(client: &Client) -> [bool; 2] {
    let space = client.space("default");
    let outcomes = [space.get("large").await.map(drop), space.put("other", vec![4; MIB]).await.map(drop)];
    outcomes.map(|outcome| matches!(outcome, Err(Error::Overloaded(cause)) if cause.contains("server.max_call_memory")))
}

fn measure_from_now(node: &Node) -> u64 {
    node.reset_peak_memory();
    node.resident_memory()
}

#[track_caller]
fn assert_grew_by_less(node: &Node, before: u64, most: usize) {
    let growth = node.peak_memory().saturating_sub(before) as usize;
    println!("the node grew by {} MiB", growth / MIB);
    assert!(growth < most, "it grew by {growth} bytes");
}
