//! What this node has of one key. It needs no proof, so it answers without a quorum too.

use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::codec;
use freshbound_protocol::data::Tier;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{Explanation, Holding, LastChange, Refusal, Role, SpaceSource};
use freshbound_protocol::range::Slice;

use super::Inspector;
use crate::feed::Holder;
use crate::source::Source;

impl Inspector {
    pub(super) async fn explain(&self, name: &str, key: Bytes) -> Result<Explanation, Refusal> {
        let schema = self.holder.schema();
        let space = schema.space(name)?;
        let (id, holder, sought) = (space.id, self.holder.clone(), key.clone());
        let holdings = match space.options.source {
            SpaceSource::Loader => self.loaded_values(id, &key).await,
            _ => self.copies(name, schema.store_space(name)?.id, key).await,
        };
        Ok(Explanation {
            role: if let Source::Member(replica) = &self.source { replica.consensus.members().0 } else { Role::Edge },
            proof_age: self.holder.cache.freshness().age_within(clock::now(), Duration::MAX),
            bound: schema.bound(space),
            holdings,
            last_change: self.threads.on_thread(move || last_change(&holder, id, &sought)).await,
        })
    }

    async fn copies(&self, name: &str, space: SpaceId, key: Bytes) -> Vec<Holding> {
        let mut holdings = Vec::new();
        for tier in [Tier::Memory, Tier::Disk] {
            let Some((held, is_served)) = self.peek(tier, space, &key).await else { continue };
            let (version, held_for) = (held.version(), (tier == Tier::Memory).then(|| clock::now().since(held.filled)));
            holdings.push(Holding { tier, exists: version.is_some(), version, held_for, is_served });
        }
        if let Source::Member(replica) = &self.source {
            let (view, name) = (replica.store.view(), name.to_owned());
            let read = move || view.read(view.catalog.space(&name).ok()?, &key, &Slice::ALL.limit(0), 0);
            let version = self.threads.on_thread(read).await.map(|found| found.version);
            let exists = version.is_some();
            holdings.push(Holding { tier: Tier::Store, exists, version, held_for: None, is_served: true });
        }
        holdings
    }

    /// A value's name goes on with its types, which only the application knows. So this looks through them all.
    async fn loaded_values(&self, space: SpaceId, key: &Bytes) -> Vec<Holding> {
        let (cache, prefix) = (self.holder.cache.clone(), codec::encode(&(space, key)));
        let search = move || {
            let (mut holdings, now) = (Vec::new(), clock::now());
            cache.for_each_value(space, now, |kept| {
                if kept.key.starts_with(&prefix) {
                    let held_for = Some(now.since(kept.filled));
                    holdings.push(Holding {
                        tier: Tier::Memory,
                        exists: true,
                        version: None,
                        held_for,
                        is_served: true,
                    });
                }
            });
            holdings
        };
        self.threads.on_thread(search).await
    }
}

/// Goes through the history a little at a time, as invalidations wait for it.
fn last_change(holder: &Holder, space: SpaceId, key: &[u8]) -> Option<LastChange> {
    let (mut read, end) = holder.cache.with_history(|history| (history.start(), history.position()));
    let mut last = None;
    while read.index < end.index {
        let (_, Some(unread)) = holder.unread_changes(Some(read)) else {
            // What was found is older than what was missed, and so may not be the last.
            let start = holder.cache.with_history(|history| history.start());
            (read, last) = (start, None);
            continue;
        };
        let Some(newest) = unread.last() else { break };
        read = newest.position;
        let found = unread.iter().rev().find_map(|changes| {
            let invalidation = changes.invalidations.iter().rfind(|it| it.touches(space, key))?.clone();
            Some(LastChange { invalidation, index: changes.position.index, ago: holder.time_since(changes.time) })
        });
        last = found.or(last);
    }
    last
}
