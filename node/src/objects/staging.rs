//! The blocks that this node has acknowledged and not yet uploaded, a file each.
//!
//! A file is a four-byte length, a [`Header`] with its checksum, and the block. It is synced under a name that says
//! that it may be torn, and then renamed. The rename is not waited for, which saves a second commit of the file
//! system's journal: a start finishes it for each such file that is whole. A file is removed only when the origin has
//! the block or nobody can need it. Nothing here is a cache.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::message::{BLOCK_FRAME, ObjectStatus};
use freshbound_protocol::object::{Block, BlockId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::origin::make_directory;
use crate::blocking::blocking;
use crate::disk::{self, seal, unseal};

/// Further blocks go straight to the origin. From half of this, room counts as short.
const MOST_STAGED: usize = 1 << 16;

/// Of the free-space reserve: staging leaves this much free, and is short of room when less than this is.
const LEAST_FREE: f64 = 0.5;
const SHORT_OF_ROOM: f64 = 0.75;

/// Whatever the ratio is: the log is on the same disk.
const SMALLEST_RESERVE: u64 = 512 << 20;

const STAGED: &str = "block";
const UNFINISHED: &str = "new";

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Header {
    pub block: Block,
    pub origin: String,
    /// Since the Unix epoch.
    pub staged: Duration,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub header: Arc<Header>,
    /// Where the block starts in its file.
    offset: u64,
    pub progress: Progress,
    /// When to ask what has become of it, if it is not due before.
    pub next_look: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Untried,
    /// The origin may have it, from an attempt that failed or from before a restart.
    Tried {
        retry_at: Instant,
    },
    Uploaded,
    /// No object names it any more. It is kept for readers, and not uploaded.
    Doomed {
        was_tried: bool,
    },
}

pub(super) struct Staging {
    directory: PathBuf,
    entries: Mutex<HashMap<BlockId, Entry>>,
    /// What was wrong with the directory when it was opened.
    pub damage: Option<String>,
}

impl Entry {
    pub fn age(&self) -> Duration {
        since_epoch().saturating_sub(self.header.staged)
    }
}

impl Staging {
    /// Finds what was staged before a restart. It blocks. The directory is made when it is first needed.
    pub fn open(directory: PathBuf) -> Self {
        let (mut entries, mut damage, now) = (HashMap::new(), None, Instant::now());
        let mut take_in = |path: PathBuf| {
            let found = match path.extension().and_then(|extension| extension.to_str()) {
                Some(UNFINISHED) => finish(&directory, &path),
                Some(STAGED) => read_header(&path).map(Some),
                _ => return,
            };
            match found {
                Ok(None) => {}
                Ok(Some((header, offset))) => {
                    let (header, progress) = (Arc::new(header), Progress::Tried { retry_at: now });
                    entries.insert(header.block.id, Entry { header, offset, progress, next_look: now });
                }
                Err(error) => damage = Some(format!("the staged block {} cannot be read: {error}", path.display())),
            }
        };
        // A name that was given just before a kill is not durable yet, and its block may be acknowledged again.
        let listed = File::open(&directory)
            .and_then(|opened| opened.sync_all())
            .and_then(|()| fs::read_dir(&directory)?.try_for_each(|file| file.map(|file| take_in(file.path()))));
        if let Some(error) = listed.err().filter(|error| error.kind() != io::ErrorKind::NotFound) {
            damage = Some(format!("the staged blocks in {} cannot be listed: {error}", directory.display()));
        }
        damage.iter().for_each(|damage| tracing::error!("{damage}"));
        Self { directory, entries: Mutex::new(entries), damage }
    }

    /// The block survives a crash once this returns true. It blocks. `reserve` is the share of the disk to leave free.
    ///
    /// A block that is sent twice is not staged again, as its first copy may be damaged or about to be let go.
    pub fn stage(&self, block: Block, origin: String, bytes: &[u8], reserve: f64) -> io::Result<bool> {
        match &*self.entries.lock() {
            entries if entries.contains_key(&block.id) => return Ok(false),
            entries if entries.len() >= MOST_STAGED => return Err(io::Error::other("too many blocks are staged")),
            _ => {}
        }
        if !self.directory.is_dir() {
            make_directory(&self.directory)?;
        }
        if self.free_reserve(bytes.len() as u64, reserve)? < LEAST_FREE {
            return Err(io::Error::other("half of disk.free_space_ratio is used up"));
        }
        let (id, header) = (block.id, Header { block, origin, staged: since_epoch() });
        let (start, path) = (header.encode(), path_of(&self.directory, id));
        let unfinished = path.with_extension(format!("{:x}.{UNFINISHED}", fastrand::u64(..)));
        let write = || {
            let mut file = File::create_new(&unfinished)?;
            file.write_all(&start).and_then(|()| file.write_all(bytes)).and_then(|()| file.sync_data())?;
            disk::sync_parent(&unfinished).and_then(|()| fs::rename(&unfinished, &path))
        };
        write().inspect_err(|_| drop(fs::remove_file(&unfinished)))?;
        let (header, offset, next_look) = (Arc::new(header), start.len() as u64, Instant::now());
        self.entries.lock().entry(id).or_insert(Entry { header, offset, progress: Progress::Untried, next_look });
        Ok(true)
    }

    /// Reads whole pages, and verifies them. `None` if the block is not staged here.
    pub async fn read(&self, block: &Block, range: Range<usize>) -> io::Result<Option<Bytes>> {
        let Some(offset) = self.entries.lock().get(&block.id).map(|entry| entry.offset) else { return Ok(None) };
        let (path, block, mut bytes) = (path_of(&self.directory, block.id), block.clone(), vec![0; range.len()]);
        let read = move || {
            File::open(path)?.read_exact_at(&mut bytes, offset + range.start as u64)?;
            if block.matches(&range, &bytes) { Ok(Some(bytes.into())) } else { Err(damaged()) }
        };
        blocking(read).await
    }

    pub async fn remove(&self, id: BlockId) {
        self.entries.lock().remove(&id);
        // A file that stays, or comes back after a crash, is dealt with again at the next start.
        tokio::fs::remove_file(path_of(&self.directory, id)).await.ok();
    }

    /// The oldest of those that are wanted.
    pub fn select(&self, most: usize, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let mut wanted: Vec<Entry> = self.entries.lock().values().filter(|entry| is_wanted(entry)).cloned().collect();
        wanted.sort_by_key(|entry| entry.next_look);
        wanted.truncate(most);
        wanted
    }

    pub fn update(&self, id: BlockId, progress: Progress, next_look: Instant) {
        if let Some(entry) = self.entries.lock().get_mut(&id) {
            (entry.progress, entry.next_look) = (progress, next_look);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.lock().is_empty()
    }

    /// It blocks.
    pub fn is_short_of_room(&self, reserve: f64) -> bool {
        let is_crowded = self.entries.lock().len() >= MOST_STAGED / 2;
        is_crowded || self.free_reserve(0, reserve).is_ok_and(|free| free < SHORT_OF_ROOM)
    }

    /// Of the blocks that would be lost with this disk.
    pub fn status(&self) -> ObjectStatus {
        let mut status = ObjectStatus::default();
        for entry in self.entries.lock().values().filter(|entry| entry.progress != Progress::Uploaded) {
            status.staged_blocks += 1;
            status.staged_bytes += u64::from(entry.header.block.length);
            status.oldest_staged = status.oldest_staged.max(Some(entry.age()));
        }
        status
    }

    /// What would be free with this many more bytes on the disk, as a multiple of the reserve.
    fn free_reserve(&self, bytes: u64, reserve: f64) -> io::Result<f64> {
        let disk = rustix::fs::statvfs(&self.directory)?;
        let (free, all) = (disk.f_bavail.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize));
        Ok(free.saturating_sub(bytes) as f64 / (all as f64 * reserve).max(SMALLEST_RESERVE as f64))
    }
}

fn path_of(directory: &Path, BlockId { cluster, lease, serial }: BlockId) -> PathBuf {
    directory.join(format!("{cluster}-{lease}-{serial}.{STAGED}"))
}

/// Gives a file that is whole its name. One that is torn was never acknowledged, and is removed.
fn finish(directory: &Path, path: &Path) -> io::Result<Option<(Header, u64)>> {
    let verify = || {
        let (header, offset) = read_header(path)?;
        let (file, mut bytes) = (File::open(path)?, vec![0; header.block.whole().end]);
        file.read_exact_at(&mut bytes, offset)?;
        if header.block.matches(&header.block.whole(), &bytes) {
            file.sync_data().map(|()| (header, offset))
        } else {
            Err(damaged())
        }
    };
    match verify() {
        Ok((header, offset)) => fs::rename(path, path_of(directory, header.block.id)).map(|()| Some((header, offset))),
        Err(error) if matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidData) => {
            fs::remove_file(path).map(|()| None)
        }
        Err(error) => Err(error),
    }
}

impl Header {
    pub fn encode(&self) -> Vec<u8> {
        let sealed = seal(codec::encode(self));
        [&(sealed.len() as u32).to_be_bytes()[..], &sealed].concat()
    }
}

/// Also gives the header's length.
fn read_header(path: &Path) -> io::Result<(Header, u64)> {
    let (mut file, mut length) = (File::open(path)?, [0; 4]);
    file.read_exact(&mut length)?;
    let mut sealed = vec![0; u64::from(u32::from_be_bytes(length)).min(BLOCK_FRAME.most) as usize];
    file.read_exact(&mut sealed)?;
    let header = unseal(&sealed).ok().and_then(|header| codec::decode(header).ok()).ok_or_else(damaged)?;
    Ok((header, (length.len() + sealed.len()) as u64))
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it does not match its checksum")
}

fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
