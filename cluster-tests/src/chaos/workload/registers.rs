//! Plain values that are put and deleted, and read in every way that there is.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Workload;
use crate::chaos::history::Change;
use crate::chaos::session::Session;

pub struct Registers;

impl Workload for Registers {
    fn name(&self) -> &'static str {
        "registers"
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(250)
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let key = session.key_to_write();
            let change = if session.one_in(8) { Change::Delete } else { Change::Put(session.unique_value()) };
            session.write(&key, change).await;
        })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let (key, read) = (session.key_to_read(), session.any_read());
            match session.random.u8(..16) {
                0 => session.scan(&key, read).await,
                1 | 2 => {
                    let keys = [key, session.key_to_read(), session.key_to_read()];
                    session.read_many(&keys, read).await;
                }
                3 | 4 => session.read_after_receipt().await,
                _ => drop(session.read(&key, read).await),
            }
        })
    }
}
