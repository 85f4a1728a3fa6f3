//! Requests about the cluster itself, and what they report.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::loader::check_hold;
use super::{DiskStatus, LoaderStatus, ObjectStatus, OpenTransactions, QueryStatus, Refusal};
use crate::id::{ClusterId, NodeId, SpaceId};
use crate::limits::{ADDRESS_BYTES, LONGEST_SPACE_BOUND, SPACE_NAME_BYTES};

/// A member is named by its id or by its address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Admin {
    /// The only one that a node answers without the leader.
    Status,
    Spaces,
    Settings,
    Members,
    AddMember {
        address: String,
    },
    RemoveMember {
        member: String,
    },
    /// To the voter that is furthest ahead, if none is named.
    TransferLeader {
        member: Option<String>,
    },
    Edges,
    Tokens,
}

impl Admin {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self {
            Admin::AddMember { address: name }
            | Admin::RemoveMember { member: name }
            | Admin::TransferLeader { member: Some(name) } => ADDRESS_BYTES.check(name.len()),
            _ => Ok(()),
        }
    }
}

/// The settings of a space. The default is a space that stores keys, with no quota.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct SpaceOptions {
    /// The bound of reads that name none. `None` follows the setting `cache.max_staleness`.
    pub max_staleness: Option<Duration>,
    /// The most bytes of keys, field names and values.
    pub quota: Option<u64>,
    /// What becomes of a write that would take it past its quota.
    pub when_full: WhenFull,
    /// Where its truth is. It cannot be changed later.
    pub source: SpaceSource,
    /// How long after an invalidation a value of a loader space is loaded but not kept. `None` follows the setting
    /// `cache.db_cache_clean_wait`.
    pub clean_wait: Option<Duration>,
}

impl SpaceOptions {
    /// Sets the bound of reads that name none.
    #[must_use]
    pub fn max_staleness(self, bound: Duration) -> Self {
        Self { max_staleness: Some(bound), ..self }
    }

    /// Limits the bytes of its keys, field names and values.
    #[must_use]
    pub fn quota(self, bytes: u64) -> Self {
        Self { quota: Some(bytes), ..self }
    }

    /// Says what becomes of a write past the quota.
    #[must_use]
    pub fn when_full(self, when_full: WhenFull) -> Self {
        Self { when_full, ..self }
    }

    /// Says where its truth is. Object spaces and PostgreSQL spaces are made by calls of their own.
    #[must_use]
    pub fn source(self, source: SpaceSource) -> Self {
        Self { source, ..self }
    }

    /// Sets the clean-up wait of a loader space.
    #[must_use]
    pub fn clean_wait(self, wait: Duration) -> Self {
        Self { clean_wait: Some(wait), ..self }
    }

    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Refusal> {
        check_bound(self.max_staleness)?;
        check_hold(self.clean_wait)?;
        let misfit = match self.source {
            SpaceSource::Store | SpaceSource::Objects | SpaceSource::Postgres if self.clean_wait.is_some() => {
                "only a loader space has a clean-up wait"
            }
            SpaceSource::Loader if self.quota.is_some() || self.when_full != WhenFull::Refuse => {
                "a loader space stores nothing, so it has no quota"
            }
            SpaceSource::Objects if self.quota.is_some() || self.when_full != WhenFull::Refuse => {
                "an object space has no quota"
            }
            SpaceSource::Postgres if self.quota.is_some() || self.when_full != WhenFull::Refuse => {
                "a PostgreSQL space has no quota: the query cache's limits hold for it"
            }
            _ => return Ok(()),
        };
        Err(Refusal::Invalid(misfit.to_owned()))
    }
}

/// Where the truth of a space is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SpaceSource {
    /// In the cluster's replicated store.
    #[default]
    Store,
    /// In whatever the application's loader reads.
    Loader,
    /// In blocks at an origin, which the store lists.
    Objects,
    /// In a PostgreSQL database.
    Postgres,
}

impl SpaceSource {
    /// Refuses what only a space with the `wanted` source offers.
    #[doc(hidden)]
    pub fn require(self, wanted: SpaceSource, name: &str) -> Result<(), Refusal> {
        let misfit = match self {
            _ if self == wanted => return Ok(()),
            _ if wanted == SpaceSource::Postgres => "is not in front of PostgreSQL, so it cannot run SQL",
            SpaceSource::Postgres => "is in front of PostgreSQL: it holds no keys, and is read with SQL",
            // Its records can be read as any are.
            SpaceSource::Objects if wanted == SpaceSource::Store => return Ok(()),
            SpaceSource::Objects => "is not a loader space: it holds objects",
            SpaceSource::Loader => "holds no keys: its values come from an application's loader",
            SpaceSource::Store => "is not a loader space: it holds keys, which are written and deleted",
        };
        Err(Refusal::Invalid(format!("the space {name:?} {misfit}")))
    }
}

impl fmt::Display for SpaceSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            SpaceSource::Store => "store",
            SpaceSource::Loader => "loader",
            SpaceSource::Objects => "objects",
            SpaceSource::Postgres => "postgres",
        })
    }
}

/// Changes to [`SpaceOptions`]. Each `None` leaves its setting as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct SpaceChanges {
    /// The new bound. `Some(None)` goes back to the setting.
    pub max_staleness: Option<Option<Duration>>,
    /// The new quota. `Some(None)` lifts it.
    pub quota: Option<Option<u64>>,
    /// What is to become of a write past the quota.
    pub when_full: Option<WhenFull>,
    /// The new clean-up wait. `Some(None)` goes back to the setting.
    pub clean_wait: Option<Option<Duration>>,
}

impl SpaceChanges {
    /// Sets the bound, or with `None` lets it follow the setting `cache.max_staleness`.
    #[must_use]
    pub fn max_staleness(self, bound: impl Into<Option<Duration>>) -> Self {
        Self { max_staleness: Some(bound.into()), ..self }
    }

    /// Sets the quota, or with `None` lifts it.
    #[must_use]
    pub fn quota(self, bytes: impl Into<Option<u64>>) -> Self {
        Self { quota: Some(bytes.into()), ..self }
    }

    /// Says what becomes of a write past the quota.
    #[must_use]
    pub fn when_full(self, when_full: WhenFull) -> Self {
        Self { when_full: Some(when_full), ..self }
    }

    /// Sets the clean-up wait, or with `None` lets it follow the setting `cache.db_cache_clean_wait`.
    #[must_use]
    pub fn clean_wait(self, wait: impl Into<Option<Duration>>) -> Self {
        Self { clean_wait: Some(wait.into()), ..self }
    }

    #[doc(hidden)]
    pub fn applied_to(self, options: SpaceOptions) -> SpaceOptions {
        SpaceOptions {
            max_staleness: self.max_staleness.unwrap_or(options.max_staleness),
            quota: self.quota.unwrap_or(options.quota),
            when_full: self.when_full.unwrap_or(options.when_full),
            clean_wait: self.clean_wait.unwrap_or(options.clean_wait),
            ..options
        }
    }
}

/// What a space does with a write that would take it past its quota.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum WhenFull {
    /// Fails the write with [`Refusal::SpaceFull`].
    #[default]
    Refuse,
    /// Removes the keys that were written longest ago.
    Evict,
}

/// A space, as it is listed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct SpaceInfo {
    /// What it is called.
    pub name: String,
    #[doc(hidden)]
    pub id: SpaceId,
    /// As they were set.
    pub options: SpaceOptions,
    /// The bound in force on the node that answered.
    pub max_staleness: Duration,
    /// How many keys it has. Of a loader space, these are its open intents and clean-up waits.
    pub keys: u64,
    /// What counts against the quota, or the sizes of its objects.
    pub bytes: u64,
    /// Where an object space keeps its blocks, or the URL of a PostgreSQL space without its password.
    pub origin: Option<String>,
}

/// A setting, as it is on the node that answered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setting {
    pub name: String,
    /// As it could be set.
    pub value: String,
    /// `default`, `file`, `environment`, `flag` or `cluster`.
    pub source: String,
    /// What the value comes to, if it is an `auto` that follows the machine's memory.
    pub resolved_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Role {
    Leader,
    Follower,
    Candidate,
    /// Catching up, and without a vote until it has.
    Learner,
    /// Not yet a member, or removed.
    Outsider,
    /// No member: it has no vote and no store, and follows another node's feed.
    Edge,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Role::Leader => "leader",
            Role::Follower => "follower",
            Role::Candidate => "candidate",
            Role::Learner => "learner",
            Role::Outsider => "outsider",
            Role::Edge => "edge",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    pub address: String,
    pub role: Role,
    /// How many log entries it is behind. Only the leader knows.
    pub lag: Option<u64>,
    /// Whether it answered lately. Only the leader knows.
    pub is_reachable: Option<bool>,
}

/// One node's view of itself and of its cluster. It comes with no proof.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: NodeId,
    pub address: String,
    pub cluster: Option<ClusterId>,
    pub role: Role,
    pub term: u64,
    pub leader: Option<NodeId>,
    pub members: Vec<Member>,
    /// The last log index whose invalidations the node has carried out.
    pub position: u64,
    /// The last log index that is in the store's file.
    pub checkpoint: u64,
    pub log_bytes: u64,
    /// Of an edge, the gaps in its feed.
    pub snapshots_installed: u64,
    /// `None` until the node has proven anything.
    pub proof_age: Option<Duration>,
    pub connections: u64,
    pub cache: CacheStatus,
    pub queries: QueryStatus,
    pub transactions: OpenTransactions,
    pub loaded: LoaderStatus,
    pub warnings: Vec<String>,
    /// The address of the node that an edge follows, or last did.
    pub upstream: Option<String>,
    pub disk: DiskStatus,
    pub objects: ObjectStatus,
}

/// The database cache of one node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheStatus {
    pub entries: u64,
    pub bytes: u64,
    pub capacity: u64,
    pub hits: u64,
    pub misses: u64,
}

pub(super) fn check_new_name(name: &str, of: &str) -> Result<(), Refusal> {
    SPACE_NAME_BYTES.check(name.len())?;
    if name.starts_with(char::is_alphanumeric) && name.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c)) {
        return Ok(());
    }
    // One that was put in the wrong place may hold a password.
    let name = if name.contains("://") { "a URL".to_owned() } else { format!("{name:?}") };
    Err(Refusal::Invalid(format!(
        "{name} cannot name {of}: start with a letter or digit, and go on with those or any of - _ . :"
    )))
}

pub(super) fn check_bound(bound: Option<Duration>) -> Result<(), Refusal> {
    if bound.is_some_and(|bound| bound > LONGEST_SPACE_BOUND) {
        return Err(Refusal::Invalid("the bound of a space is at most 24 hours".to_owned()));
    }
    Ok(())
}
