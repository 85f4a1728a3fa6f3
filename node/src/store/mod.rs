//! The replicated store: what applying the log builds.
//!
//! Everything is a row in one ordered map of bytes (see `layout`). Applied writes go to a layer in memory, which is
//! checkpointed to redb in key order and in large batches; the log covers what a crash loses. A [`View`] is one
//! moment across both, and costs nothing to take.
//!
//! Applying is deterministic: it reads no clock and no local setting. An error that every replica gets is a write's
//! outcome, and an error of this node's disk halts the node.

mod backup;
mod catalog;
mod checkpoint;
mod command;
mod draft;
mod holds;
mod index;
mod layer;
mod layout;
mod machine;
mod mutate;
mod objects;
mod postgres;
mod program;
mod reindex;
mod removal;
mod restore;
mod rows;
mod snapshot;
mod tally;
#[cfg(test)]
pub(crate) mod tests;
mod tokens;
mod validate;
mod view;
mod writers;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

pub use self::catalog::{Catalog, Edge, MEMBERS_KEY, Member, SPACES_KEY, Space};
pub use self::checkpoint::Checkpoint;
pub use self::holds::ends_of_waits;
pub use self::index::{Index, IndexEntry, entry_name};
pub use self::layout::Head;
use self::machine::Machine;
pub use self::machine::{Applied, Outcome, Record};
pub use self::mutate::add_to_counter;
pub use self::objects::{Grave, Survey, Sweep};
pub use self::postgres::PostgresSpace;
pub use self::program::float::check as check_float;
pub use self::snapshot::{Chunks, Incoming};
pub use self::validate::describe_change;
pub use self::view::View;
#[cfg(feature = "faults")]
pub use self::writers::MOST_WRITERS;
use crate::disk::{self, DiskError, Fault, InFile};
use crate::settings::Startup;

/// Writes wait for a checkpoint no longer than this, however few they are, which keeps restarts quick.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

/// Between checkpoints that are only there to remove garbage.
const GARBAGE_PAUSE: Duration = Duration::from_millis(50);

pub struct Store {
    shared: Arc<Shared>,
    checkpointer: Option<JoinHandle<()>>,
}

struct Shared {
    path: PathBuf,
    startup: Startup,
    view: ArcSwap<View>,
    /// Held while the file is written or replaced. It is taken before `state`.
    file_turn: Mutex<()>,
    state: Mutex<State>,
    /// Signals that the write buffer has filled or emptied, or that the store is closing.
    changed: Condvar,
}

struct State {
    machine: Machine,
    is_closing: bool,
}

impl Store {
    /// Opens the store at its last checkpoint, or makes an empty one.
    pub fn open(path: &Path, startup: Startup) -> Result<Self, DiskError> {
        let machine = load(path, &startup).in_file(path)?;
        let shared = Arc::new(Shared {
            path: path.to_owned(),
            startup,
            view: ArcSwap::from_pointee(machine.view()),
            file_turn: Mutex::new(()),
            state: Mutex::new(State { machine, is_closing: false }),
            changed: Condvar::new(),
        });
        let for_thread = shared.clone();
        let thread = std::thread::Builder::new().name("checkpoint".to_owned());
        let checkpointer = thread.spawn(move || for_thread.checkpoint_until_closed()).in_file(path)?;
        Ok(Self { shared, checkpointer: Some(checkpointer) })
    }

    /// The store as of the last entry that was applied. Holding it keeps redb from reusing pages.
    pub fn view(&self) -> Arc<View> {
        self.shared.view.load_full()
    }

    /// Applies the records of consecutive log entries, each with its index. `bookmark` is the caller's note of the
    /// last of them, which checkpoints keep. This blocks while the write buffer is full.
    pub fn apply(&self, records: impl IntoIterator<Item = (u64, Option<Record>)>, bookmark: Bytes) -> Vec<Applied> {
        let shared = &*self.shared;
        let mut state = shared.state.lock();
        shared.changed.wait_while(&mut state, |state| state.machine.is_full());
        let machine = &mut state.machine;
        let applied = records.into_iter().map(|(index, record)| machine.apply(index, record, &shared.startup));
        let applied = applied.collect::<Result<_, _>>().or_halt(&shared.path);
        machine.bookmark = bookmark;
        shared.publish(machine);
        applied
    }

    /// Writes all that has been applied to the file, and waits for it.
    pub fn checkpoint_now(&self) {
        self.shared.checkpoint();
    }

    /// Starts a file for a snapshot. There can be only one at a time.
    pub fn receive(&self) -> Incoming {
        Incoming::create(&self.shared.path).or_halt(&self.shared.path)
    }

    /// Replaces everything with a snapshot, atomically. Views that were taken earlier stay readable.
    pub fn install(&self, snapshot: Incoming) {
        let shared = &*self.shared;
        let _turn = shared.file_turn.lock();
        let installed = snapshot.publish(&shared.path).and_then(|()| load(&shared.path, &shared.startup));
        let mut state = shared.state.lock();
        state.machine = installed.or_halt(&shared.path);
        shared.publish(&state.machine);
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.shared.state.lock().is_closing = true;
        self.shared.changed.notify_all();
        self.checkpointer.take().map(JoinHandle::join);
    }
}

impl Shared {
    fn publish(&self, machine: &Machine) {
        self.view.store(Arc::new(machine.view()));
        if machine.is_full() || machine.dirty_bytes() == 0 {
            self.changed.notify_all();
        }
    }

    fn checkpoint_until_closed(&self) {
        loop {
            let mut state = self.state.lock();
            let has_garbage = state.machine.checkpoint().has_garbage;
            let pause = if has_garbage { GARBAGE_PAUSE } else { CHECKPOINT_INTERVAL };
            self.changed.wait_while_for(&mut state, |state| !state.is_closing && !state.machine.is_full(), pause);
            if state.is_closing {
                return;
            }
            if has_garbage || state.machine.dirty_bytes() > 0 {
                drop(state);
                self.checkpoint();
            }
        }
    }

    fn checkpoint(&self) {
        let _turn = self.file_turn.lock();
        let (layer, previous) = {
            let machine = &mut self.state.lock().machine;
            let frozen = machine.freeze();
            self.publish(machine);
            (frozen, machine.checkpoint().clone())
        };
        let next = previous.extend(&layer).or_halt(&self.path);
        let machine = &mut self.state.lock().machine;
        machine.thaw(Arc::new(next));
        self.publish(machine);
    }
}

fn load(path: &Path, startup: &Startup) -> Result<Machine, Fault> {
    disk::remove(&Incoming::path_beside(path))?;
    if !path.exists() {
        let mut empty = Incoming::create(path)?;
        empty.insert(Machine::first_rows())?;
        empty.publish(path)?;
    }
    let open = |cache_bytes| Machine::load(Arc::new(Checkpoint::open(path, cache_bytes)?), startup);
    // The size of the cache is fixed on opening, and the file itself says what limit the cluster has set.
    let assumed = startup.resolve(&BTreeMap::new()).buffers.store_cache;
    let machine = open(assumed)?;
    let wanted = machine.view().settings.buffers.store_cache;
    if wanted == assumed {
        return Ok(machine);
    }
    drop(machine);
    open(wanted)
}
