//! Writing an object.
//!
//! The writer has one block open in memory. When it moves to another, the open one is sent under a new id, and closing
//! commits the blocks that were sent last. Those that it replaced meanwhile are abandoned, and go with its lease.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::future::poll_fn;
use std::io::{self, SeekFrom};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use freshbound_protocol::message::{Access, Base, BlockCall, BlockReply, ObjectCommit, Refusal};
use freshbound_protocol::object::{BLOCK_BYTES, Block, BlockId, OBJECT_BYTES, PAGE_BYTES};
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::layout::{Layout, locate};
use super::lease::Hold;
use super::reader::destination;
use super::{CALLS_AT_ONCE, Objects, Task};
use crate::error::{Error, wrong_reply};
use crate::write::Written;

/// A new version of an object. It can seek, and reads what it has written.
///
/// Nobody else sees any of it until [`ObjectWriter::close`] or `shutdown` succeeds; `flush` does not commit. Dropping
/// it before that discards it. Its I/O errors wrap an [`Error`]. Once a block could not be sent, every later call
/// fails.
#[must_use = "nothing is written unless the writer is closed"]
pub struct ObjectWriter {
    objects: Objects,
    hold: Hold,
    name: String,
    base: Base,
    /// Of the version that it started from.
    kept: BTreeMap<u16, Block>,
    sent: BTreeMap<u16, Block>,
    uploads: VecDeque<(u16, Task<Block>)>,
    open: Option<OpenBlock>,
    loading: Option<(u16, Task<Bytes>)>,
    position: u64,
    size: u64,
    stage: Stage,
}

struct OpenBlock {
    place: u16,
    bytes: Vec<u8>,
    is_changed: bool,
}

enum Stage {
    Writing,
    Committing(Task<Written>),
    Over(Result<Written, Error>),
}

impl ObjectWriter {
    pub(super) fn new(
        objects: Objects,
        hold: Hold,
        name: &str,
        base: Base,
        old: Option<Layout>,
        position: u64,
    ) -> Self {
        let (size, kept) = old.map(|old| (old.info.size, old.blocks)).unwrap_or_default();
        let (sent, uploads, open, loading) = Default::default();
        let (name, stage) = (name.to_owned(), Stage::Writing);
        Self { objects, hold, name, base, kept, sent, uploads, open, loading, position, size, stage }
    }

    /// The size of the object, with what has been written.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Waits until every block is durable, and then commits them all at once.
    pub async fn close(mut self) -> Result<Written, Error> {
        poll_fn(|context| self.poll_commit(context)).await
    }

    fn poll_commit(&mut self, context: &mut Context<'_>) -> Poll<Result<Written, Error>> {
        loop {
            match &mut self.stage {
                Stage::Writing => {
                    ready!(self.poll_send_open(context))?;
                    ready!(self.poll_uploads(context, VecDeque::is_empty))?;
                    let Self { base, size, .. } = *self;
                    let (space, name, lease) = (self.objects.name(), self.name.clone(), self.hold.lease());
                    let blocks = std::mem::take(&mut self.sent).into_iter().collect();
                    let commit = ObjectCommit { space, name, lease, base, size, blocks };
                    self.stage = Stage::Committing(Task::spawn(self.objects.clone().commit(commit)));
                }
                Stage::Committing(commit) => {
                    let committed = ready!(commit.poll(context));
                    self.stage = Stage::Over(committed.map_err(|error| self.hold.explain(error)));
                }
                Stage::Over(result) => return Poll::Ready(result.clone()),
            }
        }
    }

    fn check_open(&self) -> Result<(), Error> {
        match &self.stage {
            Stage::Writing => Ok(()),
            Stage::Over(Err(error)) => Err(error.clone()),
            _ => Err(Refusal::Invalid("the writer has been closed".to_owned()).into()),
        }
    }

    /// Opens the block at `place`. It is not fetched if its first `overwritten` bytes are all of it.
    fn poll_open(
        &mut self,
        context: &mut Context<'_>,
        place: u16,
        overwritten: usize,
    ) -> Poll<Result<&mut OpenBlock, Error>> {
        if self.open.as_ref().is_none_or(|open| open.place != place) {
            ready!(self.poll_send_open(context))?;
            ready!(self.poll_uploads(context, |uploads| uploads.iter().all(|(at, _)| *at != place)))?;
            let block = self.sent.get(&place).or(self.kept.get(&place));
            let bytes = match block.filter(|block| overwritten < block.length as usize) {
                Some(block) => {
                    self.loading.take_if(|(at, _)| *at != place);
                    let (_, loading) = self.loading.get_or_insert_with(|| {
                        let (lease, range, access) =
                            (self.hold.lease(), 0..block.length, Access::Sequential(Vec::new()));
                        let call = BlockCall::Read { lease, block: block.clone(), range, access };
                        (place, Task::spawn(download(self.objects.clone(), call)))
                    });
                    ready!(loading.poll(context)).map_err(|error| self.hold.explain(error))
                }
                None => Ok(Bytes::new()),
            };
            self.loading = None;
            self.open = Some(OpenBlock { place, bytes: bytes?.into(), is_changed: false });
        }
        Poll::Ready(Ok(self.open.as_mut().expect("it was opened above")))
    }

    fn poll_send_open(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Error>> {
        if self.open.as_ref().is_some_and(|open| open.is_changed) {
            ready!(self.poll_uploads(context, |uploads| uploads.len() < CALLS_AT_ONCE))?;
        }
        if let Some(OpenBlock { place, bytes, is_changed: true }) = self.open.take() {
            let id = self.hold.new_block().map_err(|error| self.fail(error))?;
            let upload = Task::spawn(upload(self.objects.clone(), id, bytes));
            self.uploads.push_back((place, upload));
        }
        Poll::Ready(Ok(()))
    }

    fn poll_uploads(
        &mut self,
        context: &mut Context<'_>,
        is_enough: impl Fn(&VecDeque<(u16, Task<Block>)>) -> bool,
    ) -> Poll<Result<(), Error>> {
        while !is_enough(&self.uploads)
            && let Some((place, upload)) = self.uploads.front_mut()
        {
            let (place, block) = (*place, ready!(upload.poll(context)));
            self.uploads.pop_front();
            let block = block.map_err(|error| self.fail(error))?;
            self.sent.insert(place, block);
        }
        Poll::Ready(Ok(()))
    }

    /// Some bytes that it took are lost, so it must never commit.
    fn fail(&mut self, error: Error) -> Error {
        let error = self.hold.explain(error);
        self.stage = Stage::Over(Err(error.clone()));
        error
    }
}

async fn upload(objects: Objects, id: BlockId, bytes: Vec<u8>) -> Result<Block, Error> {
    let block = Block::of(id, &bytes);
    match objects.call(&BlockCall::Write { block: block.clone() }, &bytes).await?.0 {
        BlockReply::Done => Ok(block),
        BlockReply::Staged(address) => Ok(Block { staged_at: Some(address), ..block }),
        _ => Err(wrong_reply()),
    }
}

async fn download(objects: Objects, call: BlockCall) -> Result<Bytes, Error> {
    match objects.call(&call, &[]).await? {
        (BlockReply::Bytes(_), bytes) => Ok(bytes),
        _ => Err(wrong_reply()),
    }
}

impl AsyncWrite for ObjectWriter {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.check_open()?;
        if bytes.is_empty() {
            return Poll::Ready(Ok(0));
        }
        let past = usize::try_from(self.position).unwrap_or(usize::MAX).saturating_add(1);
        OBJECT_BYTES.check(past).map_err(Error::from)?;
        let (place, start) = locate(self.position);
        let bytes = &bytes[..bytes.len().min(BLOCK_BYTES - start)];
        let open = ready!(self.poll_open(context, place, if start == 0 { bytes.len() } else { 0 }))?;
        if start + bytes.len() > PAGE_BYTES {
            open.bytes.reserve_exact(BLOCK_BYTES - open.bytes.len());
        }
        open.bytes.resize(open.bytes.len().max(start), 0);
        let (over, beyond) = bytes.split_at(bytes.len().min(open.bytes.len() - start));
        open.bytes[start..][..over.len()].copy_from_slice(over);
        open.bytes.extend_from_slice(beyond);
        open.is_changed = true;
        self.position += bytes.len() as u64;
        self.size = self.size.max(self.position);
        Poll::Ready(Ok(bytes.len()))
    }

    /// Waits for the blocks that are on their way. The open one stays, as it would only be sent again.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Stage::Over(Err(error)) = &self.stage {
            return Poll::Ready(Err(error.clone().into()));
        }
        self.poll_uploads(context, VecDeque::is_empty).map_err(Into::into)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_commit(context).map_ok(drop).map_err(Into::into)
    }
}

impl AsyncRead for ObjectWriter {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.check_open()?;
        let left = self.size.saturating_sub(self.position).min(into.remaining() as u64) as usize;
        if left > 0 {
            let (place, start) = locate(self.position);
            let length = left.min(BLOCK_BYTES - start);
            let held = ready!(self.poll_open(context, place, 0))?.bytes.get(start..).unwrap_or_default();
            let held = &held[..held.len().min(length)];
            into.put_slice(held);
            into.initialize_unfilled_to(length - held.len()).fill(0);
            into.advance(length - held.len());
            self.position += length as u64;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncSeek for ObjectWriter {
    fn start_seek(mut self: Pin<&mut Self>, seek: SeekFrom) -> io::Result<()> {
        self.position = destination(seek, self.position, self.size)?;
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(Ok(self.position))
    }
}

impl fmt::Debug for ObjectWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ObjectWriter")
            .field("name", &self.name)
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}
