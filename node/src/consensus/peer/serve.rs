//! Answering another member.

use std::collections::VecDeque;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::{Wire, clock};
use freshbound_protocol::{codec, frame};
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use tokio::time::timeout;

use super::{Errand, LinkError, Reply, Request};
use crate::consensus::Consensus;

/// No further request is read while this many are in progress, or this many bytes of replies are unsent.
const MOST_IN_PROGRESS: usize = 16;
const MOST_BACKLOG: usize = 1 << 20;

/// Frees the connection of a peer that vanished. One that is only idle dials again.
const LONGEST_SILENCE: Duration = Duration::from_secs(600);

impl Consensus {
    /// Serves a connection that has shaken hands as a peer, until it ends.
    pub async fn serve_peer(self: Arc<Self>, mut wire: Wire) -> Result<(), impl Error + use<>> {
        wire.allow(frame::FROM_NODE);
        let most_bytes = self.store.view().settings.buffers.unsynced_log;
        // The bytes of each request in progress. A leader goes on with faster members, however slow this one's disk is.
        let (mut in_progress, mut sizes) = (FuturesOrdered::new(), VecDeque::new());
        loop {
            let has_room = |sizes: &VecDeque<usize>, wire: &Wire| {
                sizes.len() < MOST_IN_PROGRESS
                    && sizes.iter().sum::<usize>() < most_bytes
                    && wire.backlog() < MOST_BACKLOG
            };
            while has_room(&sizes, &wire)
                && let Some((request, size)) = wire.take_with(|message| Ok((codec::decode(message)?, message.len())))?
            {
                if let Request::Snapshot { vote, bookmark } = request {
                    let vote = self.receive_snapshot(&mut wire, vote, bookmark).await?;
                    wire.queue(&Reply::Installed(vote));
                } else {
                    in_progress.push_back(self.answer(request));
                    sizes.push_back(size);
                }
            }
            let may_read = has_room(&sizes, &wire);
            tokio::select! {
                Some(first) = in_progress.next() => {
                    let also_ready = std::iter::from_fn(|| in_progress.next().now_or_never().flatten());
                    for reply in std::iter::once(first).chain(also_ready) {
                        sizes.pop_front();
                        wire.queue(&reply.unwrap_or_else(|error| Reply::Failed(error.to_string())));
                    }
                }
                exchanged = timeout(LONGEST_SILENCE, wire.exchange(may_read)) => match exchanged {
                    Ok(exchanged) => exchanged?,
                    Err(_) => return Err::<(), _>(LinkError::Silent),
                },
            }
        }
    }

    async fn answer(self: &Arc<Self>, request: Request) -> Result<Reply, Box<dyn Error>> {
        Ok(match request {
            Request::Append { vote, previous, committed, entries } => {
                let last = entries.last().map(|entry| entry.id).or(previous);
                let request = AppendEntriesRequest {
                    vote: vote.into(),
                    prev_log_id: previous.map(Into::into),
                    leader_commit: committed.map(Into::into),
                    entries: entries.into_iter().map(Into::into).collect(),
                };
                match self.raft.append_entries(request).await? {
                    AppendEntriesResponse::Success => Reply::Appended(last),
                    AppendEntriesResponse::PartialSuccess(matched) => Reply::Appended(matched.map(Into::into)),
                    AppendEntriesResponse::Conflict => Reply::Conflict(previous.ok_or("the log's start conflicts")?),
                    AppendEntriesResponse::HigherVote(vote) => Reply::HigherVote(vote.into()),
                }
            }
            Request::Vote { vote, last, is_trial, is_transfer } => {
                let (vote, last_log_id) = (vote.into(), last.map(Into::into));
                let ask = VoteRequest { vote, last_log_id, leadership_transfer: is_transfer };
                let voted = if is_trial { self.raft.pre_vote(ask).await? } else { self.raft.vote(ask).await? };
                Reply::Voted {
                    vote: voted.vote.into(),
                    is_granted: voted.vote_granted,
                    last: voted.last_log_id.map(Into::into),
                    log_time: self.local.clock.lock().estimate(clock::now()),
                }
            }
            Request::TakeLeadership { from, to, last } => {
                let request = TransferLeaderRequest::new(from.into(), to, last.map(Into::into));
                self.raft.handle_transfer_leader(request).await??;
                Reply::Done
            }
            Request::ToLeader { from, errand } => self.run_errand(from, errand).await?,
            Request::Join { address } => Reply::Members(self.send_to_leader(Errand::Join(address)).await?),
            Request::Snapshot { .. } | Request::SnapshotChunk(_) | Request::SnapshotEnd => {
                return Err("no snapshot is in progress".into());
            }
        })
    }
}
