//! Why a request is turned down. Every check of input ends in one of these, so it depends on none of them.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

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

/// What may be done in a space. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Right {
    /// To read, query and follow it.
    Read,
    /// To change what it holds.
    Write,
    /// To create, alter and drop it, and its indexes.
    Admin,
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Right::Read => "read",
            Right::Write => "write",
            Right::Admin => "admin",
        })
    }
}
