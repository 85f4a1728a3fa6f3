//! The database cache, which all callers of a node share.
//!
//! The actor applies the settings, frees memory, and carries out the invalidations of a member's store. A read sends it
//! no message: the [`Reader`] looks straight into the map that it maintains, and fills that by ticket.

pub mod computed;
mod fill;
mod look;
mod reader;
mod turns;
mod upstream;
mod warm;

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use freshbound_client::clock;
use freshbound_protocol::cache::Cache;
use freshbound_protocol::feed::{Invalidation, Target};
use freshbound_protocol::id::SpaceId;

pub use self::reader::Reader;
pub use self::turns::{Turn, Turns};
use crate::blocking::blocking;
use crate::consensus::Progress;
use crate::feed::Holder;
use crate::settings::Settings;

/// The pause between sweeps, which visit every entry.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

pub struct DatabaseCache {
    holder: Arc<Holder>,
    /// Since the last sweep for entries that are older than `cache.db_cache_time`.
    unswept_for: Duration,
}

impl DatabaseCache {
    pub fn new(holder: Arc<Holder>) -> Self {
        let this = Self { holder, unswept_for: Duration::ZERO };
        this.apply_settings();
        this
    }

    fn apply_settings(&self) {
        let (cache, settings) = (&self.holder.cache, &self.holder.schema().settings);
        // Values give way in turn once the entries have grown.
        cache.set_capacity(size(settings) - cache.values_held().1.min(size(settings) / 2));
        cache.set_history_capacity(settings.feed_history.try_into().unwrap_or(usize::MAX));
    }

    /// Only frees memory: what a sweep removes is already never served.
    fn sweep(&mut self, context: &mut Context<Self>) {
        let settings = &self.holder.schema().settings;
        let longest = Some(settings.db_cache_time).filter(|longest| !longest.is_zero());
        self.unswept_for += SWEEP_PAUSE;
        self.apply_settings();
        let room = room_for_values(&self.holder.cache, settings);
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
pub fn room_for_values(cache: &Cache, settings: &Settings) -> u64 {
    size(settings) - cache.occupancy().bytes.min(size(settings) / 2)
}

fn size(settings: &Settings) -> u64 {
    if settings.db_cache { settings.db_cache_size } else { 0 }
}

impl Actor for DatabaseCache {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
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
