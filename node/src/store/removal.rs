//! Expiry and eviction. Both happen as entries are applied, so every replica removes the same keys.

use bytes::Bytes;
use freshbound_protocol::feed::{ChangeCause, Target};
use freshbound_protocol::id::Version;
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::time::LogTime;

use super::catalog::Queue;
use super::draft::{Data, Draft};
use super::holds::target_of_hold;
use super::layout::{Head, Prefix, split_numbered};
use crate::disk::Fault;

/// The keys that an entry removes beside its writes. Replicas must agree on this, so it is part of the format.
const REMOVALS_IN_ENTRY: usize = 1000;

/// The keys that one eviction looks at in search of an older one. This is part of the format too.
const KEYS_PASSED_IN_EVICTION: usize = 100;

impl Data {
    /// Removes some of the keys that have expired or are over a quota.
    pub fn remove_due(&mut self) -> Result<(), Fault> {
        let time = self.catalog.time;
        let is_due = |due: Option<LogTime>| due.is_some_and(|due| due <= time);
        if !is_due(self.catalog.due) {
            return Ok(());
        }
        let mut budget = REMOVALS_IN_ENTRY;
        for (name, space) in self.catalog.spaces.clone().iter().filter(|(_, space)| is_due(space.removal_due())) {
            let mut draft = Draft::new(self, space.clone(), None);
            draft.expire(&mut budget)?;
            while budget > 0 && draft.space.bytes > space.quota() && draft.evict_oldest()? {
                budget -= 1;
            }
            draft.commit(name);
            if budget == 0 {
                break;
            }
        }
        self.catalog.update_due();
        Ok(())
    }
}

impl Draft<'_> {
    /// Evicts the key that was written longest ago. False if the space does not evict, or has only this draft's keys.
    pub fn evict_oldest(&mut self) -> Result<bool, Fault> {
        let Some(mut queue) = self.space.queue.clone() else { return Ok(false) };
        let mut oldest = self.next_older_than_queue(&mut queue)?;
        if oldest.is_none()
            && let (Version(front), front_key) = &queue.front
            && let Some((version, key)) = self.first_from(self.space.shelf.queue(queue.number), *front, front_key)?
            && Version(version) < self.version
        {
            (queue.front, oldest) = ((Version(version), key.clone()), Some(key));
        }
        self.space.queue = Some(queue);
        let Some(key) = oldest else { return Ok(false) };
        self.remove(key, ChangeCause::Evicted)?;
        Ok(true)
    }

    fn expire(&mut self, budget: &mut usize) -> Result<(), Fault> {
        while let Some((LogTime(from), from_key)) = &self.space.next_to_expire {
            let first = self.first_from(self.space.shelf.deadlines(), *from, from_key)?;
            self.space.next_to_expire = first.map(|(deadline, key)| (LogTime(deadline), key));
            match self.space.next_to_expire.clone() {
                Some((deadline, key)) if deadline <= self.data.catalog.time && *budget > 0 => {
                    self.remove(key, ChangeCause::Expired)?;
                    *budget -= 1;
                }
                _ => break,
            }
        }
        Ok(())
    }

    fn remove(&mut self, key: Bytes, cause: ChangeCause) -> Result<(), Fault> {
        let head = self.head(&key)?.ok_or_else(|| Fault::damaged("an index refers to a key that is not there"))?;
        self.unindex(&key, &head)?;
        self.replace(&key, Some(&head), None);
        self.invalidate(if self.space.is_loader() { target_of_hold(&key)? } else { Target::Key { key, cause } });
        Ok(())
    }

    /// The first row of an index that is not before `number` and `key`.
    fn first_from(&self, index: Prefix, number: u64, key: &[u8]) -> Result<Option<(u64, Bytes)>, Fault> {
        let from = ByteRange::starting_at([&number.to_be_bytes(), key].concat());
        let first = self.data.rows.range(index, &from)?.next().transpose()?;
        first.map(|(name, _)| split_numbered(&name)).transpose()
    }

    /// Goes on with the search for keys that were written before the queue was kept. If the next is far off, this
    /// finds none, and those that it passed are in the queue to be evicted instead.
    fn next_older_than_queue(&self, queue: &mut Queue) -> Result<Option<Bytes>, Fault> {
        let Some(start) = queue.older_from.take() else { return Ok(None) };
        let mut passed = 0;
        for row in self.data.rows.heads(self.space.shelf, &ByteRange { start, end: None })? {
            let (key, Head { version, .. }) = row?;
            passed += usize::from(version < self.version);
            if version <= queue.since || passed == KEYS_PASSED_IN_EVICTION {
                queue.older_from = Some(key.clone());
                return Ok((version <= queue.since).then_some(key));
            }
        }
        Ok(None)
    }
}
