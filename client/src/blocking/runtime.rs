//! The runtime behind all blocking clients of a process, and how a thread waits for it.
//!
//! A call's future is polled by the thread that made the call. The runtime has only the connections, the timers and
//! whatever goes on in the background. It is never shut down, so a handle can be dropped anywhere.

use std::cell::Cell;
use std::sync::OnceLock;
use std::{io, panic};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};
use tokio::task::{JoinHandle, block_in_place, unconstrained};

/// For loaders and listeners. Further ones wait their turn, so it leaves room for loaders that wait for others.
const MOST_THREADS: usize = 4096;

static RUNTIME: OnceLock<Runtime> = OnceLock::new();

thread_local! {
    /// True on the runtime's threads, except inside [`off_the_worker`].
    static MAY_BE_WORKER: Cell<bool> = const { Cell::new(false) };
}

/// Puts back what `MAY_BE_WORKER` was, after a panic too.
struct Restore(bool);

impl Drop for Restore {
    fn drop(&mut self) {
        MAY_BE_WORKER.set(self.0);
    }
}

/// Does nothing once it has succeeded.
pub(super) fn start() -> io::Result<()> {
    // Of two that were built at once, one would be dropped, and that panics inside another runtime.
    static STARTING: Mutex<()> = Mutex::new(());
    let _turn = STARTING.lock();
    if RUNTIME.get().is_none() {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(MOST_THREADS)
            .thread_name("freshbound")
            .on_thread_start(|| MAY_BE_WORKER.set(true))
            .enable_all()
            .build()?;
        RUNTIME.get_or_init(|| runtime);
    }
    Ok(())
}

/// Unlike Tokio's `block_on`, this may be called inside a runtime, and inside itself.
pub(super) fn wait<F: IntoFuture>(future: F) -> F::Output {
    off_the_worker(|| {
        let _entered = RUNTIME.get().map(Runtime::enter);
        // If a task is calling, its budget would run out, and only the scheduler that it blocks could renew that.
        pollster::block_on(unconstrained(future.into_future()))
    })
}

/// Runs what may block. If this is the worker, as it can be in a listener, another thread takes over the connections.
pub(super) fn off_the_worker<T>(run: impl FnOnce() -> T) -> T {
    // A loader may have entered a runtime of its own, and one with a single thread would panic. A call inside this
    // one could not see that, as `wait` enters ours on top.
    let before = Restore(MAY_BE_WORKER.replace(false));
    let is_threaded = || Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::MultiThread);
    if before.0 && is_threaded() { block_in_place(run) } else { run() }
}

/// The output of a task that nothing cancels. Its panic goes on in the caller.
pub(super) async fn join<T>(task: JoinHandle<T>) -> T {
    task.await.unwrap_or_else(|error| {
        panic::resume_unwind(error.try_into_panic().unwrap_or_else(|cancelled| Box::new(cancelled.to_string())))
    })
}
