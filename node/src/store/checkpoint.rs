//! The store's redb file, as of one commit.

use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::range::ByteRange;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, Table, TableDefinition};

use super::layer::{Layer, RowKey};
use super::layout::{BOOKMARK, GARBAGE};
use crate::disk::{self, Fault, Verify};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");

/// The garbage rows that a checkpoint removes, beside two for each row that it writes, so that it always gains.
const GARBAGE_ROWS: usize = 20_000;

/// The rows of a layer that are written together. One search finds out whether they fall between two stored rows.
const ROWS_IN_GROUP: usize = 64;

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
    /// `cache_bytes` are for redb's own cache of pages. The operating system's is behind it.
    pub(super) fn open(path: &Path, cache_bytes: usize) -> Result<Self, Fault> {
        Self::latest(Arc::new(disk::open(path, Verify::EachPage, cache_bytes)?), path)
    }

    fn latest(database: Arc<Database>, path: &Path) -> Result<Self, Fault> {
        let rows = database.begin_read()?.open_table(ROWS)?;
        let bookmark = rows.get(BOOKMARK)?.map(|row| Bytes::copy_from_slice(row.value())).unwrap_or_default();
        let has_garbage = first_in(&rows, &ByteRange::prefix(GARBAGE))?.is_some();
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
            write_layer(table, layer)?;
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

/// New records are numbered in order, so their fields make one long run with no stored row in it. A cursor packs such
/// a run into full pages, where single inserts would each descend the tree and leave the pages half empty. For
/// scattered rows single inserts are cheaper.
fn write_layer(table: &mut RowTable<'_>, layer: &Layer) -> Result<(), Fault> {
    let mut rest = layer.iter().peekable();
    loop {
        let group: Vec<_> = rest.by_ref().take(ROWS_IN_GROUP).collect();
        let Some(((first, _), (last, _))) = group.first().zip(group.last()) else { return Ok(()) };
        let next_stored = first_in(table, &ByteRange::starting_at(&first[..]))?;
        let is_in_gap = |key: &RowKey| next_stored.as_ref().is_none_or(|stored| key[..] < stored[..]);
        if group.len() == ROWS_IN_GROUP && is_in_gap(last) {
            let mut cursor = table.lower_bound_mut(Bound::Included(&first[..]))?;
            let run = group.into_iter().chain(std::iter::from_fn(|| rest.next_if(|(key, _)| is_in_gap(key))));
            // In a gap there is nothing to delete.
            for (key, value) in run.filter_map(|(key, value)| Some((key, value.as_ref()?))) {
                cursor.insert_before(&key[..], &value[..])?;
            }
            cursor.close()?;
        } else {
            for (key, value) in group {
                match value {
                    Some(value) => table.insert(&key[..], &value[..])?,
                    None => table.remove(&key[..])?,
                };
            }
        }
    }
}

fn remove_garbage(table: &mut RowTable<'_>, mut budget: usize) -> Result<(), Fault> {
    while let Some(mark) = first_in(table, &ByteRange::prefix(GARBAGE))? {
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

fn first_in(
    table: &impl ReadableTable<&'static [u8], &'static [u8]>,
    keys: &ByteRange,
) -> Result<Option<Vec<u8>>, Fault> {
    let first = table.range(bounds(keys))?.next().transpose()?;
    Ok(first.map(|(key, _)| key.value().to_vec()))
}

fn bounds(keys: &ByteRange) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Included(&keys.start), keys.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use bytes::Bytes;
    use freshbound_protocol::range::ByteRange;
    use redb::backends::InMemoryBackend;
    use redb::{Database, ReadableTableMetadata};

    use super::{Arc, Checkpoint, Layer, Path, ROWS_IN_GROUP, commit};

    fn empty() -> Checkpoint {
        let database = Database::builder().create_with_backend(InMemoryBackend::new()).unwrap();
        commit(&database, |_| Ok(())).unwrap();
        Checkpoint::latest(Arc::new(database), Path::new("memory")).unwrap()
    }

    fn key(number: usize) -> Bytes {
        format!("row {number:08}").into()
    }

    fn rows(checkpoint: &Checkpoint) -> BTreeMap<Bytes, Bytes> {
        checkpoint.range(&ByteRange::ALL).unwrap().map(Result::unwrap).collect()
    }

    #[test]
    fn runs_and_scattered_rows_reach_the_next_checkpoint_and_leave_the_last_as_it_was() {
        for seed in 0..20 {
            let (mut random, mut checkpoint, mut model) = (fastrand::Rng::with_seed(seed), empty(), BTreeMap::new());
            for _ in 0..8 {
                let mut layer = Layer::new();
                for _ in 0..4 {
                    let (start, step) = (random.usize(..4000), [1, 1, 30][random.usize(..3)]);
                    for number in (start..).step_by(step).take(random.usize(..4 * ROWS_IN_GROUP)) {
                        let length = if random.u8(..100) == 0 { 10_000 } else { random.usize(..40) };
                        let value = (random.u8(..5) > 0).then(|| vec![random.u8(..); length].into());
                        layer.insert(key(number).into(), value);
                    }
                }
                let next = checkpoint.extend(&layer).unwrap();
                assert!(rows(&checkpoint) == model, "seed {seed}");
                for (key, value) in layer {
                    match value {
                        Some(value) => model.insert(key.to_bytes(), value),
                        None => model.remove(&key[..]),
                    };
                }
                assert!(rows(&next) == model, "seed {seed}");
                checkpoint = next;
            }
        }
    }

    #[test]
    fn a_run_of_new_rows_before_a_stored_one_fills_its_pages() {
        let layer = |numbers: std::ops::Range<usize>| -> Layer {
            numbers.map(|number| (key(number), Some(key(number)))).collect()
        };
        let checkpoint = empty().extend(&layer(10_000..10_001)).unwrap().extend(&layer(0..10_000)).unwrap();
        let pages = checkpoint.rows.stats().unwrap();
        assert!(pages.fragmented_bytes() < pages.stored_bytes() / 4, "{pages:?}");
    }
}
