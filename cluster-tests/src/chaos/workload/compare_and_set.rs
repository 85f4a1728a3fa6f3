//! Read, then write only if the key is still as it was read. The read may be stale, so conflicts are common.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Workload;
use crate::chaos::history::{Change, Condition, Write};
use crate::chaos::session::Session;

pub struct CompareAndSet;

impl Workload for CompareAndSet {
    fn name(&self) -> &'static str {
        "compare-and-set"
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let (key, read) = (session.key_to_write(), session.any_read());
            let Some(seen) = session.read(&key, read).await else { return };
            let deletes = seen.version.is_some() && session.one_in(8);
            let change = if deletes { Change::Delete } else { Change::Put(session.unique_value()) };
            session.write(&key, Write { change, condition: Condition::At(seen.version), ttl: None }).await;
        })
    }
}
