//! Removals that wait for the asynchronous listeners.
//!
//! One task tells them, one removal at a time and in order, and ends when there are none. It runs on the caller's
//! Tokio runtime, or else on the one on which the table was made. Every listener is called:
//!
//! - Past [`MAX_BACKLOG`], the oldest stop waiting their turn. The caller starts them, and those that do not finish
//!   at once go on as tasks of their own. To wait for room instead could deadlock with a listener that uses the cache.
//!   Past as many such tasks again, a listener is cancelled at its first wait, with a warning.
//! - With no runtime, the caller runs the listeners to their end, blocking its thread.
//! - If the runtime shuts down, the listener in progress is cancelled like any task, and the next caller takes up the
//!   rest. If the table is dropped first, each is run up to its first wait.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Wake, Waker};
use std::thread::Thread;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::Removal;
use super::panics::{DESTRUCTOR, contain_async_panic, contain_panic};
use super::policy::AsyncListener;

pub(super) const MAX_BACKLOG: usize = 65_536;

pub(super) struct Backlog<K, V> {
    home: Option<Handle>,
    shared: Arc<Shared<K, V>>,
    /// A permit for each task that runs out of turn.
    room: Arc<Semaphore>,
}

struct Shared<K, V> {
    listeners: Vec<AsyncListener<K, V>>,
    /// `Drop` cannot ask for `K: Clone`.
    clone_removal: fn(&Removal<K, V>) -> Removal<K, V>,
    /// Removals are waiting, and no worker is there for them. Changed only under the lock of `state`.
    is_unattended: AtomicBool,
    state: Mutex<State<K, V>>,
}

struct State<K, V> {
    waiting: VecDeque<Arc<Removal<K, V>>>,
    has_worker: bool,
}

impl<K: Clone + Send + Sync + 'static, V: Send + Sync + 'static> Backlog<K, V> {
    pub fn new(listeners: Vec<AsyncListener<K, V>>) -> Self {
        let state = Mutex::new(State { waiting: VecDeque::new(), has_worker: false });
        let shared = Shared { listeners, clone_removal: Removal::clone, is_unattended: false.into(), state };
        Self { home: Handle::try_current().ok(), shared: Arc::new(shared), room: Arc::new(Semaphore::new(MAX_BACKLOG)) }
    }

    /// To be followed by [`Self::attend`].
    pub fn extend(&self, removals: impl Iterator<Item = Arc<Removal<K, V>>>) {
        self.shared.state.lock().waiting.extend(removals);
    }

    pub fn is_unattended(&self) -> bool {
        self.shared.is_unattended.load(Relaxed)
    }

    /// Brings the backlog under its ceiling, and sees that it has a worker.
    pub fn attend(&self) {
        let runtime = Handle::try_current().ok().or_else(|| self.home.clone());
        while let Some(removal) = self.shared.pop_excess() {
            self.tell_out_of_turn(removal, runtime.as_ref());
        }
        let Some(worker) = Worker::hire(&self.shared) else { return };
        let Some(runtime) = runtime else { return block_on(worker.run()) };
        runtime.spawn(worker.run());
        // A runtime that has shut down drops the task on the spot.
        if self.is_unattended()
            && let Some(worker) = Worker::hire(&self.shared)
        {
            block_on(worker.run());
        }
    }

    fn tell_out_of_turn(&self, removal: Arc<Removal<K, V>>, runtime: Option<&Handle>) {
        let (shared, permit) = (self.shared.clone(), self.room.clone().try_acquire_owned());
        if let (Some(runtime), Err(_)) = (runtime, &permit) {
            let _context = runtime.enter();
            if !shared.tell_hastily(&removal) {
                tracing::warn!("a removal listener is too far behind, and was cancelled at its first wait");
            }
            contain_panic(DESTRUCTOR, || drop(removal));
            return;
        }
        let mut telling = Box::pin(async move {
            shared.tell(removal).await;
            drop(permit);
        });
        let Some(runtime) = runtime else { return block_on(telling) };
        let _context = runtime.enter();
        if telling.as_mut().now_or_never().is_none() {
            runtime.spawn(telling);
        }
    }
}

impl<K, V> Shared<K, V> {
    fn pop_excess(&self) -> Option<Arc<Removal<K, V>>> {
        let mut state = self.state.lock();
        if state.waiting.len() > MAX_BACKLOG { state.waiting.pop_front() } else { None }
    }

    async fn tell(&self, removal: Arc<Removal<K, V>>) {
        for listener in &self.listeners {
            self.tell_one(listener, &removal).await;
        }
        contain_panic(DESTRUCTOR, || drop(removal));
    }

    /// Runs each listener up to its first wait, and says whether they all finished.
    fn tell_hastily(&self, removal: &Removal<K, V>) -> bool {
        self.listeners.iter().filter_map(|listener| self.tell_one(listener, removal).now_or_never()).count()
            == self.listeners.len()
    }

    async fn tell_one(&self, listener: &AsyncListener<K, V>, removal: &Removal<K, V>) {
        contain_async_panic("a removal listener", async { listener((self.clone_removal)(removal)).await }).await;
    }
}

impl<K, V> Drop for Shared<K, V> {
    fn drop(&mut self) {
        for removal in std::mem::take(&mut self.state.get_mut().waiting) {
            self.tell_hastily(&removal);
        }
    }
}

/// The sole right to take removals in turn. It is given back even if its task is dropped.
struct Worker<K, V> {
    shared: Arc<Shared<K, V>>,
    has_finished: bool,
}

impl<K, V> Worker<K, V> {
    fn hire(shared: &Arc<Shared<K, V>>) -> Option<Self> {
        let mut state = shared.state.lock();
        shared.is_unattended.store(false, Relaxed);
        if state.has_worker || state.waiting.is_empty() {
            return None;
        }
        state.has_worker = true;
        Some(Self { shared: shared.clone(), has_finished: false })
    }

    async fn run(mut self) {
        while let Some(removal) = self.next_or_finish() {
            self.shared.tell(removal).await;
            tokio::task::coop::consume_budget().await;
        }
    }

    /// One step, so that no removal slips in between the last look and the worker's leaving.
    fn next_or_finish(&mut self) -> Option<Arc<Removal<K, V>>> {
        let mut state = self.shared.state.lock();
        let next = state.waiting.pop_front();
        if next.is_none() {
            *state = State { waiting: VecDeque::new(), has_worker: false };
            self.has_finished = true;
        }
        next
    }
}

impl<K, V> Drop for Worker<K, V> {
    fn drop(&mut self) {
        if !self.has_finished {
            let mut state = self.shared.state.lock();
            state.has_worker = false;
            self.shared.is_unattended.store(!state.waiting.is_empty(), Relaxed);
        }
    }
}

fn block_on(work: impl Future<Output = ()>) {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    // Inside a task of a closing runtime, nothing would renew Tokio's budget.
    let mut work = pin!(tokio::task::coop::unconstrained(work));
    while work.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
        std::thread::park();
    }
}
