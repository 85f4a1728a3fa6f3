//! The result of a query.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::{NotCached, QueryAnswer};
use freshbound_protocol::query::{Findings, QueryRow, QueryStatistics};

/// What a query found, and how that is known. A clone shares the rows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueryResult {
    pub(crate) findings: Arc<Findings>,
    pub(super) tier: Tier,
    pub(super) age: Duration,
    pub(super) not_cached: Option<NotCached>,
    pub(super) time_in_node: Duration,
}

#[doc(hidden)]
impl From<QueryAnswer> for QueryResult {
    fn from(QueryAnswer { delivered, age, tier, not_cached, time_in_node }: QueryAnswer) -> Self {
        Self { findings: delivered.findings().clone(), tier, age, not_cached, time_in_node }
    }
}

impl QueryResult {
    /// There are none if the query counts or aggregates them.
    pub fn rows(&self) -> &[QueryRow] {
        &self.findings.rows
    }

    /// How many rows there are, or were counted or aggregated.
    pub fn count(&self) -> u64 {
        self.findings.count
    }

    /// The sum in decimal, or the least or greatest value as it was written. Of no values only the sum exists.
    pub fn aggregate(&self) -> Option<&Bytes> {
        self.findings.aggregate.as_ref()
    }

    /// The aggregate, parsed as the number that it is.
    pub fn aggregate_as<T: std::str::FromStr>(&self) -> Option<T> {
        str::from_utf8(self.aggregate()?).ok()?.parse().ok()
    }

    /// How many rows there would be without the limit, if the query [asked](crate::Query::count_before_limit).
    pub fn count_before_limit(&self) -> Option<u64> {
        self.findings.count_before_limit
    }

    /// What was amiss in the data, such as a value that is no number.
    pub fn warnings(&self) -> &[String] {
        &self.findings.warnings
    }

    /// Of the run that made the result, which may have been an earlier call's.
    pub fn statistics(&self) -> QueryStatistics {
        self.findings.statistics
    }

    /// Whether it came from a query cache: this client's, or its node's.
    pub fn is_cached(&self) -> bool {
        !matches!(self.tier, Tier::Store | Tier::Origin)
    }

    /// Why it was not kept for next time, if it was not.
    pub fn not_cached(&self) -> Option<NotCached> {
        self.not_cached
    }

    /// Where the result came from.
    pub fn tier(&self) -> Tier {
        self.tier
    }

    /// The result reflects every write acknowledged more than this long before the call started.
    pub fn age(&self) -> Duration {
        self.age
    }

    /// How long the node took over this call. It is zero for a hit in the near cache.
    pub fn time_in_node(&self) -> Duration {
        self.time_in_node
    }
}
