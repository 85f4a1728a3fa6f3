//! What a small entry adds to a server's resident memory, once it has been written and read.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;

use crate::bench::data::{Key, VALUE_BYTES, preload_and_warm};
use crate::bench::figures::Row;
use crate::bench::peers::{self, Durability, Redis};
use crate::bench::scale::Scale;

/// More keys than elsewhere, so that buffers of a fixed size weigh less.
const MORE_KEYS: usize = 2;

/// Time for a checkpoint, and then for the allocator to give back what was freed.
const TURNS_OF_REST: u32 = 22;

pub async fn compare(scale: Scale) -> Result<Vec<Row>> {
    let (keys, cluster) = (MORE_KEYS * scale.keys, peers::freshbound(1).await?);
    let (node, pause) = (cluster.node(0), scale.turn * TURNS_OF_REST);
    let ours = vec![growth_per_key(node.resp_address(), keys, pause, || Ok(node.resident_memory())).await?];
    let mut theirs = Vec::new();
    if let Some(redis) = Redis::start(Durability::None).await? {
        theirs.push(growth_per_key(redis.address(), keys, pause, || redis.resident_memory()).await?);
    }
    let cache = node.status().await?.cache;
    let in_cache = vec![cache.bytes as f64 / cache.entries as f64];
    let work = format!("Resident memory for each of {keys} entries of {} bytes", size_of::<Key>() + VALUE_BYTES);
    Ok(vec![
        Row::new(work, "bytes", ours).beside("Redis", theirs),
        Row::new("Of that, what the database cache counts; the rest has a fixed ceiling", "bytes", in_cache),
    ])
}

async fn growth_per_key(
    address: SocketAddr,
    keys: usize,
    pause: Duration,
    resident: impl Fn() -> Result<u64>,
) -> Result<f64> {
    let before = resident()?;
    preload_and_warm(address, keys).await?;
    tokio::time::sleep(pause).await;
    Ok(resident()?.saturating_sub(before) as f64 / keys as f64)
}
