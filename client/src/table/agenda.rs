//! Entries in the order of a time that readers may move on without telling anyone.
//!
//! An entry is filed under the time that it had then, which is never later than its true one. Whoever finds it at
//! the front compares the two, and files it anew if they differ. So a hit pays nothing for the order, and an entry
//! is filed again at most once for each use.

use std::collections::BTreeSet;

use super::clock::{NEVER, Nanos};
use super::entry::EntryId;

#[derive(Default)]
pub(super) struct Agenda(BTreeSet<(Nanos, EntryId)>);

impl Agenda {
    /// Moves an entry from the time `filed`, which is updated. To be filed under [`NEVER`] is to be absent.
    pub fn refile(&mut self, id: EntryId, filed: &mut Nanos, time: Nanos) {
        if *filed != NEVER {
            self.0.remove(&(*filed, id));
        }
        if time != NEVER {
            self.0.insert((time, id));
        }
        *filed = time;
    }

    pub fn first(&self) -> Option<(Nanos, EntryId)> {
        self.0.first().copied()
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.0.len()
    }
}
