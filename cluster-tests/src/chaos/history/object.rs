//! Calls on objects. An operation's key is a folder, and its call says which names in it are meant.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Objects are written in whole sectors. Each holds the stamp of the write that made it, and its own place.
pub const SECTOR_BYTES: usize = 1024;

/// The stamp of a sector of zeros.
pub const HOLE: u64 = 0;
/// The stamp of a sector that no write can have put where it was found.
pub const GARBLED: u64 = u64::MAX;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ObjectCall {
    /// With this bound, which is zero for a strong open. The operation ends with the open, and not with the reading.
    Open {
        name: char,
        bound: Duration,
    },
    /// From the open to the close.
    Write {
        name: char,
        place: Place,
        stamp: u64,
        sectors: usize,
    },
    Rename {
        from: char,
        to: char,
    },
    Delete {
        name: char,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    /// In a new object.
    Create,
    Append,
    /// From this sector on.
    At(usize),
}

/// The sectors of an object, as runs: a stamp, and how many in a row have it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content(pub Vec<(u64, usize)>);

/// All that a reader gave.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Opened {
    /// The version and the size are what it said when it was opened.
    pub version: u64,
    pub size: u64,
    pub content: Content,
    /// Whether the name is known to have changed before the reader went on to read.
    pub was_overtaken: bool,
}

impl Content {
    pub fn sectors(&self) -> usize {
        self.0.iter().map(|&(_, sectors)| sectors).sum()
    }

    /// Joins neighbours, so that equal contents compare equal.
    pub fn push(&mut self, stamp: u64, sectors: usize) {
        match self.0.last_mut() {
            _ if sectors == 0 => {}
            Some((last, length)) if *last == stamp => *length += sectors,
            _ => self.0.push((stamp, sectors)),
        }
    }
}

impl fmt::Display for ObjectCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            ObjectCall::Open { name, bound: Duration::ZERO } => write!(f, "strong open of {name}"),
            ObjectCall::Open { name, bound } => write!(f, "open of {name} within {bound:?}"),
            ObjectCall::Write { name, place, stamp, sectors } => match place {
                Place::Create => write!(f, "create {name} as {sectors} of {stamp:x}"),
                Place::Append => write!(f, "append {sectors} of {stamp:x} to {name}"),
                Place::At(sector) => write!(f, "write {sectors} of {stamp:x} at sector {sector} of {name}"),
            },
            ObjectCall::Rename { from, to } => write!(f, "rename {from} to {to}"),
            ObjectCall::Delete { name } => write!(f, "delete {name}"),
        }
    }
}

impl fmt::Display for Opened {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs: Vec<_> = self.content.0.iter().map(|(stamp, sectors)| format!("{sectors} of {stamp:x}")).collect();
        write!(f, "v{}, {} bytes: {}", self.version, self.size, runs.join(", "))
    }
}
