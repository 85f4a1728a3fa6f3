//! The threads of one directory. A disk that hangs holds these, and none that anything else needs.

use std::sync::Arc;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

const READERS: usize = 8;

pub(super) struct Threads {
    /// Only its blocking pool is used, which starts threads as they are needed and ends those that are idle.
    pool: Option<Runtime>,
    readers: Arc<Semaphore>,
}

impl Threads {
    pub fn new() -> Self {
        let pool = Builder::new_current_thread().max_blocking_threads(READERS + 1).thread_name("disk-tier").build();
        Self { pool: Some(pool.expect("it has no drivers that could fail")), readers: Semaphore::new(READERS).into() }
    }

    /// Dropped while it waits for a thread, it leaves nothing behind.
    pub async fn read<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let turn = self.readers.clone().acquire_owned().await.expect("it is never closed");
        self.run(move || (work(), turn).0).await
    }

    /// For the keeper, whom readers always leave one thread.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let running = self.pool.as_ref().expect("only dropping takes it").spawn_blocking(work);
        running.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // The default would wait for a thread that hangs.
        if let Some(pool) = self.pool.take() {
            pool.shutdown_background();
        }
    }
}
