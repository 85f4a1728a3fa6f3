//! What is known of the log without its file: its newest entries, and roughly how its bytes are spread.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::file::{Change, Facts};
use crate::consensus::format::{Entry, EntryId};

/// The log's size is known to about this.
const MILESTONE_BYTES: u64 = 4 << 10;

/// It reflects each change as soon as that is submitted.
#[derive(Default)]
pub(super) struct Tail {
    pub facts: Facts,
    last_appended: Option<EntryId>,
    pub recent: BTreeMap<u64, Entry>,
    recent_bytes: u64,
    /// Entries stay in memory until they are durable, and then until this many bytes of newer ones have come.
    kept_bytes: u64,
    unsynced_bytes: u64,
    /// Indexes, each with the bytes that had been appended up to it.
    milestones: VecDeque<(u64, u64)>,
    appended_bytes: u64,
    purged_bytes: u64,
}

impl Tail {
    pub fn new(facts: Facts, kept_bytes: u64) -> Self {
        Self { facts, kept_bytes, ..Self::default() }
    }

    pub fn last(&self) -> Option<EntryId> {
        self.last_appended.or(self.facts.purged)
    }

    /// The indexes of the entries that are too old to be in `recent`.
    pub fn only_in_file(&self) -> Range<u64> {
        let first_recent = self.recent.first_key_value().map(|(&index, _)| index);
        self.facts.first_index()..first_recent.unwrap_or(EntryId::next_index(self.last()))
    }

    pub fn bytes(&self) -> u64 {
        self.appended_bytes.saturating_sub(self.purged_bytes)
    }

    /// The highest index that can be purged and leave `kept` bytes of the log up to `end`.
    pub fn purgeable(&self, end: u64, kept: u64) -> Option<u64> {
        let up_to_end = self.milestones.partition_point(|&(index, _)| index <= end);
        let most = self.milestones.get(up_to_end.checked_sub(1)?)?.1.checked_sub(kept)?;
        let within = self.milestones.partition_point(|&(_, bytes)| bytes <= most);
        Some(self.milestones[within.checked_sub(1)?].0)
    }

    /// Takes note of an entry that is in the file.
    pub fn count(&mut self, entry: &Entry) {
        self.last_appended = Some(entry.id);
        self.appended_bytes += entry.weight();
        if self.appended_bytes >= self.last_milestone_bytes() + MILESTONE_BYTES {
            self.milestones.push_back((entry.id.index, self.appended_bytes));
        }
    }

    pub fn reflect(&mut self, change: &Change) {
        match change {
            Change::Append(entries) => entries.iter().for_each(|entry| self.append(entry)),
            Change::Truncate(last) => {
                let from = EntryId::next_index(*last);
                self.recent_bytes -= weight(&self.recent.split_off(&from));
                self.milestones.truncate(self.milestones.partition_point(|&(index, _)| index < from));
                self.appended_bytes = self.last_milestone_bytes();
                self.last_appended = self.last_appended.min(*last);
            }
            Change::Purge(last) => {
                self.facts.purged = Some(*last);
                self.last_appended = self.last_appended.filter(|appended| appended.index > last.index);
                let kept = self.recent.split_off(&(last.index + 1));
                self.recent_bytes -= weight(&std::mem::replace(&mut self.recent, kept));
                while let Some((_, bytes)) = self.milestones.pop_front_if(|(index, _)| *index <= last.index) {
                    self.purged_bytes = bytes;
                }
            }
            Change::Vote(vote) => self.facts.vote = Some(*vote),
            Change::Identity(identity) => self.facts.identity = identity.clone(),
        }
    }

    /// Notes that appended bytes are durable, and lets go of old entries.
    pub fn synced(&mut self, bytes: u64) {
        self.unsynced_bytes -= bytes;
        while let Some(oldest) = self.recent.first_entry()
            && self.recent_bytes - oldest.get().weight() >= self.kept_bytes + self.unsynced_bytes
        {
            self.recent_bytes -= oldest.remove().weight();
        }
    }

    fn append(&mut self, entry: &Entry) {
        self.count(entry);
        self.recent_bytes += entry.weight();
        self.unsynced_bytes += entry.weight();
        self.recent_bytes -= self.recent.insert(entry.id.index, entry.clone()).map_or(0, |old| old.weight());
    }

    fn last_milestone_bytes(&self) -> u64 {
        self.milestones.back().map_or(self.purged_bytes, |&(_, bytes)| bytes)
    }
}

fn weight(entries: &BTreeMap<u64, Entry>) -> u64 {
    entries.values().map(Entry::weight).sum()
}
