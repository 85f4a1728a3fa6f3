//! Where blocks are kept: S3 or a directory, through object_store.
//!
//! Every call is retried here, and object_store's own retries are off, so there is one policy for a refused connection,
//! throttling, a body that ends early and bytes that fail their checksum. Only verified bytes leave this module.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::id::ClusterId;
use freshbound_protocol::message::{BlockFailure, Refusal};
use freshbound_protocol::object::{Block, BlockId, Location, ObjectLease};
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{GetOptions, GetResultPayload, ObjectStore, ObjectStoreExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::folders::Folders;
use super::s3;
use crate::blocking::blocking;

pub(super) const ATTEMPTS: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(30);

const DELETED_AT_ONCE: usize = 256;

/// A folder in a directory origin. Where it is missing, the path is not the origin, but the place of a disk that is not
/// mounted.
const MARKER: &str = "freshbound-origin";

/// A thread that hangs on a directory outlasts its attempt's time-out. Each attempt starts with a look for the marker,
/// so this bounds them.
const MOST_LOOKS: usize = 32;

/// When there are this many, all are opened anew.
const MOST_OPEN: usize = 256;

#[derive(Default)]
pub(super) struct Counts {
    pub reads: AtomicU64,
    pub writes: AtomicU64,
    pub errors: AtomicU64,
}

#[derive(Default)]
pub(super) struct Origins {
    /// By name, and by whether they may use the machine's credentials.
    open: Mutex<HashMap<(String, bool), Arc<Origin>>>,
    pub counts: Arc<Counts>,
}

pub(super) struct Origin {
    pub name: String,
    store: Arc<dyn ObjectStore>,
    directory: Option<PathBuf>,
    folders: Arc<Folders>,
    looks: Arc<Semaphore>,
    counts: Arc<Counts>,
}

/// Why an attempt failed.
#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Store(#[from] object_store::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("is it mounted on this node? Its folder {MARKER} cannot be found: {0}")]
    NotMounted(io::Error),
    #[error("the block {0} came back short or damaged")]
    Damaged(BlockId),
}

impl Origins {
    pub async fn open(&self, name: &str, machine_credentials: bool) -> Result<Arc<Origin>, BlockFailure> {
        let key = (name.to_owned(), machine_credentials);
        if let Some(origin) = self.open.lock().get(&key) {
            return Ok(origin.clone());
        }
        let name = name.to_owned();
        let (store, directory) = blocking(move || connect(&name, machine_credentials)).await?;
        Ok(self.add(key, store, directory))
    }

    pub fn add(&self, key: (String, bool), store: Arc<dyn ObjectStore>, directory: Option<PathBuf>) -> Arc<Origin> {
        let mut open = self.open.lock();
        if open.len() == MOST_OPEN {
            open.clear();
        }
        let origin = Origin {
            name: key.0.clone(),
            store,
            directory,
            folders: Arc::default(),
            looks: Semaphore::new(MOST_LOOKS).into(),
            counts: self.counts.clone(),
        };
        open.entry(key).or_insert(Arc::new(origin)).clone()
    }
}

/// Makes an origin that is a directory, for its first space. Nothing else does.
pub(super) async fn found(name: &str) -> Result<(), Refusal> {
    let Location::Directory(path) = Location::parse(name)? else { return Ok(()) };
    let marker = PathBuf::from(path).join(MARKER);
    let made = blocking(move || make_directory(&marker)).await;
    made.map_err(|error| Refusal::Invalid(format!("the node cannot make the directory {name}: {error}")))
}

impl Origin {
    /// Reads whole pages of a block into what `vacant` gives. `None` if the origin does not have it.
    pub async fn get(
        &self,
        block: &Block,
        range: &Range<usize>,
        vacant: impl Fn() -> Vec<u8>,
    ) -> Result<Option<Bytes>, BlockFailure> {
        let attempt = || async {
            self.check_mounted().await?;
            match self.download(block.id, range, vacant()).await {
                Err(Trouble::Store(error @ object_store::Error::NotFound { .. }))
                    if s3::lasting_cause(&error).is_none() =>
                {
                    self.check_mounted().await.map(|()| None)
                }
                Ok(bytes) if !block.matches(range, &bytes) => Err(Trouble::Damaged(block.id)),
                downloaded => downloaded.map(|bytes| Some(Bytes::from(bytes))),
            }
        };
        let found = self.persist(attempt).await?;
        self.counts.reads.fetch_add(found.is_some().into(), Relaxed);
        Ok(found)
    }

    /// The block is durable once this succeeds. Putting it again, from any node, writes the same bytes.
    pub async fn put(&self, id: BlockId, bytes: &Bytes) -> Result<(), BlockFailure> {
        let attempt = || async {
            self.check_mounted().await?;
            self.store.put(&path_of(id), bytes.clone().into()).await?;
            let Some(root) = self.directory.clone() else { return Ok(()) };
            let folders = self.folders.clone();
            Ok(blocking(move || folders.make_durable(&root, id, |folder| File::open(folder)?.sync_all())).await?)
        };
        self.persist(attempt).await?;
        self.counts.writes.fetch_add(1, Relaxed);
        Ok(())
    }

    /// A block that is not there counts as deleted.
    pub async fn delete(&self, blocks: &[BlockId]) -> Result<(), BlockFailure> {
        for blocks in blocks.chunks(DELETED_AT_ONCE) {
            let attempt = || async {
                self.check_mounted().await?;
                let paths: Vec<_> = blocks.iter().map(|&id| Ok(path_of(id))).collect();
                let mut deletions = self.store.delete_stream(stream::iter(paths).boxed());
                while let Some(deleted) = deletions.next().await {
                    if !matches!(deleted, Err(object_store::Error::NotFound { .. })) {
                        deleted?;
                    }
                }
                Ok(())
            };
            self.persist(attempt).await?;
        }
        Ok(())
    }

    /// The blocks that were written under a lease. Whatever has a name that no block would have is left out.
    pub async fn list(&self, cluster: ClusterId, lease: ObjectLease) -> Result<Vec<BlockId>, BlockFailure> {
        let folder = Path::from(format!("{cluster}/{lease}"));
        let id_of = |path: &Path| {
            Some(BlockId { cluster, lease, serial: path.filename()?.parse().ok()? }).filter(|&id| path_of(id) == *path)
        };
        let attempt = || async {
            self.check_mounted().await?;
            let ids =
                self.store.list(Some(&folder)).try_filter_map(|found| std::future::ready(Ok(id_of(&found.location))));
            Ok(ids.try_collect().await?)
        };
        self.persist(attempt).await
    }

    /// Removes what uploads to a directory left half written when their node died. object_store does not list those.
    pub async fn remove_drafts(&self, cluster: ClusterId, lease: ObjectLease) {
        let Some(folder) = self.directory.as_ref().map(|root| root.join(format!("{cluster}/{lease}"))) else { return };
        let is_number = |text: &str| text.parse::<u64>().is_ok();
        let remove = move || {
            for file in fs::read_dir(&folder).into_iter().flatten().flatten() {
                let name = file.file_name();
                if name
                    .to_str()
                    .and_then(|name| name.split_once('#'))
                    .is_some_and(|(a, b)| is_number(a) && is_number(b))
                {
                    fs::remove_file(file.path()).ok();
                }
            }
            // This fails unless it is empty.
            fs::remove_dir(folder).ok();
        };
        blocking(remove).await;
    }

    async fn download(&self, id: BlockId, range: &Range<usize>, mut into: Vec<u8>) -> Result<Vec<u8>, Trouble> {
        let (start, length) = (range.start as u64, range.len());
        let options = GetOptions::new().with_range(Some(start..range.end as u64));
        match self.store.get_opts(&path_of(id), options).await?.payload {
            GetResultPayload::File(mut file, _) => {
                let read = move || {
                    file.seek(SeekFrom::Start(start))?;
                    file.take(length as u64).read_to_end(&mut into).map(|_| into)
                };
                Ok(blocking(read).await?)
            }
            GetResultPayload::Stream(mut body) => {
                while let Some(part) = body.try_next().await? {
                    if into.len() + part.len() > length {
                        return Err(Trouble::Damaged(id));
                    }
                    into.extend_from_slice(&part);
                }
                Ok(into)
            }
        }
    }

    async fn check_mounted(&self) -> Result<(), Trouble> {
        let Some(marker) = self.directory.as_ref().map(|directory| directory.join(MARKER)) else { return Ok(()) };
        let turn = self.looks.clone().acquire_owned().await.expect("it is never closed");
        blocking(move || (fs::metadata(marker), turn).0).await.map(drop).map_err(Trouble::NotMounted)
    }

    async fn persist<T, F: Future<Output = Result<T, Trouble>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T, BlockFailure> {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let mut failed = 0;
        loop {
            #[cfg(feature = "faults")]
            crate::faults::before_origin_request().await;
            let result = timeout(ATTEMPT_TIMEOUT, attempt()).await;
            let trouble = match result.unwrap_or_else(|_| Err(io::Error::from(io::ErrorKind::TimedOut).into())) {
                Ok(done) => return Ok(done),
                Err(trouble) => trouble,
            };
            self.counts.errors.fetch_add(1, Relaxed);
            failed += 1;
            if let Trouble::Store(error) = &trouble
                && let Some(cause) = s3::lasting_cause(error)
            {
                return Err(Refusal::Invalid(format!("the origin {} cannot be used: {cause}", self.name)).into());
            }
            let cause = format!("the origin {} failed: {trouble}", self.name);
            match trouble {
                Trouble::Store(PermissionDenied { .. } | Unauthenticated { .. }) => {
                    return Err(Refusal::Invalid(cause).into());
                }
                _ if failed < ATTEMPTS => {
                    sleep((FIRST_PAUSE * (1 << failed)).mul_f64(0.5 + fastrand::f64() / 2.0)).await
                }
                Trouble::Damaged(_) => return Err(BlockFailure::Missing(cause)),
                // It is the bucket that is not there.
                Trouble::Store(NotFound { .. }) => return Err(Refusal::Invalid(cause).into()),
                _ => return Err(BlockFailure::Unavailable(cause)),
            }
        }
    }
}

fn connect(name: &str, machine_credentials: bool) -> Result<(Arc<dyn ObjectStore>, Option<PathBuf>), BlockFailure> {
    match Location::parse(name)? {
        Location::Directory(path) => {
            let store = LocalFileSystem::new_with_prefix(path).map_err(|error| {
                BlockFailure::Unavailable(format!("the origin {name} must be a directory that every node has: {error}"))
            })?;
            Ok((Arc::new(store.with_fsync(true).with_automatic_cleanup(true)), Some(path.into())))
        }
        Location::S3 { bucket, prefix } => {
            let variables =
                std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
            let store = s3::connect(bucket, variables, machine_credentials)
                .and_then(|store| Ok(PrefixStore::new(store, Path::parse(prefix).map_err(|error| error.to_string())?)));
            let store =
                store.map_err(|cause| Refusal::Invalid(format!("the node cannot use the origin {name}: {cause}")))?;
            Ok((Arc::new(store), None))
        }
    }
}

/// Makes a directory and any that it is in, durably.
pub(super) fn make_directory(path: &std::path::Path) -> io::Result<()> {
    let missing: Vec<_> = path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.is_dir()).collect();
    fs::create_dir_all(path)?;
    missing.into_iter().try_for_each(crate::disk::sync_parent)
}

/// It is made of numbers alone, so no object's name ever becomes a path.
fn path_of(id: BlockId) -> Path {
    Path::from(id.to_string())
}
