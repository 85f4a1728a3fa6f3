//! The database cache, which all callers of a node share.
//!
//! The actor carries out invalidations, applies the settings and frees memory. A read sends it no message: the
//! [`Reader`] looks straight into the map that it maintains, and fills that by ticket.

mod reader;
mod turns;

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use freshbound_client::clock;
use freshbound_protocol::cache::Cache;
use freshbound_protocol::feed::Target;

pub use self::reader::{Proven, Reader};
pub use self::turns::{Turn, Turns};
use crate::blocking::blocking;
use crate::consensus::Progress;
use crate::feed::Holder;
use crate::settings::Settings;
use crate::store::Store;

/// The pause between sweeps, which visit every entry.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

pub struct DatabaseCache {
    holder: Arc<Holder>,
    store: Arc<Store>,
    settings: Arc<Settings>,
    /// Whether whole spaces have been invalidated since the last sweep. Their entries still take memory.
    has_unreachable_entries: bool,
    /// Since the last sweep for entries that are older than `cache.db_cache_time`.
    unswept_for: Duration,
}

impl DatabaseCache {
    pub fn new(holder: Arc<Holder>, store: Arc<Store>) -> Self {
        let settings = store.view().settings.clone();
        let this = Self { holder, store, settings, has_unreachable_entries: false, unswept_for: Duration::ZERO };
        this.apply_settings();
        this
    }

    fn apply_settings(&self) {
        let cache = &self.holder.cache;
        // Values give way in turn once the entries have grown.
        cache.set_capacity(size(&self.settings) - cache.values_held().1.min(size(&self.settings) / 2));
        cache.set_history_capacity(self.settings.feed_history.try_into().unwrap_or(usize::MAX));
    }

    /// Only frees memory: what a sweep removes is already never served.
    fn sweep(&mut self, context: &mut Context<Self>) {
        let longest = Some(self.settings.db_cache_time).filter(|longest| !longest.is_zero());
        self.unswept_for += SWEEP_PAUSE;
        self.apply_settings();
        let room = room_for_values(&self.holder.cache, &self.settings);
        let has_dead_weight = self.has_unreachable_entries || self.holder.cache.values_held().1 > room;
        if !has_dead_weight && longest.is_none_or(|longest| self.unswept_for < longest / 4) {
            context.run_later(SWEEP_PAUSE, Self::sweep);
            return;
        }
        (self.has_unreachable_entries, self.unswept_for) = (false, Duration::ZERO);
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
        // The store waits for this answer, so its view is the one that the progress led to.
        let view = self.store.view();
        if !Arc::ptr_eq(&view.settings, &self.settings) {
            self.settings = view.settings.clone();
            self.apply_settings();
        }
        match progress {
            Progress::Applied(all) => {
                let mut targets = all.iter().flat_map(|changes| &changes.invalidations).map(|each| &each.target);
                self.has_unreachable_entries |= targets.any(|target| {
                    matches!(target, Target::AnyKey | Target::Cleared | Target::Dropped | Target::Results)
                });
                self.holder.apply(all);
            }
            Progress::Installed => {
                tracing::info!(index = view.catalog.position.index, "installed a snapshot");
                self.has_unreachable_entries = true;
                self.holder.reset(view.catalog.position, view.catalog.time);
            }
        }
    }
}
