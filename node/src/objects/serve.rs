//! One connection for blocks.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::{Link, WireError};
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::{BlockCall, BlockFailure, BlockReply};
use freshbound_protocol::object::{BLOCK_BYTES, Block};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::Objects;
use crate::access::Pass;

/// A connection that is idle for this long is closed, and so is one that takes this long over one block.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// It is well within the time after which the origin is swept for late uploads.
const LONGEST_CALL: Duration = Duration::from_secs(300);

/// What is being sent to other nodes takes no room in the buffer: two nodes could each fill theirs waiting for the
/// other.
const MOST_BYTES_FOR_PEERS: usize = 2 * BLOCK_BYTES;

type Answer = Result<BlockReply, BlockFailure>;

impl Objects {
    pub(super) async fn serve_link(
        self: &Arc<Self>,
        mut link: Link,
        pass: &Pass,
        stopping: &CancellationToken,
    ) -> Result<Infallible, WireError> {
        let mut known_lease = None;
        loop {
            let call = stopping.run_until_cancelled(in_time(LONGEST_SILENCE, link.receive::<BlockCall>())).await;
            let call = call.ok_or(WireError::Closed)??;
            if let Err(refusal) = call.check() {
                // The bytes of a block may follow, so there is no telling where the next frame starts.
                reply(&mut link, Err(refusal.clone().into()), &[]).await?;
                return Err(WireError::Refused(refusal.to_string()));
            }
            if let Err(failure) = self.authorize(&call, pass, &mut known_lease).await {
                // Its sender hears no reply until the block has been taken.
                if let BlockCall::Write { block } = &call {
                    in_time(LONGEST_SILENCE, link.skip_bytes(block.length)).await?;
                }
                reply(&mut link, Err(failure), &[]).await?;
                continue;
            }
            in_time(LONGEST_CALL, self.answer(call, &mut link)).await?;
        }
    }

    async fn answer(self: &Arc<Self>, call: BlockCall, link: &mut Link) -> Result<(), WireError> {
        let wide = |range: Range<u32>| range.start as usize..range.end as usize;
        let answer = match call {
            BlockCall::Prepare { origin } => self.prepare(&origin).await.map(|()| BlockReply::Done),
            BlockCall::Write { block } => {
                let length = block.whole().end;
                let (_share, room) = self.room_to_write(length).await;
                let bytes = in_time(LONGEST_SILENCE, link.receive_bytes(length, self.buffer.vacant(length))).await?;
                self.write(Block { staged_at: None, ..block }, self.buffer.hold(bytes, room)).await
            }
            BlockCall::Read { lease, block, range, access } => {
                match self.read(lease, &block, wide(range), access).await {
                    Ok(served) => {
                        self.served.iter().find(|(tier, _)| *tier == served.tier).map(|(_, reads)| reads.inc());
                        return reply(link, Ok(BlockReply::Bytes(served.tier)), served.bytes()).await;
                    }
                    Err(failure) => Err(failure),
                }
            }
            BlockCall::ReadStaged { block, range } => {
                let _room = self.bytes_for_peers.take(range.len(), MOST_BYTES_FOR_PEERS).await;
                match self.staging.read(&block, wide(range)).await {
                    Ok(Some(bytes)) => return reply(link, Ok(BlockReply::Bytes(Tier::Disk)), &bytes).await,
                    Ok(None) => Err(BlockFailure::Missing("the block is not staged here".to_owned())),
                    Err(error) => Err(BlockFailure::Unavailable(format!("its staged copy cannot be read: {error}"))),
                }
            }
            BlockCall::Warm { lease, block, warming } => {
                self.warm(lease, &block, warming).await.map(BlockReply::Warmed)
            }
        };
        reply(link, answer, &[]).await
    }
}

async fn reply(link: &mut Link, answer: Answer, bytes: &[u8]) -> Result<(), WireError> {
    in_time(LONGEST_SILENCE, link.send(&answer, bytes)).await
}

async fn in_time<T>(limit: Duration, work: impl Future<Output = Result<T, WireError>>) -> Result<T, WireError> {
    timeout(limit, work).await.map_err(std::io::Error::from)?
}
