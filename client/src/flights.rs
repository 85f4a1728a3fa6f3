//! The loads in flight, so that callers who miss the same thing together do the work once. Nodes use this too.
//!
//! There is at most one for each caller who is waiting. Whether a caller who joined may take the result is for the
//! cache to say.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

pub struct Flights<K, V>(Mutex<Board<K, V>>);

struct Board<K, V> {
    current: HashMap<K, Current<V>>,
    /// Of the current flights, and of superseded ones that have not landed.
    leads: usize,
    writes: u64,
}

struct Current<V> {
    result: watch::Sender<Option<Arc<V>>>,
    began: Instant,
}

pub enum Turn<'a, K: Eq + Hash, V> {
    Lead(Lead<'a, K, V>),
    Join(Flight<V>),
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self(Mutex::new(Board { current: HashMap::new(), leads: 0, writes: 0 }))
    }
}

impl<K: Clone + Eq + Hash, V> Flights<K, V> {
    pub fn take_turn(&self, key: K) -> Turn<'_, K, V> {
        self.take_turn_within(key, Duration::MAX)
    }

    /// Takes the place of a flight that has lasted for `longest`, which is then superseded.
    pub fn take_turn_within(&self, key: K, longest: Duration) -> Turn<'_, K, V> {
        let (mut board, now) = (self.0.lock(), Instant::now());
        let entry = board.current.entry(key);
        if let Entry::Occupied(flight) = &entry
            && let Some(time_left) = longest.checked_sub(now - flight.get().began)
        {
            return Turn::Join(Flight { result: flight.get().result.subscribe(), time_left });
        }
        let (key, result) = (entry.key().clone(), watch::Sender::new(None));
        entry.insert_entry(Current { result: result.clone(), began: now });
        board.leads += 1;
        Turn::Lead(Lead { flights: self, key, result })
    }

    pub fn contains(&self, key: &K) -> bool {
        self.0.lock().current.contains_key(key)
    }

    /// Whether a flight that can no longer be joined has yet to land.
    pub fn has_superseded(&self) -> bool {
        let board = self.0.lock();
        board.leads > board.current.len()
    }

    /// Makes a write that supersedes the flight of `key`, or with no key every flight, unless it returns false. Those
    /// who have joined such a flight still get its result, but nobody else does and it is not kept.
    pub fn supersede(&self, key: Option<&K>, write: impl FnOnce() -> bool) -> bool {
        // Declared first, so that keys are dropped after the lock is.
        let _superseded: Vec<_>;
        let mut board = self.0.lock();
        if !write() {
            return false;
        }
        board.writes += 1;
        _superseded = match key {
            Some(key) => board.current.remove_entry(key).into_iter().collect(),
            None => board.current.drain().collect(),
        };
        true
    }

    /// How many writes have been made through [`Flights::supersede`].
    pub fn writes(&self) -> u64 {
        self.0.lock().writes
    }

    /// Runs `keep` if no write has been made since [`Flights::writes`] gave `writes`, and lets none in meanwhile.
    pub fn if_unwritten_since(&self, writes: u64, keep: impl FnOnce()) {
        let board = self.0.lock();
        if board.writes == writes {
            keep();
        }
    }
}

pub struct Flight<V> {
    result: watch::Receiver<Option<Arc<V>>>,
    /// Until it has lasted as long as its joiner allows.
    pub time_left: Duration,
}

impl<V> Flight<V> {
    /// `None` if the caller who led it failed or was dropped.
    pub async fn result(mut self) -> Option<Arc<V>> {
        self.result.wait_for(Option::is_some).await.ok()?.clone()
    }
}

pub struct Lead<'a, K: Eq + Hash, V> {
    flights: &'a Flights<K, V>,
    key: K,
    result: watch::Sender<Option<Arc<V>>>,
}

impl<K: Eq + Hash, V> Lead<'_, K, V> {
    /// Runs `keep` unless the flight has been superseded, and lets no write in meanwhile.
    pub fn if_current(&self, keep: impl FnOnce()) {
        let board = self.flights.0.lock();
        if self.is_on(&board) {
            keep();
        }
    }

    pub fn finish(self, result: V) {
        // It lands first, so that those who cannot take the result start a new flight.
        let sender = self.result.clone();
        drop(self);
        sender.send_replace(Some(Arc::new(result)));
    }

    fn is_on(&self, board: &Board<K, V>) -> bool {
        board.current.get(&self.key).is_some_and(|current| current.result.same_channel(&self.result))
    }
}

impl<K: Eq + Hash, V> Drop for Lead<'_, K, V> {
    fn drop(&mut self) {
        let mut board = self.flights.0.lock();
        board.leads -= 1;
        if self.is_on(&board) {
            board.current.remove(&self.key);
        }
    }
}
