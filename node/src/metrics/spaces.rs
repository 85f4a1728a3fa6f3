//! Hits and misses by space, with a ceiling on how many spaces are told apart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use freshbound_protocol::data::Tier;
use parking_lot::Mutex;

/// Each costs Prometheus about a dozen series.
const MOST_NAMED: usize = 100;

/// The label that further spaces share. No space can have this name.
const OTHER_SPACES: &str = "(other)";

/// The look-ups in one cache.
#[derive(Default)]
pub struct Lookups {
    hits: AtomicU64,
    misses: AtomicU64,
}

impl Lookups {
    #[inline]
    pub fn count(&self, hits: usize, misses: usize) {
        for (counter, count) in [(&self.hits, hits), (&self.misses, misses)] {
            if count > 0 {
                counter.fetch_add(count as u64, Relaxed);
            }
        }
    }

    #[inline]
    pub fn count_one(&self, is_hit: bool) {
        self.count(is_hit.into(), (!is_hit).into());
    }

    pub fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    pub fn misses(&self) -> u64 {
        self.misses.load(Relaxed)
    }
}

#[derive(Default)]
pub struct SpaceMeters {
    pub transaction: Lookups,
    pub memory: Lookups,
    pub disk: Lookups,
    /// The query cache, in memory or on disk.
    pub queries: Lookups,
}

impl SpaceMeters {
    /// Counts something that was looked for in memory, then on the disk if there is one, and `found` there or not.
    pub fn count_search(&self, found: Option<Tier>, has_disk: bool) {
        self.memory.count_one(found == Some(Tier::Memory));
        if has_disk && found != Some(Tier::Memory) {
            self.disk.count_one(found == Some(Tier::Disk));
        }
    }

    pub fn by_tier(&self) -> [(Tier, &Lookups); 3] {
        [(Tier::Transaction, &self.transaction), (Tier::Memory, &self.memory), (Tier::Disk, &self.disk)]
    }
}

/// It is consulted when the schema changes and when the counts are read, and never by a read.
#[derive(Default)]
pub struct Spaces {
    named: Mutex<BTreeMap<String, Arc<SpaceMeters>>>,
    other: Arc<SpaceMeters>,
}

impl Spaces {
    /// Frees the names of spaces that are gone.
    pub fn retain(&self, exists: impl Fn(&str) -> bool) {
        self.named.lock().retain(|name, _| exists(name));
    }

    /// A space that has got meters of its own keeps them.
    pub fn of(&self, name: &str) -> Arc<SpaceMeters> {
        let mut named = self.named.lock();
        if named.len() >= MOST_NAMED && !named.contains_key(name) {
            return self.other.clone();
        }
        named.entry(name.to_owned()).or_default().clone()
    }

    /// With their labels.
    pub fn all(&self) -> Vec<(String, Arc<SpaceMeters>)> {
        let mut all: Vec<_> = self.named.lock().clone().into_iter().collect();
        all.extend((all.len() >= MOST_NAMED).then(|| (OTHER_SPACES.to_owned(), self.other.clone())));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::{MOST_NAMED, OTHER_SPACES, Spaces};

    #[test]
    fn spaces_past_the_ceiling_share_a_label_until_one_is_dropped() {
        let spaces = Spaces::default();
        let hits = |label: &str| spaces.all().into_iter().find(|(it, _)| it == label).map(|(_, it)| it.memory.hits());
        for space in (0..MOST_NAMED + 7).chain([0]) {
            spaces.of(&space.to_string()).memory.count_one(true);
        }
        assert_eq!((spaces.all().len(), hits("0"), hits(OTHER_SPACES)), (MOST_NAMED + 1, Some(2), Some(7)));

        spaces.retain(|name| name != "0");
        spaces.of("late").memory.count_one(true);
        assert_eq!((hits("0"), hits("late"), hits(OTHER_SPACES)), (None, Some(1), Some(7)));
    }
}
