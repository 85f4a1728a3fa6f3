//! Values that expire while they are cached.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{LONGEST_TTL, Workload};
use crate::chaos::history::{Change, Write};
use crate::chaos::session::Session;

pub struct TimeToLive;

impl Workload for TimeToLive {
    fn name(&self) -> &'static str {
        "time-to-live"
    }

    /// Longer than any life, so that it is the deadline and not the bound that stops a hit.
    fn bound(&self) -> Duration {
        LONGEST_TTL * 2
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            // A key has to be left alone to expire.
            if !session.one_in(5) {
                return;
            }
            let ttl = LONGEST_TTL / session.random.u32(1..=6);
            let (key, change) = (session.key_to_write(), Change::Put(session.unique_value()));
            session.write(&key, Write { ttl: Some(ttl), ..change.into() }).await;
        })
    }
}
