//! Computed results in a cache. They follow the same rules as its entries, with many dependencies in place of one key.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::core::ALLOCATION_OVERHEAD;
use super::dependents::Dependents;
use super::shelves::Id;
use super::{Cache, DETACHED, Scope, Ticket, is_untouched};
use crate::data::Field;
use crate::dependency::Dependencies;
use crate::feed::Invalidation;
use crate::id::SpaceId;
use crate::planted::Bug;
use crate::query::{Findings, QueryRow};
use crate::time::{LogTime, Moment};

/// The results that are looked at, or removed, while invalidations wait.
const RESULTS_AT_ONCE: usize = 256;

/// The changes that are taken from the history, to be replayed on a result, while invalidations wait.
pub(super) const CHANGES_AT_ONCE: usize = 256;

/// What the maps keep for a result, and its small allocations.
const RESULT_OVERHEAD: usize = 224 + 8 * ALLOCATION_OVERHEAD;

/// A result, with what a holder needs in order to keep it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Computed {
    pub findings: Arc<Findings>,
    pub dependencies: Arc<Dependencies>,
    /// The first deadline of the keys that were read.
    pub deadline: Option<LogTime>,
    /// A log index at which it was true.
    pub true_at: u64,
}

impl Computed {
    /// The memory that it takes in a cache, under `key`.
    pub fn weight(&self, key: &[u8]) -> u64 {
        let of_row = |row: &QueryRow| {
            let fields = row.fields().map_or(0, |fields| fields.len()) * (size_of::<Field>() + 2 * ALLOCATION_OVERHEAD);
            2 * ALLOCATION_OVERHEAD + row.weight() + fields
        };
        let Findings { rows, aggregate, warnings, .. } = &*self.findings;
        let findings = rows.capacity() * size_of::<QueryRow>()
            + rows.iter().map(of_row).sum::<usize>()
            + aggregate.as_ref().map_or(0, Bytes::len)
            + warnings.iter().map(|text| size_of::<String>() + ALLOCATION_OVERHEAD + text.capacity()).sum::<usize>();
        let fixed = RESULT_OVERHEAD + size_of::<Kept>() + size_of::<Findings>();
        (fixed + key.len() + findings + Dependents::<Id>::weight(&self.dependencies)) as u64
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
pub struct Kept {
    pub key: Bytes,
    pub computed: Computed,
    pub bytes: u64,
    pub filled: Moment,
    pub(super) id: Id,
    pub(super) is_used: AtomicBool,
    hits: AtomicU64,
    /// The scope of each space that it read, and the epoch that the scope had.
    epochs: Vec<(Arc<Scope>, u64)>,
}

impl Kept {
    pub fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }
}

impl Cache {
    /// Looks for a result. It is only as fresh as the proof that the caller checked *before* this call.
    pub fn lookup_result(&self, key: &[u8], now: Moment) -> Option<Arc<Kept>> {
        let results = self.results.read();
        let kept = results.get(key).filter(|kept| self.is_current(kept, now))?;
        kept.hits.fetch_add(1, Relaxed);
        kept.is_used.store(true, Relaxed);
        Some(kept.clone())
    }

    /// To be taken before a result is computed, and after each space that it reads has its scope.
    pub fn result_ticket(&self) -> Ticket {
        let history = self.history.lock();
        Ticket { generation: self.last_generation.load(Acquire), index: history.position().index }
    }

    /// Keeps a result if it is known to be true still.
    pub fn admit_result(
        &self,
        ticket: Ticket,
        key: Bytes,
        computed: Computed,
        allowance: Allowance,
        now: Moment,
    ) -> Result<(), Rejection> {
        let bytes = computed.weight(&key);
        if allowance.results == 0
            || bytes > allowance.bytes_of_one.min(allowance.bytes).min(allowance.bytes_of_all_spaces)
        {
            return Err(Rejection::TooLarge);
        }
        let replayed = self.replay_up_to(self.index(), ticket, &computed);
        let history = self.history.lock();
        let epochs = self.epochs_since(ticket, &computed).ok_or(Rejection::Outdated)?;
        let touches = |change: &Invalidation| computed.dependencies.is_touched_by(change);
        let is_true = replayed.is_some_and(|at| is_untouched(ticket, at, history.position().index, &history, touches));
        if !(is_true || Bug::FillIgnoresTicket.is_planted()) {
            return Err(Rejection::Outdated);
        }
        let (id, is_used, hits) = ((allowance.space, self.new_generation()), false.into(), 0.into());
        self.results.write().insert(Kept { key, computed, bytes, filled: now, id, is_used, hits, epochs }, allowance);
        Ok(())
    }

    /// Whether a caller who joined the run that took `ticket`, at log index `joined`, may take its result.
    pub fn may_share_result(&self, ticket: Ticket, computed: &Computed, joined: u64, now: Moment) -> bool {
        self.replay_up_to(joined, ticket, computed).is_some()
            && self.epochs_since(ticket, computed).is_some()
            && !self.may_have_passed(computed.deadline, now)
    }

    /// Visits the results that count against `space`, oldest first. Invalidations wait for only a few at a time.
    pub fn for_each_result(&self, space: SpaceId, now: Moment, mut visit: impl FnMut(Arc<Kept>)) {
        self.in_batches(space, |batch| {
            batch.into_iter().filter(|kept| self.is_current(kept, now)).for_each(&mut visit)
        });
    }

    /// Frees the results that will not be served again. It visits them all.
    pub fn sweep_results(&self, now: Moment) {
        let spaces = self.results.read().spaces();
        for space in spaces {
            self.in_batches(space, |batch| {
                let dead = batch.iter().filter(|kept| !self.is_current(kept, now));
                dead.for_each(|kept| self.results.write().remove(kept.id));
            });
        }
    }

    /// How many results there are, and their bytes, counting those that wait for a sweep.
    pub fn results_held(&self) -> (u64, u64) {
        let results = self.results.read();
        (results.len() as u64, results.bytes())
    }

    /// A log index, no earlier than `index`, up to which nothing has touched the result. A long run has much to replay,
    /// so this does it without the lock. It can miss a reset: check the epochs *afterwards*.
    fn replay_up_to(&self, index: u64, ticket: Ticket, computed: &Computed) -> Option<u64> {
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

    fn in_batches(&self, space: SpaceId, mut visit: impl FnMut(Vec<Arc<Kept>>)) {
        let (mut next, newest) = (0, self.last_generation.load(Acquire));
        while next <= newest {
            let batch: Vec<_> = self.results.read().starting_at((space, next)).take(RESULTS_AT_ONCE).cloned().collect();
            let Some(last) = batch.last() else { return };
            next = last.id.1 + 1;
            visit(batch);
        }
    }

    fn is_current(&self, kept: &Kept, now: Moment) -> bool {
        kept.epochs.iter().all(|(scope, epoch)| scope.epoch.load(Acquire) == *epoch)
            && !self.may_have_passed(kept.computed.deadline, now)
    }

    /// The epoch of each space that was read, unless one has begun since the ticket.
    fn epochs_since(&self, ticket: Ticket, computed: &Computed) -> Option<Vec<(Arc<Scope>, u64)>> {
        let scopes = self.scopes.read();
        let epoch_of = |space| {
            let scope = scopes.get(&space)?;
            let epoch = scope.epoch.load(Acquire);
            (epoch != DETACHED && epoch <= ticket.generation).then(|| (scope.clone(), epoch))
        };
        computed.dependencies.spaces().into_iter().map(epoch_of).collect()
    }
}
