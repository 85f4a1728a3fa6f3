//! Counters, which show an increment that is lost or applied twice.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Workload;
use crate::chaos::history::Change;
use crate::chaos::session::Session;

pub struct Counters;

impl Workload for Counters {
    fn name(&self) -> &'static str {
        "counters"
    }

    fn bound(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let key = session.key_to_write();
            session.write(&key, Change::Increment).await;
        })
    }
}
