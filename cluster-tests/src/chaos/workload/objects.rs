//! Objects that are created, appended to, overwritten, renamed and deleted, under readers that may stay open.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Task, Workload};
use crate::chaos::history::{Place, SECTOR_BYTES, Who};
use crate::chaos::session::Session;

/// Its calls are recorded under this name. The store space of that name holds only the fence.
pub const SPACE: &str = "objects";
/// The object space.
pub const FILES: &str = "objects-files";

pub const SECTORS_IN_BLOCK: usize = (4 << 20) / SECTOR_BYTES;

/// The names in each folder of small objects. Clients move to a new folder every few seconds.
const NAMES: [char; 4] = ['a', 'b', 'c', 'd'];

/// The one object of more than a block stays for the whole run, in a folder of its own.
const LARGE_FOLDER: &str = "large";
const LARGE_NAME: char = 'a';

const TASKS: &[Task] = &[
    Task { writes: true, longest_pause: 400, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 200, read_timeout: 100..800 },
    // One goes on while the other holds a reader open.
    Task { writes: false, longest_pause: 200, read_timeout: 100..800 },
];

pub struct Objects;

impl Workload for Objects {
    fn name(&self) -> &'static str {
        SPACE
    }

    fn object_space(&self) -> Option<&'static str> {
        Some(FILES)
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(250)
    }

    fn tasks(&self) -> &'static [Task] {
        TASKS
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            if session.one_in(25) {
                return write_large(session).await;
            }
            let (folder, at) = (session.group_to_write(), session.random.usize(..NAMES.len()));
            let (name, other) = (NAMES[at], NAMES[(at + session.random.usize(1..NAMES.len())) % NAMES.len()]);
            let (sectors, offset) = (session.random.usize(1..24), session.random.usize(..32));
            match session.random.u8(..11) {
                0..3 => session.write_object(&folder, name, Place::Create, sectors).await,
                3..5 => session.write_object(&folder, name, Place::Append, sectors).await,
                5..7 => session.write_object(&folder, name, Place::At(offset), sectors).await,
                7..9 => session.rename_object(&folder, name, other).await,
                _ => session.delete_object(&folder, name).await,
            }
        })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            // The longest holds outlast the lease that the reader first shared, and a round of the collector.
            let hold = Duration::from_millis(match session.random.u8(..50) {
                0 => session.random.u64(3000..7000),
                1..8 => session.random.u64(100..800),
                _ => 0,
            });
            let is_cached = session.random.bool();
            if !session.one_in(40) {
                let (folder, name) = (session.group_to_read(), NAMES[session.random.usize(..NAMES.len())]);
                session.read_object(&folder, name, is_cached, hold).await;
            } else if session.read_object(LARGE_FOLDER, LARGE_NAME, is_cached, hold).await {
                write_large(session).await;
            }
        })
    }

    /// A node is asked strongly, and a client for what it has cached.
    fn audit<'a>(&self, session: &'a mut Session, folder: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let is_cached = matches!(session.who, Who::Client(_));
            for &name in if folder == LARGE_FOLDER { &[LARGE_NAME][..] } else { &NAMES } {
                session.read_object(folder, name, is_cached, Duration::ZERO).await;
            }
        })
    }
}

/// Each leaves the object longer than a block.
async fn write_large(session: &mut Session) {
    let few = session.random.usize(2..40);
    let (place, sectors) = match session.random.u8(..3) {
        0 => (Place::Create, SECTORS_IN_BLOCK + few),
        1 => (Place::At(SECTORS_IN_BLOCK - 1), few),
        _ => (Place::At(SECTORS_IN_BLOCK + few), few),
    };
    session.write_object(LARGE_FOLDER, LARGE_NAME, place, sectors).await;
}
