//! Reading a backup from a view: the catalog, and then each space's shelf row by row, whatever the rows mean.
//!
//! Shelf 0 stays behind. The bookmark and the table of writers belong to this cluster's log, and the ledger to the
//! blocks that this cluster may delete.

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::id::ClusterId;
use freshbound_protocol::limits::{Limit, REQUEST_BYTES};
use freshbound_protocol::message::{BackupHeader, BackupPlace, BackupReply, Refusal, ShelfRows};
use freshbound_protocol::range::ByteRange;

use super::layout::Shelf;
use super::view::View;
use crate::disk::{FORMAT, Fault};

/// A page becomes one log entry of a restore. It ends with the row that takes it to either of these.
const PAGE_BYTES: usize = 1 << 20;
const PAGE_ROWS: usize = 8192;

/// The stretches of garbage that one page passes.
const PAGE_SKIPS: usize = 1024;

/// One that a restore could not send is of no use.
const CATALOG_BYTES: Limit = Limit { name: "bytes in the catalog of a backup", most: REQUEST_BYTES.most };

impl View {
    pub fn backup_header(&self, cluster: ClusterId) -> Result<BackupHeader, Refusal> {
        // A scheduled backup would otherwise put an empty one in place of the file that is being restored.
        if self.catalog.restoring.is_some() {
            return Err(Refusal::Restoring);
        }
        let (spaces, catalog) = (&self.catalog.spaces, Bytes::from(codec::encode(&self.catalog)));
        CATALOG_BYTES.check(catalog.len())?;
        let keys = spaces.values().filter(|space| !space.is_loader()).map(|space| space.keys).sum();
        Ok(BackupHeader {
            format: FORMAT,
            cluster,
            time: self.catalog.time,
            spaces: spaces.len() as u64,
            keys,
            catalog,
        })
    }

    pub fn backup_page(&self, from: BackupPlace) -> BackupReply {
        let shelves = self.catalog.spaces.values().map(|space| space.shelf.0);
        let Some(shelf) = shelves.filter(|&shelf| shelf >= from.shelf).min() else { return BackupReply::End };
        let (start, mut rows) = (if shelf == from.shelf { from.name } else { Bytes::new() }, Vec::new());
        let next = match self.or_halt(self.read_page(Shelf(shelf), start, &mut rows)) {
            Some(name) => BackupPlace { shelf, name },
            None => BackupPlace { shelf: shelf + 1, name: Bytes::new() },
        };
        BackupReply::Rows(ShelfRows { shelf, rows }, next)
    }

    /// Returns where the shelf goes on. That is never inside a stretch of garbage, whose mark sorts before its rows.
    fn read_page(
        &self,
        shelf: Shelf,
        mut start: Bytes,
        rows: &mut Vec<(Bytes, Bytes)>,
    ) -> Result<Option<Bytes>, Fault> {
        let mut bytes = 0;
        for _ in 0..PAGE_SKIPS {
            let mark = self.rows.range(shelf.garbage_marks(), &ByteRange::starting_at(&start))?.next().transpose()?;
            let garbage = mark.map(|(prefix, _)| prefix);
            for row in self.rows.range(shelf.all(), &ByteRange { start, end: garbage.clone() })? {
                let (name, value) = row?;
                if bytes >= PAGE_BYTES || rows.len() == PAGE_ROWS {
                    return Ok(Some(name));
                }
                bytes += name.len() + value.len();
                rows.push((name, value));
            }
            let Some(end) = garbage.and_then(|prefix| ByteRange::prefix(prefix).end) else { return Ok(None) };
            start = end;
        }
        Ok(Some(start))
    }
}
