//! Most of these tests run the keepers' rounds by hand, so that they choose what is on the disk at each moment.

mod damage;
mod disk;
mod feed;
mod golden;
mod health;
mod model;
mod restarts;
mod sizes;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::cache::Cache;
use freshbound_protocol::dependency::{Dependencies, Part, Tracker};
use freshbound_protocol::feed::{ChangeCause, Changes, History, Invalidation, Target};
use freshbound_protocol::id::{ClusterId, Position, SpaceId, Version};
use freshbound_protocol::message::DirectoryStatus;
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::time::LogTime;

use self::disk::Disk;
use super::directory::Directory;
use super::keeper::Keeper;
use super::medium::Files;
use super::{Name, Stored, Tier};
use crate::settings::Settings;

const CLUSTER: ClusterId = ClusterId(7);
const SPACE: SpaceId = SpaceId(1);
const OTHER_SPACE: SpaceId = SpaceId(2);
const KIB: usize = 1 << 10;
const MIB: u64 = 1 << 20;
/// Of a disk that never runs short.
const QUEUE_BYTES: u64 = 64 * MIB;
const ROOMY: u64 = 1 << 40;

/// A tier, and the holder that it follows.
struct Rig {
    tier: Tier,
    keepers: Vec<Keeper>,
    cache: Arc<Cache>,
}

/// What a read of a name comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Held {
    Verified,
    Unverified,
    Not,
}

impl Rig {
    /// The directories are open, and follow nothing yet.
    fn open(settings: &Settings, directories: Vec<Directory>, position: Position) -> Self {
        let (tier, keepers) = Tier::assemble(settings, directories);
        let mut this = Self { tier, keepers, cache: cache_at(position) };
        this.round();
        this
    }

    fn start(settings: &Settings, directories: Vec<Directory>, position: Position) -> Self {
        let mut this = Self::open(settings, directories, position);
        this.tier.follow(CLUSTER, this.cache.clone());
        this.round();
        this
    }

    fn on(disk: &Disk, position: Position) -> Self {
        Self::start(&sized(64 * MIB), vec![on_disk(disk)], position)
    }

    fn round(&mut self) {
        self.keepers.iter_mut().for_each(Keeper::round);
    }

    fn position(&self) -> Position {
        self.cache.with_history(History::position)
    }

    /// The next log entry.
    fn apply(&self, invalidations: impl IntoIterator<Item = Invalidation>) {
        let position = Position { index: self.cache.index() + 1, ..self.position() };
        let changes =
            Changes { position, time: LogTime::default(), invalidations: invalidations.into_iter().collect() };
        self.tier.apply(&changes);
        self.cache.apply(Arc::new(changes));
    }

    fn reset(&self, position: Position) {
        self.tier.reset(position);
        self.cache.reset(position, LogTime::default());
    }

    /// A computed entry depends on the key of the same name.
    fn offer(&self, name: &Name, bytes: impl Into<Bytes>) -> bool {
        let dependencies =
            if let Name::Computed(key) = name { Some(reading(SPACE, Part::Presence, key)) } else { None };
        self.cache.with_history(|it| self.tier.offer(name.clone(), dependencies, bytes.into(), it.position().index))
    }

    /// Offers each name with its own bytes, and writes them.
    fn fill(&mut self, names: &[Name], size: usize) {
        names.iter().for_each(|name| assert!(self.offer(name, bytes_of(name, size)), "{name:?}"));
        self.round();
    }

    fn read(&self, name: &Name) -> Option<Stored> {
        read_here(&self.tier, name)
    }

    /// Also checks the bytes of those that [`Rig::fill`] offered.
    fn held(&self, name: &Name) -> Held {
        let Some(Stored { bytes, is_verified, .. }) = self.read(name) else { return Held::Not };
        assert!(bytes == bytes_of(name, bytes.len()), "{name:?}");
        if is_verified { Held::Verified } else { Held::Unverified }
    }

    fn all_held<const N: usize>(&self, names: &[Name; N]) -> [Held; N] {
        names.each_ref().map(|name| self.held(name))
    }

    /// It is no use of them.
    fn count(&self, names: &[Name]) -> usize {
        names.iter().filter_map(|name| self.tier.size_of(name)).count()
    }

    fn status(&self, rank: usize) -> DirectoryStatus {
        self.tier.status().directories.swap_remove(rank)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if !self.keepers.is_empty() && !std::thread::panicking() {
            self.tier.directories.iter().for_each(|directory| directory.lock().follower.index.audit());
        }
    }
}

/// A read, without the threads.
fn read_here(tier: &Tier, name: &Name) -> Option<Stored> {
    let (rank, located) = tier.locate(name, true)?;
    let bytes = tier.directories[rank].fetch(name, &located, 0..located.size())?;
    Some(Stored { bytes, is_verified: located.is_verified, dependencies: located.dependencies })
}

fn run<T>(work: impl Future<Output = T>) -> T {
    actix::System::new().block_on(work)
}

fn sized(size: u64) -> Settings {
    let mut settings = Settings::default();
    (settings.disk.cache_size, settings.disk.index_size) = (Some(size), 256 * MIB);
    settings.disk.queue_bytes = QUEUE_BYTES;
    // Whatever room the machine's own disk has.
    settings.disk.free_space_ratio = 0.0;
    settings
}

fn on_disk(disk: &Disk) -> Directory {
    Directory::new("test".to_owned(), Box::new(disk.clone()))
}

fn in_files(path: &Path) -> Directory {
    Directory::new("test".to_owned(), Box::new(Files::new(path)))
}

fn at(index: u64) -> Position {
    Position { index, mark: 1 }
}

fn cache_at(position: Position) -> Arc<Cache> {
    Arc::new(Cache::new(position, 0, 1 << 20))
}

fn own(text: impl ToString) -> Bytes {
    text.to_string().into()
}

fn key(name: impl ToString) -> Name {
    Name::Key(SPACE, own(name))
}

fn keys(numbers: std::ops::Range<usize>) -> Vec<Name> {
    numbers.map(key).collect()
}

fn computed(name: impl ToString) -> Name {
    Name::Computed(own(name))
}

fn block(name: impl ToString) -> Name {
    Name::Block(own(name))
}

/// They differ from name to name, and from chunk to chunk.
fn bytes_of(name: &Name, size: usize) -> Bytes {
    let pattern = format!("{name:?} of {size};");
    let mut bytes = pattern.repeat(size / pattern.len() + 1).into_bytes();
    bytes.truncate(size);
    bytes.into()
}

fn reading(space: SpaceId, part: Part, key: &[u8]) -> Arc<Dependencies> {
    let mut tracker = Tracker::new([], 16);
    tracker.add(space, part, ByteRange::only(key));
    Arc::new(tracker.finish())
}

fn change(space: SpaceId, target: Target) -> Invalidation {
    Invalidation { space, target, version: Version(1), writer: None }
}

fn written(key: impl ToString) -> Invalidation {
    change(SPACE, Target::Key { key: own(key), cause: ChangeCause::Written })
}
