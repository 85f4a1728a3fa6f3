//! A bound on how many of something go on at once.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::blocking::blocking;

/// Clones share the turns.
#[derive(Clone)]
pub struct Turns(Arc<Semaphore>);

/// Dropping it lets the next go on.
pub type Turn = OwnedSemaphorePermit;

impl Turns {
    pub fn new(turns: usize) -> Self {
        Self(Arc::new(Semaphore::new(turns)))
    }

    pub async fn take(&self) -> Turn {
        self.0.clone().acquire_owned().await.expect("it is never closed")
    }

    /// Runs `work` on a thread that may block, which keeps its turn even if the future is dropped.
    pub async fn on_thread<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let turn = self.take().await;
        blocking(move || (work(), turn).0).await
    }
}
