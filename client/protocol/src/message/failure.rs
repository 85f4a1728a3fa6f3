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
    /// No space has this name.
    #[error("there is no space named {0:?}")]
    NoSuchSpace(String),
    /// A space already has this name.
    #[error("a space named {0:?} already exists")]
    SpaceExists(String),
    /// The write would take a space past its quota.
    #[error("the write does not fit in space {space:?}, whose quota is {quota} bytes")]
    SpaceFull {
        /// Its name.
        space: String,
        /// In bytes.
        quota: u64,
    },
    /// A write of fields met a plain value.
    #[error("the key holds a plain value, not a record")]
    NotARecord,
    /// A call for a plain value met a record.
    #[error("the key holds a record, not a plain value")]
    NotAValue,
    /// What an increment met is no 64-bit integer in decimal.
    #[error("the value is not a counter: it must be a 64-bit integer in decimal")]
    NotACounter,
    /// The result of an increment does not fit in 64 bits.
    #[error("the counter would overflow 64 bits")]
    CounterOverflow,
    /// Something is too large, or there are too many.
    #[error("{actual} is over the limit of {most} {limit}")]
    OverLimit {
        /// What is counted, in words for people.
        limit: String,
        /// How many there may be.
        most: u64,
        /// How many there are.
        actual: u64,
    },
    /// Anything else, in words for people.
    #[error("{0}")]
    Invalid(String),
    /// The space has no index of this name.
    #[error("there is no index named {0:?}")]
    NoSuchIndex(String),
    /// The space already has an index of this name.
    #[error("an index named {0:?} already exists")]
    IndexExists(String),
    /// The index of this name is being built, or could not be.
    #[error("the index {0:?} cannot be used: it is being built, or could not be")]
    IndexNotReady(String),
    #[error(
        "the keys \"{}\" and \"{}\" cannot have the same value in the unique index {index:?}",
        keys.0.escape_ascii(),
        keys.1.escape_ascii()
    )]
    /// Two keys would have the same value in a unique index.
    Duplicate {
        /// Its name.
        index: String,
        /// The two keys.
        keys: Box<(Bytes, Bytes)>,
    },
    /// The space has no object of this name.
    #[error("there is no object named {0:?}")]
    NoSuchObject(String),
    /// The client was silent for longer than its lease on an open object lasts.
    #[error("the lease on the object has lapsed, so its blocks may have been deleted: open it again")]
    LeaseLapsed,
    /// A restore is under way, or was interrupted.
    #[error("a backup is being restored into this cluster, or that was interrupted and has to be run again")]
    Restoring,
    /// The token is missing, wrong or revoked.
    #[error("access is denied: {0}")]
    Unauthenticated(String),
    /// The token lacks a right.
    #[error("not permitted: the token needs the {right} right on {}", describe_space(space.as_deref()))]
    NotPermitted {
        /// What it would need.
        right: Right,
        /// `None` if it would need that on every space.
        space: Option<String>,
    },
    /// PostgreSQL's own refusal.
    #[error("PostgreSQL says: {message}")]
    Postgres {
        /// The SQLSTATE.
        code: String,
        /// As PostgreSQL words it.
        message: String,
    },
}

fn describe_space(name: Option<&str>) -> String {
    name.map_or_else(|| "every space".to_owned(), |name| format!("the space {name:?}"))
}
