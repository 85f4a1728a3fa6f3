//! Ending many entries at once, in constant time.
//!
//! Each entry has a serial number, and those rise. An entry is dead if its serial is below a floor that applies to it.

use std::collections::HashMap;

use foldhash::fast::RandomState;
use freshbound_protocol::id::SpaceId;

use super::journal::Kind;

#[derive(Default)]
pub(super) struct Floors {
    next_serial: u64,
    everything: u64,
    /// Results below it are dead, and keys are unverified.
    gap: u64,
    keys: BySpace,
    results: BySpace,
}

#[derive(Default)]
struct BySpace(HashMap<SpaceId, Floor, RandomState>);

#[derive(Default)]
struct Floor {
    serial: u64,
    /// Whether any entry has come since it was last raised.
    is_occupied: bool,
}

impl Floors {
    pub fn next_serial(&self) -> u64 {
        self.next_serial
    }

    /// The serial of a new entry.
    pub fn enter(&mut self, kind: &Kind) -> u64 {
        match kind {
            Kind::Key(space) => self.keys.occupy(*space),
            Kind::Computed(dependencies) => dependencies.iter().for_each(|it| self.results.occupy(it.space)),
            Kind::Block => {}
        }
        self.next_serial += 1;
        self.next_serial - 1
    }

    pub fn is_alive(&self, kind: &Kind, serial: u64) -> bool {
        serial >= self.everything
            && match kind {
                Kind::Key(space) => serial >= self.keys.of(*space),
                Kind::Computed(dependencies) => {
                    serial >= self.gap && dependencies.iter().all(|it| serial >= self.results.of(it.space))
                }
                Kind::Block => true,
            }
    }

    pub fn is_from_before_a_gap(&self, serial: u64) -> bool {
        serial < self.gap
    }

    pub fn may_have_keys_of(&self, space: SpaceId) -> bool {
        self.keys.0.get(&space).is_some_and(|floor| floor.is_occupied)
    }

    /// Says whether there may have been any.
    pub fn end_keys_of(&mut self, space: SpaceId) -> bool {
        self.keys.raise(space, self.next_serial)
    }

    /// Says whether there may have been any.
    pub fn end_results_of(&mut self, space: SpaceId) -> bool {
        self.results.raise(space, self.next_serial)
    }

    pub fn mark_gap(&mut self) {
        self.gap = self.next_serial;
    }

    pub fn end_everything(&mut self) {
        self.everything = self.next_serial;
    }

    /// Only once no dead entry is left, as any would come back to life.
    pub fn forget_empty_spaces(&mut self) {
        [&mut self.keys, &mut self.results].into_iter().for_each(|by| by.0.retain(|_, floor| floor.is_occupied));
    }
}

impl BySpace {
    fn of(&self, space: SpaceId) -> u64 {
        self.0.get(&space).map_or(0, |floor| floor.serial)
    }

    fn occupy(&mut self, space: SpaceId) {
        self.0.entry(space).or_default().is_occupied = true;
    }

    fn raise(&mut self, space: SpaceId, serial: u64) -> bool {
        let floor = self.0.get_mut(&space);
        floor.is_some_and(|floor| std::mem::replace(floor, Floor { serial, is_occupied: false }).is_occupied)
    }
}
