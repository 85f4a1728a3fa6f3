//! Writers that run beside a measurement, and note when each of their writes is acknowledged.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use freshbound_client::Space;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::wait::{PATIENCE, within};

/// The writers stop when this is dropped.
pub struct Load {
    /// When each write was made and acknowledged, in the order of the acknowledgements.
    writes: Arc<Mutex<Vec<(Instant, Instant)>>>,
    _writers: JoinSet<()>,
}

impl Load {
    /// Each writer has one write in flight, to a key that `key` picks.
    pub fn start(space: &Space, writers: usize, key: impl Fn() -> String + Clone + Send + 'static) -> Self {
        let (writes, mut tasks) = (Arc::new(Mutex::new(Vec::new())), JoinSet::new());
        for _ in 0..writers {
            let (space, key, writes) = (space.clone(), key.clone(), writes.clone());
            tasks.spawn(async move {
                loop {
                    let made = Instant::now();
                    if space.put(key(), "under load").await.is_ok() {
                        let mut writes = writes.lock();
                        writes.push((made, Instant::now()));
                    }
                }
            });
        }
        Self { writes, _writers: tasks }
    }

    pub fn acknowledged(&self) -> usize {
        self.writes.lock().len()
    }

    /// Waits until a write that was made after `moment` is acknowledged.
    pub async fn until_write_after(&self, moment: Instant) -> Result<()> {
        let is_acknowledged =
            async || self.writes.lock().last().copied().filter(|&(made, _)| made > moment).context("none");
        within(PATIENCE, "a write is acknowledged", is_acknowledged).await.map(drop)
    }

    /// The longest time without an acknowledgement that ended after `moment`.
    pub fn longest_gap_since(&self, moment: Instant) -> Duration {
        let writes = self.writes.lock();
        let gaps = writes.windows(2).filter(|pair| pair[1].1 > moment).map(|pair| pair[1].1 - pair[0].1);
        gaps.max().unwrap_or_default()
    }
}
