//! Computed results in a cache. They follow the same rules as its entries, with many dependencies in place of one key.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use bytes::Bytes;
use parking_lot::{MutexGuard, RwLock};
use serde::{Deserialize, Serialize};

use super::core::{ALLOCATION_OVERHEAD, Weigh};
use super::dependents::Dependents;
use super::shelves::{Id, Shelves};
use super::{Cache, DETACHED, Scope, Ticket, is_untouched};
use crate::data::Field;
use crate::dependency::Dependencies;
use crate::eviction::{Eviction, Mark};
use crate::feed::{History, Invalidation};
use crate::id::SpaceId;
use crate::planted::Bug;
use crate::query::{Column, Findings, QueryRow, SqlRows};
use crate::time::{LogTime, Moment};

/// The results that are looked at, or removed, while invalidations wait.
const RESULTS_AT_ONCE: usize = 256;

/// The changes that are taken from the history, to be replayed on a result, while invalidations wait.
pub(super) const CHANGES_AT_ONCE: usize = 256;

/// What the maps and the eviction policy keep for a result, and its small allocations.
const RESULT_OVERHEAD: usize = 224 + Eviction::<u64>::BYTES_PER_ENTRY + 8 * ALLOCATION_OVERHEAD;

/// A query's findings or a loaded value, with what a holder needs in order to keep it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Computed<T = Findings> {
    pub result: Arc<T>,
    pub dependencies: Arc<Dependencies>,
    /// The first deadline of the keys that were read.
    pub deadline: Option<LogTime>,
    /// A log index at which it was true.
    pub true_at: u64,
}

impl<T> Computed<T> {
    /// All but the result, for a holder that keeps that in another form.
    pub fn terms(&self) -> Computed<()> {
        Computed {
            result: Arc::new(()),
            dependencies: self.dependencies.clone(),
            deadline: self.deadline,
            true_at: self.true_at,
        }
    }
}

impl<T: Payload> Computed<T> {
    /// The memory that it takes in a cache, under `key`.
    pub fn weight(&self, key: &[u8]) -> u64 {
        let fixed = RESULT_OVERHEAD + size_of::<Kept<T>>() + size_of::<T>();
        (fixed + key.len() + self.result.heap_bytes() + Dependents::<Id>::weight(&self.dependencies)) as u64
    }
}

/// A kind of result. Each has shelves, and so a budget, of its own.
pub trait Payload: Weigh + Sized {
    fn shelves(cache: &Cache) -> &RwLock<Shelves<Self>>;
}

impl Payload for Findings {
    fn shelves(cache: &Cache) -> &RwLock<Shelves<Self>> {
        &cache.results
    }
}

impl Payload for Bytes {
    fn shelves(cache: &Cache) -> &RwLock<Shelves<Self>> {
        &cache.values
    }
}

impl Weigh for Findings {
    fn heap_bytes(&self) -> usize {
        let of_row = |row: &QueryRow| {
            let fields = row.fields().map_or(0, |fields| fields.len()) * (size_of::<Field>() + 2 * ALLOCATION_OVERHEAD);
            2 * ALLOCATION_OVERHEAD + row.weight() + fields
        };
        let Findings { rows, aggregate, warnings, sql, .. } = self;
        rows.capacity() * size_of::<QueryRow>()
            + rows.iter().map(of_row).sum::<usize>()
            + sql.as_deref().map_or(0, Weigh::heap_bytes)
            + aggregate.as_ref().map_or(0, Bytes::len)
            + warnings.iter().map(|text| size_of::<String>() + ALLOCATION_OVERHEAD + text.capacity()).sum::<usize>()
    }
}

impl Weigh for SqlRows {
    fn heap_bytes(&self) -> usize {
        let of_column =
            |it: &Column| size_of::<Column>() + 2 * ALLOCATION_OVERHEAD + it.name.len() + it.type_name.len();
        let columns: usize = self.columns.iter().map(of_column).sum();
        size_of::<Self>() + 2 * ALLOCATION_OVERHEAD + columns + self.values.heap_bytes()
    }
}

impl Weigh for Bytes {
    fn heap_bytes(&self) -> usize {
        ALLOCATION_OVERHEAD + self.len()
    }
}

/// How much may be kept of the results of one space.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub space: SpaceId,
    pub results: u64,
    pub bytes: u64,
    pub bytes_of_one: u64,
    pub bytes_of_all_spaces: u64,
}

/// Why a result was not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    TooLarge,
    /// Something that it depends on is known or suspected to have changed.
    Outdated,
}

#[derive(Debug)]
pub struct Kept<T = Findings> {
    pub key: Bytes,
    pub computed: Computed<T>,
    pub bytes: u64,
    pub filled: Moment,
    pub(super) id: Id,
    pub(super) mark: Mark,
    hits: AtomicU64,
    epochs: Epochs,
}

/// The scope of each space that a result read, and the epoch that the scope had.
type Epochs = Vec<(Arc<Scope>, u64)>;

impl<T> Kept<T> {
    pub fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }
}

impl Cache {
    /// Looks for a result. It is only as fresh as the proof that the caller checked *before* this call.
    pub fn lookup_result(&self, key: &[u8], now: Moment) -> Option<Arc<Kept>> {
        self.lookup_on_shelves(key, now)
    }

    /// The same for a loaded value.
    pub fn lookup_value(&self, key: &[u8], now: Moment) -> Option<Arc<Kept<Bytes>>> {
        self.lookup_on_shelves(key, now)
    }

    /// Drops a result that its holder has seen overtaken at the origin, ahead of the feed.
    pub fn forget_result(&self, key: &[u8]) {
        let id = self.results.read().get(key).map(|kept| kept.id);
        id.into_iter().for_each(|id| self.results.write().remove(id));
    }

    /// To be taken before a result is computed, and after each space that it reads has its scope.
    pub fn result_ticket(&self) -> Ticket {
        let history = self.history.lock();
        Ticket { generation: self.last_generation.load(Acquire), index: history.position().index }
    }

    /// Keeps a result if it is known to be true still.
    pub fn admit_result<T: Payload>(
        &self,
        ticket: Ticket,
        key: Bytes,
        computed: Computed<T>,
        allowance: Allowance,
        now: Moment,
    ) -> Result<(), Rejection> {
        let bytes = computed.weight(&key);
        if allowance.results == 0
            || bytes > allowance.bytes_of_one.min(allowance.bytes).min(allowance.bytes_of_all_spaces)
        {
            return Err(Rejection::TooLarge);
        }
        let (_history, epochs) = self.lock_if_true(ticket, &computed).ok_or(Rejection::Outdated)?;
        let (id, mark, hits) = ((allowance.space, self.new_generation()), Mark::default(), 0.into());
        T::shelves(self).write().insert(Kept { key, computed, bytes, filled: now, id, mark, hits, epochs }, allowance);
        Ok(())
    }

    /// The same rule for a result that is kept elsewhere: `keep` runs if it is true still, and invalidations wait.
    pub fn admit_elsewhere<T>(&self, ticket: Ticket, computed: &Computed<T>, keep: impl FnOnce()) {
        if let Some(_locked) = self.lock_if_true(ticket, computed) {
            keep();
        }
    }

    /// Whether a caller who joined the run that took `ticket`, at log index `joined`, may take its result.
    pub fn may_share_result<T>(&self, ticket: Ticket, computed: &Computed<T>, joined: u64, now: Moment) -> bool {
        self.replay_up_to(joined, ticket, computed).is_some()
            && self.epochs_since(ticket, computed).is_some()
            && !self.may_have_passed(computed.deadline, now)
    }

    /// Visits the results that count against `space`, oldest first. Invalidations wait for only a few at a time.
    pub fn for_each_result(&self, space: SpaceId, now: Moment, mut visit: impl FnMut(Arc<Kept>)) {
        self.in_batches(space, |batch: Vec<Arc<Kept>>| {
            batch.into_iter().filter(|kept| self.is_current(kept, now)).for_each(&mut visit)
        });
    }

    /// The same for loaded values.
    pub fn for_each_value(&self, space: SpaceId, now: Moment, mut visit: impl FnMut(Arc<Kept<Bytes>>)) {
        self.in_batches(space, |batch| {
            batch.into_iter().filter(|kept| self.is_current(kept, now)).for_each(&mut visit)
        });
    }

    /// Whether a result that was visited would still be served. This does not count as a use.
    pub fn still_has(&self, kept: &Arc<Kept>, now: Moment) -> bool {
        self.results.read().get(&kept.key).is_some_and(|own| Arc::ptr_eq(own, kept)) && self.is_current(kept, now)
    }

    /// Frees the results that will not be served again. It visits them all.
    pub fn sweep_results(&self, now: Moment) {
        self.sweep_shelves::<Findings>(now);
        self.sweep_shelves::<Bytes>(now);
    }

    /// How many results of queries there are, and their bytes, counting those that wait for a sweep.
    pub fn results_held(&self) -> (u64, u64) {
        let results = self.results.read();
        (results.len() as u64, results.bytes())
    }

    /// The same for loaded values.
    pub fn values_held(&self) -> (u64, u64) {
        let values = self.values.read();
        (values.len() as u64, values.bytes())
    }

    /// Evicts a few loaded values if they take more than `bytes`, and says whether they still do.
    pub fn trim_values(&self, bytes: u64) -> bool {
        let mut values = self.values.write();
        (0..RESULTS_AT_ONCE).all(|_| values.bytes() > bytes && values.evict_from_largest())
    }

    fn lookup_on_shelves<T: Payload>(&self, key: &[u8], now: Moment) -> Option<Arc<Kept<T>>> {
        let results = T::shelves(self).read();
        let kept = results.get(key).filter(|kept| self.is_current(kept, now))?;
        kept.hits.fetch_add(1, Relaxed);
        results.record_use(kept);
        Some(kept.clone())
    }

    /// Holds up invalidations, if the result is true at the position. Also gives the epochs of its spaces.
    fn lock_if_true<T>(&self, ticket: Ticket, computed: &Computed<T>) -> Option<(MutexGuard<'_, History>, Epochs)> {
        let replayed = self.replay_up_to(self.index(), ticket, computed);
        let history = self.history.lock();
        let epochs = self.epochs_since(ticket, computed)?;
        let touches = |change: &Invalidation| computed.dependencies.is_touched_by(change);
        let is_true = replayed.is_some_and(|at| is_untouched(ticket, at, history.position().index, &history, touches));
        (is_true || Bug::FillIgnoresTicket.is_planted()).then_some((history, epochs))
    }

    fn sweep_shelves<T: Payload>(&self, now: Moment) {
        let spaces = T::shelves(self).read().spaces();
        for space in spaces {
            self.in_batches(space, |batch: Vec<Arc<Kept<T>>>| {
                let dead = batch.iter().filter(|kept| !self.is_current(kept, now));
                dead.for_each(|kept| T::shelves(self).write().remove(kept.id));
            });
        }
    }

    /// A log index, no earlier than `index`, up to which nothing has touched the result. A long run has much to replay,
    /// so this does it without the lock. It can miss a reset: check the epochs *afterwards*.
    fn replay_up_to<T>(&self, index: u64, ticket: Ticket, computed: &Computed<T>) -> Option<u64> {
        let mut reached = Some(computed.true_at).filter(|&true_at| true_at >= ticket.index)?;
        loop {
            let batch: Vec<_> = self.history.lock().after(reached)?.take(CHANGES_AT_ONCE).cloned().collect();
            for changes in &batch {
                if reached >= index {
                    break;
                }
                if changes.invalidations.iter().any(|change| computed.dependencies.is_touched_by(change)) {
                    return None;
                }
                reached = changes.position.index;
            }
            if reached >= index || batch.is_empty() {
                return (reached >= index).then_some(reached);
            }
        }
    }

    fn in_batches<T: Payload>(&self, space: SpaceId, mut visit: impl FnMut(Vec<Arc<Kept<T>>>)) {
        let (mut next, newest) = (0, self.last_generation.load(Acquire));
        while next <= newest {
            let batch: Vec<_> =
                T::shelves(self).read().starting_at((space, next)).take(RESULTS_AT_ONCE).cloned().collect();
            let Some(last) = batch.last() else { return };
            next = last.id.1 + 1;
            visit(batch);
        }
    }

    fn is_current<T>(&self, kept: &Kept<T>, now: Moment) -> bool {
        kept.epochs.iter().all(|(scope, epoch)| scope.epoch.load(Acquire) == *epoch)
            && !self.may_have_passed(kept.computed.deadline, now)
    }

    /// The epoch of each space that was read, unless one has begun since the ticket.
    fn epochs_since<T>(&self, ticket: Ticket, computed: &Computed<T>) -> Option<Epochs> {
        let scopes = self.scopes.read();
        let epoch_of = |space| {
            let scope = scopes.get(&space)?;
            let epoch = scope.epoch.load(Acquire);
            (epoch != DETACHED && epoch <= ticket.generation).then(|| (scope.clone(), epoch))
        };
        computed.dependencies.spaces().into_iter().map(epoch_of).collect()
    }
}
