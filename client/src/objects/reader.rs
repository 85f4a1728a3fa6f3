//! Reading an object.
//!
//! The reader holds a few chunks and no more: blocks are buffered and read ahead on the node. The longer it has read in
//! sequence, the larger its chunks are, the more it has in flight, and the more blocks it names for the node to fetch.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, SeekFrom};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use bytes::{Buf, Bytes};
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::{Access, BLOCKS_AHEAD, BlockCall, BlockReply};
use freshbound_protocol::object::{BLOCK_BYTES, PAGE_BYTES};
use freshbound_protocol::range::ByteRange;
use futures_util::FutureExt;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncSeek, ReadBuf};

use super::layout::{Layout, ObjectInfo, locate};
use super::lease::Hold;
use super::{CALLS_AT_ONCE, Objects, Task};
use crate::error::{Error, wrong_reply};
use crate::watch::Watch;

const SMALLEST_CHUNK: usize = 16 << 10;
const LARGEST_CHUNK: usize = 1 << 20;

/// A chunk, and where it came from unless it is of a hole.
type Fetched = (Bytes, Option<Tier>);

/// The watch, and then the object's latest version.
type Reopened = (Watch, Result<(Hold, Option<Layout>), Error>);

/// One version of an object. Its I/O errors wrap an [`Error`], and a read that failed may be tried again.
pub struct ObjectReader {
    objects: Objects,
    hold: Hold,
    layout: Layout,
    position: u64,
    /// The bytes at `position`.
    chunk: Bytes,
    /// Of the bytes after those, in order.
    fetches: VecDeque<Task<Fetched>>,
    /// Where the last of them ends.
    fetched_to: u64,
    /// Where the reader last sought to.
    run_start: u64,
    bytes_by_tier: BTreeMap<Tier, u64>,
    following: Option<Following>,
}

enum Following {
    Idle { watch: Watch, is_behind: bool },
    Waiting(Task<Reopened>),
}

impl ObjectReader {
    pub(super) fn new(objects: Objects, hold: Hold, layout: Layout, watch: Option<Watch>) -> Self {
        let (position, chunk, fetches, fetched_to, run_start, bytes_by_tier) = Default::default();
        let following = watch.map(|watch| Following::Idle { watch, is_behind: false });
        Self { objects, hold, layout, position, chunk, fetches, fetched_to, run_start, bytes_by_tier, following }
    }

    /// The version that it is reading.
    pub fn info(&self) -> &ObjectInfo {
        &self.layout.info
    }

    /// Where the node found the bytes that have been fetched so far.
    pub fn bytes_by_tier(&self) -> &BTreeMap<Tier, u64> {
        &self.bytes_by_tier
    }

    /// Leaves `chunk` empty only at the end.
    fn poll_chunk(&mut self, context: &mut Context<'_>, wanted: usize) -> Poll<Result<(), Error>> {
        while self.chunk.is_empty() {
            self.fetch_ahead(wanted);
            if let Some(fetch) = self.fetches.front_mut() {
                let fetched = ready!(fetch.poll(context));
                self.fetches.pop_front();
                let (chunk, tier) = fetched.map_err(|error| {
                    self.restart_at(self.position);
                    self.hold.explain(error)
                })?;
                if let Some(tier) = tier {
                    *self.bytes_by_tier.entry(tier).or_default() += chunk.len() as u64;
                }
                self.chunk = chunk;
            } else if !ready!(self.poll_newer_version(context))? {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn fetch_ahead(&mut self, wanted: usize) {
        let run = usize::try_from(self.position - self.run_start).unwrap_or(usize::MAX);
        let is_sequential = self.run_start == 0 || run >= PAGE_BYTES;
        while self.fetches.len() < CALLS_AT_ONCE.min(1 + run / LARGEST_CHUNK) && self.fetched_to < self.layout.info.size
        {
            let (place, start) = locate(self.fetched_to);
            let bound = if is_sequential { BLOCK_BYTES } else { (start + 1).next_multiple_of(PAGE_BYTES) };
            let most = wanted.max(run).clamp(SMALLEST_CHUNK, LARGEST_CHUNK).min(bound - start);
            let mut end = start + (self.layout.info.size - self.fetched_to).min(most as u64) as usize;
            let fetch = match self.layout.blocks.get(&place).filter(|block| start < block.length as usize) {
                Some(block) => {
                    end = end.min(block.length as usize);
                    let later = self.layout.blocks.range(place..).skip(1).map(|(_, block)| block.clone());
                    let ahead = later.take((BLOCKS_AHEAD.most as usize).min(run / (LARGEST_CHUNK / 2)));
                    let access = if is_sequential { Access::Sequential(ahead.collect()) } else { Access::Random };
                    let (lease, block, range) = (self.hold.lease(), block.clone(), start as u32..end as u32);
                    Task::spawn(fetch(self.objects.clone(), BlockCall::Read { lease, block, range, access }))
                }
                None => Task::spawn(async move { Ok((vec![0; end - start].into(), None)) }),
            };
            self.fetches.push_back(fetch);
            self.fetched_to += (end - start) as u64;
        }
    }

    /// False if it does not follow the object, or there is none any more.
    fn poll_newer_version(&mut self, context: &mut Context<'_>) -> Poll<Result<bool, Error>> {
        let mut waiting = match self.following.take() {
            None => return Poll::Ready(Ok(false)),
            Some(Following::Waiting(waiting)) => waiting,
            Some(Following::Idle { watch, is_behind }) => {
                Task::spawn(reopen(self.objects.clone(), self.layout.info.name.clone(), watch, is_behind).map(Ok))
            }
        };
        let Poll::Ready((watch, reopened)) = waiting.poll(context)? else {
            self.following = Some(Following::Waiting(waiting));
            return Poll::Pending;
        };
        self.following = Some(Following::Idle { watch, is_behind: reopened.is_err() });
        let (hold, Some(layout)) = reopened? else {
            self.following = None;
            return Poll::Ready(Ok(false));
        };
        if layout.id != self.layout.id {
            self.restart_at(0);
        }
        (self.hold, self.layout) = (hold, layout);
        Poll::Ready(Ok(true))
    }

    fn restart_at(&mut self, position: u64) {
        (self.position, self.fetched_to, self.run_start) = (position, position, position);
        drop((mem::take(&mut self.chunk), mem::take(&mut self.fetches)));
    }

    fn advance(&mut self, bytes: usize) {
        self.chunk.advance(bytes);
        self.position += bytes as u64;
    }
}

async fn fetch(objects: Objects, call: BlockCall) -> Result<Fetched, Error> {
    match objects.call(&call, &[]).await? {
        (BlockReply::Bytes(tier), bytes) => Ok((bytes, Some(tier))),
        _ => Err(wrong_reply()),
    }
}

async fn reopen(objects: Objects, name: String, mut watch: Watch, is_behind: bool) -> Reopened {
    if !is_behind {
        match watch.recv().await {
            Some(Ok(_)) => {}
            Some(Err(error)) => return (watch, Err(error)),
            // It ended with its space, which has been made again.
            None => match objects.space.watch(ByteRange::only(&name)).await {
                Ok(new) => watch = new,
                Err(error) => return (watch, Err(error)),
            },
        }
    }
    // The read reflects all of these.
    while let Some(Some(Ok(_))) = watch.recv().now_or_never() {}
    let reopened = objects.hold(&name).await;
    (watch, reopened)
}

/// Where a seek leads.
pub(super) fn destination(seek: SeekFrom, position: u64, size: u64) -> io::Result<u64> {
    let destination = match seek {
        SeekFrom::Start(offset) => Some(offset),
        SeekFrom::End(offset) => size.checked_add_signed(offset),
        SeekFrom::Current(offset) => position.checked_add_signed(offset),
    };
    destination
        .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "the seek is to before the start, or overflows"))
}

impl AsyncRead for ObjectReader {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if into.remaining() > 0 {
            ready!(self.poll_chunk(context, into.remaining()))?;
            let length = self.chunk.len().min(into.remaining());
            into.put_slice(&self.chunk[..length]);
            self.advance(length);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncBufRead for ObjectReader {
    fn poll_fill_buf(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.get_mut();
        ready!(this.poll_chunk(context, PAGE_BYTES))?;
        Poll::Ready(Ok(&this.chunk))
    }

    fn consume(mut self: Pin<&mut Self>, bytes: usize) {
        let bytes = bytes.min(self.chunk.len());
        self.advance(bytes);
    }
}

impl AsyncSeek for ObjectReader {
    fn start_seek(mut self: Pin<&mut Self>, seek: SeekFrom) -> io::Result<()> {
        let destination = destination(seek, self.position, self.layout.info.size)?;
        match destination.checked_sub(self.position) {
            Some(skipped) if skipped <= self.chunk.len() as u64 => self.advance(skipped as usize),
            _ => self.restart_at(destination),
        }
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(Ok(self.position))
    }
}

impl fmt::Debug for ObjectReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ObjectReader")
            .field("info", self.info())
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}
