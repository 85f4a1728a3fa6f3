//! Runs of reads of plain values, answered from memory with no waiting and no allocation.
//!
//! Each still checks the proof before it looks. What they share is the look-up of their space, and the counting.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::cache::{Fill, Scope};
use freshbound_protocol::range::Slice;
use freshbound_protocol::time::Moment;

use super::Reader;
use super::fill::after_store_read;
use crate::metrics::SpaceMeters;
use crate::source::Source;

pub struct Glance<'a> {
    reader: &'a Reader,
    scope: Arc<Scope>,
    meters: Arc<SpaceMeters>,
    bound: Duration,
    start: Moment,
    now: Moment,
    /// By `cache.db_cache_time`.
    earliest_fill: Option<Moment>,
}

impl Reader {
    /// For reads that had all arrived by `start`. `None` if memory can answer none of them now.
    pub fn glance(&self, space: &str, max_staleness: Option<Duration>, start: Moment) -> Option<Glance<'_>> {
        let (schema, now) = (self.holder.schema(), clock::now());
        let space = schema.store_space(space).ok().filter(|_| schema.settings.db_cache)?;
        let longest = Some(schema.settings.db_cache_time).filter(|longest| !longest.is_zero());
        let glance = Glance {
            reader: self,
            scope: self.holder.cache.scope(space.id),
            meters: space.meters.clone(),
            bound: max_staleness.unwrap_or(schema.bound(space)),
            start,
            now,
            earliest_fill: longest.map(|longest| now - longest),
        };
        glance.is_proven().then_some(glance)
    }

    /// Brings those of the keys that are absent or have small values into memory, with one trip to a member's store.
    /// Says how many. They count as misses here, so their next hits should not count.
    pub async fn fetch_ahead(&self, name: &str, mut keys: Vec<Bytes>) -> usize {
        let (Source::Member(replica), cache) = (&self.source, &self.holder.cache) else { return 0 };
        let Ok(known) = self.holder.schema().store_space(name).cloned() else { return 0 };
        keys.retain(|key| cache.peek(known.id, key).is_none());
        if keys.is_empty() {
            return 0;
        }
        keys.sort_unstable();
        keys.dedup();
        let (ticket, view) = (cache.ticket(&cache.scope(known.id)), replica.store.view());
        let Some(space) = view.catalog.space(name).ok().filter(|space| space.id == known.id).cloned() else { return 0 };
        let true_at = view.catalog.position.index;
        let read = move |key: Bytes| {
            let found = view.read_small(&space, &key)?;
            after_store_read(&key);
            Some((key, found))
        };
        let found: Vec<_> = self.on_thread(move || keys.into_iter().filter_map(read).collect()).await;
        self.holder.reach(true_at).await;
        let slice = &Slice::ALL;
        let fills =
            found.iter().map(|(key, found)| Fill { space: known.id, key, slice, found: found.as_ref(), true_at });
        cache.admit_all(ticket, fills, clock::now());
        self.misses.fetch_add(found.len() as u64, Relaxed);
        known.meters.memory.count(0, found.len());
        found.len()
    }
}

impl Glance<'_> {
    /// Shows the key's value, or that it is absent, to `take`. That must be quick, as invalidations wait for it.
    /// `None` if it takes a full read to answer.
    #[inline]
    pub fn value<T>(&self, key: &[u8], take: impl FnOnce(Option<&Bytes>) -> Option<T>) -> Option<T> {
        if !self.is_proven() {
            return None;
        }
        self.reader.holder.cache.visit(&self.scope, key, self.now, |held| {
            take(held.value().filter(|_| Some(held.filled) >= self.earliest_fill)?)
        })?
    }

    pub fn count_hits(self, hits: usize) {
        if hits > 0 {
            self.reader.hits.fetch_add(hits as u64, Relaxed);
            self.meters.memory.count(hits, 0);
        }
    }

    #[inline]
    fn is_proven(&self) -> bool {
        self.reader.holder.cache.freshness().age_within(self.start, self.bound).is_some()
    }
}
