//! Backups and restores. They carry the store's own rows, which only a member can read.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::codec::counted;
use crate::id::{ClusterId, CopyId};
use crate::limits::{ITEM_OVERHEAD, KEY_BYTES, Limit, REQUEST_BYTES, REQUEST_ITEMS};
use crate::time::LogTime;

/// A key or a field's name, with what the store puts before it.
const ROW_NAME_BYTES: Limit = Limit { name: "bytes in the name of a row", most: 2 * KEY_BYTES.most };

/// What a backup starts with.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupHeader {
    /// The data format of the catalog and the rows.
    pub format: u32,
    pub cluster: ClusterId,
    pub time: LogTime,
    pub spaces: u64,
    pub keys: u64,
    pub catalog: Bytes,
}

/// Some of the rows of one space, as names and values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShelfRows {
    pub shelf: u64,
    #[serde(deserialize_with = "counted")]
    pub rows: Vec<(Bytes, Bytes)>,
}

/// Where a backup goes on. The default is its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupPlace {
    pub shelf: u64,
    pub name: Bytes,
}

/// Each can be sent again, to the same node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BackupStep {
    /// Has the node keep a view that reflects every write acknowledged so far.
    Open,
    Read(BackupPlace),
    Close,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BackupReply {
    Opened(BackupHeader),
    /// There may be none, although more follow.
    Rows(ShelfRows, BackupPlace),
    /// There are no more rows, or the backup is closed.
    End,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restore {
    pub id: CopyId,
    pub step: RestoreStep,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RestoreStep {
    /// Takes the place of any restore that is under way.
    Begin(BackupHeader),
    /// Nobody sees them yet.
    Add(ShelfRows),
    /// Makes all of it visible, if this many rows have been added.
    Finish {
        rows: u64,
    },
    Abandon,
}

impl ShelfRows {
    pub fn weight(&self) -> usize {
        self.rows.iter().map(|(name, value)| name.len() + value.len() + ITEM_OVERHEAD).sum()
    }
}

impl BackupStep {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        if let BackupStep::Read(place) = self { ROW_NAME_BYTES.check(place.name.len()) } else { Ok(()) }
    }
}

impl Restore {
    pub(super) fn weight(&self) -> usize {
        match &self.step {
            RestoreStep::Begin(header) => header.catalog.len(),
            RestoreStep::Add(rows) => rows.weight(),
            RestoreStep::Finish { .. } | RestoreStep::Abandon => 0,
        }
    }

    pub(super) fn items(&self) -> usize {
        self.rows().len()
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.rows().iter().try_for_each(|(name, _)| ROW_NAME_BYTES.check(name.len()))?;
        REQUEST_ITEMS.check(self.items())?;
        REQUEST_BYTES.check(self.weight())
    }

    fn rows(&self) -> &[(Bytes, Bytes)] {
        if let RestoreStep::Add(added) = &self.step { &added.rows } else { &[] }
    }
}
