//! The spaces, the cluster's settings and the store's counters: all that is small enough to stay in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::id::{ClusterId, Position, SpaceId, Version};
use freshbound_protocol::message::{Refusal, SpaceOptions, WhenFull};
use freshbound_protocol::time::LogTime;
use serde::{Deserialize, Serialize};

use super::layout::Shelf;

pub(super) const DEFAULT_SPACE: &str = "default";

/// A clone shares everything.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Catalog {
    pub position: Position,
    /// The latest time that any applied entry had.
    pub time: LogTime,
    pub(super) last_version: Version,
    /// Spaces, shelves, records and queues all take their numbers from here.
    pub(super) last_number: u64,
    /// No key is due for removal before this. The leader logs an entry then, if there is no other.
    pub due: Option<LogTime>,
    pub spaces: imbl::OrdMap<String, Space>,
    /// What `config set` has set.
    pub settings: Arc<BTreeMap<String, String>>,
    /// The clusters that this one was recovered from.
    pub predecessors: Arc<Vec<ClusterId>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Space {
    pub id: SpaceId,
    pub options: SpaceOptions,
    pub keys: u64,
    /// Of keys, field names and values.
    pub bytes: u64,
    pub(super) shelf: Shelf,
    /// No key comes before this in the order of deadlines.
    pub(super) next_to_expire: Option<(LogTime, Bytes)>,
    /// Only a space that evicts pays for one.
    pub(super) queue: Option<Queue>,
}

/// The keys of a space in the order that they were last written.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Queue {
    pub number: u64,
    /// Keys up to this version were written before the queue was kept. They are evicted first, in key order.
    pub since: Version,
    /// Where the search for those goes on, until it has found them all.
    pub older_from: Option<Bytes>,
    /// The queue has nothing before this. Starting here saves passing the rows that were deleted.
    pub front: (Version, Bytes),
}

impl Catalog {
    pub(super) fn new() -> Self {
        let mut catalog = Self {
            position: Position::default(),
            time: LogTime::default(),
            last_version: Version::default(),
            last_number: 0,
            due: None,
            spaces: imbl::OrdMap::new(),
            settings: Arc::default(),
            predecessors: Arc::default(),
        };
        let default = catalog.empty_space(None, SpaceOptions::default());
        catalog.put_space(DEFAULT_SPACE, default);
        catalog
    }

    pub fn space(&self, name: &str) -> Result<&Space, Refusal> {
        self.spaces.get(name).ok_or_else(|| Refusal::NoSuchSpace(name.to_owned()))
    }

    pub(super) fn next_version(&self) -> Version {
        Version(self.last_version.0 + 1)
    }

    pub(super) fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// A space on a new shelf. It is a new space too, unless it is given its `id`.
    pub(super) fn empty_space(&mut self, id: Option<SpaceId>, options: SpaceOptions) -> Space {
        let number = self.new_number();
        let (id, queue) = (id.unwrap_or(SpaceId(number)), self.new_queue(options, 0));
        Space { id, options, keys: 0, bytes: 0, shelf: Shelf(number), next_to_expire: None, queue }
    }

    /// The queue, if any, of a space that already has this many `keys`.
    pub(super) fn new_queue(&mut self, options: SpaceOptions, keys: u64) -> Option<Queue> {
        let (since, older_from) = (self.last_version, (keys > 0).then(Bytes::new));
        let queue = || Queue { number: self.new_number(), since, older_from, front: (since, Bytes::new()) };
        (options.when_full == WhenFull::Evict).then(queue)
    }

    pub(super) fn put_space(&mut self, name: &str, space: Space) {
        self.due = self.due.into_iter().chain(space.due()).min();
        match self.spaces.get_mut(name) {
            Some(known) => *known = space,
            None => drop(self.spaces.insert(name.to_owned(), space)),
        }
    }
}

impl Space {
    /// When something may have to be removed: at once, if the quota was lowered on a space that evicts.
    pub(super) fn due(&self) -> Option<LogTime> {
        if self.queue.is_some() && self.bytes > self.quota() {
            return Some(LogTime::default());
        }
        self.next_to_expire.as_ref().map(|&(deadline, _)| deadline)
    }

    pub(super) fn quota(&self) -> u64 {
        self.options.quota.unwrap_or(u64::MAX)
    }
}
