//! What one write, one proof and one subscriber cost a node of three. The model of larger clusters starts from these.

use std::time::{Duration, Instant};

use anyhow::Result;
use freshbound_client::{Bytes, Mutation, Space};
use freshbound_protocol::message::{Action, Condition};
use tokio::time::{interval, sleep};

use crate::bench::connection::Endpoint;
use crate::bench::data::{Key, fill_near_cache, key, preload, value};
use crate::bench::figures::Row;
use crate::bench::load::{Callers, Mix};
use crate::bench::peers;
use crate::bench::scale::Scale;
use crate::cluster::Node;

/// Connections, and the writes in flight on each: enough to fill the log's entries.
const WRITERS: (usize, usize) = (8, 128);

/// With the default bound, a client renews its proof this often.
const RENEWAL: Duration = Duration::from_millis(250);

/// Far enough apart that each write reaches each subscriber in a message of its own.
const BETWEEN_WRITES: Duration = Duration::from_millis(100);
const KEYS_IN_WIDE_WRITE: usize = 101;

pub async fn measure(scale: Scale) -> Result<Vec<Row>> {
    let (cluster, window) = (peers::freshbound(3).await?, scale.turn * scale.rounds as u32);
    let leader = cluster.leader().await;
    let (leader, follower) = (cluster.node(leader), cluster.node(cluster.others(leader)[0]));
    preload(leader.resp_address(), 1).await?;
    let writer = leader.uncached_client().await.space("default");
    let write = |keys| write_slowly(&writer, keys, window);
    let rest = async || {
        sleep(window).await;
        Ok(window.div_duration_f64(RENEWAL))
    };

    // Each cost is what the subscribers add to the same work without them.
    let alone = [
        spending(follower, rest()).await?,
        spending(follower, write(1)).await?,
        spending(follower, write(KEYS_IN_WIDE_WRITE)).await?,
    ];
    let (memory, mut subscribers) = (follower.resident_memory(), Vec::new());
    for _ in 0..scale.subscribers {
        fill_near_cache(subscribers.push_mut(follower.client().await.space("default")), 1).await?;
    }
    let each = |total: f64| total / scale.subscribers as f64;
    let proof = each(spending(follower, rest()).await? - alone[0]);
    let memory = each(follower.resident_memory().saturating_sub(memory) as f64);
    let proofs_in_between = proof * BETWEEN_WRITES.div_duration_f64(RENEWAL);
    let message = each(spending(follower, write(1)).await? - alone[1]) - proofs_in_between;
    let wide = each(spending(follower, write(KEYS_IN_WIDE_WRITE)).await? - alone[2]) - proofs_in_between;
    drop(subscribers);

    let callers = Callers::connect(&[Endpoint::strong(leader)], WRITERS.0, WRITERS.1).await?;
    let (mix, before, start) = (Mix::uniform(scale.keys, 1.0), [leader, follower].map(Node::cpu_time), Instant::now());
    let writes = callers.run(&mix, window).await?.calls * start.elapsed().as_secs_f64();
    let of_write = |node: &Node, before| micros(node.cpu_time() - before) / writes;

    let cpu = |work: &str, micros: f64| Row::new(format!("CPU for {work}"), "µs", vec![micros]);
    Ok(vec![
        cpu("one of many writes, on the leader that takes them", of_write(leader, before[0])),
        cpu("one of many writes, on a follower", of_write(follower, before[1])),
        cpu("a client's proof", proof),
        cpu("a message to a subscriber", message),
        cpu("each further key in that message", (wide - message) / (KEYS_IN_WIDE_WRITE - 1) as f64),
        Row::new("Resident memory for a subscriber", "bytes", vec![memory]),
    ])
}

/// The node's microseconds of CPU for each of the times that `work` says that it did something.
async fn spending(node: &Node, work: impl Future<Output = Result<f64>>) -> Result<f64> {
    let before = node.cpu_time();
    let times = work.await?;
    Ok(micros(node.cpu_time() - before) / times)
}

async fn write_slowly(space: &Space, keys: usize, window: Duration) -> Result<f64> {
    let (mut pace, writes) = (interval(BETWEEN_WRITES), window.div_duration_f64(BETWEEN_WRITES).ceil());
    pace.tick().await;
    for _ in 0..writes as u32 {
        let put = |key: Key| Mutation {
            key: Bytes::copy_from_slice(&key),
            condition: Condition::Always,
            ttl: None,
            action: Action::Put(value(&key)),
        };
        space.mutate((1..=keys).map(key).map(put).collect()).await?;
        pace.tick().await;
    }
    Ok(writes)
}

fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}
