//! Entries that have left, until a caller who holds no lock tells the listeners and drops them.
//!
//! Every caller empties the outbox after its own change, so it holds no more than the calls in progress removed. A
//! removal may be delivered by another thread than the one that caused it, and two threads may deliver at once.

use std::borrow::Borrow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use super::backlog::Backlog;
use super::panics::{DESTRUCTOR, contain_panic};
use super::policy::SyncListener;
use super::{Listener, Removal, thread};

pub(super) struct Outbox<K, V, A> {
    listeners: Vec<SyncListener<K, V>>,
    /// Present if there are asynchronous listeners.
    backlog: Option<Backlog<K, V>>,
    is_occupied: AtomicBool,
    state: Mutex<State<K, V, A>>,
}

struct State<K, V, A> {
    departed: Vec<(Removal<K, V>, A)>,
    /// The threads that are delivering. A listener that uses the cache must not recurse, or the stack could run out.
    deliverers: Vec<usize>,
}

impl<K: Clone + Send + Sync + 'static, V: Send + Sync + 'static, A> Outbox<K, V, A> {
    pub fn new(all_listeners: Vec<Listener<K, V>>) -> Self {
        let (mut listeners, mut async_listeners) = (Vec::new(), Vec::new());
        for listener in all_listeners {
            match listener {
                Listener::Sync(listener) => listeners.push(listener),
                Listener::Async(listener) => async_listeners.push(listener),
            }
        }
        Self {
            listeners,
            backlog: (!async_listeners.is_empty()).then(|| Backlog::new(async_listeners)),
            is_occupied: false.into(),
            state: Mutex::new(State { departed: Vec::new(), deliverers: Vec::new() }),
        }
    }

    pub fn push(&self, removal: Removal<K, V>, attachment: A) {
        let mut state = self.state.lock();
        state.departed.push((removal, attachment));
        self.is_occupied.store(true, Relaxed);
    }

    pub fn has_undelivered(&self) -> bool {
        self.is_occupied.load(Relaxed) || self.backlog.as_ref().is_some_and(Backlog::is_unattended)
    }

    pub fn is_delivering_on_this_thread(&self) -> bool {
        self.state.lock().deliverers.contains(&thread::number())
    }

    pub fn deliver(&self) {
        if !self.has_undelivered() {
            return;
        }
        let this_thread = thread::number();
        let mut state = self.state.lock();
        if state.deliverers.contains(&this_thread) {
            return;
        }
        state.deliverers.push(this_thread);
        loop {
            self.deliver_batch(&mut state);
            if state.departed.is_empty() {
                break;
            }
        }
        state.deliverers.retain(|deliverer| *deliverer != this_thread);
    }

    fn deliver_batch(&self, state: &mut MutexGuard<'_, State<K, V, A>>) {
        let batch = std::mem::take(&mut state.departed);
        self.is_occupied.store(false, Relaxed);
        let Some(backlog) = &self.backlog else {
            return MutexGuard::unlocked(state, || self.tell_and_drop(batch));
        };
        // Queued before the lock is released, which is what keeps them in the order of removal.
        let batch: Vec<_> = batch.into_iter().map(|(removal, attachment)| (Arc::new(removal), attachment)).collect();
        backlog.extend(batch.iter().map(|(removal, _)| removal.clone()));
        MutexGuard::unlocked(state, || {
            self.tell_and_drop(batch);
            contain_panic("starting the removal listeners", || backlog.attend());
        });
    }

    fn tell_and_drop(&self, batch: Vec<(impl Borrow<Removal<K, V>>, A)>) {
        for departed in batch {
            let removal: &Removal<K, V> = departed.0.borrow();
            for listener in &self.listeners {
                contain_panic("a removal listener", || listener(removal.clone()));
            }
            contain_panic(DESTRUCTOR, || drop(departed));
        }
    }
}
