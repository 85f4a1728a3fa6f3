//! Changes to a table. But for `prepare` they are safe under the caller's locks: they run no listener, weigher or
//! pressure probe, and drop no key, value or attachment. The caller calls [`Table::deliver`] once it holds no lock.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use freshbound_protocol::eviction::Mark;

use super::entry::{Entry, EntryId};
use super::ledger::Ledger;
use super::shards::shrink_if_sparse;
use super::{Prepared, RemovalCause, Table, Terms};

/// How many due deadlines an insert looks at, in the hope of sparing a live entry.
const MAX_EXPIRIES_PER_INSERT: usize = 64;

impl<K, V, A> Table<K, V, A>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    A: Send + Sync + 'static,
{
    /// Runs the weigher and `expire_after`, and may drop a weak value, so the caller must hold no lock.
    pub fn prepare(&self, key: K, value: Arc<V>, terms: Terms, attachment: A) -> Prepared<K, V, A> {
        let hash = self.shards.hash(&key);
        Prepared(Entry::new(&self.policy, key, hash, value, terms, attachment, || self.now_nanos()))
    }

    /// The new entry stays, unless it alone is over the limit. Then it displaces only the old entry of its key.
    pub fn insert(&self, Prepared(entry): Prepared<K, V, A>) {
        let ledger = &mut *self.ledger.lock();
        let weight = entry.weight;
        if self.policy.max_weight.is_some_and(|limit| weight > limit) {
            return self.refuse(ledger, entry);
        }
        let id = self.place(ledger, entry);
        if let Some(limit) = self.policy.max_weight.filter(|_| weight > 0) {
            let is_full = ledger.is_heavier_than(limit);
            ledger.eviction.admit(id, weight, is_full, &self.ticker, |id, uses| self.shards.spend(id, uses));
            self.make_room(ledger, limit);
        }
        self.alarms.set_expiry(ledger);
    }

    /// Returns whether a live entry was removed. A dead one that meets the condition leaves too, for its own cause.
    pub fn remove<Q>(&self, key: &Q, cause: RemovalCause, only_if: impl FnOnce(&A) -> bool) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let hash = self.shards.hash(key);
        let ledger = &mut *self.ledger.lock();
        let judge = |entry: &mut Entry<K, V, A>| only_if(&entry.attachment).then(|| self.cause_of_death(entry));
        let Some((entry, death)) = self.shards.take_if(hash, |entry| entry.key.borrow() == key, judge) else {
            return false;
        };
        self.retire(ledger, entry, death.unwrap_or(cause));
        death.is_none()
    }

    /// Goes a shard at a time, so it may miss an entry that is inserted meanwhile.
    pub fn remove_where(&self, cause: RemovalCause, mut condition: impl FnMut(&A) -> bool) {
        for shard in self.shards.iter() {
            let ledger = &mut *self.ledger.lock();
            let mut shard = shard.write();
            for entry in shard.extract_if(|entry| condition(&entry.attachment)) {
                let cause = self.cause_of_death(&entry).unwrap_or(cause);
                self.retire(ledger, entry, cause);
            }
            shrink_if_sparse(&mut shard);
        }
    }

    pub(super) fn remove_if_dead(&self, ledger: &mut Ledger, id: EntryId) {
        if let Some((entry, cause)) = self.shards.take_by_id_if(id, |entry| self.cause_of_death(entry)) {
            self.retire(ledger, entry, cause);
        }
    }

    /// Takes an entry that has left its shard off the books.
    pub(super) fn retire(&self, ledger: &mut Ledger, mut entry: Entry<K, V, A>, cause: RemovalCause) {
        ledger.remove(&mut entry);
        self.post(ledger, entry, cause);
    }

    pub(super) fn cause_of_death(&self, entry: &Entry<K, V, A>) -> Option<RemovalCause> {
        entry.cause_of_death(&self.policy, self.now_for(entry))
    }

    fn post(&self, ledger: &mut Ledger, entry: Entry<K, V, A>, cause: RemovalCause) {
        let (removal, attachment) = entry.into_removal(cause);
        ledger.count_removal(removal.cause);
        self.outbox.push(removal, attachment);
    }

    fn refuse(&self, ledger: &mut Ledger, entry: Entry<K, V, A>) {
        let judge = |old: &mut Entry<K, V, A>| self.cause_of_death(old).or(Some(RemovalCause::Replaced));
        if let Some((old, cause)) = self.shards.take_if(entry.id.hash, |old| old.key == entry.key, judge) {
            self.retire(ledger, old, cause);
        }
        self.post(ledger, entry, RemovalCause::Size);
    }

    /// Swaps in one step, so that no reader finds the key absent.
    fn place(&self, ledger: &mut Ledger, mut entry: Entry<K, V, A>) -> EntryId {
        let hash = entry.id.hash;
        let mut shard = self.shards.of(hash).write();
        let old = shard.find_mut(hash, |old| old.key == entry.key).map(|old| (self.cause_of_death(old), old));
        ledger.add(&mut entry);
        let id = entry.id;
        let Some((death, old)) = old else {
            entry.mark = Mark::new(&self.ticker);
            shard.insert_unique(hash, entry, |entry| entry.id.hash);
            return id;
        };
        entry.mark = old.mark.inherited(&self.ticker);
        let old = std::mem::replace(old, entry);
        drop(shard);
        self.retire(ledger, old, death.unwrap_or(RemovalCause::Replaced));
        id
    }

    fn make_room(&self, ledger: &mut Ledger, limit: u64) {
        if ledger.is_heavier_than(limit) && ledger.deadlines.first().is_some() {
            let now = self.now_nanos();
            for _ in 0..MAX_EXPIRIES_PER_INSERT {
                let Some(id) = ledger.first_due(now).filter(|_| ledger.is_heavier_than(limit)) else { break };
                self.expire_or_refile(ledger, id, now);
            }
        }
        while ledger.is_heavier_than(limit)
            && let Some(id) = ledger.eviction.evict(|id, uses| self.shards.spend(id, uses))
        {
            let judge = |entry: &mut Entry<K, V, A>| self.cause_of_death(entry).or(Some(RemovalCause::Size));
            if let Some((entry, cause)) = self.shards.take_by_id_if(id, judge) {
                self.retire(ledger, entry, cause);
            }
        }
    }
}
