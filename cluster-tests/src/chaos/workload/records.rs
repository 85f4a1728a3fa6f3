//! Records, written a few fields at a time and read in overlapping slices. A cached slice outlives writes beside it.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Workload;
use crate::chaos::history::{Cells, Change, Read, Slice};
use crate::chaos::session::Session;

const FIELDS: u8 = 8;

pub struct Records;

impl Workload for Records {
    fn name(&self) -> &'static str {
        "records"
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(400)
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let key = session.key_to_write();
            let change = match session.random.u8(..24) {
                0 => Change::Delete,
                1 | 2 => Change::PutRecord(some_fields(session, 6)),
                3..7 => Change::DeleteFields(some_fields(session, 2).into_keys().collect()),
                _ => Change::SetFields(some_fields(session, 2)),
            };
            session.write(&key, change).await;
        })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let (key, read) = (session.key_to_read(), session.any_read());
            let first = session.random.u8(..FIELDS);
            let (from, to) = (field(first), Some(field(session.random.u8(first + 1..=FIELDS))));
            let slice = match session.random.u8(..4) {
                0 => Slice::default(),
                1 => Slice { from, to: None, limit: Some(session.random.u32(1..4)) },
                _ => Slice { from, to, limit: None },
            };
            session.read(&key, Read { slice, ..read }).await;
        })
    }
}

fn field(number: u8) -> String {
    format!("f{number}")
}

fn some_fields(session: &mut Session, most: usize) -> Cells {
    (0..session.random.usize(1..=most)).map(|_| (field(session.random.u8(..FIELDS)), session.unique_value())).collect()
}
