//! Keeping the process within `memory.limit`.
//!
//! The sizes that follow the limit (`settings/budget.rs`) bound what is counted. But nothing counts all that is
//! resident, so the node also watches that figure. Near the limit the allocator stops keeping freed memory for reuse,
//! and at the limit the database cache gives way.

mod allocator;

use std::fs;
use std::time::Duration;

pub use self::allocator::set_thrifty;

const MIB: u64 = 1 << 20;

/// The cache gives way this far below the limit, for what can come between two looks.
const MARGIN: u64 = 8 * MIB;

/// What is evicted after one look. Invalidations wait meanwhile.
const LARGEST_STEP: u64 = 4 * MIB;

/// A node that is nearer to its limit than this, and a sixteenth of that, is thrifty.
const COMFORTABLE_ROOM: u64 = 128 * MIB;

const PAUSE: Duration = Duration::from_millis(100);
const URGENT_PAUSE: Duration = Duration::from_millis(10);

/// Only Linux says.
pub fn resident() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let figure = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    figure.split_whitespace().next()?.parse::<u64>().ok().map(|kibibytes| kibibytes << 10)
}

/// One look at the process.
#[derive(Clone, Copy)]
pub struct Pressure {
    pub limit: u64,
    pub resident: u64,
}

impl Pressure {
    /// It takes more room to leave that state than to stay out of it, as entering it frees some.
    pub fn calls_for_thrift(self, is_thrifty: bool) -> bool {
        let comfortable = COMFORTABLE_ROOM + self.limit / 16;
        self.limit.saturating_sub(self.resident) < if is_thrifty { 2 * comfortable } else { comfortable }
    }

    /// The most that a cache may hold, which holds `held` of what is resident.
    pub fn room_for_cache(self, held: u64) -> u64 {
        step_towards((held + self.limit).saturating_sub(self.resident + MARGIN), held)
    }
}

/// The capacity to give a cache now, which holds `held` and is to have `wanted`.
pub fn step_towards(wanted: u64, held: u64) -> u64 {
    wanted.max(held.saturating_sub(LARGEST_STEP))
}

pub fn pause_between_looks(is_urgent: bool) -> Duration {
    if is_urgent { URGENT_PAUSE } else { PAUSE }
}

#[cfg(test)]
mod tests {
    use super::{MIB, Pressure};

    fn at(resident: u64, limit: u64) -> Pressure {
        Pressure { limit: limit * MIB, resident: resident * MIB }
    }

    #[test]
    fn a_cache_may_grow_into_what_is_free_and_gives_way_in_steps() {
        let room = |resident, held: u64| at(resident, 128).room_for_cache(held * MIB) / MIB;
        assert_eq!([60, 120, 123, 500].map(|resident| room(resident, 30)), [90, 30, 27, 26]);
        assert_eq!(room(500, 1), 0);
    }

    #[test]
    fn thrift_begins_near_the_limit_and_ends_further_from_it() {
        let states = |resident| [false, true].map(|is_thrifty| at(resident, 1024).calls_for_thrift(is_thrifty));
        assert_eq!([600, 700, 900, 2000].map(states), [[false; 2], [false, true], [true; 2], [true; 2]]);
        assert!(at(10, 128).calls_for_thrift(false), "a small node has no room to spare");
    }
}
