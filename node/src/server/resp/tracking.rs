//! `CLIENT TRACKING`: telling a client when the keys that it may have kept change.
//!
//! Each tracking connection reads the node's history at its own pace. A reply can be older than what has been read of
//! that, so it is followed at once by a notice for whatever changed in between. As in Redis, a key is one name in all
//! databases.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::feed::{ChangeCause, Changes, History, Invalidation, Target};
use freshbound_protocol::id::{Position, SpaceId, Version, WriterId};
use freshbound_protocol::message::{Right, Rights};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::SPACES;
use super::tracked::{KEY_OVERHEAD, Tracked};
use crate::feed::{Holder, Schema};
use crate::server::node::Node;

/// A node cannot be counted on to renew its proof in less, so a tighter bound would drop everything all the time.
const SHORTEST_LAPSE: Duration = Duration::from_millis(100);

/// What a client is to drop.
pub(super) enum Notice {
    Keys(Vec<Bytes>),
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Mode {
    /// Every key that the client reads.
    #[default]
    Reads,
    /// Those that it reads after `CLIENT CACHING YES`.
    OptIn,
    /// All but those that it reads after `CLIENT CACHING NO`.
    OptOut,
    /// Every key with one of the prefixes.
    Broadcast,
}

#[derive(Default)]
pub(super) struct Options {
    pub mode: Mode,
    pub prefixes: Vec<Bytes>,
    pub skips_own_writes: bool,
    /// The id of the connection that gets the notices.
    pub redirect: Option<i64>,
}

pub(super) struct Tracking<'a> {
    pub options: Options,
    holder: &'a Holder,
    writer: WriterId,
    read: Position,
    index: watch::Receiver<u64>,
    keys: Tracked<'a>,
    databases: Databases,
    /// The client has been told to drop everything for want of a proof, and has read nothing since.
    has_lapsed: bool,
}

/// The databases that exist under a schema, and that the client may read.
struct Databases {
    names: Vec<&'static str>,
    schema: Arc<Schema>,
    ids: Vec<SpaceId>,
    tightest_bound: Duration,
}

impl Databases {
    fn readable(schema: Arc<Schema>, rights: &Rights) -> Self {
        Self::of(schema, SPACES.into_iter().filter(|name| rights.allows(Right::Read, name)).collect())
    }

    fn of(schema: Arc<Schema>, names: Vec<&'static str>) -> Self {
        let spaces = || names.iter().filter_map(|name| schema.space(name).ok());
        let tightest_bound = spaces().map(|space| schema.bound(space)).min().unwrap_or(schema.settings.max_staleness);
        Self { ids: spaces().map(|space| space.id).collect(), tightest_bound, schema, names }
    }
}

/// What an invalidation means to a client.
enum Effect<'c> {
    Key { key: &'c Bytes, is_told: bool },
    Everything,
}

impl<'a> Tracking<'a> {
    pub fn start(node: &'a Node, writer: WriterId, rights: &Rights, options: Options) -> Self {
        let holder = &*node.holder;
        let (index, read) = (holder.watch_index(), holder.cache.with_history(History::position));
        Self {
            options,
            holder,
            writer,
            read,
            index,
            keys: Tracked::new(&node.load.tracked_bytes),
            databases: Databases::readable(holder.schema(), rights),
            has_lapsed: false,
        }
    }

    /// Waits until there may be something to tell. `bound` is the connection's. Dropping the future loses nothing.
    pub async fn next_notices(&mut self, bound: Option<Duration>) -> Vec<Notice> {
        let (holder, has_lapsed) = (self.holder, self.has_lapsed);
        // What a client keeps of a strong read is not strong, however soon it is told.
        let bound = bound.filter(|bound| !bound.is_zero()).unwrap_or(self.databases.tightest_bound).max(SHORTEST_LAPSE);
        tokio::select! {
            biased;
            () = until_unproven(holder, bound), if !has_lapsed => {
                self.has_lapsed = true;
                return vec![self.forget_everything()];
            }
            _ = async { holder.prove(clock::now(), bound / 2).await }, if has_lapsed => self.has_lapsed = false,
            _ = self.index.changed() => {}
        }
        self.catch_up()
    }

    /// What has changed up to the node's position.
    pub fn catch_up(&mut self) -> Vec<Notice> {
        let mut notices = Vec::new();
        loop {
            let (position, unread) = self.holder.unread_changes(Some(self.read));
            let Some(unread) = unread else {
                self.read = position;
                return vec![self.forget_everything()];
            };
            // It is taken after the changes, and so has every space that they name, unless that was dropped.
            let schema = self.holder.schema();
            if !Arc::ptr_eq(&schema, &self.databases.schema) {
                self.databases = Databases::of(schema, std::mem::take(&mut self.databases.names));
            }
            unread.iter().for_each(|changes| self.carry_out(changes, &mut notices));
            if self.read == position {
                return notices;
            }
        }
    }

    /// Notes keys whose reply has just been queued. It reflects the log up to `index`, and versions up to `version`.
    pub fn remember<'k>(&mut self, keys: impl Iterator<Item = &'k Bytes>, index: u64, version: Version) -> Vec<Notice> {
        self.has_lapsed = false;
        let Some(later) = self.holder.changes_after(index) else { return vec![self.forget_everything()] };
        let mut keys: HashSet<&Bytes> = keys.collect();
        let mut dropped = Vec::new();
        let passed = later.iter().take_while(|changes| changes.position.index <= self.read.index);
        for invalidation in passed.flat_map(|changes| &changes.invalidations).filter(|it| it.version > version) {
            match self.effect(invalidation) {
                Some(Effect::Key { key, is_told: true }) if keys.remove(key) => dropped.push(key.clone()),
                // A client that hears of every key may keep what it wrote too.
                Some(Effect::Key { key, .. }) if self.is_broadcast() && invalidation.writer == Some(self.writer) => {
                    keys.insert(key);
                }
                Some(Effect::Everything) => return vec![self.forget_everything()],
                _ => {}
            }
        }
        if self.is_broadcast() {
            dropped.retain(|key| self.has_prefix(key));
            keys.clear();
        }
        keys.into_iter().for_each(|key| self.keys.insert(key));
        dropped.extend(std::iter::from_fn(|| self.keys.shed(&self.databases.schema.settings)));
        dropped.into_iter().map(|key| Notice::Keys(vec![key])).collect()
    }

    fn carry_out(&mut self, changes: &Changes, notices: &mut Vec<Notice>) {
        self.read = changes.position;
        let (mut broadcast, mut last_emptied) = (BTreeSet::new(), false);
        for invalidation in &changes.invalidations {
            let Some(effect) = self.effect(invalidation) else { continue };
            let was_emptied = std::mem::replace(&mut last_emptied, matches!(effect, Effect::Everything));
            match effect {
                // `FLUSHALL` clears several spaces.
                Effect::Everything if was_emptied => {}
                Effect::Everything => notices.push(self.forget_everything()),
                Effect::Key { key, is_told } if self.is_broadcast() => {
                    broadcast.extend((is_told && self.has_prefix(key)).then_some(key));
                }
                Effect::Key { key, is_told } if self.keys.remove(key) => {
                    notices.extend(is_told.then(|| Notice::Keys(vec![key.clone()])));
                }
                Effect::Key { .. } => {}
            }
        }
        notices.extend((!broadcast.is_empty()).then(|| Notice::Keys(broadcast.into_iter().cloned().collect())));
    }

    fn effect<'c>(&self, invalidation: &'c Invalidation) -> Option<Effect<'c>> {
        let is_skipped = self.options.skips_own_writes && invalidation.writer == Some(self.writer);
        match &invalidation.target {
            // The schema no longer says which space it was.
            Target::Dropped => Some(Effect::Everything),
            _ if !self.databases.ids.contains(&invalidation.space) => None,
            Target::Key { key, cause: ChangeCause::Evicted } => Some(Effect::Key { key, is_told: true }),
            Target::Key { key, .. } | Target::Fields { key, .. } => Some(Effect::Key { key, is_told: !is_skipped }),
            Target::AnyKey | Target::Cleared => Some(Effect::Everything),
            Target::Settings | Target::Hidden { .. } | Target::Results => None,
        }
    }

    /// A write whose outcome is unknown may be applied after the client's next read, so `NOLOOP` must not hide it.
    pub fn doubt_own_writes(&mut self) {
        self.options.skips_own_writes = false;
    }

    /// When the client has shown another token.
    pub fn set_rights(&mut self, rights: &Rights) {
        self.databases = Databases::readable(self.holder.schema(), rights);
    }

    pub fn is_broadcast(&self) -> bool {
        self.options.mode == Mode::Broadcast
    }

    fn has_prefix(&self, key: &[u8]) -> bool {
        self.options.prefixes.iter().any(|prefix| key.starts_with(prefix))
    }

    fn forget_everything(&mut self) -> Notice {
        self.keys.clear();
        Notice::Everything
    }
}

impl Notice {
    pub fn weight(&self) -> usize {
        KEY_OVERHEAD
            + if let Notice::Keys(keys) = self { keys.iter().map(|key| KEY_OVERHEAD + key.len()).sum() } else { 0 }
    }
}

/// Ends once the node's proof is older than `bound`. It asks for new ones in time, as a read would.
async fn until_unproven(holder: &Holder, bound: Duration) {
    while let Some(age) = holder.cache.freshness().age_within(clock::now(), bound) {
        match (bound / 2).checked_sub(age) {
            Some(quiet) => sleep(quiet).await,
            None => drop(timeout(bound - age, holder.prove(clock::now(), bound / 4)).await),
        }
    }
}
