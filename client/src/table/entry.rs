//! One entry, and the marks that readers leave in it under a read lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use freshbound_protocol::eviction::{Id, Mark};

use super::clock::{self, NEVER, Nanos, after};
use super::{Policy, Removal, RemovalCause, Strength, Terms};

/// Finds an entry in its shard without a copy of its key. The ledger gives the serial, and never gives it again.
pub(super) type EntryId = Id<u64>;

enum Held<V> {
    Strong(Arc<V>),
    Weak(Weak<V>),
}

/// Laid out as written, so that what every hit reads lies together.
#[repr(C)]
pub(super) struct Entry<K, V, A> {
    pub key: K,
    value: Held<V>,
    write_deadline: Nanos,
    access_deadline: AtomicU64,
    refresh_at: AtomicU64,
    pub mark: Mark,
    pub attachment: A,
    /// Kept only for soft values. It is by the system's clock, since a fake one would make all uses equally recent.
    last_use: AtomicU64,
    pub id: EntryId,
    pub weight: u64,
    /// The times under which the ledger's agendas hold this entry. Uses move the true ones on, and not these.
    pub filed_deadline: Nanos,
    pub filed_use: Nanos,
}

impl<K, V, A> Entry<K, V, A> {
    pub fn new(
        policy: &Policy<K, V>,
        key: K,
        hash: u64,
        value: Arc<V>,
        terms: Terms,
        attachment: A,
        now: impl FnOnce() -> Nanos,
    ) -> Self {
        let weight = policy.weigher.as_ref().map(|weigh| weigh(&key, &value)).or(terms.weight).unwrap_or(1);
        let remaining = |period: Option<Duration>| period.map(|period| period.saturating_sub(terms.written_ago));
        let own_life = policy.expire_after.as_ref().and_then(|life| life(&key, &value));
        let life = [remaining(policy.expire_after_write), remaining(own_life), terms.ttl].into_iter().flatten().min();
        let until_refresh = remaining(policy.refresh_after_write);
        let now = life.or(until_refresh).or(policy.expire_after_access).map_or(0, |_| now());
        Self {
            key,
            value: match policy.values {
                Strength::Weak => Held::Weak(Arc::downgrade(&value)),
                Strength::Strong | Strength::Soft(_) => Held::Strong(value),
            },
            write_deadline: after(now, life),
            access_deadline: after(now, policy.expire_after_access).into(),
            refresh_at: after(now, until_refresh).into(),
            mark: Mark::default(),
            attachment,
            last_use: if policy.has_soft_values() { clock::system_now() } else { NEVER }.into(),
            id: EntryId { serial: 0, hash },
            weight,
            filed_deadline: NEVER,
            filed_use: NEVER,
        }
    }

    #[inline]
    pub fn deadline(&self) -> Nanos {
        self.write_deadline.min(self.access_deadline.load(Relaxed))
    }

    #[inline]
    pub fn is_timed(&self) -> bool {
        self.deadline().min(self.refresh_at.load(Relaxed)) != NEVER
    }

    pub fn last_use(&self) -> Nanos {
        self.last_use.load(Relaxed)
    }

    #[inline]
    pub fn live_value(&self, policy: &Policy<K, V>, now: Nanos) -> Option<Arc<V>> {
        if self.deadline() <= now || self.has_collected_key(policy) {
            return None;
        }
        match &self.value {
            Held::Strong(value) => Some(value.clone()),
            Held::Weak(value) => value.upgrade(),
        }
    }

    /// Never upgrades a weak value, which could leave the last `Arc` to be dropped under a lock.
    pub fn cause_of_death(&self, policy: &Policy<K, V>, now: Nanos) -> Option<RemovalCause> {
        if self.has_collected_key(policy) || matches!(&self.value, Held::Weak(value) if value.strong_count() == 0) {
            return Some(RemovalCause::Collected);
        }
        (self.deadline() <= now).then_some(RemovalCause::Expired)
    }

    #[inline]
    fn has_collected_key(&self, policy: &Policy<K, V>) -> bool {
        policy.is_key_collected.is_some_and(|is_collected| is_collected(&self.key))
    }

    #[inline]
    pub fn record_use(&self, policy: &Policy<K, V>, now: Nanos) {
        if policy.expire_after_access.is_some() {
            self.access_deadline.fetch_max(after(now, policy.expire_after_access), Relaxed);
        }
        if policy.has_soft_values() {
            self.last_use.fetch_max(clock::system_now(), Relaxed);
        }
    }

    #[inline]
    pub fn claim_refresh(&self, policy: &Policy<K, V>, now: Nanos) -> bool {
        let due = self.refresh_at.load(Relaxed);
        due <= now
            && self.refresh_at.compare_exchange(due, after(now, policy.refresh_after_write), Relaxed, Relaxed).is_ok()
    }

    pub fn into_removal(self, cause: RemovalCause) -> (Removal<K, V>, A) {
        let value = match self.value {
            Held::Strong(value) => Some(value),
            Held::Weak(value) => value.upgrade(),
        };
        let cause = if value.is_some() { cause } else { RemovalCause::Collected };
        (Removal { key: self.key, value, cause }, self.attachment)
    }
}
