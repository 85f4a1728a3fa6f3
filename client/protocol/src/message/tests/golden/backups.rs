//! Backups and restores. The header and the rows are also in backup files.

use super::{KEY, Table, pin_variants};
use crate::id::ClusterId;
use crate::message::{BackupHeader, BackupPlace, BackupReply, BackupStep, RestoreStep, ShelfRows};
use crate::time::LogTime;

fn header() -> BackupHeader {
    BackupHeader { format: 1, cluster: ClusterId(9), time: LogTime(10), spaces: 4, keys: 5, catalog: "c".into() }
}

fn rows() -> ShelfRows {
    ShelfRows { shelf: 3, rows: vec![(KEY, "v".into())] }
}

pub fn restore_steps() -> Table<RestoreStep> {
    vec![
        (RestoreStep::Begin(header()), "00 01 09 0a 04 05 01 'c"),
        (RestoreStep::Add(rows()), "01 03 01 01 'k 01 'v"),
        (RestoreStep::Finish { rows: 4 }, "02 04"),
        (RestoreStep::Abandon, "03"),
    ]
}

#[test]
fn backups_and_restores_are_pinned() {
    let place = || BackupPlace { shelf: 4, name: KEY };
    pin_variants(vec![(BackupStep::Open, "00"), (BackupStep::Read(place()), "01 04 01 'k"), (BackupStep::Close, "02")]);
    pin_variants(vec![
        (BackupReply::Opened(header()), "00 01 09 0a 04 05 01 'c"),
        (BackupReply::Rows(rows(), place()), "01 03 01 01 'k 01 'v 04 01 'k"),
        (BackupReply::End, "02"),
    ]);
    pin_variants(restore_steps());
}
