//! A trail is a key that only grows, by marks that are all different and of one length.
//!
//! The Redis protocol tells no versions. But `APPEND` tells a length, and a read shows every write so far in order, so
//! the number of marks serves as the version. Versions of different trails have nothing to do with each other.

use super::{Call, Change, Operation, PLAIN, Sight, Write};

pub const MARK_BYTES: usize = 12;

impl Operation {
    /// What it appends.
    pub fn mark(&self) -> Option<&str> {
        if let Call::Write(Write { change: Change::Append(mark), .. }) = &self.call { Some(mark) } else { None }
    }
}

impl Sight {
    /// Each mark, with the version that it made.
    pub fn marks(&self) -> impl Iterator<Item = (u64, &[u8])> {
        (1..).zip(self.cells.get(PLAIN).into_iter().flat_map(|trail| trail.as_bytes().chunks(MARK_BYTES)))
    }

    pub fn number_by_marks(&mut self) {
        self.version = (!self.cells.is_empty()).then(|| self.marks().count() as u64);
    }
}
