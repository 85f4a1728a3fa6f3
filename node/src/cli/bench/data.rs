//! The keys that are measured, and loading them.

use std::mem;

use freshbound_client::{Error as ClientError, Mutation, Space};
use freshbound_protocol::message::{Action, Condition};

/// Keys are loaded, and the near cache is filled, in calls of about this size at most.
pub(super) const CHUNK_KEYS: usize = 1000;
pub(super) const CHUNK_BYTES: usize = 1 << 20;

/// Scattered, so that reading the keys by number does not walk the store in order. No two numbers share one.
pub(super) fn key(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

pub(super) fn mutation(key: String, action: Action) -> Mutation {
    Mutation { key: key.into(), condition: Condition::Always, ttl: None, action }
}

pub(super) async fn load(space: &Space, mutations: impl Iterator<Item = Mutation>) -> Result<(), ClientError> {
    let (mut chunk, mut items, mut bytes) = (Vec::new(), 0, 0);
    let mut mutations = mutations.peekable();
    while let Some(mutation) = mutations.next() {
        (items, bytes) = (items + mutation.items(), bytes + mutation.weight());
        chunk.push(mutation);
        if items >= CHUNK_KEYS || bytes >= CHUNK_BYTES || mutations.peek().is_none() {
            space.mutate(mem::take(&mut chunk)).await?;
            (items, bytes) = (0, 0);
        }
    }
    Ok(())
}
