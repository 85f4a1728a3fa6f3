//! Writing blocks: to the origin at once, or with writeback to the staging directory first.
//!
//! A staged block is let go only on a strong answer from the ledger that was asked for after its upload. If it is then
//! pending or named, whoever deletes it later will find it at the origin. If it is doomed, the collector may have been
//! there already, so this node waits until it is gone and deletes it itself.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use freshbound_protocol::message::{BlockFailure, BlockReply, Fate, LedgerAnswer, LedgerQuestion, Refusal};
use freshbound_protocol::object::{BLOCK_BYTES, Block, BlockId};
use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::Objects;
use super::buffer::{Held, Share};
use super::origin::Origin;
use super::read::cache_name;
use super::staging::{Entry, Header, Progress};
use crate::blocking::blocking;

/// A disk that takes longer counts as failing.
const STAGING_TIMEOUT: Duration = Duration::from_secs(5);
/// While this many blocks are being staged, further ones go straight to the origin.
const MOST_BEING_STAGED: usize = 64;

const TENDED_AT_ONCE: usize = 256;
const ROUND_PAUSE: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The ledger is asked about a block less often as it gets older.
const SHORTEST_LOOK_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_LOOK_PAUSE: Duration = Duration::from_secs(60);

const UPLOADS_FAIL: &str = "staged blocks are not being uploaded";

impl Objects {
    /// Writes have half of the buffer at most, so that an origin that is slow to take them does not stop reads.
    pub(super) async fn room_to_write(&self, bytes: usize) -> (Share, Share) {
        let share = self.written_bytes.take(bytes, self.host.settings().objects.buffer_size / 2).await;
        (share, self.room_for(bytes).await)
    }

    /// The block is durable once this succeeds.
    pub(super) async fn write(self: &Arc<Self>, block: Block, held: Arc<Held>) -> Result<BlockReply, BlockFailure> {
        if !block.matches(&block.whole(), &held.bytes) {
            return Err(BlockFailure::Unavailable("a block was damaged on its way to the node".to_owned()));
        }
        // A recovery ends every lease.
        if self.cluster()? != block.id.cluster {
            return Err(Refusal::LeaseLapsed.into());
        }
        let origin = self.origin_of(block.id.lease).await?;
        let reply = if self.host.settings().objects.writeback
            && self.host.takes_calls()
            && self.stage(&block, &origin, held.clone()).await
        {
            BlockReply::Staged(self.host.address().to_owned())
        } else {
            self.upload(&origin, block.id, &held.bytes).await?;
            BlockReply::Done
        };
        if held.bytes.len() < BLOCK_BYTES {
            self.offer_to_disk(cache_name(&block, block.whole()), &held);
        }
        Ok(reply)
    }

    async fn upload(&self, origin: &Origin, id: BlockId, bytes: &Bytes) -> Result<(), BlockFailure> {
        let _turn = self.uploads.take(1, self.host.settings().objects.max_uploads).await;
        origin.put(id, bytes).await
    }

    async fn stage(self: &Arc<Self>, block: &Block, origin: &Origin, held: Arc<Held>) -> bool {
        // A write that hangs keeps its room in the buffer.
        let room = self.host.settings().objects.buffer_size / 2;
        let turn = self.being_staged.try_take(held.bytes.len().max(room / MOST_BEING_STAGED), room);
        let Some(turn) = turn else { return false };
        let (this, block, origin) = (self.clone(), block.clone(), origin.name.clone());
        let stage = move || {
            let _turn = turn;
            let staged = this.staging.stage(block, origin, &held.bytes, this.host.settings().disk.free_space_ratio);
            staged.inspect(|_| this.has_staged.notify_one())
        };
        let staged = timeout(STAGING_TIMEOUT, blocking(stage)).await.unwrap_or_else(|late| Err(late.into()));
        self.note("writes go straight to the origin, as staging fails", &staged);
        staged.unwrap_or(false)
    }

    pub(super) async fn upload_staged(self: Arc<Self>) {
        loop {
            if self.staging.is_empty() {
                self.note::<(), String>(UPLOADS_FAIL, &Ok(()));
                self.has_staged.notified().await;
            } else if self.tend_staged().await == TENDED_AT_ONCE {
                continue;
            }
            sleep(ROUND_PAUSE).await;
        }
    }

    /// Returns how many blocks it saw to.
    pub(super) async fn tend_staged(self: &Arc<Self>) -> usize {
        let (this, settings) = (self.clone(), self.host.settings());
        let (reserve, now) = (settings.disk.free_space_ratio, Instant::now());
        let is_short = blocking(move || this.staging.is_short_of_room(reserve)).await;
        let is_due = |entry: &Entry| {
            let may_try = match entry.progress {
                Progress::Untried => true,
                Progress::Tried { retry_at } => retry_at <= now,
                Progress::Uploaded | Progress::Doomed { .. } => false,
            };
            may_try && (is_short || entry.age() >= settings.objects.upload_delay)
        };
        let entries = self.staging.select(TENDED_AT_ONCE, |entry| is_due(entry) || entry.next_look <= now);
        let count = entries.len();
        if count == 0 {
            return 0;
        }
        let question = LedgerQuestion::Fates(entries.iter().map(|entry| entry.header.block.id).collect());
        let fates = match self.ask(question).await {
            Ok(LedgerAnswer::Fates(fates)) if fates.len() == count => fates.into_iter().map(Some).collect(),
            // What is due is uploaded all the same: a block too many is better than one too few.
            _ => vec![None; count],
        };
        let tend = |(entry, fate): (Entry, Option<Fate>)| self.tend(is_due(&entry), entry, fate);
        stream::iter(entries.into_iter().zip(fates)).for_each_concurrent(settings.objects.max_uploads, tend).await;
        count
    }

    async fn tend(&self, is_due: bool, entry: Entry, fate: Option<Fate>) {
        let (header, id) = (&entry.header, entry.header.block.id);
        let was_tried = !matches!(entry.progress, Progress::Untried | Progress::Doomed { was_tried: false });
        let mut pause = (entry.age() / 4).clamp(SHORTEST_LOOK_PAUSE, LONGEST_LOOK_PAUSE);
        let progress = match fate {
            Some(Fate::Gone) => {
                if !was_tried || async { self.origin(&header.origin).await?.delete(&[id]).await }.await.is_ok() {
                    return self.staging.remove(id).await;
                }
                Progress::Doomed { was_tried }
            }
            Some(Fate::Doomed) => Progress::Doomed { was_tried },
            Some(_) if entry.progress == Progress::Uploaded => return self.staging.remove(id).await,
            // A recovery may have lost the entry that doomed it.
            Some(Fate::Foreign) if matches!(entry.progress, Progress::Doomed { .. }) => {
                Progress::Tried { retry_at: Instant::now() }
            }
            _ if is_due => {
                let uploaded = self.upload_one(header).await;
                self.note(UPLOADS_FAIL, &uploaded);
                if uploaded.is_ok() {
                    pause = Duration::ZERO;
                }
                uploaded.map_or(Progress::Tried { retry_at: Instant::now() + RETRY_PAUSE }, |()| Progress::Uploaded)
            }
            _ => entry.progress,
        };
        self.staging.update(id, progress, Instant::now() + pause);
    }

    async fn upload_one(&self, Header { block, origin, .. }: &Header) -> Result<(), BlockFailure> {
        // The rest of the room for writes is for those that are staged meanwhile, however slow the origin is.
        let _share =
            self.bytes_from_staging.take(block.whole().end, self.host.settings().objects.buffer_size / 4).await;
        let (origin, _room) = (self.origin(origin).await?, self.room_to_write(block.whole().end).await);
        let bytes =
            self.staging.read(block, block.whole()).await.and_then(|it| Ok(it.ok_or(std::io::ErrorKind::NotFound)?));
        let bytes =
            bytes.map_err(|error| BlockFailure::Missing(format!("the block {} cannot be read: {error}", block.id)))?;
        self.upload(&origin, block.id, &bytes).await
    }
}
