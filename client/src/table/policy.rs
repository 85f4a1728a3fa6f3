//! What a table is told about keeping its entries.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Clock, MemoryPressure, Removal};

type Measure<K, V, T> = Box<dyn Fn(&K, &V) -> T + Send + Sync>;
pub(super) type SyncListener<K, V> = Box<dyn Fn(Removal<K, V>) + Send + Sync>;
pub(super) type AsyncListener<K, V> = Box<dyn Fn(Removal<K, V>) -> BoxFuture<'static, ()> + Send + Sync>;

/// Of all the deadlines that apply to an entry, the earliest wins.
pub(crate) struct Policy<K, V> {
    /// Holds for the whole table whenever an insert returns. An entry that weighs nothing is never evicted for size.
    pub max_weight: Option<u64>,
    /// Without it an entry weighs [`Terms::weight`], or else 1.
    pub weigher: Option<Measure<K, V, u64>>,
    pub expire_after_write: Option<Duration>,
    pub expire_after_access: Option<Duration>,
    pub refresh_after_write: Option<Duration>,
    /// The life of one entry, from its write.
    pub expire_after: Option<Measure<K, V, Option<Duration>>>,
    pub clock: Option<Arc<dyn Clock>>,
    pub values: Strength,
    /// Runs under the table's locks.
    pub is_key_collected: Option<fn(&K) -> bool>,
    pub listeners: Vec<Listener<K, V>>,
}

impl<K, V> Default for Policy<K, V> {
    fn default() -> Self {
        Self {
            max_weight: None,
            weigher: None,
            expire_after_write: None,
            expire_after_access: None,
            refresh_after_write: None,
            expire_after: None,
            clock: None,
            values: Strength::Strong,
            is_key_collected: None,
            listeners: Vec::new(),
        }
    }
}

impl<K, V> Policy<K, V> {
    pub(super) fn has_weak_references(&self) -> bool {
        matches!(self.values, Strength::Weak) || self.is_key_collected.is_some()
    }

    pub(super) fn has_soft_values(&self) -> bool {
        matches!(self.values, Strength::Soft(_))
    }
}

/// How firmly values are held.
pub(crate) enum Strength {
    Strong,
    /// Kept while someone else holds the `Arc`.
    Weak,
    /// Given up under pressure, least recently used first.
    Soft(Arc<dyn MemoryPressure>),
}

pub(crate) enum Listener<K, V> {
    Sync(SyncListener<K, V>),
    Async(AsyncListener<K, V>),
}

/// What is known of one entry besides its key and value.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Terms {
    /// The age that the value already has, if it was written elsewhere.
    pub written_ago: Duration,
    /// Counted from now.
    pub ttl: Option<Duration>,
    pub weight: Option<u64>,
}
