//! The Raft log, which is the durable record.
//!
//! A change is visible at once, in the tail. A thread of its own makes changes durable in order, and those that
//! wait together share a commit.

mod file;
mod storage;
mod tail;

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use self::file::LogFile;
pub use self::file::{Change, Facts, Identity};
use self::tail::Tail;
use super::format::{Ballot, Entry, EntryId};
use crate::blocking::blocking;
use crate::disk::{DiskError, Fault, InFile};

/// Appends wait while this many bytes are not durable.
const MOST_UNSYNCED_BYTES: u64 = 128 << 20;

/// Clones share one log, which closes with the last of them.
#[derive(Clone)]
pub struct Log {
    shared: Arc<Shared>,
    /// Bounded by `Shared::room`, and by callers that wait.
    jobs: mpsc::Sender<Job>,
    // This is dropped after `jobs`, which is what ends the thread.
    _writer: Arc<Writer>,
}

struct Shared {
    file: LogFile,
    tail: Mutex<Tail>,
    room: Semaphore,
}

struct Job {
    changes: Vec<Change>,
    bytes: u64,
    when_durable: Box<dyn FnOnce() + Send>,
}

struct Writer(Option<JoinHandle<()>>);

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.take().map(JoinHandle::join);
    }
}

impl Log {
    /// Makes the log of a new node.
    pub fn create(path: &Path, identity: Identity) -> Result<(), DiskError> {
        LogFile::create(path, identity).in_file(path)
    }

    /// Opens a log, and verifies all of it. It keeps `cache_bytes` of pages, and as much of its newest entries.
    pub fn open(path: &Path, cache_bytes: usize) -> Result<Self, DiskError> {
        let (file, facts) = LogFile::open(path, cache_bytes).in_file(path)?;
        let mut tail = Tail::new(facts.clone(), cache_bytes as u64);
        let count = |entry| {
            tail.count(&entry);
            true
        };
        file.read(facts.first_index()..u64::MAX, count).in_file(path)?;
        let room = Semaphore::new(MOST_UNSYNCED_BYTES as usize);
        let shared = Arc::new(Shared { file, tail: Mutex::new(tail), room });
        let ((jobs, inbox), for_thread) = (mpsc::channel(), shared.clone());
        let writer = std::thread::Builder::new().name("log".to_owned()).spawn(move || for_thread.write(facts, &inbox));
        Ok(Self { shared, jobs, _writer: Arc::new(Writer(Some(writer.in_file(path)?))) })
    }

    pub fn identity(&self) -> Identity {
        self.shared.tail.lock().facts.identity.clone()
    }

    pub fn vote(&self) -> Option<Ballot> {
        self.shared.tail.lock().facts.vote
    }

    pub fn purged(&self) -> Option<EntryId> {
        self.shared.tail.lock().facts.purged
    }

    pub fn last(&self) -> Option<EntryId> {
        self.shared.tail.lock().last()
    }

    pub fn bytes(&self) -> u64 {
        self.shared.tail.lock().bytes()
    }

    /// The highest index that can be purged and leave `kept` bytes of the log up to `end`.
    pub fn purgeable(&self, end: u64, kept: u64) -> Option<u64> {
        self.shared.tail.lock().purgeable(end, kept)
    }

    /// Makes all of the changes durable, or none, after those that were submitted before.
    pub async fn commit(&self, changes: Vec<Change>) {
        let (done, is_done) = oneshot::channel();
        self.submit(changes, move || done.send(()).unwrap_or(())).await;
        is_done.await.expect("the writer lives as long as the log");
    }

    /// Calls `visit` with each durable entry. It blocks on the disk.
    pub fn for_each(&self, mut visit: impl FnMut(Entry)) -> Result<(), DiskError> {
        let visit = |entry| {
            visit(entry);
            true
        };
        self.shared.file.read(EntryId::next_index(self.purged())..u64::MAX, visit).in_file(&self.shared.file.path)
    }

    async fn submit(&self, changes: Vec<Change>, when_durable: impl FnOnce() + Send + 'static) {
        let appended = changes.iter().flat_map(|change| if let Change::Append(all) = change { &all[..] } else { &[] });
        let bytes = appended.map(Entry::weight).sum();
        self.shared
            .room
            .acquire_many(MOST_UNSYNCED_BYTES.min(bytes) as u32)
            .await
            .expect("it is never closed")
            .forget();
        // The lock keeps the file's order of changes the same as the tail's.
        let mut tail = self.shared.tail.lock();
        changes.iter().for_each(|change| tail.reflect(change));
        let job = Job { changes, bytes, when_durable: Box::new(when_durable) };
        self.jobs.send(job).expect("the writer lives as long as the log");
    }

    /// The entries in a range, or as many of the first as fit in `most_bytes`, but at least one.
    async fn read(&self, indexes: Range<u64>, most_bytes: u64) -> Vec<Entry> {
        let mut batch = Batch { entries: Vec::new(), bytes: 0, most_bytes };
        let mut start = indexes.start;
        loop {
            let older = {
                let tail = self.shared.tail.lock();
                let end = indexes.end.min(EntryId::next_index(tail.last()));
                start = start.max(tail.facts.first_index()).min(end);
                let older = start..end.min(tail.only_in_file().end);
                if older.is_empty() {
                    tail.recent.range(start..end).all(|(_, entry)| batch.add(entry.clone()));
                    return batch.entries;
                }
                older
            };
            start = older.end;
            let shared = self.shared.clone();
            let from_file = move || {
                shared.file.read(older, |entry| batch.add(entry)).or_halt(&shared.file.path);
                batch
            };
            batch = blocking(from_file).await;
        }
    }

    /// Like [`Log::read`], but starts at the first index and skips none. A damaged page can hide entries, which would
    /// leave a hole in the store or in another log.
    async fn read_unbroken(&self, indexes: Range<u64>, most_bytes: u64) -> Result<Vec<Entry>, DiskError> {
        let mut entries = self.read(indexes.clone(), most_bytes).await;
        let unbroken = indexes.clone().zip(&entries).take_while(|(index, entry)| entry.id.index == *index).count();
        let (next, is_broken) = (indexes.start + unbroken as u64, entries.is_empty() || unbroken < entries.len());
        // An entry may also have been purged or truncated during the read.
        if is_broken && indexes.contains(&next) && self.shared.tail.lock().only_in_file().contains(&next) {
            return Err(Fault::damaged(format!("entry {next} is missing")).at(&self.shared.file.path));
        }
        entries.truncate(unbroken);
        Ok(entries)
    }
}

struct Batch {
    entries: Vec<Entry>,
    /// Counts those that did not fit too, so that none is added after one was left out.
    bytes: u64,
    most_bytes: u64,
}

impl Batch {
    fn add(&mut self, entry: Entry) -> bool {
        self.bytes += entry.weight();
        let fits = self.entries.is_empty() || self.bytes <= self.most_bytes;
        if fits {
            self.entries.push(entry);
        }
        fits
    }
}

impl Shared {
    fn write(&self, mut facts: Facts, inbox: &mpsc::Receiver<Job>) {
        let mut has_purged_entries = false;
        loop {
            let mut jobs = Vec::new();
            if !has_purged_entries {
                let Ok(job) = inbox.recv() else { return };
                jobs.push(job);
            }
            jobs.extend(inbox.try_iter());
            let changes = jobs.iter_mut().flat_map(|job| job.changes.drain(..)).collect();
            has_purged_entries = self.file.commit(&mut facts, changes).or_halt(&self.file.path);
            for job in jobs {
                (job.when_durable)();
                self.tail.lock().synced(job.bytes);
                self.room.add_permits(MOST_UNSYNCED_BYTES.min(job.bytes) as usize);
            }
        }
    }
}
