//! What running a query finds.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::SqlRows;
use crate::data::{Content, Fields};
use crate::limits::ITEM_OVERHEAD;

/// The whole result of a query, or one batch of a stream. A stream's totals are complete in its last batch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Findings {
    pub rows: Vec<QueryRow>,
    /// How many rows there are, or were counted or aggregated.
    pub count: u64,
    /// The sum, least or greatest value. Of no values the sum is zero, and there is no least or greatest.
    pub aggregate: Option<Bytes>,
    pub count_before_limit: Option<u64>,
    pub warnings: Vec<String>,
    pub statistics: QueryStatistics,
    /// In place of `rows`, from a PostgreSQL space.
    pub sql: Option<Box<SqlRows>>,
}

/// A row of a query's result. It has no version: a cached result outlives writes to fields that it did not read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct QueryRow {
    /// The key that the row stands for.
    pub key: Bytes,
    /// `None` if only keys were asked for.
    #[doc(hidden)]
    pub content: Option<Content>,
}

impl QueryRow {
    /// The plain value. `None` for a record, and if only keys were asked for.
    pub fn value(&self) -> Option<&Bytes> {
        if let Some(Content::Value(value)) = &self.content { Some(value) } else { None }
    }

    /// The fields of a record, or those that were selected.
    pub fn fields(&self) -> Option<&Fields> {
        if let Some(Content::Record(fields)) = &self.content { Some(fields) } else { None }
    }

    /// The value of one of those fields.
    pub fn field(&self, name: impl AsRef<[u8]>) -> Option<&Bytes> {
        self.fields()?.value(name)
    }

    /// What the row counts for in a reply.
    #[doc(hidden)]
    pub fn weight(&self) -> usize {
        self.key.len() + ITEM_OVERHEAD + self.content.as_ref().map_or(0, Content::weight)
    }
}

/// The work of the run that made a result, which a cached result still reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct QueryStatistics {
    /// The keys that it read from the store.
    pub keys_read: u64,
    /// The fields that it read from the store.
    pub fields_read: u64,
    /// The entries that it read from an index.
    pub index_entries_read: u64,
    /// The rows that filters turned away.
    pub filtered_out: u64,
    /// The links and joined fields that named a key that does not exist.
    pub dangling: u64,
    /// How long it ran.
    pub run_time: Duration,
}
