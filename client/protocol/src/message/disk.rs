//! What can be asked of a node's disk tier, and what the node reports of it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Read;

/// Asks an edge about the place of some keys in its disk tier.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warm {
    pub read: Read,
    pub warming: Warming,
}

/// What to do about the place of a key or a block in a node's disk tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Warming {
    /// Puts it there.
    Fill,
    /// Only looks for it.
    Check,
    /// Drops it from there.
    Evict,
}

/// The counts are since the node started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskStatus {
    pub directories: Vec<DirectoryStatus>,
    pub hits: u64,
    pub misses: u64,
    /// Fills that were not taken: the disk was slow, full or out, or the feed had moved on.
    pub dropped_fills: u64,
}

impl DiskStatus {
    pub fn entries(&self) -> u64 {
        self.directories.iter().map(|directory| directory.entries).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.directories.iter().map(|directory| directory.bytes).sum()
    }

    pub fn capacity(&self) -> u64 {
        self.directories.iter().map(|directory| directory.capacity).sum()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DirectoryStatus {
    /// Or `memory`.
    pub path: String,
    pub state: DirectoryState,
    /// Why it is out, if it is.
    pub trouble: Option<String>,
    pub entries: u64,
    /// What `du` counts.
    pub bytes: u64,
    /// Its share of `disk.cache_size`, or less if its disk is short of space.
    pub capacity: u64,
    /// Memory: fills that are not yet written.
    pub queued_bytes: u64,
    /// Memory: what counts against `disk.index_size`.
    pub index_bytes: u64,
    pub evictions: u64,
    /// Entries that were unreadable, deleted by hand, or did not match their checksums.
    pub damaged: u64,
    /// How often it was taken out.
    pub outages: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DirectoryState {
    /// `disk.cache_size` is 0.
    Off,
    /// Reading its journals.
    Opening,
    /// Not yet at the node's position.
    CatchingUp,
    Serving,
    /// Its disk has no room above `disk.free_space_ratio`, or its share of the size is too small to use.
    Full,
    /// Failing, hanging or unusable. It is tried again until it is healthy.
    Out,
}

impl fmt::Display for DirectoryState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            DirectoryState::Off => "off",
            DirectoryState::Opening => "opening",
            DirectoryState::CatchingUp => "catching up",
            DirectoryState::Serving => "serving",
            DirectoryState::Full => "full",
            DirectoryState::Out => "out",
        })
    }
}
