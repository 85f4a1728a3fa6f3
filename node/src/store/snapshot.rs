//! Snapshots: a checkpoint's rows, sent in chunks into a new file that then takes the old one's name.
//!
//! Both ends hold one chunk in memory at a time.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::range::{ByteRange, successor};
use redb::Database;

use super::checkpoint::{Checkpoint, commit};
use crate::disk::{self, Fault, InFile, Verify};

/// A chunk ends with the row that takes it past this.
const CHUNK_BYTES: usize = 2 << 20;

/// Rows come in order, so only the last pages are ever needed again.
const CACHE_BYTES: usize = 2 * CHUNK_BYTES;

/// The chunks of a checkpoint, each with a checksum. Taking one blocks on the disk.
pub struct Chunks {
    checkpoint: Arc<Checkpoint>,
    rest: ByteRange,
}

impl Chunks {
    pub fn new(checkpoint: Arc<Checkpoint>) -> Self {
        Self { checkpoint, rest: ByteRange::ALL }
    }

    fn next_rows(&self) -> Result<Vec<(Bytes, Bytes)>, Fault> {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for row in self.checkpoint.range(&self.rest)? {
            let (key, value) = row?;
            bytes += key.len() + value.len();
            rows.push((key, value));
            if bytes >= CHUNK_BYTES {
                break;
            }
        }
        Ok(rows)
    }
}

impl Iterator for Chunks {
    type Item = Bytes;

    fn next(&mut self) -> Option<Bytes> {
        let rows = self.next_rows().or_halt(&self.checkpoint.path);
        self.rest.start = successor(&rows.last()?.0);
        Some(disk::seal(codec::encode(&rows)).into())
    }
}

/// A chunk was changed on its way.
#[derive(Debug, thiserror::Error)]
#[error("a chunk of the snapshot does not match its checksum")]
pub struct DamagedChunk;

/// A store file that is being filled. Dropping it removes the file.
pub struct Incoming {
    database: Database,
    file: Unfinished,
}

struct Unfinished(PathBuf);

impl Drop for Unfinished {
    fn drop(&mut self) {
        // The next start removes it otherwise.
        disk::remove(&self.0).ok();
    }
}

impl Incoming {
    pub(super) fn path_beside(store: &Path) -> PathBuf {
        store.with_extension("redb.incoming")
    }

    pub(super) fn create(store: &Path) -> Result<Self, Fault> {
        let file = Unfinished(Self::path_beside(store));
        Ok(Self { database: disk::create(&file.0, Verify::EachPage, CACHE_BYTES)?, file })
    }

    pub fn add(&mut self, chunk: &[u8]) -> Result<(), DamagedChunk> {
        let rows = disk::unseal(chunk).ok().and_then(|rows| codec::decode::<Vec<(Bytes, Bytes)>>(rows).ok());
        self.insert(rows.ok_or(DamagedChunk)?).or_halt(&self.file.0);
        Ok(())
    }

    pub(super) fn insert(&mut self, rows: impl IntoIterator<Item = (Bytes, Bytes)>) -> Result<(), Fault> {
        commit(&self.database, |table| {
            rows.into_iter().try_for_each(|(key, value)| Ok(table.insert(&key[..], &value[..]).map(drop)?))
        })
    }

    pub(super) fn publish(self, store: &Path) -> Result<(), Fault> {
        drop(self.database);
        Ok(disk::publish(&self.file.0, store)?)
    }
}
