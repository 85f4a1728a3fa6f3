//! Purging the log behind the store's checkpoints.
//!
//! Every node keeps `log.retain` bytes behind its checkpoint. The leader keeps more, up to `log.max_size` in all, for
//! a member that is catching up: purged behind it, that member would need one snapshot after another.

use std::sync::Arc;
use std::time::Duration;

use super::Consensus;
use super::machine::bookmark_of;
use super::members::answered_within;

const INTERVAL: Duration = Duration::from_millis(200);

/// The log is not kept for a member that has been silent for longer.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

impl Consensus {
    pub(super) async fn compact(self: Arc<Self>) {
        let mut interval = tokio::time::interval(INTERVAL);
        loop {
            interval.tick().await;
            // A failure means that Raft has stopped, which halts the node.
            if self.metrics().snapshot.map(|snapshot| snapshot.index) < self.checkpoint_index() {
                self.raft.trigger().snapshot().await.ok();
            }
            if let Some(index) = self.purgeable() {
                self.raft.trigger().purge_log(index).await.ok();
            }
        }
    }

    /// The last log index that is in the store's file.
    pub fn checkpoint_index(&self) -> Option<u64> {
        let bookmark = bookmark_of(self.store.view().checkpoint());
        bookmark.ok()?.applied.map(|applied| applied.index)
    }

    fn purgeable(&self) -> Option<u64> {
        let (metrics, settings, log) = (self.metrics(), self.store.view().settings.clone(), &self.local.log);
        let past_retention = log.purgeable(metrics.snapshot?.index, settings.log_retain)?;
        let catching_up = metrics.replication.iter().flatten();
        let catching_up = catching_up.filter(|(id, _)| answered_within(&metrics, **id, LONGEST_SILENCE));
        let unneeded = match catching_up.map(|(_, matched)| matched.map(|matched| matched.index)).min() {
            _ if self.local.is_log_held() => None,
            Some(slowest) => slowest,
            None => Some(past_retention),
        };
        let past_ceiling = log.purgeable(u64::MAX, settings.log_max_size);
        Some(past_retention.min(unneeded.max(past_ceiling)?))
    }
}
