//! The disk tier: what would otherwise cross the network, kept under the database cache, and across restarts.
//!
//! Each directory has its whole index in memory, where the feed carries out invalidations at once. The files follow
//! in the background, and name a position only together with the removals up to it. So however a process ends, a
//! directory is right as of some position, and it serves again once it has caught up from there.
//!
//! The tier knows names, bytes and dependencies. Versions, deadlines and proofs are for its callers.

mod actor;
mod course;
mod directory;
mod floors;
mod index;
mod inspect;
mod journal;
mod keeper;
mod log;
mod medium;
mod name;
mod reads;
mod record;
mod room;
#[cfg(test)]
mod tests;
mod threads;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use freshbound_protocol::cache::Cache;
use freshbound_protocol::dependency::Dependencies;
use freshbound_protocol::feed::Changes;
use freshbound_protocol::id::{ClusterId, Position};
use freshbound_protocol::message::DiskStatus;
use futures_util::future::join_all;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::actor::DiskTier;
use self::course::Course;
use self::directory::{Directory, Health};
use self::index::Fill;
use self::journal::Kind;
use self::keeper::Keeper;
use self::medium::{Files, Memory};
use self::name::Digest;
pub use self::name::Name;
pub use self::reads::Stored;
use self::room::Rooms;
use crate::settings::{CacheDir, Settings};

/// All the directories. Dropping it ends their actors, and writes nothing more.
pub struct Tier {
    directories: Vec<Arc<Directory>>,
    course: Arc<Course>,
    rooms: Arc<Rooms>,
    closed: CancellationToken,
    hits: AtomicU64,
    misses: AtomicU64,
    dropped_fills: AtomicU64,
}

impl Tier {
    /// Starts an actor for each directory on the current arbiter, and waits for them to open, but no longer than the
    /// time-out. One that cannot open is out, and is tried again.
    pub async fn open(settings: &Settings, data_dir: &Path) -> Self {
        let directories = match &settings.disk.cache_dir {
            CacheDir::Memory => vec![Directory::new("memory".to_owned(), Box::<Memory>::default())],
            CacheDir::Directories(paths) => {
                let on_disk = |path: &Path| Directory::new(path.display().to_string(), Box::new(Files::new(path)));
                paths.iter().map(|path| on_disk(&data_dir.join(path))).collect()
            }
        };
        Self::start(settings, directories).await
    }

    /// The oldest position that an open directory of `cluster` has: where an edge resumes its feed. A directory with
    /// no entries has no say.
    pub fn resume_point(&self, cluster: ClusterId) -> Option<Position> {
        let bookmarks = self.directories.iter().filter_map(|directory| {
            let contents = directory.lock();
            contents
                .follower
                .bookmark
                .filter(|_| contents.health == Health::Up && contents.follower.index.entries() > 0)
        });
        bookmarks.filter(|it| it.cluster == cluster).map(|it| it.position).min_by_key(|position| position.index)
    }

    /// From now on it follows this cache's history, which must be that of `cluster`. Until then it is idle.
    ///
    /// It is called on the thread that calls [`Tier::apply`], and not under the history's lock.
    pub fn follow(&self, cluster: ClusterId, cache: Arc<Cache>) {
        self.course.follow(cluster, cache, &self.directories);
    }

    /// To be called just *before* `Cache::apply`. It never waits for a disk.
    pub fn apply(&self, changes: &Changes) {
        self.course.apply(changes, &self.directories);
    }

    /// To be called just *before* `Cache::reset`. It never waits for a disk.
    pub fn reset(&self, position: Position) {
        self.course.reset(position, &self.directories);
    }

    /// The holder has a proof from after [`Tier::follow`], so a directory that is still ahead of it, now or when it
    /// opens, is from a history that was rolled back, and is emptied.
    pub fn settle(&self) {
        self.course.settle(&self.directories);
    }

    /// To be called under the history's lock with the cache's index, for what is known to be true there. It is taken
    /// only if its directory is exactly at `at` and has room in its queue, and then replaces what the name had.
    ///
    /// A computed entry must have dependencies, and no other may.
    pub fn offer(&self, name: Name, dependencies: Option<Arc<Dependencies>>, bytes: Bytes, at: u64) -> bool {
        match (&name, dependencies) {
            (&Name::Key(space, _), None) => self.enqueue(name, Kind::Key(space), bytes, Some(at)),
            (Name::Computed(_), Some(dependencies)) => {
                self.enqueue(name, Kind::Computed(dependencies), bytes, Some(at))
            }
            (Name::Block(block), None) => self.offer_block(block.clone(), bytes),
            _ => false,
        }
    }

    /// A block that is held already is not written again.
    pub fn offer_block(&self, name: Bytes, bytes: Bytes) -> bool {
        let name = Name::Block(name);
        self.size_of(&name) == Some(bytes.len() as u64) || self.enqueue(name, Kind::Block, bytes, None)
    }

    /// Says whether the name was held. This is not an invalidation: a crash, or a directory that was out, can bring the
    /// entry back as it was.
    pub fn remove(&self, name: &Name) -> bool {
        let digest = name.digest();
        self.directories.iter().filter(|directory| directory.lock().follower.index.remove(digest)).count() > 0
    }

    pub fn is_on(&self) -> bool {
        self.rooms.is_on()
    }

    /// Waits, within the time-out, until what was offered or removed is durable.
    pub async fn flush(&self) {
        timeout(self.rooms.timeout(), join_all(self.directories.iter().map(|it| it.await_round()))).await.ok();
    }

    /// Takes on every setting but `disk.cache_dir`.
    pub fn configure(&self, settings: &Settings) {
        if self.rooms.configure(&settings.disk) {
            self.directories.iter().for_each(|directory| directory.wake.notify_one());
        }
    }

    pub fn status(&self) -> DiskStatus {
        DiskStatus {
            directories: self.directories.iter().map(|directory| directory.status(self.is_on())).collect(),
            hits: self.hits.load(Relaxed),
            misses: self.misses.load(Relaxed),
            dropped_fills: self.dropped_fills.load(Relaxed),
        }
    }

    async fn start(settings: &Settings, directories: Vec<Directory>) -> Self {
        let (this, keepers) = Self::assemble(settings, directories);
        keepers.into_iter().for_each(|keeper| DiskTier::launch(keeper, this.rooms.clone(), this.closed.clone()));
        timeout(this.rooms.timeout(), join_all(this.directories.iter().map(|it| it.await_end_of(1)))).await.ok();
        this
    }

    fn assemble(settings: &Settings, directories: Vec<Directory>) -> (Self, Vec<Keeper>) {
        let rooms = Arc::new(Rooms::new(&settings.disk, directories.len()));
        let directories: Vec<_> = directories.into_iter().map(Arc::new).collect();
        let (course, closed, hits, misses, dropped_fills) = Default::default();
        let this = Self { directories, course, rooms, closed, hits, misses, dropped_fills };
        let keeper = |(rank, directory)| Keeper::new(directory, rank, this.course.clone(), this.rooms.clone());
        let keepers = this.directories.iter().cloned().enumerate().map(keeper).collect();
        (this, keepers)
    }

    fn enqueue(&self, name: Name, kind: Kind, bytes: Bytes, at: Option<u64>) -> bool {
        if !self.is_on() {
            return false;
        }
        let (digest, fill) = (name.digest(), Fill { name, bytes, weight: kind.weight() });
        let most_queued = self.rooms.queue_bytes();
        let Some(home) = self.home_of(digest).filter(|home| home.offer(digest, kind, fill, at, most_queued)) else {
            self.dropped_fills.fetch_add(1, Relaxed);
            return false;
        };
        for other in self.directories.iter().filter(|other| !Arc::ptr_eq(other, home)) {
            other.lock().follower.index.remove(digest);
        }
        true
    }

    /// Where a fill goes. A read looks in every directory, so this may change at any time.
    fn home_of(&self, digest: Digest) -> Option<&Arc<Directory>> {
        let capacities: Vec<u64> = self.directories.iter().map(|directory| directory.capacity()).collect();
        let all: u64 = capacities.iter().fold(0, |sum, &capacity| sum.saturating_add(capacity));
        let mut point = ((u128::from(digest.0) * u128::from(all)) >> u64::BITS) as u64;
        for (directory, capacity) in self.directories.iter().zip(capacities) {
            match point.checked_sub(capacity) {
                Some(beyond) => point = beyond,
                None => return Some(directory),
            }
        }
        None
    }
}

impl Drop for Tier {
    fn drop(&mut self) {
        self.closed.cancel();
        self.directories.iter().for_each(|directory| directory.wake.notify_one());
    }
}
