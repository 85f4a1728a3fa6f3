//! When keys that have left were last used.
//!
//! A hash has one cell, and a newer ghost overwrites an older. So most are forgotten within a few times the cache's
//! size, but some last far longer, and through those a loop of many times that size is still noticed.

use std::num::NonZeroU32;

use super::mark::Tick;
use crate::dense::part_of;

const CELLS_PER_ENTRY: usize = 4;

/// They are resized one at a time, so that no call pays for all.
const PARTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ghost {
    pub last_use: Tick,
    /// Or else it was invalidated, replaced or expired, which no choice of the policy would have prevented.
    pub was_evicted: bool,
}

#[derive(Clone, Copy)]
struct Cell {
    /// A [`fingerprint`], with `was_evicted` in the lowest bit.
    tag: NonZeroU32,
    last_use: Tick,
}

pub(super) struct Ghosts {
    parts: [Box<[Option<Cell>]>; PARTS],
}

impl Default for Ghosts {
    fn default() -> Self {
        Self { parts: std::array::from_fn(|_| Box::default()) }
    }
}

impl Ghosts {
    pub const BYTES_PER_ENTRY: usize = CELLS_PER_ENTRY * size_of::<Option<Cell>>();

    /// `entries` is how many the cache holds, which sets how many ghosts there is room for.
    pub fn remember(&mut self, hash: u64, ghost: Ghost, entries: usize) {
        let part = &mut self.parts[part_of(hash, PARTS)];
        let wanted = entries * CELLS_PER_ENTRY / PARTS + 1;
        if part.len().abs_diff(wanted) > wanted / 8 {
            let old = std::mem::replace(part, vec![None; wanted].into());
            old.iter().flatten().for_each(|&cell| part[place(cell.tag, wanted)] = Some(cell));
        }
        let tag = fingerprint(hash) | u32::from(ghost.was_evicted);
        part[place(tag, part.len())] = Some(Cell { tag, last_use: ghost.last_use });
    }

    /// Now and then it is another key's.
    pub fn take(&mut self, hash: u64) -> Option<Ghost> {
        let (part, wanted) = (&mut self.parts[part_of(hash, PARTS)], fingerprint(hash));
        let cell = part.get_mut(place(wanted, part.len()))?.take_if(|cell| cell.tag | 1 == wanted | 1)?;
        Some(Ghost { last_use: cell.last_use, was_evicted: cell.tag != wanted })
    }
}

/// Thirty bits of the hash, above a one and a zero.
fn fingerprint(hash: u64) -> NonZeroU32 {
    const ONE_AND_ZERO: NonZeroU32 = NonZeroU32::new(0b10).unwrap();
    ONE_AND_ZERO | (hash as u32 & !1)
}

fn place(tag: NonZeroU32, cells: usize) -> usize {
    ((u64::from(tag.get() | 1) * cells as u64) >> 32) as usize
}
