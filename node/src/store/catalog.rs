//! The spaces, the cluster's settings and the store's counters: all that is small enough to stay in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::id::{ClusterId, NodeId, Position, SpaceId, Version};
use freshbound_protocol::message::{
    IssuedToken, ListedNode, Outline, QueryCacheLimits, Refusal, Role, SpaceOptions, SpaceOutline, SpaceSource,
    WhenFull,
};
use freshbound_protocol::time::LogTime;
use serde::{Deserialize, Serialize};

use super::index::Index;
use super::layout::Shelf;
use super::objects::ObjectSpace;
use super::postgres::PostgresSpace;
use super::restore::Restoring;

pub(super) const DEFAULT_SPACE: &str = "default";

/// The hidden keys of [`SpaceId::SYSTEM`] that are invalidated when the spaces, members, edges or tokens change.
pub const SPACES_KEY: &[u8] = b"spaces";
pub const MEMBERS_KEY: &[u8] = b"members";
pub(super) const EDGES_KEY: &[u8] = b"edges";
pub(super) const TOKENS_KEY: &[u8] = b"tokens";

/// A clone shares everything.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Catalog {
    pub position: Position,
    /// The latest time that any applied entry had.
    pub time: LogTime,
    pub(super) last_version: Version,
    /// Spaces, shelves, records, large values, indexes and queues all take their numbers from here.
    pub(super) last_number: u64,
    /// No key is due for removal or for indexing before this. The leader logs an entry then, if there is no other.
    pub due: Option<LogTime>,
    pub spaces: imbl::OrdMap<String, Space>,
    /// What `config set` has set.
    pub settings: Arc<BTreeMap<String, String>>,
    /// The clusters that this one was recovered from.
    pub predecessors: Arc<Vec<ClusterId>>,
    /// A copy of Raft's, for queries.
    pub members: Arc<Vec<Member>>,
    /// In the order of their ids.
    pub edges: Arc<Vec<Edge>>,
    pub(super) restoring: Option<Arc<Restoring>>,
    pub tokens: Arc<BTreeMap<String, IssuedToken>>,
    pub postgres: imbl::OrdMap<SpaceId, PostgresSpace>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    pub id: NodeId,
    pub address: String,
    pub is_home: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    pub address: String,
    pub is_voter: bool,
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
    pub indexes: Arc<Vec<Index>>,
    pub query_cache: QueryCacheLimits,
    pub objects: Option<ObjectSpace>,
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
            members: Arc::default(),
            edges: Arc::default(),
            restoring: None,
            tokens: Arc::default(),
            postgres: imbl::OrdMap::new(),
        };
        let default = catalog.new_space(SpaceOptions::default());
        catalog.put_space(DEFAULT_SPACE, default);
        catalog
    }

    pub fn space(&self, name: &str) -> Result<&Space, Refusal> {
        self.spaces.get(name).ok_or_else(|| Refusal::NoSuchSpace(name.to_owned()))
    }

    pub fn store_space(&self, name: &str) -> Result<&Space, Refusal> {
        self.space(name).and_then(|space| space.options.source.require(SpaceSource::Store, name).map(|()| space))
    }

    /// A space that mutations and indexes may change.
    pub fn writable_space(&self, name: &str) -> Result<&Space, Refusal> {
        let misfit = || format!("the space {name:?} holds objects, which only object commands can change");
        Some(self.store_space(name)?).filter(|space| space.objects.is_none()).ok_or_else(|| Refusal::Invalid(misfit()))
    }

    pub(super) fn object_space(&self, name: &str) -> Result<(&Space, &ObjectSpace), Refusal> {
        let (space, misfit) = (self.space(name)?, || format!("the space {name:?} is not an object space"));
        Ok((space, space.objects.as_ref().ok_or_else(|| Refusal::Invalid(misfit()))?))
    }

    pub fn loader_space(&self, name: &str) -> Result<&Space, Refusal> {
        self.space(name).and_then(|space| space.options.source.require(SpaceSource::Loader, name).map(|()| space))
    }

    pub fn outline(&self) -> Outline {
        let space = |(name, space): (&String, &Space)| {
            (name.clone(), SpaceOutline { id: space.id, options: space.options, query_cache: space.query_cache })
        };
        let member = |Member { id, address, is_voter }| ListedNode {
            id,
            address,
            role: if is_voter { Role::Follower } else { Role::Learner },
            is_home: is_voter,
        };
        let edge = |Edge { id, address, is_home }| ListedNode { id, address, role: Role::Edge, is_home };
        Outline {
            index: self.position.index,
            spaces: self.spaces.iter().map(space).collect(),
            settings: (*self.settings).clone(),
            nodes: self.members.iter().cloned().map(member).chain(self.edges.iter().cloned().map(edge)).collect(),
            tokens: self.tokens.clone(),
        }
    }

    pub(super) fn next_version(&self) -> Version {
        Version(self.last_version.0 + 1)
    }

    pub(super) fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub(super) fn new_space(&mut self, options: SpaceOptions) -> Space {
        let (number, queue) = (self.new_number(), self.new_queue(options, 0));
        let (keys, bytes, next_to_expire, indexes, query_cache) = Default::default();
        let (id, shelf) = (SpaceId(number), Shelf(number));
        Space { id, options, keys, bytes, shelf, next_to_expire, queue, indexes, query_cache, objects: None }
    }

    /// The same space on a new shelf.
    pub(super) fn emptied(&mut self, space: &Space) -> Space {
        let indexes = Arc::new(space.indexes.iter().map(|index| Index { entries: 0, ..index.clone() }).collect());
        let objects = space.objects.clone().map(|objects| ObjectSpace { bytes: 0, ..objects });
        Space { id: space.id, indexes, query_cache: space.query_cache, objects, ..self.new_space(space.options) }
    }

    pub(super) fn update_due(&mut self) {
        self.due = self.spaces.values().filter_map(Space::due).min();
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
    pub fn is_loader(&self) -> bool {
        self.options.source == SpaceSource::Loader
    }

    pub fn ready_index(&self, name: &str) -> Result<&Index, Refusal> {
        match self.indexes.iter().find(|index| index.definition.name == name) {
            Some(index) if index.ready_since().is_some() => Ok(index),
            Some(_) => Err(Refusal::IndexNotReady(name.to_owned())),
            None => Err(Refusal::NoSuchIndex(name.to_owned())),
        }
    }

    /// No key has an earlier deadline.
    pub fn first_deadline(&self) -> Option<LogTime> {
        self.next_to_expire.as_ref().map(|&(deadline, _)| deadline)
    }

    /// When it needs a log entry, even if nobody writes.
    fn due(&self) -> Option<LogTime> {
        if self.indexes.iter().any(Index::is_building) { Some(LogTime::default()) } else { self.removal_due() }
    }

    /// When something may have to be removed: at once, if the quota was lowered on a space that evicts.
    pub(super) fn removal_due(&self) -> Option<LogTime> {
        if self.queue.is_some() && self.bytes > self.quota() {
            return Some(LogTime::default());
        }
        self.first_deadline()
    }

    pub(super) fn quota(&self) -> u64 {
        self.options.quota.unwrap_or(u64::MAX)
    }
}
