//! Loading caches in front of an origin, with slow loaders, and with processes that die in a load or in an update.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::sleep;

use super::{Task, Workload};
use crate::chaos::history::Notice;
use crate::chaos::session::Session;
use crate::chaos::victim::{self, Fate};

/// Its calls are recorded under this name. The store space of that name holds only the fence.
pub const SPACE: &str = "loaders";

/// Several bounds long, so that a value which is kept under the intent of a dead updater is seen to be stale.
pub const INTENT_TIME: Duration = Duration::from_millis(1500);

/// One in so many of a client's writes is left to a victim.
const WRITES_PER_VICTIM: usize = 6;

/// Only victims change these keys, so that no other writer's invalidation hides what a victim left behind.
const VICTIM_KEYS: usize = 12;

/// A reader stays with a key for this long. Otherwise most values would be invalidated before it came back to them.
const STAY: Duration = Duration::from_millis(300);

/// Changes are rare enough that a stale value often outlives the bound before the next change would hide it.
const TASKS: &[Task] = &[
    // One goes on while the other waits for a victim.
    Task { writes: true, longest_pause: 1500, read_timeout: 100..800 },
    Task { writes: true, longest_pause: 1500, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 80, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 80, read_timeout: 100..800 },
    // It often gives up in the middle of a load, which another caller must then take over.
    Task { writes: false, longest_pause: 120, read_timeout: 10..50 },
];

pub struct Loaders;

impl Workload for Loaders {
    fn name(&self) -> &'static str {
        SPACE
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(250)
    }

    fn tasks(&self) -> &'static [Task] {
        TASKS
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            // Fates are dealt in turn, from each client's first write on, so that even a short run has all of them.
            let (client, turn) = (session.loading.site.client, session.loading.next_turn());
            if turn.is_multiple_of(WRITES_PER_VICTIM) {
                let fate = Fate::ALL[(client + turn / WRITES_PER_VICTIM) % Fate::ALL.len()];
                let key = victim_key(client * 2 + turn / WRITES_PER_VICTIM);
                return victim::send(session, key, fate).await;
            }
            let notices = [Notice::Update, Notice::Invalidate, Notice::InvalidateTag];
            let (key, notice) = (session.key_to_write(), notices[(client + turn) % notices.len()]);
            session.change_origin(&key, notice).await;
            if notice != Notice::Update && session.one_in(2) {
                session.overtake_a_load(&key, notice).await;
            }
            session.get_or_load(&key).await;
        })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let key =
                if session.one_in(3) { victim_key(session.random.usize(..VICTIM_KEYS)) } else { session.key_to_read() };
            let end = session.stopwatch.now() + STAY;
            while session.get_or_load(&key).await && session.stopwatch.now() < end {
                sleep(Duration::from_millis(session.random.u64(5..40))).await;
            }
        })
    }

    fn audit<'a>(&self, session: &'a mut Session, key: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async {
            session.get_or_load(key).await;
        })
    }
}

fn victim_key(number: usize) -> String {
    format!("victims-k{}", number % VICTIM_KEYS)
}
