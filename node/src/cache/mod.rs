//! The database cache, which all callers of a node share.
//!
//! The actor applies the settings, frees memory, and carries out the invalidations of a member's store. A read sends it
//! no message: the [`Reader`] looks straight into the map that it maintains, and fills that by ticket.

pub mod computed;
mod fill;
mod glance;
mod look;
mod reader;
mod turns;
mod upstream;
mod warm;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use freshbound_client::internal::clock;
use freshbound_protocol::feed::{Invalidation, Target};
use freshbound_protocol::id::SpaceId;

pub use self::reader::Reader;
pub use self::turns::{Turn, Turns};
use crate::blocking::blocking;
use crate::consensus::Progress;
use crate::feed::Holder;
use crate::memory::{self, Pressure};

/// The pause between sweeps, which visit every entry.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

/// However short memory is, the cache keeps one part in this many of its size.
const LEAST_PART: u64 = 16;

pub struct DatabaseCache {
    holder: Arc<Holder>,
    /// Since the last sweep for entries that are older than `cache.db_cache_time`.
    unswept_for: Duration,
    /// As the allocator was last told.
    is_thrifty: Option<bool>,
    /// How often the process has been over its limit with nothing left for the cache to give.
    overruns: u64,
}

impl DatabaseCache {
    pub fn new(holder: Arc<Holder>) -> Self {
        let this = Self { holder, unswept_for: Duration::ZERO, is_thrifty: None, overruns: 0 };
        this.apply_settings();
        this
    }

    fn apply_settings(&self) {
        let (cache, settings) = (&self.holder.cache, &self.holder.schema().settings);
        cache.set_capacity(memory::step_towards(room_for_entries(&self.holder), cache.occupancy().bytes));
        cache.set_history_capacity(settings.feed_history.try_into().unwrap_or(usize::MAX));
    }

    /// Gives way to whatever else is resident, and takes back what that has freed.
    fn watch_memory(&mut self, context: &mut Context<Self>) {
        let Some(resident) = memory::resident() else {
            // The process may only be out of files for a moment.
            context.run_later(SWEEP_PAUSE, Self::watch_memory);
            return;
        };
        let (cache, settings) = (&self.holder.cache, &self.holder.schema().settings);
        let pressure = Pressure { limit: settings.memory_limit, resident };
        let is_thrifty = pressure.calls_for_thrift(self.is_thrifty == Some(true));
        if self.is_thrifty.replace(is_thrifty) != Some(is_thrifty) {
            let tell = blocking(move || memory::set_thrifty(is_thrifty));
            context.spawn(tell.into_actor(self).map(|(), this, context| this.watch_memory(context)));
            return;
        }

        let (before, least) = (size(&self.holder), settings.db_cache_size / LEAST_PART);
        let room = pressure.room_for_cache(cache.occupancy().bytes + cache.values_held().1);
        self.holder.room_in_memory.store(room.max(least), Relaxed);
        let is_shrinking = cache.occupancy().capacity > room_for_entries(&self.holder);
        if is_shrinking || size(&self.holder) != before {
            self.apply_settings();
        }
        if resident > pressure.limit && room <= least {
            self.overruns += 1;
            // A few looks can fall on one large value.
            if self.overruns.is_power_of_two() && self.overruns > 100 {
                tracing::warn!(resident, pressure.limit, "over memory.limit, with the database cache at its smallest");
            }
        }
        context.run_later(memory::pause_between_looks(is_thrifty || is_shrinking), Self::watch_memory);
    }

    /// Only frees memory: what a sweep removes is already never served.
    fn sweep(&mut self, context: &mut Context<Self>) {
        let settings = &self.holder.schema().settings;
        let longest = Some(settings.db_cache_time).filter(|longest| !longest.is_zero());
        self.unswept_for += SWEEP_PAUSE;
        self.apply_settings();
        let room = room_for_values(&self.holder);
        let has_dead_weight = self.holder.take_need_for_sweep() || self.holder.cache.values_held().1 > room;
        if !has_dead_weight && longest.is_none_or(|longest| self.unswept_for < longest / 4) {
            context.run_later(SWEEP_PAUSE, Self::sweep);
            return;
        }
        self.unswept_for = Duration::ZERO;
        let holder = self.holder.clone();
        let sweep = blocking(move || {
            holder.cache.sweep(longest.map(|longest| clock::now() - longest));
            holder.cache.sweep_results(clock::now());
            while holder.cache.trim_values(room) {}
        });
        context.spawn(sweep.into_actor(self).map(|(), _, context| {
            context.run_later(SWEEP_PAUSE, Self::sweep);
        }));
    }
}

/// Loaded values share the database cache with the store's entries. Each may take half, and what the other leaves.
pub fn room_for_values(holder: &Holder) -> u64 {
    let size = size(holder);
    size - holder.cache.occupancy().bytes.min(size / 2)
}

/// Values give way in turn once the entries have grown.
fn room_for_entries(holder: &Holder) -> u64 {
    let size = size(holder);
    size - holder.cache.values_held().1.min(size / 2)
}

fn size(holder: &Holder) -> u64 {
    let settings = &holder.schema().settings;
    if settings.db_cache { settings.db_cache_size.min(holder.room_in_memory.load(Relaxed)) } else { 0 }
}

impl Actor for DatabaseCache {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.watch_memory(context);
        context.run_later(SWEEP_PAUSE, Self::sweep);
    }
}

impl Handler<Progress> for DatabaseCache {
    type Result = ();

    fn handle(&mut self, progress: Progress, _: &mut Context<Self>) {
        match progress {
            Progress::Applied(all, catalog) => {
                if all.iter().flat_map(|changes| &changes.invalidations).any(may_change_outline) {
                    self.holder.set_outline(Arc::new(catalog.outline()));
                    self.apply_settings();
                }
                self.holder.apply(all);
            }
            Progress::Installed(catalog) => {
                tracing::info!(index = catalog.position.index, "installed a snapshot");
                self.holder.set_outline(Arc::new(catalog.outline()));
                self.apply_settings();
                self.holder.reset(catalog.position, catalog.time);
            }
        }
    }
}

fn may_change_outline(invalidation: &Invalidation) -> bool {
    invalidation.space == SpaceId::SYSTEM || matches!(invalidation.target, Target::Settings | Target::Results)
}
