//! The loads in flight, so that callers who miss the same thing together do the work once. Nodes use this too.
//!
//! There is at most one for each caller who is waiting. Whether a caller who joined may take the result is for the
//! cache to say.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

pub struct Flights<K, V>(Mutex<HashMap<K, watch::Receiver<Option<Arc<V>>>>>);

pub enum Turn<'a, K: Eq + Hash, V> {
    Lead(Lead<'a, K, V>),
    Join(Flight<V>),
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, V> Flights<K, V> {
    pub fn take_turn(&self, key: K) -> Turn<'_, K, V> {
        match self.0.lock().entry(key) {
            Entry::Occupied(flight) => Turn::Join(Flight(flight.get().clone())),
            Entry::Vacant(free) => {
                let (result, flight) = watch::channel(None);
                let key = free.key().clone();
                free.insert(flight);
                Turn::Lead(Lead { flights: self, key, result })
            }
        }
    }
}

pub struct Flight<V>(watch::Receiver<Option<Arc<V>>>);

impl<V> Flight<V> {
    /// `None` if the caller who led it failed or was dropped.
    pub async fn result(mut self) -> Option<Arc<V>> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

pub struct Lead<'a, K: Eq + Hash, V> {
    flights: &'a Flights<K, V>,
    key: K,
    result: watch::Sender<Option<Arc<V>>>,
}

impl<K: Eq + Hash, V> Lead<'_, K, V> {
    pub fn finish(self, result: V) {
        // It lands first, so that those who cannot take the result start a new flight.
        let sender = self.result.clone();
        drop(self);
        sender.send_replace(Some(Arc::new(result)));
    }
}

impl<K: Eq + Hash, V> Drop for Lead<'_, K, V> {
    fn drop(&mut self) {
        self.flights.0.lock().remove(&self.key);
    }
}
