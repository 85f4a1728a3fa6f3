//! Running queries, and what the query cache says of itself.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Demand, Refusal};
use crate::cache::Computed;
use crate::data::Tier;
use crate::id::CursorId;
use crate::limits::SPACE_NAME_BYTES;
use crate::query::{Findings, Query};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryCall {
    pub space: String,
    pub query: Query,
    pub demand: Demand,
    /// Whether to use the query cache. `None` leaves it to the mode.
    pub cache: Option<bool>,
    pub delivery: Delivery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Delivery {
    Whole,
    /// With its dependencies, if it may be kept.
    ToKeep,
    /// In batches. The rest are asked for under this id, on the same connection.
    Stream(CursorId),
    /// With its dependencies in any case, for a value that is computed from it.
    Tracked,
}

impl QueryCall {
    /// Its own space, and then those that it joins to.
    pub fn spaces(&self) -> impl Iterator<Item = &str> {
        [&*self.space].into_iter().chain(self.query.joined_spaces())
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.spaces().try_for_each(|space| SPACE_NAME_BYTES.check(space.len()))?;
        self.query.check()
    }
}

/// The reply to a [`QueryCall`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryAnswer {
    pub delivered: Delivered,
    /// The proven age when the request arrived.
    pub age: Duration,
    pub tier: Tier,
    pub not_cached: Option<NotCached>,
    /// From the request's arrival to its answer.
    pub time_in_node: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Delivered {
    Whole(Arc<Findings>),
    ToKeep(Computed),
    Batch { findings: Arc<Findings>, is_last: bool },
}

impl Delivered {
    pub fn findings(&self) -> &Arc<Findings> {
        match self {
            Delivered::Whole(findings) | Delivered::Batch { findings, .. } => findings,
            Delivered::ToKeep(computed) => &computed.result,
        }
    }
}

/// Why a result could not be kept in the query cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NotCached {
    /// The setting `query_cache.mode` is `off`.
    Off,
    /// The query did not ask to be cached, or declined.
    NotRequested,
    /// The query takes a random sample.
    Random,
    /// The query reads the time.
    ReadsTime,
    /// The query produced a warning.
    Warned,
    /// The result is streamed.
    Streamed,
    /// The result does not fit in the space's limits.
    TooLarge,
    /// The query sees its transaction's pending writes.
    SeesUncommittedWrites,
    /// The query is about spaces or members, and its space does not include those.
    SystemData,
    /// What the query read may have changed while it ran.
    ChangedMeanwhile,
    /// PostgreSQL's change stream would not say when the result of the statement changes.
    Untrackable,
    /// The change stream is not running, or is further behind than the space's bound.
    StreamBehind,
    /// The statement did not see a transaction that has been streamed.
    CommitNotVisible,
}

impl NotCached {
    /// A name for programs, as the command line prints it in JSON.
    pub fn code(self) -> &'static str {
        self.texts().0
    }

    fn texts(self) -> (&'static str, &'static str) {
        match self {
            NotCached::Off => ("off", "the query cache is off"),
            NotCached::NotRequested => ("not_requested", "the query did not ask to be cached"),
            NotCached::Random => ("random", "the query takes a random sample"),
            NotCached::ReadsTime => ("reads_time", "the query reads the time"),
            NotCached::Warned => ("warning", "the query produced a warning"),
            NotCached::Streamed => ("streamed", "the result is streamed"),
            NotCached::TooLarge => ("too_large", "the result does not fit in the query cache's limits"),
            NotCached::SeesUncommittedWrites => ("uncommitted", "the query sees its transaction's pending writes"),
            NotCached::SystemData => ("system_data", "this space does not cache queries on system data"),
            NotCached::ChangedMeanwhile => ("changed", "what the query read may have changed while it ran"),
            NotCached::Untrackable => ("untrackable", "the change stream would not say when the result changes"),
            NotCached::StreamBehind => ("stream_behind", "PostgreSQL's change stream is behind, or is not running"),
            NotCached::CommitNotVisible => ("commit_not_visible", "a streamed commit is not visible in PostgreSQL yet"),
        }
    }
}

impl fmt::Display for NotCached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.texts().1)
    }
}

/// Which queries are cached: the setting `query_cache.mode`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum QueryCacheMode {
    /// None.
    Off,
    /// All, but those that ask not to be.
    On,
    /// Those that ask to be.
    #[default]
    Demand,
}

impl QueryCacheMode {
    #[doc(hidden)]
    pub const ALL: [Self; 3] = [Self::Off, Self::On, Self::Demand];

    #[doc(hidden)]
    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::On => "on",
            Self::Demand => "demand",
        }
    }
}

/// The limits of one space in the query cache of each node. Bytes count dependencies and overhead too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct QueryCacheLimits {
    /// The most results.
    pub max_results: u64,
    /// The most bytes of all results together.
    pub max_bytes: u64,
    /// The most bytes of one result.
    pub max_result_bytes: u64,
    /// Whether queries on the spaces and the members are cached.
    pub include_system: bool,
}

/// A new space starts with these on every replica, so they are part of the format.
impl Default for QueryCacheLimits {
    fn default() -> Self {
        Self { max_results: 1 << 17, max_bytes: 256 << 20, max_result_bytes: 16 << 20, include_system: false }
    }
}

/// Changes to [`QueryCacheLimits`]. Each `None` leaves its limit as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct QueryCacheChanges {
    /// The most results.
    pub max_results: Option<u64>,
    /// The most bytes of all results together.
    pub max_bytes: Option<u64>,
    /// The most bytes of one result.
    pub max_result_bytes: Option<u64>,
    /// Whether queries on the spaces and the members are cached.
    pub include_system: Option<bool>,
}

impl QueryCacheChanges {
    /// Limits the number of results.
    #[must_use]
    pub fn max_results(self, results: u64) -> Self {
        Self { max_results: Some(results), ..self }
    }

    /// Limits the bytes of all results together.
    #[must_use]
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { max_bytes: Some(bytes), ..self }
    }

    /// Limits the bytes of one result.
    #[must_use]
    pub fn max_result_bytes(self, bytes: u64) -> Self {
        Self { max_result_bytes: Some(bytes), ..self }
    }

    /// Says whether queries on the spaces and the members are cached.
    #[must_use]
    pub fn include_system(self, include: bool) -> Self {
        Self { include_system: Some(include), ..self }
    }

    #[doc(hidden)]
    pub fn applied_to(self, limits: QueryCacheLimits) -> QueryCacheLimits {
        QueryCacheLimits {
            max_results: self.max_results.unwrap_or(limits.max_results),
            max_bytes: self.max_bytes.unwrap_or(limits.max_bytes),
            max_result_bytes: self.max_result_bytes.unwrap_or(limits.max_result_bytes),
            include_system: self.include_system.unwrap_or(limits.include_system),
        }
    }
}

/// What one node's query cache holds for one space.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct QueryCacheReport {
    /// Which queries the node caches.
    pub mode: QueryCacheMode,
    /// The space's own.
    pub limits: QueryCacheLimits,
    /// How many it holds.
    pub results: u64,
    /// What they count for against the limits.
    pub bytes: u64,
    /// Those with the most hits, up to 1,000.
    pub queries: Vec<CachedQuery>,
}

/// A result in a node's query cache.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct CachedQuery {
    /// For people to read. A long one is cut short.
    pub query: String,
    /// The result's count of rows.
    pub count: u64,
    /// What it counts for against the limits.
    pub bytes: u64,
    /// Of this node: a hit in a near cache is not counted.
    pub hits: u64,
    /// The time since it was computed. It has been true all along, so this is not its staleness.
    pub held_for: Duration,
    /// How long it took to compute.
    pub run_time: Duration,
}

/// The queries of one node, over all spaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryStatus {
    pub results: u64,
    pub bytes: u64,
    pub hits: u64,
    pub runs: u64,
    pub open_streams: u64,
}
