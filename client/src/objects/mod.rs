//! Object spaces: large objects, whose bytes are at an origin and whose metadata is in the log.
//!
//! Metadata is read as any record is. Bytes move as blocks, on connections of their own to the client's node. Whoever
//! has an object open holds a lease, which was taken before its metadata was read and keeps its blocks from deletion.

mod layout;
mod lease;
mod reader;
mod writer;

use std::task::{Context, Poll};
use std::time::Duration;

use freshbound_protocol::message::{
    Base, BlockCall, BlockReply, Command, ObjectCommand, ObjectCommit, Refusal, SpaceOptions, Warming,
};
use freshbound_protocol::object::{ATTRIBUTE_NAMES, Attributes, check_object_name};
use freshbound_protocol::query::{Operand, Query, Span};
use freshbound_protocol::range::{ByteRange, Slice, successor};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio_util::task::AbortOnDropHandle;

use self::layout::Layout;
pub use self::layout::ObjectInfo;
use self::lease::Hold;
pub use self::reader::ObjectReader;
pub use self::writer::ObjectWriter;
use crate::client::Client;
use crate::error::{Error, wrong_reply};
use crate::listing::Listing;
use crate::recording;
use crate::space::Space;
use crate::write::Written;

const LISTED_IN_PAGE: u64 = 1000;

/// The calls that one reader, writer or warm-up has in flight.
const CALLS_AT_ONCE: usize = 4;

/// A handle on an object space.
///
#[doc = crate::example::start!()]
/// use tokio::io::{AsyncReadExt, AsyncWriteExt};
///
/// # let origin = tempfile::tempdir()?;
/// # client.create_object_space("films", origin.path().to_str().unwrap(), Default::default()).await?;
/// let films = client.objects("films");
/// let mut writer = films.create("2024/credits.txt").await?;
/// writer.write_all(b"The End").await?;
/// writer.close().await?; // from here on, every open sees it
///
/// let mut credits = String::new();
/// films.open("2024/credits.txt").await?.read_to_string(&mut credits).await?;
/// assert_eq!(credits, "The End");
#[doc = crate::example::end!()]
#[derive(Clone, Debug)]
pub struct Objects {
    space: Space,
    open_cache: bool,
    lease_time: Duration,
    block_timeout: Duration,
}

/// How much of an object is in the disk tier of the client's node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warmth {
    /// The bytes of its blocks. Holes have none.
    pub bytes: u64,
    /// Those that the tier has now or, after an eviction, had.
    pub warm_bytes: u64,
}

impl Client {
    /// A handle on the object space called `name`.
    pub fn objects(&self, name: &str) -> Objects {
        let minute = Duration::from_secs(60);
        Objects { space: self.space(name), open_cache: false, lease_time: minute, block_timeout: minute }
    }

    /// Makes a space whose blocks are kept at `origin`: `s3://BUCKET/PREFIX`, or the absolute path of a directory that
    /// every node has. The client's node first checks that it can reach the origin, and makes the directory.
    pub async fn create_object_space(&self, name: &str, origin: &str, options: SpaceOptions) -> Result<Objects, Error> {
        let command = ObjectCommand::CreateSpace { space: name.to_owned(), options, origin: origin.to_owned() };
        let (objects, command) = (self.objects(name), Command::Object(Box::new(command)));
        command.check()?;
        let prepare = BlockCall::Prepare { origin: origin.to_owned() };
        self.handle.call_on_block(&prepare, &[], self.handle.deadline(None)).await?;
        Written::of(&self.handle, command, None).await?;
        Ok(objects)
    }
}

impl Objects {
    /// Lets `open`, `stat` and `list` come from a cache, within the space's bound. By default they are strong.
    #[must_use]
    pub fn open_cache(self, open_cache: bool) -> Self {
        Self { open_cache, ..self }
    }

    /// How long what this client has open outlasts its silence: 60 s by default. Leases are renewed by themselves.
    #[must_use]
    pub fn lease_time(self, lease_time: Duration) -> Self {
        Self { lease_time, ..self }
    }

    /// How long reading or writing one block may take with its retries, and a commit too: 60 s by default.
    #[must_use]
    pub fn block_timeout(self, block_timeout: Duration) -> Self {
        Self { block_timeout, ..self }
    }

    /// Opens the current version of an object. The reader keeps it, whatever then happens to the name.
    pub async fn open(&self, name: &str) -> Result<ObjectReader, Error> {
        let (hold, layout) = self.hold_existing(name).await?;
        Ok(ObjectReader::new(self.clone(), hold, layout, None))
    }

    /// Like [`Objects::open`], but at its end the reader waits for more, as `tail -f` does. If the object is replaced,
    /// it starts again at the beginning of the new one. It ends when nothing has the name.
    pub async fn follow(&self, name: &str) -> Result<ObjectReader, Error> {
        let watch = self.space.watch(ByteRange::only(name)).await?;
        let (hold, layout) = self.hold_existing(name).await?;
        Ok(ObjectReader::new(self.clone(), hold, layout, Some(watch)))
    }

    /// Starts an empty object, which replaces whatever has the name when it is closed.
    pub async fn create(&self, name: &str) -> Result<ObjectWriter, Error> {
        self.start(name, Base::Anything).await
    }

    /// Like [`Objects::create`], but closing fails with [`Error::Conflict`] if an object has the name by then.
    pub async fn create_new(&self, name: &str) -> Result<ObjectWriter, Error> {
        self.start(name, Base::Absent).await
    }

    /// Writes at the end of an object, as [`Objects::write_at`] does.
    pub async fn append(&self, name: &str) -> Result<ObjectWriter, Error> {
        self.change(name, None).await
    }

    /// Writes over an object from `offset`, or makes it if it is absent. A gap reads as zeros. Closing fails with
    /// [`Error::Conflict`] if anyone else has changed the object meanwhile.
    pub async fn write_at(&self, name: &str, offset: u64) -> Result<ObjectWriter, Error> {
        self.change(name, Some(offset)).await
    }

    /// `None` if there is no such object.
    pub async fn stat(&self, name: &str) -> Result<Option<ObjectInfo>, Error> {
        check_object_name(name)?;
        let get = self.space.get(name).slice(Attributes::field_names());
        let entry = if self.open_cache { get.await? } else { get.strong().await? };
        entry.exists().then(|| ObjectInfo::of(self, name.as_bytes(), entry.fields())).transpose()
    }

    /// The objects whose names start with `prefix`, in order. Each page of 1,000 is of one moment.
    pub fn list(&self, prefix: &str) -> Listing<ObjectInfo> {
        let objects = self.clone();
        Listing::new(ByteRange::prefix(prefix), move |names| {
            let objects = objects.clone();
            async move {
                let page = objects.first_page(names.clone()).await?;
                let last = page.last().filter(|_| page.len() as u64 == LISTED_IN_PAGE);
                let rest = last.map(|last| ByteRange { start: successor(last.name.as_bytes()), ..names });
                Ok((page, rest))
            }
        })
    }

    /// Gives an object another name, atomically, in place of any that has it.
    pub async fn rename(&self, from: &str, to: &str) -> Result<Written, Error> {
        self.command(ObjectCommand::Rename { space: self.name(), from: from.to_owned(), to: to.to_owned() }).await
    }

    /// False if there was no such object.
    pub async fn delete(&self, name: &str) -> Result<bool, Error> {
        match self.command(ObjectCommand::Delete { space: self.name(), name: name.to_owned() }).await {
            Err(Error::Refused(Refusal::NoSuchObject(_))) => Ok(false),
            deleted => deleted.map(|_| true),
        }
    }

    /// Puts an object's blocks in the disk tier of the client's node, looks for them there, or drops them.
    pub async fn warm(&self, name: &str, warming: Warming) -> Result<Warmth, Error> {
        let (hold, layout) = self.hold_existing(name).await?;
        let lease = hold.lease();
        let calls = stream::iter(layout.blocks.into_values()).map(|block| async move {
            let bytes = u64::from(block.length);
            match self.call(&BlockCall::Warm { lease, block, warming }, &[]).await?.0 {
                BlockReply::Warmed(is_warm) => Ok(Warmth { bytes, warm_bytes: if is_warm { bytes } else { 0 } }),
                _ => Err(wrong_reply()),
            }
        });
        let add = |sum: Warmth, one: Warmth| {
            std::future::ready(Ok(Warmth { bytes: sum.bytes + one.bytes, warm_bytes: sum.warm_bytes + one.warm_bytes }))
        };
        calls.buffer_unordered(CALLS_AT_ONCE).try_fold(Warmth::default(), add).await
    }

    /// Gives back the leases that nothing uses. That happens by itself within seconds, so this is for a process that is
    /// about to exit: until its leases lapse, they would keep deleted objects at the origin.
    pub async fn release_leases(&self) {
        self.space.state.leases.release_unused().await;
    }

    async fn start(&self, name: &str, base: Base) -> Result<ObjectWriter, Error> {
        check_object_name(name)?;
        let mut hold = Hold::take(self).await?;
        hold.narrow(None);
        Ok(ObjectWriter::new(self.clone(), hold, name, base, None, 0))
    }

    async fn change(&self, name: &str, offset: Option<u64>) -> Result<ObjectWriter, Error> {
        // A cached version would only end in a conflict.
        let (hold, layout) = self.clone().open_cache(false).hold(name).await?;
        let (base, size) =
            layout.as_ref().map_or((Base::Absent, 0), |it| (Base::Version(it.info.version), it.info.size));
        Ok(ObjectWriter::new(self.clone(), hold, name, base, layout, offset.unwrap_or(size)))
    }

    async fn hold_existing(&self, name: &str) -> Result<(Hold, Layout), Error> {
        let (hold, layout) = self.hold(name).await?;
        Ok((hold, layout.ok_or_else(|| Refusal::NoSuchObject(name.to_owned()))?))
    }

    /// Reads an object under a lease that is no newer than what was read, and so covers all of its blocks.
    async fn hold(&self, name: &str) -> Result<(Hold, Option<Layout>), Error> {
        check_object_name(name)?;
        loop {
            let mut hold = Hold::take(self).await?;
            let get = self.space.get(name).slice(Slice::ALL).at_least(hold.receipt());
            let entry = if self.open_cache { get.await? } else { get.strong().await? };
            if hold.is_on_current_space(self).await? {
                let layout = entry.exists().then(|| Layout::of(self, name, entry.fields())).transpose()?;
                hold.narrow(layout.as_ref().map(|layout| layout.id));
                return Ok((hold, layout));
            }
        }
    }

    async fn first_page(&self, ByteRange { start, end }: ByteRange) -> Result<Vec<ObjectInfo>, Error> {
        let span = match end {
            Some(end) => Span::range(Operand::from(start)..Operand::from(end)),
            None => Span::range(Operand::from(start)..),
        };
        let query = Query::range(span).limit(LISTED_IN_PAGE).select(ATTRIBUTE_NAMES);
        let run = self.space.query(&query).cache(self.open_cache);
        let result = if self.open_cache { run.await? } else { run.strong().await? };
        result.rows().iter().map(|row| ObjectInfo::of(self, &row.key, row.fields())).collect()
    }

    async fn command(&self, command: ObjectCommand) -> Result<Written, Error> {
        Written::of(&self.space.handle, Command::Object(Box::new(command)), None).await
    }

    /// It has as long as a block has, so that a change of leader does not waste a long upload.
    async fn commit(self, commit: ObjectCommit) -> Result<Written, Error> {
        let command = Command::Object(Box::new(ObjectCommand::Commit(commit)));
        Written::of(&self.space.handle, command, Some(self.block_timeout)).await
    }

    async fn call(&self, call: &BlockCall, bytes: &[u8]) -> Result<(BlockReply, bytes::Bytes), Error> {
        recording::spoil();
        let handle = &self.space.handle;
        handle.call_on_block(call, bytes, handle.deadline(Some(self.block_timeout))).await
    }

    fn name(&self) -> String {
        self.space.name().to_owned()
    }
}

/// What a reader or a writer waits for. It runs by itself: a future that its owner stopped polling could keep a lock or
/// a connection from the client's other calls.
struct Task<T>(AbortOnDropHandle<Result<T, Error>>);

impl<T: Send + 'static> Task<T> {
    fn spawn(work: impl Future<Output = Result<T, Error>> + Send + 'static) -> Self {
        Self(AbortOnDropHandle::new(tokio::spawn(work)))
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<T, Error>> {
        let stopped = |_| Err(Error::Unavailable("the runtime is shutting down".to_owned()));
        self.0.poll_unpin(context).map(|joined| joined.unwrap_or_else(stopped))
    }
}
