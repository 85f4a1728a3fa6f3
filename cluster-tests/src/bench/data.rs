//! The keys and values that every side holds.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use freshbound_client::{Bytes, Space, Tier};

use crate::resp::{Frame, RespClient, encode};

pub const VALUE_BYTES: usize = 100;

const BATCH: usize = 1000;

pub type Key = [u8; 16];

/// As `redis-benchmark -r` names them.
pub fn key(number: usize) -> Key {
    format!("key:{number:012}").as_bytes().try_into().expect("the number is padded to fit")
}

pub fn value(key: &[u8]) -> Bytes {
    key.iter().copied().cycle().take(VALUE_BYTES).collect()
}

/// The first `count` keys.
pub fn batches(count: usize) -> impl Iterator<Item = Vec<Key>> {
    (0..count).step_by(BATCH).map(move |first| (first..count.min(first + BATCH)).map(key).collect())
}

/// Writes the first `count` keys over the Redis protocol.
pub async fn preload(address: SocketAddr, count: usize) -> Result<()> {
    let mut server = RespClient::connect(address).await?;
    for batch in batches(count) {
        let sets = batch.iter().flat_map(|key| encode(&[&b"SET"[..], &key[..], &value(key)[..]]));
        server.send(&sets.collect::<Vec<u8>>()).await?;
        for _ in &batch {
            let reply = server.receive().await?;
            ensure!(matches!(reply, Frame::Line('+', _)), "SET got {reply:?}");
        }
    }
    Ok(())
}

/// Also reads them back, which warms a node's cache.
pub async fn preload_and_warm(address: SocketAddr, count: usize) -> Result<()> {
    preload(address, count).await?;
    read_back(&mut RespClient::connect(address).await?, count).await
}

/// Reads the first `count` keys, and checks their values.
pub async fn read_back(server: &mut RespClient, count: usize) -> Result<()> {
    for batch in batches(count) {
        server.send(&batch.iter().flat_map(|key| encode(&[&b"GET"[..], &key[..]])).collect::<Vec<u8>>()).await?;
        for key in &batch {
            let reply = server.receive().await?;
            ensure!(reply == Frame::Blob('$', value(key).to_vec()), "GET {} got {reply:?}", key.escape_ascii());
        }
    }
    Ok(())
}

/// Reads the first `count` keys into the near cache, with every write so far behind it.
pub async fn fill_near_cache(space: &Space, count: usize) -> Result<()> {
    // The rest are plain reads, as a strong one does not subscribe and so keeps nothing.
    space.get(key(0)).strong().await?;
    for batch in batches(count) {
        space.get_many(&batch).await?;
        let entries = space.get_many(&batch).await?;
        ensure!(entries.iter().all(|entry| entry.exists()), "a preloaded key is absent");
        ensure!(entries.iter().all(|entry| entry.tier() == Tier::Near), "the near cache did not keep a key");
    }
    Ok(())
}
