//! Auditing the keys in memory and on disk.
//!
//! A round looks at an entry, reads the store, and waits for the position to reach what it read. A write in between
//! makes the two differ, so an entry is stale only if a second round finds the very same difference. One side of that
//! has a version, and versions are never used again, so that side cannot have changed and changed back. Either the
//! entry was held at a position where the store said otherwise, or the store said otherwise for as long as it was held.

use std::collections::HashSet;

use bytes::Bytes;
use freshbound_protocol::data::{Found, Tier};
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::limits::REPLY_BYTES;
use freshbound_protocol::message::{
    Audit, Failure, Inspect, Inspected, Inspection, Probe, Reply, Request, Stale, Stamp, Truth,
};

use super::Inspector;
use super::audit::Reservoir;
use crate::source::{Source, wrong_reply};

/// With the most slices and the longest names, the probes of this many entries still fit in a request.
const ENTRIES_AT_ONCE: usize = 16;

/// An audit ends early once it has compared this much.
const MOST_BYTES_COMPARED: usize = 256 << 20;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    tier: Tier,
    space: SpaceId,
    key: Bytes,
}

#[derive(PartialEq)]
struct Difference {
    entry: Entry,
    held: Truth,
    stored: Truth,
}

#[derive(Default)]
struct Round {
    /// The tier of each entry that was still there.
    compared: Vec<Tier>,
    bytes: usize,
    /// At most one for each entry.
    differences: Vec<Difference>,
}

impl Inspector {
    /// Counts what it compares in `audit`, and returns what is stale.
    pub(super) async fn audit_keys(
        &self,
        suspects: &[Entry],
        samples: usize,
        audit: &mut Audit,
    ) -> Result<Vec<(Entry, Stale)>, String> {
        let mut sample = self.sample(samples).await;
        fastrand::shuffle(&mut sample);
        let mut seen = HashSet::new();
        let entries: Vec<Entry> = suspects.iter().cloned().chain(sample).filter(|it| seen.insert(it.clone())).collect();
        let (mut stale, mut bytes) = (Vec::new(), 0);
        for batch in entries.chunks(ENTRIES_AT_ONCE) {
            let first = self.compare(batch).await?;
            let doubted: Vec<Entry> = first.differences.iter().map(|difference| difference.entry.clone()).collect();
            let again = self.compare(&doubted).await?.differences.into_iter();
            stale.extend(again.filter(|it| first.differences.contains(it)).filter_map(|it| self.describe(it)));
            for tier in first.compared {
                *if tier == Tier::Disk { &mut audit.keys_on_disk } else { &mut audit.keys_in_memory } += 1;
            }
            bytes += first.bytes;
            if bytes >= MOST_BYTES_COMPARED {
                break;
            }
        }
        Ok(stale)
    }

    /// Reads past every cache. It ends at or after the position that it reflects.
    pub(super) async fn truth(&self, probes: Vec<Probe>) -> Result<Vec<Truth>, Failure> {
        let view = match &self.source {
            Source::Member(replica) => replica.store.view(),
            Source::Edge(upstream) => {
                let (asked, inspect) = (probes.len(), Inspect { node: None, inspection: Inspection::Truth(probes) });
                if let Reply::Inspected(inspected) = upstream.ask(Request::Inspect(Box::new(inspect))).await?
                    && let Inspected::Truth(truth) = *inspected
                    && truth.len() == asked
                {
                    return Ok(truth);
                }
                return Err(wrong_reply());
            }
        };
        let index = view.catalog.position.index;
        let read = move |Probe { space, key, slice }| {
            let space = view.catalog.spaces.values().find(|listed| listed.id == space)?;
            view.read(space, &key, &slice, REPLY_BYTES.most as usize).as_ref().map(Stamp::of)
        };
        let truth = self.threads.on_thread(move || probes.into_iter().map(read).collect()).await;
        self.holder.reach(index).await;
        Ok(truth)
    }

    async fn sample(&self, most: usize) -> Vec<Entry> {
        let cache = self.holder.cache.clone();
        let in_memory = self.threads.on_thread(move || {
            let mut sample = Reservoir::new(most);
            cache.for_each_key(|space, key| {
                sample.offer(|| Entry { tier: Tier::Memory, space, key: Bytes::copy_from_slice(key) });
            });
            sample.taken
        });
        let (mut entries, on_disk) = (in_memory.await, self.holder.tier.sample_keys(most).await);
        entries.extend(on_disk.into_iter().map(|(space, key)| Entry { tier: Tier::Disk, space, key }));
        entries
    }

    async fn compare(&self, entries: &[Entry]) -> Result<Round, String> {
        let (mut round, mut probes, mut claims) = (Round::default(), Vec::new(), Vec::new());
        for entry @ Entry { tier, space, key } in entries {
            let Some((held, true)) = self.peek(*tier, *space, key).await else { continue };
            round.compared.push(*tier);
            // Checksums of large values would hold up a thread that has other work.
            let stamps = self.threads.on_thread(move || {
                let stamp = |found: &Found| (Stamp::of(found), found.content.weight());
                held.claims().into_iter().map(|(slice, found)| (slice, found.as_ref().map(stamp))).collect::<Vec<_>>()
            });
            for (slice, stamped) in stamps.await {
                probes.push(Probe { space: *space, key: key.clone(), slice });
                claims.push((entry, stamped.map(|(stamp, _)| stamp)));
                round.bytes += stamped.map_or(0, |(_, bytes)| bytes);
            }
        }
        if probes.is_empty() {
            return Ok(round);
        }
        let truth = self.truth(probes).await.map_err(|failure| format!("the store was not read: {failure:?}"))?;
        let differing = claims.into_iter().zip(truth).filter(|((_, held), stored)| held != stored);
        round.differences =
            differing.map(|((entry, held), stored)| Difference { entry: entry.clone(), held, stored }).collect();
        round.differences.dedup_by(|one, other| one.entry == other.entry);
        Ok(round)
    }

    /// `None` if the space is gone.
    fn describe(&self, Difference { entry, held, stored }: Difference) -> Option<(Entry, Stale)> {
        let schema = self.holder.schema();
        let (space, _) = schema.outline.spaces.iter().find(|(_, space)| space.id == entry.space)?;
        let [held, stored] = [held, stored].map(|stamp| stamp.map(|stamp| stamp.version));
        let stale = Stale::Key { space: space.clone(), key: entry.key.clone(), tier: entry.tier, held, stored };
        Some((entry, stale))
    }
}
