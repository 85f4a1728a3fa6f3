//! The store's redb file, as of one commit.

use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::range::ByteRange;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, Table, TableDefinition};

use super::layout::{BOOKMARK, GARBAGE};
use super::rows::Layer;
use crate::disk::{self, Fault, Verify};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");

/// redb's own cache of pages. The operating system's is behind it.
const CACHE_BYTES: usize = 64 << 20;

/// The garbage rows that a checkpoint removes, beside two for each row that it writes, so that it always gains.
const GARBAGE_ROWS: usize = 20_000;

pub(super) type RowTable<'a> = Table<'a, &'static [u8], &'static [u8]>;

/// The rows that were durable at one log entry. This is also what a snapshot sends.
pub struct Checkpoint {
    rows: ReadOnlyTable<&'static [u8], &'static [u8]>,
    /// Keeps a file readable after a snapshot has replaced it.
    database: Arc<Database>,
    pub path: PathBuf,
    pub(super) has_garbage: bool,
    /// What was given with the last entry. It is empty if none was ever applied.
    pub bookmark: Bytes,
}

impl Checkpoint {
    pub(super) fn open(path: &Path) -> Result<Self, Fault> {
        Self::latest(Arc::new(disk::open(path, Verify::EachPage, CACHE_BYTES)?), path)
    }

    fn latest(database: Arc<Database>, path: &Path) -> Result<Self, Fault> {
        let rows = database.begin_read()?.open_table(ROWS)?;
        let bookmark = rows.get(BOOKMARK)?.map(|row| Bytes::copy_from_slice(row.value())).unwrap_or_default();
        let has_garbage = first_under(&rows, GARBAGE)?.is_some();
        Ok(Self { rows, database, path: path.to_owned(), has_garbage, bookmark })
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        Ok(self.rows.get(key)?.map(|row| Bytes::copy_from_slice(row.value())))
    }

    pub(super) fn range(
        &self,
        keys: &ByteRange,
    ) -> Result<impl Iterator<Item = Result<(Bytes, Bytes), Fault>> + use<>, Fault> {
        Ok(self.rows.range_owned(bounds(keys))?.map(|row| {
            let (key, value) = row?;
            Ok((Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value.value())))
        }))
    }

    /// Writes the next checkpoint. This one must be the latest.
    pub(super) fn extend(&self, layer: &Layer) -> Result<Self, Fault> {
        commit(&self.database, |table| {
            for (key, value) in layer {
                match value {
                    Some(value) => table.insert(&key[..], &value[..])?,
                    None => table.remove(&key[..])?,
                };
            }
            remove_garbage(table, GARBAGE_ROWS + 2 * layer.len())
        })?;
        Self::latest(self.database.clone(), &self.path)
    }
}

pub(super) fn commit(
    database: &Database,
    write: impl FnOnce(&mut RowTable<'_>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut transaction = database.begin_write()?;
    // Without this, opening after a crash would read the whole file. It also makes the commit two-phase.
    transaction.set_quick_repair(true);
    write(&mut transaction.open_table(ROWS)?)?;
    Ok(transaction.commit()?)
}

fn remove_garbage(table: &mut RowTable<'_>, mut budget: usize) -> Result<(), Fault> {
    while let Some(mark) = first_under(table, GARBAGE)? {
        let garbage = ByteRange::prefix(&mark[GARBAGE.len()..]);
        for removed in table.extract_if(bounds(&garbage), |_, _| true)?.take(budget) {
            removed?;
            budget -= 1;
        }
        if budget == 0 {
            break;
        }
        table.remove(&mark[..])?;
        budget -= 1;
    }
    Ok(())
}

fn first_under(
    table: &impl ReadableTable<&'static [u8], &'static [u8]>,
    prefix: &[u8],
) -> Result<Option<Vec<u8>>, Fault> {
    let first = table.range(bounds(&ByteRange::prefix(prefix)))?.next().transpose()?;
    Ok(first.map(|(key, _)| key.value().to_vec()))
}

fn bounds(keys: &ByteRange) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Included(&keys.start), keys.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded))
}
