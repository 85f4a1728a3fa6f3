//! Calls on a loading cache, and on the origin behind it.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Errand {
    /// A read of the cache or of a PostgreSQL space, with this bound.
    Get(Duration),
    /// A run of the loader.
    Load,
    Change(Notice),
}

/// How the cache is told of a change to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    /// The change is made inside `update`.
    Update,
    Invalidate,
    InvalidateTag,
    /// Nobody tells it: the change is committed in PostgreSQL.
    Stream,
}

/// What a key holds in the origin after `number` changes. Before the first, its text is the key itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision {
    pub number: u64,
    pub text: String,
}

/// The answer of a loading cache.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Served {
    pub revision: Revision,
    pub tier: String,
    pub age: Duration,
}

/// What a load found in the origin, or what a change left there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Visit {
    pub revision: Revision,
    /// Read just after the origin was.
    pub at: Duration,
    pub sequel: Sequel,
}

/// What came after a visit to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sequel {
    /// The loader returned, or the notice was acknowledged.
    Finished,
    /// The notice ended in an error, or was dropped.
    Failed,
    Killed,
    Stopped,
}

impl fmt::Display for Errand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Errand::Get(bound) => write!(f, "get or load within {bound:?}"),
            Errand::Load => f.write_str("load"),
            Errand::Change(Notice::Update) => f.write_str("change the origin in an update"),
            Errand::Change(Notice::Invalidate) => f.write_str("change the origin and invalidate the key"),
            Errand::Change(Notice::InvalidateTag) => f.write_str("change the origin and invalidate the tag"),
            Errand::Change(Notice::Stream) => f.write_str("commit in PostgreSQL"),
        }
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, revision {}", self.text, self.number)
    }
}

impl fmt::Display for Visit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sequel = match self.sequel {
            Sequel::Finished => "finished",
            Sequel::Failed => "failed",
            Sequel::Killed => "was killed",
            Sequel::Stopped => "was stopped",
        };
        write!(f, "{} at {:.4}s, and then {sequel}", self.revision, self.at.as_secs_f64())
    }
}
