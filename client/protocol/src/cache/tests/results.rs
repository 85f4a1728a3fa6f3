//! Computed results: what they are made of in these scenarios, which are in the modules below.

mod budget;
mod dependencies;
mod tickets;

use std::sync::Arc;

use bytes::Bytes;

use super::{Holder, NOW, SPACE};
use crate::cache::{Allowance, Computed, Rejection, Ticket};
use crate::dependency::{Dependencies, Part, Tracker};
use crate::id::SpaceId;
use crate::range::ByteRange;

const ROOMY: Allowance = Allowance {
    space: SPACE,
    results: u64::MAX,
    bytes: u64::MAX,
    bytes_of_one: u64::MAX,
    bytes_of_all_spaces: u64::MAX,
};

type Read = (SpaceId, Part, ByteRange);

/// Of a query that starts in [`SPACE`].
fn dependencies(reads: impl IntoIterator<Item = Read>) -> Dependencies {
    let mut tracker = Tracker::new([SPACE], 10_000);
    reads.into_iter().for_each(|(space, part, keys)| tracker.add(space, part, keys));
    tracker.finish()
}

fn presence(key: &str) -> Read {
    (SPACE, Part::Presence, ByteRange::only(key))
}

fn name(name: &str) -> Bytes {
    Bytes::copy_from_slice(name.as_bytes())
}

impl Holder {
    /// A result that is true at the holder's position.
    fn compute(&self, reads: impl IntoIterator<Item = Read>) -> Computed {
        let dependencies = Arc::new(dependencies(reads));
        Computed { result: Arc::default(), dependencies, deadline: None, true_at: self.cache.index() }
    }

    fn offer(&self, ticket: Ticket, key: &str, computed: &Computed) -> Result<(), Rejection> {
        self.cache.admit_result(ticket, name(key), computed.clone(), ROOMY, NOW)
    }

    /// A result that nothing overtakes.
    #[track_caller]
    fn keep(&self, key: &str, reads: impl IntoIterator<Item = Read>) {
        assert_eq!(self.offer(self.cache.result_ticket(), key, &self.compute(reads)), Ok(()));
    }

    /// This counts as a hit.
    fn serves(&self, key: &str) -> bool {
        self.cache.lookup_result(key.as_bytes(), NOW).is_some()
    }

    /// The keys of the results that count against `space`, oldest first. This counts as no hit.
    fn listed(&self, space: SpaceId) -> Vec<Bytes> {
        let mut keys = Vec::new();
        self.cache.for_each_result(space, NOW, |kept| keys.push(kept.key.clone()));
        keys
    }
}
