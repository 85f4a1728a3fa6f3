//! What a removal listener is told.

use std::sync::Arc;

/// An entry that has left a cache.
#[derive(Debug)]
#[non_exhaustive]
pub struct Removal<K, V> {
    /// The entry's key.
    pub key: K,
    /// `None` only for a weak value that was collected.
    pub value: Option<Arc<V>>,
    /// Why it left.
    pub cause: RemovalCause,
}

impl<K: Clone, V> Clone for Removal<K, V> {
    fn clone(&self) -> Self {
        Self { key: self.key.clone(), value: self.value.clone(), cause: self.cause }
    }
}

/// Why an entry left a cache. One that was already expired or collected is reported so, whatever removed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It was invalidated or removed through this cache.
    Explicit,
    /// A new value took its place.
    Replaced,
    /// Its time ran out.
    Expired,
    /// The cache was over its limit of entries or weight.
    Size,
    /// Its weak key or weak value was dropped by its last holder, or its soft value was given up for memory.
    Collected,
    /// It was changed or invalidated elsewhere in the cluster.
    ChangedElsewhere,
}

impl RemovalCause {
    /// Whether the cache removed the entry of its own accord. These are what statistics count as evictions.
    pub fn is_eviction(self) -> bool {
        matches!(self, Self::Expired | Self::Size | Self::Collected)
    }
}
