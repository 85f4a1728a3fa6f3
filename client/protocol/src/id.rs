//! Identifiers, each with a type of its own.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl From<u64> for $name {
            fn from(id: u64) -> Self {
                Self(id)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                u64::from_str_radix(text, 16).map(Self)
            }
        }
    };
}

random_id! {
    /// Drawn when a cluster is founded or recovered.
    ClusterId
}

random_id! {
    /// Drawn at a node's first start, so a node that lost its disk is a different node.
    NodeId
}

random_id! {
    /// Drawn by each client. With a sequence number it names one write, however often that is sent.
    WriterId
}

random_id! {
    /// Drawn by a home node for each leave that it gives to load a value.
    LeaseId
}

random_id! {
    /// Drawn for each run of a backup or a restore.
    CopyId
}

/// Names one life of a space: a space that is dropped and made again has another id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SpaceId(pub u64);

impl SpaceId {
    /// No space has this id. Its hidden keys stand for what the cluster knows of its spaces and members.
    pub const SYSTEM: SpaceId = SpaceId(0);
}

/// Chosen by a client, which never uses one twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TransactionId(pub u64);

/// Names a result that is being streamed. It is chosen by the client too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CursorId(pub u64);

/// The version of a key. It comes from one counter that rises with every write, and is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Version(
    /// A later write has a higher number.
    pub u64,
);

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A place in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub index: u64,
    /// Drawn by the leader of the last write up to `index`. It tells apart two histories that reached the same
    /// index, as when data directories are put back from a copy.
    pub mark: u64,
}

/// Stands for one write. A read that is given the receipt reflects that write, in whichever process it runs.
///
/// It prints as text and parses back, so it can travel in a header or a cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Receipt {
    #[doc(hidden)]
    pub cluster: ClusterId,
    #[doc(hidden)]
    pub index: u64,
}

impl Receipt {
    /// Whether a holder at `index` of `cluster` is known to reflect the write.
    #[doc(hidden)]
    pub fn is_reached(self, cluster: ClusterId, index: u64) -> bool {
        self.cluster == cluster && self.index <= index
    }
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.cluster, self.index)
    }
}

/// The text is not what a [`Receipt`] prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a receipt is a cluster id in hexadecimal, a dash and a number")]
#[non_exhaustive]
pub struct ParseReceiptError;

impl FromStr for Receipt {
    type Err = ParseReceiptError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (cluster, index) = text.split_once('-')?;
            Some(Self { cluster: cluster.parse().ok()?, index: index.parse().ok()? })
        };
        parse().ok_or(ParseReceiptError)
    }
}
