//! Why a node did not do as it was asked.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Ended, Refusal};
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
