//! Writers that go straight to PostgreSQL, and readers of a space in front of it. It runs only if it is named.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::sleep;

use super::{Task, Workload};
use crate::chaos::database::KEYS;
use crate::chaos::session::{Commit, Route, Session};

/// Its calls are recorded under this name. The store space of that name holds only the fence.
pub const SPACE: &str = "postgres";

/// A reader stays with a key for this long, so that most of its reads are hits.
const STAY: Duration = Duration::from_millis(300);

/// Writes are rare enough that a stale result outlives the bound before the next write would hide it.
const TASKS: &[Task] = &[
    Task { writes: true, longest_pause: 1200, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 80, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 80, read_timeout: 100..800 },
];

pub struct Postgres;

impl Workload for Postgres {
    fn name(&self) -> &'static str {
        SPACE
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn tasks(&self) -> &'static [Task] {
        TASKS
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let key = any_key(session);
            let commit = match session.random.u8(..12) {
                0 => Commit::Late(Duration::from_millis(session.random.u64(50..300))),
                1 => Commit::Never,
                _ => Commit::AtOnce,
            };
            session.write_to_postgres(&key, commit).await;
        })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let (key, route) = (any_key(session), Route::ALL[session.random.usize(..Route::ALL.len())]);
            let end = session.stopwatch.now() + STAY;
            while session.stopwatch.now() < end {
                let bound = session.any_read().bound.unwrap_or(Duration::MAX);
                session.read_through_postgres_space(&key, route, bound).await;
                sleep(Duration::from_millis(session.random.u64(5..40))).await;
            }
        })
    }

    fn audit<'a>(&self, session: &'a mut Session, key: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            for route in Route::ALL {
                session.read_through_postgres_space(key, route, session.bound).await;
            }
        })
    }
}

fn any_key(session: &mut Session) -> String {
    format!("k{}", session.random.usize(..KEYS))
}
