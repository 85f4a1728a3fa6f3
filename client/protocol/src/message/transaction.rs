//! Transactions: what a client asks of one, and what its commit puts in the log.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Condition, Delivery, Demand, Mutation, QueryCall, Read, Refusal};
use crate::codec::counted;
use crate::data::Tier;
use crate::id::{TransactionId, Version};
use crate::limits::{ITEM_OVERHEAD, KEY_BYTES, QUERY_BYTES, REQUEST_BYTES, REQUEST_ITEMS, SPACE_NAME_BYTES};
use crate::query::{Operand, Span};
use crate::range::ByteRange;

/// One step of an open transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    Read(Read),
    /// Forgets what was read of the keys, and reads them again.
    Refresh(Read),
    Write {
        space: String,
        mutation: Mutation,
    },
    Lookup(Lookup),
    Query(QueryCall),
    Status,
}

impl Operation {
    /// What it counts for while it is in flight.
    pub fn weight(&self) -> usize {
        match self {
            Operation::Read(read) | Operation::Refresh(read) => read.weight(),
            Operation::Write { mutation, .. } => mutation.weight(),
            Operation::Lookup(lookup) => lookup.weight(),
            Operation::Query(call) => call.query.weight(),
            Operation::Status => 0,
        }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self {
            Operation::Read(read) | Operation::Refresh(read) => read.check(),
            Operation::Write { space, mutation } => {
                SPACE_NAME_BYTES.check(space.len())?;
                mutation.check_pending()?;
                mutation.check()?;
                REQUEST_ITEMS.check(mutation.items())?;
                REQUEST_BYTES.check(mutation.weight())
            }
            Operation::Lookup(lookup) => lookup.check(),
            Operation::Query(call) => call.check_in_transaction(),
            Operation::Status => Ok(()),
        }
    }
}

impl Mutation {
    pub(super) fn check_pending(&self) -> Result<(), Refusal> {
        if self.condition == Condition::Always {
            return Ok(());
        }
        Err(Refusal::Invalid("a write in a transaction takes no condition: read the key instead".to_owned()))
    }
}

impl QueryCall {
    pub(super) fn check_in_transaction(&self) -> Result<(), Refusal> {
        let misfit = match self.delivery {
            Delivery::Stream(_) => "a query in a transaction cannot be streamed",
            _ if self.query.reads_system_data() => "a transaction cannot query the spaces or the members",
            _ => return self.check(),
        };
        Err(Refusal::Invalid(misfit.to_owned()))
    }
}

/// Asks for the keys whose value in an index is in a span.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lookup {
    pub space: String,
    pub index: String,
    pub span: Span,
    pub demand: Demand,
}

impl Lookup {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        SPACE_NAME_BYTES.check(self.space.len())?;
        QUERY_BYTES.check(self.weight())
    }

    pub(super) fn weight(&self) -> usize {
        let of_operand = |operand: &Operand| match operand {
            Operand::Literal(bytes) => bytes.len(),
            Operand::Parameter(name) => name.len(),
            Operand::Now(_) => 0,
        };
        self.index.len() + self.span.operands().map(of_operand).sum::<usize>()
    }
}

/// What an index look-up found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Matches {
    /// In the order of their values, and then their own.
    pub keys: Vec<Bytes>,
    /// Where the answer came from.
    pub tier: Tier,
    /// It reflects every write acknowledged more than this long before the look-up started.
    pub age: Duration,
}

/// What a transaction holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct TransactionStatus {
    /// The most records that it caches.
    pub cache_size: u64,
    /// Those that it has read and not modified.
    pub cached_records: u64,
    /// Those that it has modified. They are never evicted.
    pub pinned_records: u64,
    /// Of the index cache: 2 for each look-up, and 1 for each key that it found.
    pub index_weight: u64,
    /// The keys and ranges that its commit will validate.
    pub checks: u64,
    /// The memory that it takes on its node.
    pub bytes: u64,
}

/// Why a transaction or a stream is over. Nothing of it was written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Ended {
    /// It was not used for this long.
    #[error("it was idle for {0:?}")]
    Idle(Duration),
    /// It passed a limit.
    #[error("it grew too large: {0}")]
    TooLarge(Refusal),
    /// Its connection is gone.
    #[error("the connection that it was opened on is gone")]
    Lost,
}

/// A client names its transaction, and the node that has it logs what it holds. A retry that reaches another node is
/// logged as it is: it gets the first attempt's outcome if there was one, and makes sure that there never is if not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Commit {
    Of(TransactionId),
    Prepared(#[serde(deserialize_with = "counted")] Vec<Work>),
    Ended(Ended),
}

/// What a transaction did in one space.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    pub space: String,
    #[serde(deserialize_with = "counted")]
    pub checks: Vec<Check>,
    #[serde(deserialize_with = "counted")]
    pub mutations: Vec<Mutation>,
}

/// Something that was read, and must read the same at the commit.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Check {
    Key {
        key: Bytes,
        version: Option<Version>,
    },
    Keys {
        range: ByteRange,
        tally: Tally,
    },
    /// `range` is in the hidden keyspace.
    IndexEntries {
        range: ByteRange,
        tally: Tally,
    },
}

/// Sums up a range exactly. Whatever is written later has a newer version, so the same tally means the same items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tally {
    pub count: u32,
    pub newest: Version,
}

impl Tally {
    pub fn add(&mut self, version: Version) {
        (self.count, self.newest) = (self.count.saturating_add(1), self.newest.max(version));
    }
}

impl Check {
    /// What it counts for against the limit on a request's bytes.
    pub fn weight(&self) -> usize {
        2 * ITEM_OVERHEAD
            + match self {
                Check::Key { key, .. } => key.len(),
                Check::Keys { range, .. } | Check::IndexEntries { range, .. } => range.weight(),
            }
    }

    /// What it counts for against the limit on a request's items: the keys that validating it looks at.
    pub fn items(&self) -> usize {
        match self {
            Check::Key { .. } => 1,
            Check::Keys { tally, .. } | Check::IndexEntries { tally, .. } => 1 + tally.count as usize,
        }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        if let Check::Key { key, .. } = self { KEY_BYTES.check(key.len()) } else { Ok(()) }
    }
}

/// The transactions that are open on one node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct OpenTransactions {
    pub count: u64,
    pub bytes: u64,
}
