//! Both ends of sending a snapshot. Each chunk is acknowledged once it is on the receiver's disk.

use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::Wire;
use openraft::Snapshot;
use tokio::time::timeout;

use super::{Link, LinkError, Reply, Request};
use crate::blocking::blocking;
use crate::consensus::Consensus;
use crate::consensus::format::{Ballot, Bookmark};
use crate::consensus::local::Local;
use crate::consensus::machine::{SnapshotData, bookmark_of};
use crate::halt::halt;
use crate::store::{Checkpoint, Chunks};

const CHUNKS_IN_FLIGHT: usize = 2;

/// A sender that is silent for this long gives way to the next.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns the receiver's vote.
pub async fn send(
    link: &mut Link,
    local: &Local,
    vote: Ballot,
    checkpoint: Arc<Checkpoint>,
) -> Result<Ballot, LinkError> {
    let bookmark = bookmark_of(&checkpoint).unwrap_or_else(|error| halt(error));
    let _hold = local.hold_log();
    link.call(&Request::Snapshot { vote, bookmark }).await?;
    tracing::info!(to = link.address, "sending a snapshot");
    let mut chunks = Chunks::new(checkpoint);
    while let (Some(chunk), rest) = blocking(move || (chunks.next(), chunks)).await {
        chunks = rest;
        link.send(&Request::SnapshotChunk(chunk));
        if link.awaited() > CHUNKS_IN_FLIGHT {
            link.receive().await?;
        }
    }
    link.send(&Request::SnapshotEnd);
    loop {
        if let Reply::Installed(vote) = link.receive().await? {
            return Ok(vote);
        }
    }
}

impl Consensus {
    /// Takes the rest of a snapshot from `wire`, and returns this node's vote once it is installed.
    pub(super) async fn receive_snapshot(
        &self,
        wire: &mut Wire,
        vote: Ballot,
        bookmark: Bookmark,
    ) -> Result<Ballot, LinkError> {
        let name = timeout(CHUNK_TIMEOUT, self.snapshot_name.clone().lock_owned()).await;
        let (name, store) = (name.map_err(|_| LinkError::Silent)?, self.store.clone());
        // The file and the right to its name travel together, so that neither outlives the other.
        let mut held = blocking(move || (store.receive(), name)).await;
        loop {
            wire.queue(&Reply::Done);
            let next = async { wire.flush().await.and(wire.receive().await) };
            let chunk = match timeout(CHUNK_TIMEOUT, next).await.map_err(|_| LinkError::Silent)?? {
                Request::SnapshotChunk(chunk) => chunk,
                Request::SnapshotEnd => break,
                _ => return Err(LinkError::WrongReply),
            };
            let added = blocking(move || held.0.add(&chunk).map(|()| held)).await;
            held = added.map_err(|damaged| LinkError::Failed(damaged.to_string()))?;
        }
        let snapshot = Snapshot { meta: bookmark.snapshot_meta(), snapshot: SnapshotData::Received(held.0, held.1) };
        let installed = self.raft.install_full_snapshot(vote.into(), snapshot).await;
        Ok(installed.map_err(|stopped| LinkError::Failed(stopped.to_string()))?.vote.into())
    }
}
