//! The other members as openraft sees them. Each of its clients has a link of its own, so heartbeats never queue
//! behind entries or a snapshot.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::id::NodeId;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, stream};
use openraft::RaftNetworkFactory;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::network::{NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote};
use openraft::raft::{
    AppendEntriesRequest, SnapshotResponse, StreamAppendError, StreamAppendResult, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use parking_lot::Mutex;

use super::{Link, LinkError, Reply, Request, snapshot};
use crate::consensus::format::{EntryId, Types};
use crate::consensus::local::Local;
use crate::consensus::machine::SnapshotData;

const PATIENCE: Duration = Duration::from_secs(2);

/// The receiver of a snapshot may first have to finish a checkpoint of its own.
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(15);

/// No further append is sent while this many are unanswered.
const MOST_APPENDS_IN_FLIGHT: usize = 16;

/// The last entry that a member has said is on its disk. Its clients share this, and it ends with them.
type Acknowledged = Mutex<Option<EntryId>>;

pub struct Network {
    local: Arc<Local>,
    /// No further append is sent to a member while this many bytes are unsent.
    most_backlog: usize,
    acknowledged: HashMap<NodeId, Weak<Acknowledged>>,
}

impl Network {
    pub fn new(local: Arc<Local>, most_backlog: usize) -> Self {
        Self { local, most_backlog, acknowledged: HashMap::new() }
    }

    fn peer(&mut self, target: NodeId, address: &str, patience: Duration) -> Peer {
        self.acknowledged.retain(|_, shared| shared.strong_count() > 0);
        let acknowledged = self.acknowledged.get(&target).and_then(Weak::upgrade).unwrap_or_default();
        self.acknowledged.insert(target, Arc::downgrade(&acknowledged));
        let (link, most_backlog) = (self.local.link(target, address, patience), self.most_backlog);
        Peer { target, link, most_backlog, local: self.local.clone(), acknowledged }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, target: NodeId, address: &String) -> Peer {
        self.peer(target, address, PATIENCE)
    }

    async fn new_snapshot_client(&mut self, target: NodeId, address: &String) -> Peer {
        self.peer(target, address, SNAPSHOT_PATIENCE)
    }
}

pub struct Peer {
    target: NodeId,
    link: Link,
    most_backlog: usize,
    local: Arc<Local>,
    acknowledged: Arc<Acknowledged>,
}

impl From<LinkError> for RPCError<Types> {
    fn from(error: LinkError) -> Self {
        RPCError::Unreachable(Unreachable::new(&error))
    }
}

impl NetBackoff<Types> for Peer {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}

type Appended = Result<StreamAppendResult<Types>, RPCError<Types>>;

impl NetStreamAppend<Types> for Peer {
    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Appended>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        Box::pin(async move {
            self.follow_move();
            self.link.begin().await?;
            let replies = stream::unfold(Some((self, requests.fuse())), |state| async move {
                let (peer, mut requests) = state?;
                let link = &mut peer.link;
                let reply = loop {
                    let has_room = link.awaited() < MOST_APPENDS_IN_FLIGHT && link.backlog() < peer.most_backlog;
                    tokio::select! {
                        biased;
                        Some(request) = requests.next(), if has_room || link.awaited() == 0 => {
                            link.send(&append(request));
                        }
                        reply = link.receive(), if link.awaited() > 0 => break reply,
                        else => return None,
                    }
                };
                let appended = appended(reply.inspect(|reply| peer.watch_for_lost_entries(reply)));
                let goes_on = matches!(appended, Ok(Ok(_)));
                Some((appended, goes_on.then_some((peer, requests))))
            });
            Ok(replies.boxed())
        })
    }
}

fn append(request: AppendEntriesRequest<Types>) -> Request {
    Request::Append {
        vote: request.vote.into(),
        previous: request.prev_log_id.map(Into::into),
        committed: request.leader_commit.map(Into::into),
        entries: request.entries.into_iter().map(Into::into).collect(),
    }
}

fn appended(reply: Result<Reply, LinkError>) -> Appended {
    match reply? {
        Reply::Appended(matched) => Ok(Ok(matched.map(Into::into))),
        Reply::Conflict(missing) => Ok(Err(StreamAppendError::Conflict(missing.into()))),
        Reply::HigherVote(vote) => Ok(Err(StreamAppendError::HigherVote(vote.into()))),
        _ => Err(LinkError::WrongReply.into()),
    }
}

impl Peer {
    /// openraft keeps a client, and its address, for as long as the member stays.
    fn follow_move(&mut self) {
        let outlook = self.local.outlook.borrow();
        if let Some(address) = outlook.address_of(self.target).filter(|&address| address != self.link.address) {
            self.link = self.local.link(self.target, address, self.link.patience);
        }
    }

    /// A member that was put back from a copy cannot tell, and openraft sends it the entries again without a word.
    fn watch_for_lost_entries(&self, reply: &Reply) {
        let mut acknowledged = self.acknowledged.lock();
        match *reply {
            Reply::Appended(matched) => *acknowledged = matched.max(*acknowledged),
            Reply::Conflict(missing) if acknowledged.take_if(|last| missing.index <= last.index).is_some() => {
                tracing::warn!(
                    "the member at {} has lost log entries that it had acknowledged. Either its disk ignores syncs or \
                     its data directory was put back from a copy, and both can lose acknowledged writes: start a \
                     member with an empty directory, never with an old one",
                    self.link.address
                );
            }
            _ => {}
        }
    }

    async fn canvass(&mut self, ask: VoteRequest<Types>, is_trial: bool) -> Result<VoteResponse<Types>, LinkError> {
        let (vote, last, is_transfer) = (ask.vote.into(), ask.last_log_id.map(Into::into), ask.leadership_transfer);
        let reply = self.link.call(&Request::Vote { vote, last, is_trial, is_transfer }).await?;
        let Reply::Voted { vote, is_granted, last, log_time } = reply else { return Err(LinkError::WrongReply) };
        if let Some(log_time) = log_time {
            self.local.clock.lock().consult(log_time, clock::now());
        }
        Ok(VoteResponse::new(VoteOf::<Types>::from(vote), last.map(Into::into), is_granted))
    }
}

impl NetVote<Types> for Peer {
    async fn vote(&mut self, ask: VoteRequest<Types>, _: RPCOption) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.canvass(ask, false).await?)
    }

    async fn pre_vote(
        &mut self,
        ask: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.canvass(ask, true).await?)
    }
}

impl NetTransferLeader<Types> for Peer {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (from, to) = ((*request.from_leader()).into(), *request.to_node_id());
        let last = request.last_log_id().map(|&last| last.into());
        self.link.call(&Request::TakeLeadership { from, to, last }).await?;
        Ok(Ok(()))
    }
}

impl NetSnapshot<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let SnapshotData::Stored(checkpoint) = snapshot.snapshot else { unreachable!("only checkpoints are offered") };
        self.follow_move();
        tokio::select! {
            closed = cancelled => Err(closed.into()),
            sent = snapshot::send(&mut self.link, &self.local, vote.into(), checkpoint) => {
                Ok(SnapshotResponse::new(sent.map_err(|error| Unreachable::new(&error))?.into()))
            }
        }
    }
}
