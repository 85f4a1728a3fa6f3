//! Which entry to evict for size: S3-FIFO (Yang and others, SOSP 2023), by weight.
//!
//! A new key is on probation in a small queue, and most leave from there without displacing anything of value. One
//! that is used meanwhile, or that returns while its ghost is remembered, enters the main queue. There it goes round
//! again for each recent use. A hit only raises a counter in its entry.

use foldhash::fast::RandomState;
use hashlink::{LinkedHashMap, LinkedHashSet};

use super::entry::EntryId;
use super::shards::is_sparse;

/// Probation gets one part in this many of the limit.
const PROBATION_DIVISOR: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    Probation,
    Main,
}

#[derive(Default)]
pub(super) struct Eviction {
    probation_limit: u64,
    probation_weight: u64,
    /// The queues map an entry to its weight.
    probation: LinkedHashMap<EntryId, u64, RandomState>,
    main: LinkedHashMap<EntryId, u64, RandomState>,
    /// The hashes of keys that failed probation: at most as many as there were entries then.
    ghosts: LinkedHashSet<u64, RandomState>,
}

impl Eviction {
    pub fn new(max_weight: u64) -> Self {
        Self { probation_limit: max_weight / PROBATION_DIVISOR, ..Self::default() }
    }

    pub fn queue_for_new_key(&mut self, hash: u64) -> Queue {
        if self.ghosts.remove(&hash) { Queue::Main } else { Queue::Probation }
    }

    /// Room must have been made, which also keeps the sum of the weights from overflowing.
    pub fn push(&mut self, queue: Queue, id: EntryId, weight: u64) {
        match queue {
            Queue::Probation => {
                self.probation_weight += weight;
                self.probation.insert(id, weight)
            }
            Queue::Main => self.main.insert(id, weight),
        };
    }

    /// Returns the queue that the entry was in.
    pub fn remove(&mut self, id: EntryId) -> Option<Queue> {
        let (queue, entries) = match self.probation.remove(&id) {
            Some(weight) => {
                self.probation_weight -= weight;
                (Queue::Probation, &mut self.probation)
            }
            None => self.main.remove(&id).map(|_| (Queue::Main, &mut self.main))?,
        };
        if is_sparse(entries.len(), entries.capacity()) {
            entries.shrink_to_fit();
        }
        Some(queue)
    }

    pub fn candidate(&self) -> Option<(Queue, EntryId)> {
        if self.probation_weight > self.probation_limit || self.main.is_empty() {
            self.probation.front().map(|(id, _)| (Queue::Probation, *id))
        } else {
            self.main.front().map(|(id, _)| (Queue::Main, *id))
        }
    }

    /// Spends a candidate's uses on keeping it. If it has none, it is to be evicted.
    pub fn spare(&mut self, queue: Queue, id: EntryId, weight: u64, frequency: &mut u8) -> bool {
        match (queue, *frequency) {
            (Queue::Probation, 0) => {
                self.remember_ghost(id.hash);
                return false;
            }
            (Queue::Main, 0) => return false,
            (Queue::Probation, _) => {
                *frequency = 0;
                self.remove(id);
                self.push(Queue::Main, id, weight);
            }
            (Queue::Main, _) => {
                *frequency -= 1;
                self.main.to_back(&id);
            }
        }
        true
    }

    fn remember_ghost(&mut self, hash: u64) {
        self.ghosts.insert(hash);
        while self.ghosts.len() > self.len() {
            self.ghosts.pop_front();
        }
    }

    pub fn len(&self) -> usize {
        self.probation.len() + self.main.len()
    }
}
