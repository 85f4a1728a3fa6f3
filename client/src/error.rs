//! Errors, shaped by what the caller does next.

use std::io;

use bytes::Bytes;
use freshbound_protocol::id::Version;
use freshbound_protocol::message::{Ended, Failure, Refusal};

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request is wrong, or does not fit the data. Nothing was changed, and trying again will not help by itself.
    #[error(transparent)]
    Refused(#[from] Refusal),

    /// A write's condition did not hold. Nothing was changed: read again, and decide again.
    #[error("conflict: key \"{}\" {}", key.escape_ascii(), describe(*current))]
    Conflict {
        /// The key whose condition it was.
        key: Bytes,
        /// The key's version, if it exists.
        current: Option<Version>,
    },

    /// What a transaction read has changed. Nothing was written: run it again, as [`Begin::run`](crate::Begin::run)
    /// does.
    #[error("the transaction conflicts with another write: {0}")]
    TransactionConflict(String),

    /// A transaction or a streamed result is over. Nothing of it was written.
    #[error("the transaction or stream has ended: {0}")]
    Ended(Ended),

    /// The write never left this process, and never will. It is safe to make it again.
    #[error("the write was not applied: {0}")]
    NotApplied(String),

    /// The write was sent, and may have been applied once or not at all. It may still be, until a later write of
    /// this client is acknowledged.
    #[error("the outcome of the write is unknown: {0}")]
    OutcomeUnknown(String),

    /// The read could not be proven to be within its bound in time.
    #[error("freshness is not provable: {0}")]
    NotFresh(String),

    /// No node could be reached, or a request about the cluster did not finish in time.
    #[error("unavailable: {0}")]
    Unavailable(String),

    /// The node had no room for the call. Nothing was read or changed: make fewer calls, or try again after a pause.
    #[error("overloaded: {0}")]
    Overloaded(String),

    /// Part of an object is neither at its origin nor on the node that staged it, or is damaged there.
    #[error("part of the object is lost: {0}")]
    BlockMissing(String),

    /// [`Cache::update`](crate::Cache::update) has run its write, which outlasted its intent, and could not invalidate.
    /// That is retried, and other processes may serve the old value until it succeeds. Do not make the write again.
    #[error("the origin was written, but the caches have not been told yet: {0}")]
    Unannounced(String),

    /// A key or a value could not be encoded, or a value or an SQL row does not decode as the type asked for.
    #[error("the value does not match its type: {0}")]
    Encoding(String),
}

impl Error {
    /// Whether a transaction that failed with this wrote nothing, and may well succeed if it is run again.
    pub fn calls_for_new_transaction(&self) -> bool {
        matches!(self, Error::TransactionConflict(_) | Error::Ended(Ended::Lost))
    }
}

fn describe(current: Option<Version>) -> String {
    current.map_or_else(|| "does not exist".to_owned(), |version| format!("is at version {version}"))
}

#[doc(hidden)]
impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(refusal) => Error::Refused(refusal),
            Failure::Conflict { key, current } => Error::Conflict { key, current },
            Failure::TooOldToJudge => Error::OutcomeUnknown("the cluster no longer remembers this writer".to_owned()),
            Failure::OutOfOrder => Error::OutcomeUnknown("an earlier write is still undecided".to_owned()),
            Failure::NotFresh(cause) => Error::NotFresh(cause),
            Failure::Unavailable(cause) => Error::Unavailable(cause),
            Failure::TransactionConflict(cause) => Error::TransactionConflict(cause),
            Failure::Ended(cause) => Error::Ended(cause),
            Failure::Overloaded(cause) => Error::Overloaded(cause),
        }
    }
}

/// For the readers and writers of objects. [`io::Error::downcast`] gives it back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Refused(Refusal::NoSuchObject(_)) => io::ErrorKind::NotFound,
            Error::BlockMissing(_) => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        io::Error::new(kind, error)
    }
}

/// Stands in for a cause when a node answers with the wrong kind of reply.
pub(crate) const WRONG_REPLY: &str = "the node's reply does not match the request";

pub(crate) fn wrong_reply() -> Error {
    Error::Unavailable(WRONG_REPLY.to_owned())
}
