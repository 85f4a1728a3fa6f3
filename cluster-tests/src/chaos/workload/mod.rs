//! What the clients do. A workload is a plug-in: it has spaces of its own, and says what its next write and its
//! next read are. Every client runs every workload.

pub mod bank;
pub mod cached_queries;
mod compare_and_set;
mod counters;
pub mod loaders;
pub mod objects;
pub mod phantoms;
pub mod postgres;
mod records;
pub mod redis;
mod registers;
mod time_to_live;
pub mod write_skew;

use std::ops::Range;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::session::Session;

pub const WORKLOADS: &[&dyn Workload] = &[
    &registers::Registers,
    &counters::Counters,
    &compare_and_set::CompareAndSet,
    &records::Records,
    &time_to_live::TimeToLive,
    &bank::Bank,
    &write_skew::WriteSkew,
    &phantoms::Phantoms,
    &cached_queries::CachedQueries,
    &loaders::Loaders,
    &objects::Objects,
    &redis::Redis,
    &postgres::Postgres,
];

/// No workload gives a key longer than this to live, so the audit can wait for all of them to expire.
pub const LONGEST_TTL: Duration = Duration::from_millis(1200);

/// A loop that each client runs for a workload. Times are in milliseconds.
pub struct Task {
    pub writes: bool,
    pub longest_pause: u64,
    pub read_timeout: Range<u64>,
}

const KEY_TASKS: &[Task] = &[
    Task { writes: true, longest_pause: 200, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 80, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 80, read_timeout: 100..800 },
    // While a client is cut off and its other readers wait, this one goes on probing the cache up to its bound.
    Task { writes: false, longest_pause: 80, read_timeout: 10..50 },
];

/// A transaction is many calls, and with more of them at once nearly all would conflict.
const TRANSACTION_TASKS: &[Task] = &[
    Task { writes: true, longest_pause: 500, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 500, read_timeout: 100..800 },
];

pub trait Workload: Sync {
    /// Also the name of its first space.
    fn name(&self) -> &'static str;

    fn spaces(&self) -> Vec<&'static str> {
        vec![self.name()]
    }

    /// An object space that it needs too. Its origin is a directory.
    fn object_space(&self) -> Option<&'static str> {
        None
    }

    /// Whether its first space has an index on the field [`INDEXED`](super::history::INDEXED).
    fn has_index(&self) -> bool {
        false
    }

    /// The default bound of its spaces.
    fn bound(&self) -> Duration;

    fn tasks(&self) -> &'static [Task] {
        KEY_TASKS
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()>;

    /// By default, one key with any kind of demand.
    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let (key, read) = (session.key_to_read(), session.any_read());
            session.read(&key, read).await;
        })
    }

    /// Reads a group that its queries or transactions used, a key of the origin or a folder, once all is at rest.
    fn audit<'a>(&self, _session: &'a mut Session, _group: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }
}

pub fn named(name: &str) -> Result<&'static dyn Workload, String> {
    WORKLOADS.iter().copied().find(|workload| workload.name() == name).ok_or_else(|| {
        let names: Vec<_> = WORKLOADS.iter().map(|workload| workload.name()).collect();
        format!("the workloads are {}", names.join(", "))
    })
}
