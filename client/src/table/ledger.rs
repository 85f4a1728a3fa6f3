//! The table's totals and its orders of entries. An order that the policy does not need stays empty.

use foldhash::fast::RandomState;
use freshbound_protocol::eviction::Eviction;
use hashlink::LinkedHashSet;

use super::agenda::Agenda;
use super::clock::{NEVER, Nanos};
use super::entry::{Entry, EntryId};
use super::shards::is_sparse;
use super::{Policy, RemovalCause};

pub(super) struct Ledger {
    next_serial: u64,
    len: u64,
    /// Wide enough for any weights.
    weight: u128,
    evictions: u64,
    pub eviction: Eviction<u64>,
    pub deadlines: Agenda,
    /// Soft values by their last use.
    pub recency: Agenda,
    /// How many soft values are still to be given up for the last report of pressure.
    pub soft_values_owed: u64,
    /// Nobody tells us when the last `Arc` is dropped, so entries with a weak part are checked in turn.
    weak_entries: Option<LinkedHashSet<EntryId, RandomState>>,
}

impl Ledger {
    pub fn new<K, V>(policy: &Policy<K, V>) -> Self {
        Self {
            next_serial: 0,
            len: 0,
            weight: 0,
            evictions: 0,
            eviction: Eviction::default(),
            deadlines: Agenda::default(),
            recency: Agenda::default(),
            soft_values_owed: 0,
            weak_entries: policy.has_weak_references().then(LinkedHashSet::default),
        }
    }

    /// Enters it everywhere but with the eviction policy, which has to look at other entries for that.
    pub fn add<K, V, A>(&mut self, entry: &mut Entry<K, V, A>) {
        entry.id.serial = self.next_serial;
        self.next_serial += 1;
        self.len += 1;
        self.weight += u128::from(entry.weight);
        self.file_deadline(entry);
        self.file_use(entry);
        if let Some(weak_entries) = &mut self.weak_entries {
            weak_entries.insert(entry.id);
        }
    }

    pub fn remove<K, V, A>(&mut self, entry: &mut Entry<K, V, A>) {
        self.len -= 1;
        self.weight -= u128::from(entry.weight);
        self.deadlines.refile(entry.id, &mut entry.filed_deadline, NEVER);
        self.recency.refile(entry.id, &mut entry.filed_use, NEVER);
        if let Some(weak_entries) = &mut self.weak_entries {
            weak_entries.remove(&entry.id);
            if is_sparse(weak_entries.len(), weak_entries.capacity()) {
                weak_entries.shrink_to_fit();
            }
        }
        self.eviction.remove(entry.id, &entry.mark);
    }

    pub fn file_deadline<K, V, A>(&mut self, entry: &mut Entry<K, V, A>) {
        let deadline = entry.deadline();
        self.deadlines.refile(entry.id, &mut entry.filed_deadline, deadline);
    }

    pub fn file_use<K, V, A>(&mut self, entry: &mut Entry<K, V, A>) {
        let last_use = entry.last_use();
        self.recency.refile(entry.id, &mut entry.filed_use, last_use);
    }

    /// An entry that has expired, unless it was used after it was filed.
    pub fn first_due(&self, now: Nanos) -> Option<EntryId> {
        self.deadlines.first().filter(|(deadline, _)| *deadline <= now).map(|(_, id)| id)
    }

    /// The weak entry that has gone unchecked for longest. It goes to the back.
    pub fn next_weak_entry(&mut self) -> Option<EntryId> {
        let weak_entries = self.weak_entries.as_mut()?;
        let id = *weak_entries.front()?;
        weak_entries.to_back(&id);
        Some(id)
    }

    pub fn count_removal(&mut self, cause: RemovalCause) {
        self.evictions += u64::from(cause.is_eviction());
    }

    pub fn is_heavier_than(&self, limit: u64) -> bool {
        self.weight > u128::from(limit)
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn weight(&self) -> u64 {
        self.weight.try_into().unwrap_or(u64::MAX)
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    #[cfg(test)]
    pub fn weak_entry_count(&self) -> usize {
        self.weak_entries.as_ref().map_or(0, LinkedHashSet::len)
    }
}
