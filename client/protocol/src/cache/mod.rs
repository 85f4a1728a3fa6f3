//! A cache that follows the feed. The near cache is one, and a node's database cache and query cache are another.
//!
//! All that it holds is true at its position. Invalidations keep that so, and a fill is admitted only once it has
//! been brought up to the position too: it takes a [`Ticket`] before it reads, and when it ends the history of
//! invalidations is replayed on it. One lock orders admissions and invalidations, and a hit does not take it.

mod core;
mod dependents;
mod held;
mod inspect;
mod intervals;
mod results;
mod shelves;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use bytes::Bytes;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, RwLock};

use self::core::Core;
pub use self::core::Weigh;
pub use self::dependents::Dependents;
pub use self::held::Held;
pub use self::inspect::Evictions;
pub use self::results::{Allowance, Computed, Kept, Payload, Rejection};
use self::shelves::Shelves;
use crate::data::Found;
use crate::feed::{Changes, History, Invalidation, Target};
use crate::id::{Position, SpaceId};
use crate::planted::Bug;
use crate::proof::Freshness;
use crate::query::Findings;
use crate::range::Slice;
use crate::time::{LogTime, Moment};

/// Fills that are behind by more invalidations than this in all, beside a few for each, are suspected and not checked.
const LONGEST_REPLAY: usize = 1 << 14;
const REPLAY_PER_FILL: usize = 64;

/// The keys that are kept elsewhere while invalidations wait.
const KEYS_AT_ONCE: usize = 256;

/// The generation of a scope whose invalidations are not arriving. Nothing is stored under it.
const DETACHED: u64 = 0;

/// The slices that field invalidations left, with their generation. They claim to be true at the position that is
/// being applied, so they stay out of the map until it is reached: a later invalidation there may yet take them.
type Spared<'a> = HashMap<(SpaceId, &'a [u8]), (u64, Held), RandomState>;

/// A reader's way into the entries of one space. Giving it a new generation drops them all at once.
#[derive(Debug, Default)]
pub struct Scope {
    generation: AtomicU64,
    /// The same for the results that were computed from the space, which can also be dropped by themselves.
    epoch: AtomicU64,
}

impl Scope {
    fn begin(&self, generation: u64) {
        self.generation.store(generation, Release);
        self.epoch.store(generation, Release);
    }
}

/// The state of the holder just before a fill read its source.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    generation: u64,
    index: u64,
}

impl Ticket {
    /// For a result whose source was read by another, who vouches that the log had reached `index` by then. Whatever
    /// has begun an epoch since then is in the history, or has cut that short.
    #[must_use]
    pub fn dated_back_to(self, index: u64) -> Self {
        Self { index, ..self }
    }
}

/// What a source said of one key.
#[derive(Clone, Copy, Debug)]
pub struct Fill<'a> {
    pub space: SpaceId,
    pub key: &'a [u8],
    pub slice: &'a Slice,
    pub found: Option<&'a Found>,
    /// The log index that the source reflected.
    pub true_at: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hit {
    pub found: Option<Found>,
    /// A log index at which this was true. It also was at any later one that the holder had reached before.
    pub true_at: u64,
    pub filled: Moment,
}

/// How much a cache holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Occupancy {
    /// How many things it holds.
    pub entries: u64,
    /// Keys, values and overhead.
    pub bytes: u64,
    /// The most bytes that it may hold.
    pub capacity: u64,
}

pub struct Cache {
    freshness: Freshness,
    entries: Core<Held>,
    /// Written only while the history is locked, except to free what is already dead.
    results: RwLock<Shelves<Findings>>,
    /// The same for the loaded values that a node is home to.
    values: RwLock<Shelves<Bytes>>,
    /// The index of the history's position, for those who need no more than that.
    index: AtomicU64,
    history: Mutex<History>,
    scopes: RwLock<HashMap<SpaceId, Arc<Scope>, RandomState>>,
    last_generation: AtomicU64,
    evicted_entries: AtomicU64,
}

impl Cache {
    pub fn new(position: Position, capacity: u64, history_capacity: usize) -> Self {
        Self {
            freshness: Freshness::default(),
            entries: Core::new(capacity),
            results: RwLock::default(),
            values: RwLock::default(),
            index: position.index.into(),
            history: Mutex::new(History::new(position, history_capacity)),
            scopes: RwLock::default(),
            last_generation: DETACHED.into(),
            evicted_entries: 0.into(),
        }
    }

    #[inline]
    pub fn freshness(&self) -> &Freshness {
        &self.freshness
    }

    /// The last log index whose invalidations have been carried out.
    #[inline]
    pub fn index(&self) -> u64 {
        self.index.load(Acquire)
    }

    /// Looks at the history. Invalidations wait meanwhile.
    pub fn with_history<T>(&self, look: impl FnOnce(&History) -> T) -> T {
        look(&self.history.lock())
    }

    /// The scope of `space`, for a holder that gets the invalidations of every space.
    pub fn scope(&self, space: SpaceId) -> Arc<Scope> {
        if let Some(scope) = self.scopes.read().get(&space) {
            return scope.clone();
        }
        let mut scopes = self.scopes.write();
        let scope = scopes.entry(space).or_insert_with(|| {
            let scope = Scope::default();
            scope.begin(self.new_generation());
            Arc::new(scope)
        });
        scope.clone()
    }

    /// Makes `scope` the way into `space`, whose invalidations must arrive from now on. It starts empty.
    pub fn attach(&self, space: SpaceId, scope: &Arc<Scope>) {
        scope.begin(self.new_generation());
        let displaced = self.scopes.write().insert(space, scope.clone());
        if let Some(displaced) = displaced.filter(|displaced| !Arc::ptr_eq(displaced, scope)) {
            displaced.begin(DETACHED);
        }
    }

    pub fn detach(&self, space: SpaceId) {
        if let Some(scope) = self.scopes.write().remove(&space) {
            scope.begin(DETACHED);
        }
    }

    /// Looks for an answer. It is only as fresh as the proof that the caller checked *before* this call.
    #[inline]
    pub fn lookup(&self, scope: &Scope, key: &[u8], slice: &Slice, now: Moment) -> Option<Hit> {
        let hit = |held: &Held| Some(Hit { found: held.answer(slice)?, true_at: held.true_at, filled: held.filled });
        self.visit(scope, key, now, hit)?
    }

    /// The same with no copy. `at` must be quick and leave the cache alone, as invalidations wait for it.
    #[inline]
    pub fn visit<T>(&self, scope: &Scope, key: &[u8], now: Moment, at: impl FnOnce(&Held) -> T) -> Option<T> {
        // This is a miss and not an absence: only the log says that a key has expired, so that it never returns.
        let unless_expired = |held: &Held| (!self.may_have_passed(held.deadline(), now)).then(|| at(held));
        self.entries.visit(scope.generation.load(Acquire), key, unless_expired)?
    }

    /// To be taken before a fill reads its source.
    pub fn ticket(&self, scope: &Scope) -> Ticket {
        Ticket { generation: scope.generation.load(Acquire), index: self.index() }
    }

    /// Stores as much of a fill as is known to be true still, and says whether there was any.
    pub fn admit(&self, ticket: Ticket, fill: Fill<'_>, now: Moment) -> bool {
        self.admit_within(&mut { LONGEST_REPLAY }, ticket, fill, now)
    }

    /// Like [`Cache::admit`] for each, at a cost that follows their number however far behind they are.
    pub fn admit_all<'a>(&self, ticket: Ticket, fills: impl IntoIterator<Item = Fill<'a>>, now: Moment) {
        let mut budget = LONGEST_REPLAY;
        for fill in fills {
            self.admit_within(&mut budget, ticket, fill, now);
            budget += REPLAY_PER_FILL;
        }
    }

    fn admit_within(&self, budget: &mut usize, ticket: Ticket, fill: Fill<'_>, now: Moment) -> bool {
        let held = Held::new(fill.slice, fill.found, fill.true_at, now);
        let history = self.history.lock();
        if self.generation(fill.space) != Some(ticket.generation) {
            return false;
        }
        let held = if Bug::FillIgnoresTicket.is_planted() {
            Some(held)
        } else {
            catch_up(held, ticket, fill, &history, budget)
        };
        let Some(mut held) = held else { return false };
        let older = self.entries.peek(ticket.generation, fill.key);
        if let Some(older) = &older {
            held = held.with_slices_of(older);
        }
        self.count_evictions(older.is_none(), || self.entries.insert(ticket.generation, fill.key, held));
        true
    }

    /// The rule for a tier that keeps keys elsewhere, and whole or not at all. `keep` runs for each that nothing has
    /// touched since the ticket, with the index of the position, and invalidations wait meanwhile.
    pub fn admit_keys_elsewhere<K: AsRef<[u8]>, T>(
        &self,
        ticket: Ticket,
        space: SpaceId,
        fills: Vec<(K, T)>,
        mut keep: impl FnMut(K, T, u64),
    ) {
        let (mut fills, mut replayed) = (fills.into_iter().peekable(), ticket.index);
        let (mut touched, mut budget) = (HashSet::<Bytes, RandomState>::default(), LONGEST_REPLAY);
        while fills.peek().is_some() {
            let history = self.history.lock();
            let later = history.after(replayed).filter(|_| self.generation(space) == Some(ticket.generation));
            let Some(later) = later else { return };
            for changes in later {
                let Some(left) = budget.checked_sub(1 + changes.invalidations.len()) else { return };
                let of_space = changes.invalidations.iter().filter(|invalidation| invalidation.space == space);
                touched.extend(of_space.filter_map(Invalidation::key).cloned());
                (replayed, budget) = (changes.position.index, left);
            }
            for (key, value) in fills.by_ref().take(KEYS_AT_ONCE) {
                if !touched.contains(key.as_ref()) || Bug::FillIgnoresTicket.is_planted() {
                    keep(key, value, history.position().index);
                }
            }
        }
    }

    /// Whether a caller who joined the load that took `ticket`, at log index `joined`, may take its result.
    pub fn may_share(&self, ticket: Ticket, fill: Fill<'_>, joined: u64, now: Moment) -> bool {
        let history = self.history.lock();
        self.generation(fill.space) == Some(ticket.generation)
            && !self.may_have_passed(fill.found.and_then(|found| found.deadline), now)
            && is_untouched(ticket, fill.true_at, joined, &history, |change| change.touches(fill.space, fill.key))
    }

    /// Carries out the next changes on the feed, and only then moves to their position.
    pub fn apply(&self, changes: Arc<Changes>) {
        let mut history = self.history.lock();
        let index = changes.position.index;
        let (mut spared, mut results, mut values) = (Spared::default(), self.results.write(), self.values.write());
        for invalidation in &changes.invalidations {
            if !(Bug::DroppedInvalidation.is_planted() && invalidation.version.0.is_multiple_of(8)) {
                self.invalidate(invalidation, index, &mut spared);
                results.invalidate(invalidation);
                values.invalidate(invalidation);
            }
        }
        drop((results, values));
        self.freshness.reach(changes.time);
        history.push(changes.clone());
        self.index.store(index, Release);
        for ((space, key), (generation, rest)) in spared {
            if self.generation(space) == Some(generation) {
                self.entries.insert(generation, key, rest);
            }
        }
    }

    /// Starts again at `position` after a gap in the feed, without the entries, the open fills or the proof.
    pub fn reset(&self, position: Position, time: LogTime) {
        let mut history = self.history.lock();
        self.freshness.revoke();
        self.freshness.reach(time);
        for scope in self.scopes.read().values() {
            scope.begin(self.new_generation());
        }
        history.restart(position);
        self.index.store(position.index, Release);
    }

    /// Frees entries that nobody can reach any more, and those filled before `oldest`. It visits them all.
    pub fn sweep(&self, oldest: Option<Moment>) {
        let newest = self.last_generation.load(Acquire);
        let live: HashSet<u64> = self.scopes.read().values().map(|scope| scope.generation.load(Acquire)).collect();
        self.entries.retain(|generation, held| {
            (generation > newest || live.contains(&generation)) && oldest.is_none_or(|oldest| held.filled >= oldest)
        });
    }

    /// Drops all that is held of one key.
    pub fn forget(&self, scope: &Scope, key: &[u8]) {
        self.entries.remove(scope.generation.load(Acquire), key);
    }

    pub fn set_capacity(&self, capacity: u64) {
        let _admissions = self.history.lock();
        self.count_evictions(false, || self.entries.set_capacity(capacity));
    }

    pub fn set_history_capacity(&self, capacity: usize) {
        self.history.lock().set_capacity(capacity);
    }

    /// Of the entries. See [`Cache::results_held`] for the results.
    pub fn occupancy(&self) -> Occupancy {
        Occupancy { entries: self.entries.entries(), bytes: self.entries.bytes(), capacity: self.entries.capacity() }
    }

    #[inline]
    pub fn may_have_passed(&self, deadline: Option<LogTime>, now: Moment) -> bool {
        deadline.is_some_and(|deadline| deadline <= self.freshness.latest_log_time(now))
    }

    fn invalidate<'a>(&self, invalidation: &'a Invalidation, index: u64, spared: &mut Spared<'a>) {
        let Some(generation) = self.generation(invalidation.space) else { return };
        match &invalidation.target {
            Target::Key { key, .. } | Target::Fields { key, .. } => {
                let place = (invalidation.space, &key[..]);
                let held = self.entries.remove(generation, key).map(|held| (generation, held));
                if let Some((generation, held)) = held.or_else(|| spared.remove(&place))
                    && let Some(rest) = held.surviving(invalidation, index)
                {
                    spared.insert(place, (generation, rest));
                }
            }
            Target::AnyKey | Target::Cleared => {
                if let Some(scope) = self.scopes.read().get(&invalidation.space) {
                    scope.begin(self.new_generation());
                }
            }
            Target::Dropped => self.detach(invalidation.space),
            Target::Results => {
                if let Some(scope) = self.scopes.read().get(&invalidation.space) {
                    scope.epoch.store(self.new_generation(), Release);
                }
            }
            Target::Settings | Target::Hidden { .. } => {}
        }
    }

    fn generation(&self, space: SpaceId) -> Option<u64> {
        self.scopes.read().get(&space).map(|scope| scope.generation.load(Acquire))
    }

    fn new_generation(&self) -> u64 {
        self.last_generation.fetch_add(1, Release) + 1
    }
}

/// Replays on a fill all that has happened since its source was read.
fn catch_up(mut held: Held, ticket: Ticket, fill: Fill<'_>, history: &History, budget: &mut usize) -> Option<Held> {
    if fill.true_at < ticket.index {
        return None;
    }
    // A fill from ahead of the position is turned away here too: a hit on it would overtake the feed.
    let later = history.after(fill.true_at)?;
    for changes in later {
        *budget = budget.checked_sub(1 + changes.invalidations.len())?;
        for invalidation in changes.invalidations.iter().filter(|each| each.touches(fill.space, fill.key)) {
            held = held.surviving(invalidation, changes.position.index)?;
        }
    }
    Some(held)
}

/// Whether what was read at `true_at` is known to have stayed true up to `index`, as nothing between `touches` it.
fn is_untouched(
    ticket: Ticket,
    true_at: u64,
    index: u64,
    history: &History,
    touches: impl Fn(&Invalidation) -> bool,
) -> bool {
    let Some(later) = history.after(true_at).filter(|_| true_at >= ticket.index) else { return false };
    let mut reached = true_at;
    for changes in later {
        if reached >= index {
            break;
        }
        if changes.invalidations.iter().any(&touches) {
            return false;
        }
        reached = changes.position.index;
    }
    reached >= index
}
