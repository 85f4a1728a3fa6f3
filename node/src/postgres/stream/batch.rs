//! What has come on the stream and is not in the log yet. However much has changed, it takes bounded memory.

use std::collections::{BTreeMap, BTreeSet};

use freshbound_protocol::message::{HiddenKeys, Unseen};
use freshbound_protocol::time::Moment;

use crate::postgres::keys::{self, RowId};
use crate::postgres::snapshot::Snapshot;

/// Past this, the table with the most of them counts as changed throughout.
const MOST_ROWS: usize = 4096;
/// Past this, everything counts as changed.
const MOST_TABLES: usize = 1024;
/// The same, for a transaction that is not visible yet.
const MOST_TABLES_OF_UNSEEN: usize = 32;
/// The stream waits at this.
const MOST_TRANSACTIONS: usize = 16_384;

/// What one transaction has changed, or several.
#[derive(Default)]
pub struct Changed {
    /// `None` stands for any of a table's rows.
    tables: BTreeMap<u32, Option<BTreeSet<RowId>>>,
    rows: usize,
    is_everything: bool,
}

impl Changed {
    pub fn add_row(&mut self, table: u32, row: RowId) {
        let Some(Some(rows)) = self.rows_of(table) else { return };
        self.rows += usize::from(rows.insert(row));
        if self.rows > MOST_ROWS {
            let largest = self.tables.iter().max_by_key(|(_, rows)| rows.as_ref().map(BTreeSet::len));
            largest.map(|(&table, _)| table).into_iter().for_each(|table| self.add_any_row(table));
        }
    }

    pub fn add_any_row(&mut self, table: u32) {
        self.rows -= self.rows_of(table).and_then(Option::take).map_or(0, |rows| rows.len());
    }

    pub fn add_everything(&mut self) {
        *self = Self { is_everything: true, ..Self::default() };
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty() && !self.is_everything
    }

    /// `None` for everything.
    pub fn into_keys(self) -> Option<HiddenKeys> {
        let of_table = |(table, rows): (u32, Option<BTreeSet<RowId>>)| {
            let any_row = rows.is_none().then(|| keys::any_row(table));
            rows.into_iter().flatten().map(move |row| keys::row(table, row)).chain(any_row).chain([keys::table(table)])
        };
        (!self.is_everything).then(|| HiddenKeys(self.tables.into_iter().flat_map(of_table).collect()))
    }

    /// Notes that the table has changed. `None` if everything has.
    fn rows_of(&mut self, table: u32) -> Option<&mut Option<BTreeSet<RowId>>> {
        if self.tables.len() >= MOST_TABLES && !self.tables.contains_key(&table) {
            self.add_everything();
        }
        (!self.is_everything).then(|| self.tables.entry(table).or_insert_with(|| Some(BTreeSet::new())))
    }

    fn add_all(&mut self, other: Changed) {
        if other.is_everything {
            self.add_everything();
        }
        for (table, rows) in other.tables {
            match rows {
                Some(rows) => rows.into_iter().for_each(|row| self.add_row(table, row)),
                None => self.add_any_row(table),
            }
        }
    }
}

/// Whole transactions, in the order of their commits.
#[derive(Default)]
pub struct Batch {
    pub changed: Changed,
    /// Those that changed something.
    transactions: Vec<Unseen>,
    /// The end of the last.
    pub lsn: u64,
    /// When the last heartbeat among them was sent.
    pub heartbeat: Option<Moment>,
}

impl Batch {
    pub fn add(&mut self, xid: u32, changed: Changed, lsn: u64) {
        self.lsn = lsn;
        if !changed.is_empty() {
            let is_listed = changed.tables.len() <= MOST_TABLES_OF_UNSEEN;
            let tables = changed.tables.keys().copied().filter(|_| is_listed).collect();
            self.transactions.push(Unseen { xid, tables });
            self.changed.add_all(changed);
        }
    }

    pub fn is_full(&self) -> bool {
        self.transactions.len() >= MOST_TRANSACTIONS
    }

    /// Brings `unseen` up to a snapshot that was taken after the batch came.
    ///
    /// A loader has no snapshot to show, and may have read a table between a commit's invalidation and its becoming
    /// visible. So those tables are invalidated once more, before any heartbeat that follows that commit counts.
    pub fn settle(&mut self, unseen: &mut Vec<Unseen>, snapshot: &Snapshot) {
        for Unseen { tables, .. } in unseen.extract_if(.., |it| snapshot.sees(it.xid)) {
            if tables.is_empty() {
                self.changed.add_everything();
            }
            tables.into_iter().for_each(|table| _ = self.changed.rows_of(table));
        }
        for new in self.transactions.drain(..).filter(|it| !snapshot.sees(it.xid)) {
            // A new leader is sent again what was logged but not confirmed.
            if !unseen.contains(&new) {
                unseen.push(new);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Batch, Changed, MOST_ROWS, MOST_TABLES, RowId, Snapshot, Unseen, keys};

    fn row(number: usize) -> RowId {
        RowId::new(vec![("id", number.to_string().as_bytes())])
    }

    #[test]
    fn a_huge_transaction_is_widened_to_its_table_and_spares_the_others() {
        let mut changed = Changed::default();
        changed.add_row(1, row(0));
        for number in 0..3 * MOST_ROWS {
            changed.add_row(2, row(number));
            assert!(changed.rows <= MOST_ROWS);
        }
        let expected = [keys::row(1, row(0)), keys::table(1), keys::any_row(2), keys::table(2)];
        assert_eq!(changed.into_keys().unwrap().0, expected);
    }

    #[test]
    fn too_many_tables_are_widened_to_everything() {
        let mut changed = Changed::default();
        (0..=MOST_TABLES as u32).for_each(|table| changed.add_row(table, row(0)));
        assert!(changed.tables.is_empty() && changed.into_keys().is_none());
    }

    #[test]
    fn a_commit_stays_listed_until_it_is_seen_and_is_then_invalidated_again() {
        let snapshot = |text: &str| Snapshot::try_from(text.to_owned()).unwrap();
        let (mut batch, mut unseen) = (Batch::default(), Vec::new());
        for (xid, table) in [(10, 1), (11, 2), (10, 1)] {
            let mut changed = Changed::default();
            changed.add_row(table, row(0));
            batch.add(xid, changed, 5);
        }
        batch.settle(&mut unseen, &snapshot("10:12:10"));
        assert_eq!(unseen, [Unseen { xid: 10, tables: vec![1] }]);

        let mut later = Batch::default();
        later.settle(&mut unseen, &snapshot("10:13:10"));
        assert!(later.changed.is_empty() && unseen.len() == 1);
        later.settle(&mut unseen, &snapshot("13:13:"));
        assert_eq!((later.changed.into_keys().unwrap().0, unseen), (vec![keys::table(1)], Vec::new()));
    }
}
