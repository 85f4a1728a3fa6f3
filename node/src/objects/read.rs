//! Reading blocks: from the buffer, the disk tier, this node's staged blocks, the origin, or the node that staged them.
//!
//! What is fetched and cached is a *piece*: a whole block, or one page of it for a random read. A block's bytes never
//! change, so nothing here needs a proof or a ticket.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::{Link, Turn};
use freshbound_protocol::codec;
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::{Access, BlockCall, BlockFailure, Warming};
use freshbound_protocol::object::{BLOCK_BYTES, Block, ObjectLease, PAGE_BYTES};
use tokio::time::{sleep, timeout};

use super::Objects;
use super::buffer::Held;
use crate::tier::Name;

/// The node that staged a block is asked too once the origin has taken this long.
const ORIGIN_HEAD_START: Duration = Duration::from_secs(1);
const HOLDER_TIMEOUT: Duration = Duration::from_secs(10);

/// The queue to the disk may be full of other blocks, which each flush clears.
const WARMING_ATTEMPTS: usize = 8;

pub(super) type Loaded = Result<(Arc<Held>, Tier), BlockFailure>;

/// Some bytes to send, which keep their room until they have been.
pub(super) struct Served {
    held: Arc<Held>,
    range: Range<usize>,
    pub tier: Tier,
}

impl Served {
    pub fn bytes(&self) -> &[u8] {
        &self.held.bytes[self.range.clone()]
    }
}

#[derive(Clone)]
struct Piece {
    block: Block,
    range: Range<usize>,
    name: Bytes,
}

impl Piece {
    fn whole(block: &Block) -> Self {
        Self { block: block.clone(), range: block.whole(), name: cache_name(block, block.whole()) }
    }

    fn page_at(block: &Block, offset: usize) -> Self {
        let start = offset - offset % PAGE_BYTES;
        let range = start..block.whole().end.min(start + PAGE_BYTES);
        Self { block: block.clone(), name: cache_name(block, range.clone()), range }
    }

    /// Where a range of the block is in this piece.
    fn locate(&self, range: &Range<usize>) -> Range<usize> {
        range.start - self.range.start..range.end - self.range.start
    }
}

/// With the checksums in it, a caller that describes a block wrongly can neither get nor spoil what is cached of it.
pub(super) fn cache_name(block: &Block, range: Range<usize>) -> Bytes {
    codec::encode(&(block.id, crc32fast::hash(&codec::encode(&block.checksums)), range)).into()
}

impl Objects {
    /// The call must have been checked.
    pub(super) async fn read(
        self: &Arc<Self>,
        lease: ObjectLease,
        block: &Block,
        range: Range<usize>,
        access: Access,
    ) -> Result<Served, BlockFailure> {
        let (whole, settings) = (Piece::whole(block), self.host.settings());
        self.buffer.stop_expecting(&whole.name);
        if let Access::Sequential(ahead) = &access {
            self.read_ahead(lease, ahead);
        }
        if let Some(served) = self.cached(&whole, &range).await {
            return Ok(served);
        }
        let piece = match access {
            Access::Random if block.whole().end > PAGE_BYTES && !self.flights.contains(&whole.name) => {
                let page = Piece::page_at(block, range.start);
                if let Some(served) = self.cached(&page, &range).await {
                    return Ok(served);
                }
                if let Some(turn) = (settings.objects.prefetch > 0)
                    .then(|| self.prefetches.try_take(1, settings.objects.prefetch))
                    .flatten()
                {
                    self.load_in_background(lease, whole, true, turn);
                }
                page
            }
            _ => whole,
        };
        let is_for_disk = access == Access::Random || self.keeps_in_sequence(block);
        let (held, tier) = self.load(lease, &piece, is_for_disk).await?;
        Ok(Served { held, range: piece.locate(&range), tier })
    }

    pub(super) async fn warm(&self, lease: ObjectLease, block: &Block, warming: Warming) -> Result<bool, BlockFailure> {
        let whole = Piece::whole(block);
        match warming {
            Warming::Fill if self.tier.is_on() && !self.is_on_disk(&whole) => {
                let (held, _) = self.load(lease, &whole, false).await?;
                for _ in 0..WARMING_ATTEMPTS {
                    let is_taken = self.offer_to_disk(whole.name.clone(), &held);
                    self.tier.flush().await;
                    if is_taken {
                        break;
                    }
                }
            }
            Warming::Fill | Warming::Check => {}
            Warming::Evict => {
                let was_there = self.tier.remove(&Name::Block(whole.name));
                for start in block.whole().step_by(PAGE_BYTES) {
                    self.tier.remove(&Name::Block(Piece::page_at(block, start).name));
                }
                return Ok(was_there);
            }
        }
        Ok(self.is_on_disk(&whole))
    }

    /// What waits for the disk keeps its room in the buffer, but only half of that, so a slow disk stops no read.
    pub(super) fn offer_to_disk(&self, name: Bytes, held: &Arc<Held>) -> bool {
        let share = self.bytes_for_disk.try_take(held.bytes.len(), self.host.settings().objects.buffer_size / 2);
        share.is_some_and(|share| self.tier.offer_block(name, held.lend(share)))
    }

    fn read_ahead(self: &Arc<Self>, lease: ObjectLease, ahead: &[Block]) {
        let settings = &self.host.settings().objects;
        // One reader may have a quarter of the buffer, and all of them half.
        let window = settings.readahead.min(settings.buffer_size / 4).div_ceil(BLOCK_BYTES);
        for piece in ahead.iter().take(window).map(Piece::whole) {
            if !self.is_on_disk(&piece) && self.buffer.expect(&piece.name, piece.range.len(), settings.buffer_size / 2)
            {
                let is_for_disk = self.keeps_in_sequence(&piece.block);
                self.load_in_background(lease, piece, is_for_disk, ());
            }
        }
    }

    /// A failure is left for whoever needs the piece to meet again.
    fn load_in_background(
        self: &Arc<Self>,
        lease: ObjectLease,
        piece: Piece,
        is_for_disk: bool,
        turn: impl Send + 'static,
    ) {
        let this = self.clone();
        tokio::spawn(async move {
            if this.load(lease, &piece, is_for_disk).await.is_err() {
                this.buffer.stop_expecting(&piece.name);
            }
            drop(turn);
        });
    }

    fn keeps_in_sequence(&self, block: &Block) -> bool {
        block.whole().end < BLOCK_BYTES || !self.host.settings().disk.partial_only
    }

    fn is_on_disk(&self, piece: &Piece) -> bool {
        self.tier.size_of(&Name::Block(piece.name.clone())).is_some()
    }

    /// What comes from the disk tier stays out of the buffer: the system's page cache has it.
    async fn cached(&self, piece: &Piece, range: &Range<usize>) -> Option<Served> {
        let part = piece.locate(range);
        if let Some(held) = self.buffer.get(&piece.name) {
            return Some(Served { held, range: part, tier: Tier::Memory });
        }
        if !self.is_on_disk(piece) {
            return None;
        }
        let room = self.room_for(part.len()).await;
        let bytes = self.tier.read_part(piece.name.clone(), part.start as u64..part.end as u64).await?;
        (bytes.len() == part.len()).then(|| Served {
            held: self.buffer.hold(bytes, room),
            range: 0..part.len(),
            tier: Tier::Disk,
        })
    }

    /// Those who want a piece together fetch it once, and share a failure too. No failure is kept.
    async fn load(&self, lease: ObjectLease, piece: &Piece, is_for_disk: bool) -> Loaded {
        loop {
            match self.flights.take_turn(piece.name.clone()) {
                Turn::Lead(lead) => {
                    let loaded = self.fill(lease, piece, is_for_disk).await;
                    lead.finish(loaded.clone());
                    return loaded;
                }
                // A refusal may be about the other caller's lease.
                Turn::Join(flight) => match flight.result().await.as_deref() {
                    None | Some(Err(BlockFailure::Refused(_))) => {}
                    Some(loaded) => return loaded.clone(),
                },
            }
        }
    }

    async fn fill(&self, lease: ObjectLease, piece: &Piece, is_for_disk: bool) -> Loaded {
        if let Some(held) = self.buffer.get(&piece.name) {
            return Ok((held, Tier::Memory));
        }
        let room = self.room_for(piece.range.len()).await;
        let (bytes, tier) = self.fetch(lease, piece).await?;
        let held = self.buffer.hold(bytes, room);
        if is_for_disk && tier != Tier::Disk {
            self.offer_to_disk(piece.name.clone(), &held);
        }
        self.buffer.keep(piece.name.clone(), held.clone(), self.host.settings().objects.buffer_size);
        Ok((held, tier))
    }

    /// A staged block is uploaded before its holder lets go of it, so looking at the origin last cannot miss it.
    async fn fetch(&self, lease: ObjectLease, piece: &Piece) -> Result<(Bytes, Tier), BlockFailure> {
        let Piece { block, range, .. } = piece;
        if let Ok(Some(bytes)) = self.staging.read(block, range.clone()).await {
            return Ok((bytes, Tier::Disk));
        }
        let from_origin = || async {
            let found = self.origin_of(lease).await?.get(block, range, || self.buffer.vacant(range.len())).await?;
            Ok::<_, BlockFailure>(found.map(|bytes| (bytes, Tier::Origin)))
        };
        let missing = format!("the block {} is not at the origin", block.id);
        let Some(holder) = &block.staged_at else { return from_origin().await?.ok_or(BlockFailure::Missing(missing)) };
        let meanwhile = async {
            sleep(ORIGIN_HEAD_START).await;
            self.ask_holder(holder, piece).await
        };
        tokio::select! {
            found = from_origin() => if let Ok(Some(found)) = found { return Ok(found) },
            Ok(Some(bytes)) = meanwhile => return Ok((bytes, Tier::Peer)),
        }
        let failure = match self.ask_holder(holder, piece).await {
            Ok(Some(bytes)) => return Ok((bytes, Tier::Peer)),
            Ok(None) => BlockFailure::Missing(format!("{missing}, and {holder}, which staged it, has lost it")),
            Err(cause) => {
                BlockFailure::Unavailable(format!("{missing} yet, and {holder}, which staged it, failed: {cause}"))
            }
        };
        from_origin().await?.ok_or(failure)
    }

    async fn ask_holder(&self, holder: &str, Piece { block, range, .. }: &Piece) -> Result<Option<Bytes>, String> {
        // The address comes from a client.
        if !self.host.lists(holder) {
            return Err("no member or running edge has that address".to_owned());
        }
        let call = BlockCall::ReadStaged { block: block.clone(), range: range.start as u32..range.end as u32 };
        let credentials = self.host.credentials();
        let answered =
            timeout(HOLDER_TIMEOUT, async { Link::dial(holder, &credentials).await?.call(&call, &[]).await });
        match answered.await.map_err(|_| "no answer came")?.map_err(|error| error.to_string())? {
            Ok((_, bytes)) if block.matches(range, &bytes) => Ok(Some(bytes)),
            Ok(_) => Err("its bytes do not match their checksum".to_owned()),
            Err(BlockFailure::Missing(_)) => Ok(None),
            Err(failure) => Err(failure.to_string()),
        }
    }
}
