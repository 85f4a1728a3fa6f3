//! One directory, as readers, the feed and its keeper share it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use freshbound_protocol::message::{DirectoryState, DirectoryStatus};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};

use super::course::{Follower, Standing};
use super::index::{Fill, Located, Source};
use super::journal::Kind;
use super::medium::{Medium, Watched};
use super::name::{Digest, Name};
use super::room::Budget;
use super::threads::Threads;

/// With this much in the queue, the keeper does not wait for its next round.
const WORTH_A_ROUND: u64 = 2 << 20;
/// One bad sector costs only its entries.
const MOST_FAILED_READS_IN_A_ROW: u64 = 3;

pub(super) struct Directory {
    pub label: String,
    pub medium: Watched,
    pub threads: Threads,
    /// Never held during I/O.
    contents: Mutex<Contents>,
    pub wake: Notify,
    /// The keeper's rounds that have begun, and those that have ended or been given up on.
    pub rounds_begun: AtomicU64,
    pub rounds_ended: watch::Sender<u64>,
    pub has_missed_a_file: AtomicBool,
    failed_reads: AtomicU64,
}

#[derive(Default)]
pub(super) struct Contents {
    pub follower: Follower,
    pub health: Health,
    pub budget: Budget,
    pub bytes: u64,
    pub evictions: u64,
    pub damaged: u64,
    outages: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Health {
    #[default]
    Unopened,
    Up,
    Out(String),
}

impl Directory {
    pub fn new(label: String, medium: Box<dyn Medium>) -> Self {
        let (contents, wake, rounds_begun, rounds_ended, has_missed_a_file, failed_reads) = Default::default();
        let (medium, threads) = (Watched::new(medium), Threads::new());
        Self { label, medium, threads, contents, wake, rounds_begun, rounds_ended, has_missed_a_file, failed_reads }
    }

    pub fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock()
    }

    pub fn is_up(&self) -> bool {
        self.lock().health == Health::Up
    }

    /// It stops serving and following at once. What the keeper may yet write is true at the bookmark that it names.
    pub fn take_out(&self, trouble: String) {
        let mut contents = self.lock();
        let is_news = !matches!(contents.health, Health::Out(_));
        contents.outages += u64::from(is_news);
        (contents.health, contents.follower.standing) = (Health::Out(trouble.clone()), Standing::Detached);
        drop(contents);
        self.failed_reads.store(0, Relaxed);
        self.rounds_ended.send_modify(|_| {});
        if is_news {
            tracing::warn!("the disk tier goes on without {}: {trouble}", self.label);
        }
    }

    /// Waits for a round of the keeper that begins after this call, unless the directory is out.
    pub async fn await_round(&self) {
        let begun = self.rounds_begun.load(Relaxed);
        self.wake.notify_one();
        self.await_end_of(begun + 1).await;
    }

    pub async fn await_end_of(&self, round: u64) {
        let is_over = |&ended: &u64| ended >= round || matches!(self.lock().health, Health::Out(_));
        self.rounds_ended.subscribe().wait_for(is_over).await.expect("the sender is a field of self");
    }

    /// The bytes that it may fill, or none if it is not serving.
    pub fn capacity(&self) -> u64 {
        let contents = self.lock();
        if contents.follower.standing == Standing::Current { contents.budget.bytes } else { 0 }
    }

    /// A block needs no `at`.
    pub fn offer(&self, digest: Digest, kind: Kind, fill: Fill, at: Option<u64>, most_queued: u64) -> bool {
        let Contents { follower, budget, .. } = &mut *self.lock();
        let is_true = at.map_or(follower.standing == Standing::Current, |at| follower.is_exactly_at(at));
        let queued = follower.index.queued_bytes() + fill.memory();
        if !is_true || queued > most_queued || !budget.admits(&fill) {
            return false;
        }
        follower.index.enqueue(digest, kind, fill);
        if queued >= WORTH_A_ROUND {
            self.wake.notify_one();
        }
        true
    }

    pub fn locate(&self, digest: Digest, name: &Name, is_use: bool) -> Option<Located> {
        let follower = &mut self.lock().follower;
        (follower.standing == Standing::Current).then(|| follower.index.locate(digest, name, is_use))?
    }

    /// Reads a part that lies within the entry. It blocks, unless the entry was found in the queue.
    pub fn fetch(&self, name: &Name, located: &Located, part: Range<usize>) -> Option<Bytes> {
        let place = match &located.source {
            Source::Queue(bytes) => return Some(bytes.slice(part)),
            Source::File(place) => place,
        };
        match place.read(&self.medium, name, part) {
            Ok(bytes) => {
                self.failed_reads.store(0, Relaxed);
                bytes
            }
            Err(error) => {
                // If it has been evicted or moved meanwhile, nothing is wrong.
                let mut contents = self.lock();
                if contents.follower.index.remove_from(located.digest, |now| now == *place) {
                    contents.damaged += 1;
                    drop(contents);
                    self.note_failed_read(&error);
                }
                None
            }
        }
    }

    fn note_failed_read(&self, error: &io::Error) {
        match error.kind() {
            ErrorKind::InvalidData => {}
            ErrorKind::NotFound => self.has_missed_a_file.store(true, Relaxed),
            _ if self.failed_reads.fetch_add(1, Relaxed) + 1 < MOST_FAILED_READS_IN_A_ROW => {}
            _ => self.take_out(format!("reads fail: {error}")),
        }
    }

    pub fn status(&self, is_on: bool) -> DirectoryStatus {
        let Contents { follower, health, budget, bytes, evictions, damaged, outages } = &*self.lock();
        let (state, trouble) = match health {
            _ if !is_on => (DirectoryState::Off, None),
            Health::Unopened => (DirectoryState::Opening, None),
            Health::Out(trouble) => (DirectoryState::Out, Some(trouble.clone())),
            Health::Up if budget.bytes == 0 => (DirectoryState::Full, None),
            Health::Up if follower.standing == Standing::Current => (DirectoryState::Serving, None),
            Health::Up => (DirectoryState::CatchingUp, None),
        };
        DirectoryStatus {
            path: self.label.clone(),
            state,
            trouble,
            entries: if *health == Health::Up { follower.index.entries() } else { 0 },
            bytes: *bytes,
            capacity: if *health == Health::Up { budget.bytes } else { 0 },
            queued_bytes: follower.index.queued_bytes(),
            index_bytes: follower.index.weight(),
            evictions: *evictions,
            damaged: *damaged,
            outages: *outages,
        }
    }
}
