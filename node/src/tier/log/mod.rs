//! The files of one directory: a log of segments, each a journal and a data file, and a file for each large entry.
//!
//! Only the newest segment grows, and only the oldest is deleted. Records are written before the frame that names
//! them, but need not be durable first: one that a crash loses fails its checksum.
//!
//! After any error the log must be dropped, and replayed anew.

mod eviction;
mod replay;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::{io, mem};

use super::directory::Directory;
use super::index::{Fill, Identity};
use super::journal::{Bookmark, Frame, Losses};
use super::medium::{FileName, Medium};
use super::name::Digest;
use super::record::{self, Extent, Place, SMALLEST_LARGE, Spot};
use super::room::Budget;

/// The entries that are dealt with while the feed and the readers wait for the index.
const ENTRIES_AT_ONCE: usize = 512;
/// The bytes between syncs, so that one sync on a slow disk is not taken for a hang.
const BYTES_AT_ONCE: u64 = 8 << 20;
/// The entries that one round looks through for dead ones.
const SWEPT_PER_ROUND: usize = 128 * ENTRIES_AT_ONCE;
/// What a batch is expected to take beside its records and puts: its files are rounded up to whole blocks.
const ROUNDING: u64 = 8 << 10;

pub(super) struct Log {
    directory: Arc<Directory>,
    /// Oldest first.
    segments: VecDeque<Segment>,
    next_segment: u64,
    /// Segments before this hold nothing that is alive.
    first_needed: u64,
    /// The checksum and the bookmark of the last frame.
    last_frame: Option<(u64, Bookmark)>,
    usage: HashMap<FileName, u64>,
    /// The sum of `usage`.
    used: u64,
    overhead: u64,
    journal_bytes: u64,
    unsynced: BTreeSet<FileName>,
    unsynced_bytes: u64,
    has_unsynced_names: bool,
}

#[derive(Default)]
struct Segment {
    number: u64,
    journal_length: u64,
    data_length: u64,
    /// Of its puts, many of which may have been removed or replaced since.
    digests: Vec<Digest>,
    /// Its large entries count too, so that no segment stands for too much of the directory.
    load: Budget,
    is_closed: bool,
}

/// The entries of the next frame. The offsets of the small ones are into `packed`.
#[derive(Default)]
struct Draft {
    packed: Vec<u8>,
    entries: Vec<(Identity, Extent)>,
}

impl Log {
    /// What `du` would count.
    pub fn used(&self) -> u64 {
        self.used + self.overhead
    }

    pub fn set_overhead(&mut self, overhead: u64) {
        self.overhead = overhead;
        self.publish_usage();
    }

    /// Makes durable all that was offered or removed before the call, and records the position.
    pub fn write_queue(&mut self, budget: Budget) -> io::Result<()> {
        let (end, has_lost_everything) = {
            let index = &self.directory.lock().follower.index;
            (index.next_serial(), index.losses().everything)
        };
        if has_lost_everything {
            self.close_segment();
        }
        (0..SWEPT_PER_ROUND / ENTRIES_AT_ONCE).all(|_| self.directory.lock().follower.index.sweep(ENTRIES_AT_ONCE));
        loop {
            let (batch, incoming) = self.next_batch(end, budget);
            let is_last = batch.is_empty();
            self.make_room(budget, incoming)?;
            let draft = self.draft(batch, budget)?;
            self.commit(draft, budget)?;
            if is_last {
                self.make_room(budget, Budget::default())?;
                return self.sync();
            }
        }
    }

    /// The oldest fills with serials before `end`, and what they are expected to take.
    fn next_batch(&self, end: u64, budget: Budget) -> (Vec<(Identity, Fill)>, Budget) {
        let segment = budget.of_a_segment();
        let most = Budget { bytes: segment.bytes.min(BYTES_AT_ONCE), ..segment };
        let (mut batch, mut load, contents) = (Vec::new(), Budget::default(), self.directory.lock());
        for (identity, fill) in contents.follower.index.queued().take(ENTRIES_AT_ONCE) {
            if identity.serial >= end || !load.is_within(most) {
                break;
            }
            // A put is far smaller than its entry in the index.
            load.add(fill.length() + fill.weight / 4, fill.weight);
            batch.push((identity, fill.clone()));
        }
        load.add(if batch.is_empty() { 0 } else { ROUNDING }, 0);
        (batch, load)
    }

    /// Writes the large entries, and packs the small ones.
    fn draft(&mut self, batch: Vec<(Identity, Fill)>, budget: Budget) -> io::Result<Draft> {
        let mut draft = Draft::default();
        for (identity, fill) in batch {
            // The budget may have shrunk since the offer.
            if !budget.admits(&fill) {
                self.directory.lock().follower.index.remove(identity.digest);
            } else if fill.bytes.len() < SMALLEST_LARGE {
                draft.entries.push((identity, record::pack(&fill.name, &fill.bytes, &mut draft.packed)));
            } else {
                // Random, because an old put may still name any number that was ever used.
                let file = fastrand::u64(..);
                let (tail, extent) = record::tail(&fill.name, &fill.bytes, file);
                self.write(FileName::Large(file), 0, &[&fill.bytes, &tail])?;
                draft.entries.push((identity, extent));
            }
        }
        Ok(draft)
    }

    /// Writes a frame with the losses so far, the position, and those of the draft's entries that are still true there.
    fn commit(&mut self, Draft { packed, entries }: Draft, budget: Budget) -> io::Result<()> {
        if entries.is_empty() && !self.has_news() {
            return Ok(());
        }
        let mut segment = self.take_open_segment(budget);
        if !packed.is_empty() {
            self.write(FileName::Data(segment.number), segment.data_length, &[&packed])?;
        }
        let place = |mut extent: Extent| {
            if let Spot::Packed { offset } = &mut extent.spot {
                *offset += segment.data_length;
            }
            Place { segment: segment.number, extent }
        };
        let frame = {
            let follower = &mut self.directory.lock().follower;
            Frame {
                follows: self.last_frame.map_or(0, |(checksum, _)| checksum),
                oldest_segment: self.segments.front().unwrap_or(&segment).number,
                bookmark: follower.bookmark.expect("only what follows a cluster has entries or journals"),
                puts: entries.into_iter().filter_map(|(it, extent)| follower.index.place(it, place(extent))).collect(),
                losses: follower.index.take_losses(),
            }
        };
        let ((bytes, checksum), journal) = (frame.encode(), FileName::Journal(segment.number));
        let was_synced = !self.unsynced.contains(&journal);
        self.write(journal, segment.journal_length, &[&bytes])?;
        // A position by itself is not worth a sync: without it, a restart only has more to catch up on.
        if was_synced && frame.puts.is_empty() && frame.losses == Losses::default() && segment.journal_length > 0 {
            self.unsynced.remove(&journal);
        }
        if frame.losses.everything {
            self.first_needed = segment.number;
        }
        for put in &frame.puts {
            segment.digests.push(put.digest);
            let is_large = matches!(put.extent.spot, Spot::Large { .. });
            segment.load.add(if is_large { put.extent.length() as u64 } else { 0 }, put.kind.weight());
        }
        segment.load.add((packed.len() + bytes.len()) as u64, 0);
        segment.data_length += packed.len() as u64;
        segment.journal_length += bytes.len() as u64;
        self.journal_bytes += bytes.len() as u64;
        self.segments.push_back(segment);
        self.last_frame = Some((checksum, frame.bookmark));
        if self.unsynced_bytes >= BYTES_AT_ONCE { self.sync() } else { Ok(()) }
    }

    /// Whether a frame with no puts would tell a restart anything.
    fn has_news(&self) -> bool {
        let follower = &mut self.directory.lock().follower;
        if self.segments.is_empty() {
            follower.index.take_losses();
            return false;
        }
        let has_moved = follower.bookmark != self.last_frame.map(|(_, bookmark)| bookmark);
        *follower.index.losses() != Losses::default() || (has_moved && follower.index.entries() > 0)
    }

    fn take_open_segment(&mut self, budget: Budget) -> Segment {
        if self.segments.back().is_some_and(|newest| !newest.load.is_within(budget.of_a_segment())) {
            self.close_segment();
        }
        self.segments.pop_back_if(|newest| !newest.is_closed).unwrap_or_else(|| {
            let number = self.next_segment;
            self.next_segment = number.saturating_add(1);
            Segment { number, ..Segment::default() }
        })
    }

    fn close_segment(&mut self) {
        if let Some(newest) = self.segments.back_mut() {
            newest.is_closed = true;
            newest.digests.shrink_to_fit();
        }
    }

    fn write(&mut self, file: FileName, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let usage = self.directory.medium.write(file, offset, parts)?;
        self.unsynced.insert(file);
        self.unsynced_bytes += parts.iter().map(|part| part.len() as u64).sum::<u64>();
        self.has_unsynced_names |= offset == 0;
        self.used = self.used + usage - self.usage.insert(file, usage).unwrap_or(0);
        self.publish_usage();
        Ok(())
    }

    fn delete(&mut self, file: FileName) -> io::Result<()> {
        if let Some(usage) = self.usage.remove(&file) {
            self.directory.medium.remove(file)?;
            self.unsynced.remove(&file);
            self.used -= usage;
            self.publish_usage();
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.unsynced_bytes = 0;
        let names = mem::take(&mut self.has_unsynced_names).then_some(None);
        mem::take(&mut self.unsynced)
            .into_iter()
            .map(Some)
            .chain(names)
            .try_for_each(|it| self.directory.medium.sync(it))
    }

    fn publish_usage(&self) {
        self.directory.lock().bytes = self.used();
    }
}
