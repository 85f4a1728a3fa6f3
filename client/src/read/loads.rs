//! The loads in flight, so that callers who miss the same key together make one request.
//!
//! There is at most one for each caller who is waiting.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::cache::Ticket;
use freshbound_protocol::message::{Answers, Demand};
use freshbound_protocol::range::Slice;
use parking_lot::Mutex;
use tokio::sync::watch;

/// Only equal reads are shared, so none waits for a stricter one.
type LoadKey = (Bytes, Slice, Demand);

pub(super) struct Loaded {
    pub ticket: Ticket,
    pub answers: Answers,
}

#[derive(Default)]
pub(crate) struct Loads(Mutex<HashMap<LoadKey, Load>>);

pub(super) enum Turn<'a> {
    Lead(Lead<'a>),
    Join(Load),
}

impl Loads {
    pub(super) fn take_turn(&self, key: &Bytes, slice: &Slice, demand: Demand) -> Turn<'_> {
        match self.0.lock().entry((key.clone(), slice.clone(), demand)) {
            Entry::Occupied(load) => Turn::Join(load.get().clone()),
            Entry::Vacant(free) => {
                let (result, load) = watch::channel(None);
                let key = free.key().clone();
                free.insert(Load(load));
                Turn::Lead(Lead { loads: self, key, result })
            }
        }
    }
}

#[derive(Clone)]
pub(super) struct Load(watch::Receiver<Option<Arc<Loaded>>>);

impl Load {
    /// `None` if the caller who led the load failed or was dropped.
    pub async fn result(mut self) -> Option<Arc<Loaded>> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

pub(super) struct Lead<'a> {
    loads: &'a Loads,
    key: LoadKey,
    result: watch::Sender<Option<Arc<Loaded>>>,
}

impl Lead<'_> {
    pub fn finish(self, loaded: Loaded) {
        self.result.send_replace(Some(Arc::new(loaded)));
    }
}

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        self.loads.0.lock().remove(&self.key);
    }
}
