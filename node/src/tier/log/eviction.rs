//! Making room: the oldest segment is deleted, after its entries that were used have been carried into the newest.

use std::collections::HashSet;
use std::io;

use super::{Draft, ENTRIES_AT_ONCE, Log};
use crate::tier::index::Identity;
use crate::tier::medium::{FileName, Medium};
use crate::tier::record::{Extent, Place, Spot};
use crate::tier::room::Budget;

/// The bytes that may be carried forward to make room once. Past this, used entries go too, so that fills get in.
const MOST_CARRIED: u64 = 128 << 20;
/// What carrying an entry counts for beside its bytes. A large one stays in its file, and only its put is written.
const COST_OF_A_PUT: u64 = 256;
const COST_OF_A_LARGE_PUT: u64 = 32 << 10;

impl Log {
    /// Evicts until `incoming` fits in the budget, or nothing is left.
    pub fn make_room(&mut self, budget: Budget, incoming: Budget) -> io::Result<()> {
        let mut allowance = MOST_CARRIED.min(budget.bytes.saturating_mul(4));
        loop {
            let freed = self.directory.lock().follower.index.take_freed();
            freed.into_iter().try_for_each(|file| self.delete(FileName::Large(file)))?;
            let mut load = incoming;
            // The journals count for their lists of digests, and so that a restart never has too much to read.
            load.add(self.used(), self.directory.lock().follower.index.weight() + self.journal_bytes / 4);
            if self.segments.front().is_none_or(|oldest| oldest.number >= self.first_needed && load.is_within(budget)) {
                return Ok(());
            }
            self.evict_oldest(budget, &mut allowance)?;
        }
    }

    /// Forgets the files that were deleted by hand, and the entries in them.
    pub fn take_stock(&mut self) -> io::Result<()> {
        let present: HashSet<FileName> = self.directory.medium.list()?.into_iter().collect();
        let missing: Vec<FileName> = self.usage.keys().copied().filter(|file| !present.contains(file)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        self.close_segment();
        missing.into_iter().try_for_each(|file| self.delete(file))?;
        for digests in self.segments.iter().flat_map(|segment| segment.digests.chunks(ENTRIES_AT_ONCE)) {
            let contents = &mut *self.directory.lock();
            for &digest in digests {
                let was_lost = contents.follower.index.remove_from(digest, |place| !present.contains(&place.file()));
                contents.damaged += u64::from(was_lost);
            }
        }
        Ok(())
    }

    fn evict_oldest(&mut self, budget: Budget, allowance: &mut u64) -> io::Result<()> {
        if self.segments.len() == 1 {
            self.close_segment();
        }
        let Some(oldest) = self.segments.front_mut() else { return Ok(()) };
        let (number, digests, journal_length) =
            (oldest.number, std::mem::take(&mut oldest.digests), oldest.journal_length);
        let mut has_carried = false;
        for digests in digests.chunks(ENTRIES_AT_ONCE) {
            let used: Vec<_> = {
                let index = &mut self.directory.lock().follower.index;
                digests.iter().filter_map(|&digest| index.spend_use(digest, number)).collect()
            };
            let draft = self.carry(used, allowance);
            if !draft.entries.is_empty() {
                has_carried = true;
                self.commit(draft, budget)?;
            }
        }
        if has_carried {
            self.sync()?;
        }
        // No frame comes between these entries leaving the index and their segment leaving the log.
        for digests in digests.chunks(ENTRIES_AT_ONCE) {
            let contents = &mut *self.directory.lock();
            contents.evictions +=
                digests.iter().filter(|&&it| contents.follower.index.evict(it, number)).count() as u64;
        }
        self.segments.pop_front();
        self.journal_bytes -= journal_length;
        self.delete(FileName::Journal(number))?;
        self.delete(FileName::Data(number))
    }

    /// Entries keep their identity, so one that is invalidated meanwhile gets no put, and an unverified one stays so.
    fn carry(&self, used: Vec<(Identity, Place)>, allowance: &mut u64) -> Draft {
        let mut draft = Draft::default();
        for (identity, place) in used {
            let cost = match place.extent.spot {
                Spot::Packed { .. } => COST_OF_A_PUT + place.extent.length() as u64,
                Spot::Large { .. } => COST_OF_A_LARGE_PUT,
            };
            let Some(left) = allowance.checked_sub(cost) else { continue };
            *allowance = left;
            let Spot::Packed { offset } = place.extent.spot else {
                draft.entries.push((identity, place.extent));
                continue;
            };
            match place.read_packed(&self.directory.medium, offset) {
                Ok(record) => {
                    let spot = Spot::Packed { offset: draft.packed.len() as u64 };
                    draft.entries.push((identity, Extent { spot, ..place.extent }));
                    draft.packed.extend_from_slice(&record);
                }
                Err(_) => self.directory.lock().damaged += 1,
            }
        }
        draft
    }
}
