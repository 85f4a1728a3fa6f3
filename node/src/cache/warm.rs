//! Putting keys in an edge's disk tier ahead of their reads, looking for them there, and dropping them.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{Failure, Refusal, Warm, Warming};
use freshbound_protocol::time::Moment;

use super::Reader;
use super::fill::Missed;
use crate::feed::Schema;
use crate::source::{Source, Upstream};
use crate::tier::Name;

impl Reader {
    /// For each key, the bytes that the disk tier has of it or, after an eviction, had.
    pub async fn warm(&self, Warm { read, warming }: Warm, start: Moment) -> Result<Vec<Option<u64>>, Failure> {
        let Source::Edge(upstream) = &self.source else {
            let cause =
                format!("{} is a member, and reads keys from its own store: warm an edge", self.source.address());
            return Err(Refusal::Invalid(cause).into());
        };
        let find = |schema: &Arc<Schema>| schema.store_space(&read.space).map(|space| (space.id, schema.bound(space)));
        let ((space, _), tier) = (self.prove(read.demand, start, find).await?, &self.holder.tier);
        let size = |key: &Bytes| tier.size_of(&Name::Key(space, key.clone()));
        if warming == Warming::Fill {
            if !tier.is_on() {
                return Err(Refusal::Invalid("the disk tier is off: disk.cache_size is 0".to_owned()).into());
            }
            let mut cold = read.keys.clone();
            // What did not fit in the write queue has room once that is written.
            while !cold.is_empty() {
                let missed = Missed {
                    name: &read.space,
                    space,
                    scope: &self.holder.cache.scope(space),
                    slice: &read.slice,
                    keys: cold.clone(),
                    log_time: self.holder.cache.freshness().latest_log_time(clock::now()),
                };
                self.read_in_parts(upstream, missed).await?;
                tier.flush().await;
                if cold.extract_if(.., |key| size(key).is_some()).count() == 0 {
                    break;
                }
            }
        }
        let sizes = read.keys.iter().map(size).collect();
        if warming == Warming::Evict {
            self.evict(space, read.keys).await;
        }
        Ok(sizes)
    }

    /// Halves what is too large for one reply. A key that is so by itself stays cold.
    async fn read_in_parts(&self, upstream: &Upstream, all: Missed<'_>) -> Result<(), Failure> {
        let mut parts = vec![all];
        while let Some(mut part) = parts.pop() {
            match super::upstream::read(&self.holder, upstream, &part, self.holder.cache.ticket(part.scope)).await {
                Err(Failure::Refused(Refusal::OverLimit { .. })) if part.keys.len() > 1 => {
                    parts.push(Missed { keys: part.keys.split_off(part.keys.len() / 2), ..part });
                    parts.push(part);
                }
                Ok(_) | Err(Failure::Refused(Refusal::OverLimit { .. })) => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    async fn evict(&self, space: SpaceId, keys: Vec<Bytes>) {
        let scope = self.holder.cache.scope(space);
        for key in keys {
            self.holder.cache.forget(&scope, &key);
            self.holder.tier.remove(&Name::Key(space, key));
        }
        self.holder.tier.flush().await;
    }
}
