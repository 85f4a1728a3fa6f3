//! Why a node did not do as it was asked.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Ended, Right};
use crate::id::Version;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    Refused(Refusal),
    /// A condition did not hold. `current` is the key's version, if it exists.
    Conflict {
        key: Bytes,
        current: Option<Version>,
    },
    /// An earlier write of the same writer is neither applied nor abandoned, or the log entry had no room left for a
    /// program. Send this one again, in its order.
    OutOfOrder,
    /// The write is older than the cluster's memory of its writer, so it may or may not have been applied before.
    TooOldToJudge,
    NotFresh(String),
    /// The node could not finish in time. Of a write, this says nothing about its outcome.
    Unavailable(String),
    /// What a transaction read has changed since. The text says what.
    TransactionConflict(String),
    Ended(Ended),
    /// The node had no room for the call, and did nothing for it.
    Overloaded(String),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Failure::Refused(refusal)
    }
}

/// What is wrong with a request. Nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("there is no space named {0:?}")]
    NoSuchSpace(String),
    #[error("a space named {0:?} already exists")]
    SpaceExists(String),
    #[error("the write does not fit in space {space:?}, whose quota is {quota} bytes")]
    SpaceFull { space: String, quota: u64 },
    #[error("the key holds a plain value, not a record")]
    NotARecord,
    #[error("the key holds a record, not a plain value")]
    NotAValue,
    #[error("the value is not a counter: it must be a 64-bit integer in decimal")]
    NotACounter,
    #[error("the counter would overflow 64 bits")]
    CounterOverflow,
    #[error("{actual} is over the limit of {most} {limit}")]
    OverLimit { limit: String, most: u64, actual: u64 },
    #[error("{0}")]
    Invalid(String),
    #[error("there is no index named {0:?}")]
    NoSuchIndex(String),
    #[error("an index named {0:?} already exists")]
    IndexExists(String),
    #[error("the index {0:?} cannot be used: it is being built, or could not be")]
    IndexNotReady(String),
    #[error(
        "the keys \"{}\" and \"{}\" cannot have the same value in the unique index {index:?}",
        keys.0.escape_ascii(),
        keys.1.escape_ascii()
    )]
    Duplicate { index: String, keys: Box<(Bytes, Bytes)> },
    #[error("there is no object named {0:?}")]
    NoSuchObject(String),
    #[error("the lease on the object has lapsed, so its blocks may have been deleted: open it again")]
    LeaseLapsed,
    #[error("a backup is being restored into this cluster, or that was interrupted and has to be run again")]
    Restoring,
    #[error("access is denied: {0}")]
    Unauthenticated(String),
    #[error("not permitted: the token needs the {right} right on {}", describe_space(space.as_deref()))]
    NotPermitted { right: Right, space: Option<String> },
    /// PostgreSQL's own refusal, with its SQLSTATE.
    #[error("PostgreSQL says: {message}")]
    Postgres { code: String, message: String },
}

fn describe_space(name: Option<&str>) -> String {
    name.map_or_else(|| "every space".to_owned(), |name| format!("the space {name:?}"))
}
