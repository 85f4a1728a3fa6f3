//! How much each directory may hold.

use std::time::Duration;

use parking_lot::Mutex;

use super::index::Fill;
use super::medium::Space;
use crate::settings::DiskSettings;

/// A smaller budget would go on the files' rounding alone.
const SMALLEST_BUDGET: u64 = 32 << 10;
/// Left free whatever the ratio, as the size of a write is only estimated.
const SMALLEST_RESERVE: u64 = 1 << 20;
/// Eviction frees a segment at a time, so this is how close to its budget a directory stays.
const SEGMENTS: u64 = 32;
const SEGMENT_BYTES: (u64, u64) = (16 << 10, 32 << 20);

/// The settings, and the room that each directory had when it was last measured.
pub(super) struct Rooms(Mutex<(DiskSettings, Vec<u64>)>);

/// Bytes on the disk, and weight in the index's memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Budget {
    pub bytes: u64,
    pub weight: u64,
}

impl Rooms {
    pub fn new(settings: &DiskSettings, directories: usize) -> Self {
        Self(Mutex::new((settings.clone(), vec![0; directories])))
    }

    /// Says whether anything has changed.
    pub fn configure(&self, settings: &DiskSettings) -> bool {
        let (own, _) = &mut *self.0.lock();
        let new = DiskSettings { cache_dir: own.cache_dir.clone(), ..settings.clone() };
        std::mem::replace(own, new) != *own
    }

    pub fn is_on(&self) -> bool {
        self.0.lock().0.size() > 0
    }

    pub fn timeout(&self) -> Duration {
        self.0.lock().0.timeout
    }

    pub fn queue_bytes(&self) -> u64 {
        self.0.lock().0.queue_bytes
    }

    /// The bytes of a disk that are to be left free.
    pub fn reserve(&self, space: Space) -> u64 {
        SMALLEST_RESERVE.max((space.total as f64 * self.0.lock().0.free_space_ratio) as u64)
    }

    /// A directory's room is what it could grow to on its disk, and its share of the sizes is in proportion. One that
    /// is out keeps its share, since its files are still there.
    pub fn budget(&self, rank: usize, used: u64, space: Space) -> Budget {
        let room = used.saturating_add(space.free).saturating_sub(self.reserve(space));
        let (settings, rooms) = &mut *self.0.lock();
        rooms[rank] = room;
        let all: u128 = rooms.iter().copied().map(u128::from).sum();
        let share = |whole: u64| (u128::from(whole) * u128::from(room) / all.max(1)) as u64;
        let budget = Budget { bytes: share(settings.size()).min(room), weight: share(settings.index_size) };
        if budget.bytes < SMALLEST_BUDGET { Budget::default() } else { budget }
    }
}

impl Budget {
    pub fn admits(&self, fill: &Fill) -> bool {
        fill.length() <= self.bytes - self.bytes / 4 && fill.weight <= self.weight / 2
    }

    /// What fills one segment.
    pub fn of_a_segment(&self) -> Budget {
        Budget {
            bytes: (self.bytes / SEGMENTS).clamp(SEGMENT_BYTES.0, SEGMENT_BYTES.1),
            weight: self.weight / SEGMENTS,
        }
    }

    pub fn is_within(&self, most: Budget) -> bool {
        self.bytes <= most.bytes && self.weight <= most.weight
    }

    pub fn add(&mut self, bytes: u64, weight: u64) {
        *self = Budget { bytes: self.bytes + bytes, weight: self.weight + weight };
    }
}
