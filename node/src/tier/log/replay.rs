//! Building the index again from the journals. No entry is read.
//!
//! A torn or missing tail only takes the directory back to an earlier position. A break anywhere else in the chain of
//! frames may have lost a removal, so it is a gap.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::{Log, Segment};
use crate::tier::course::Follower;
use crate::tier::directory::Directory;
use crate::tier::index::Index;
use crate::tier::journal::{self, Bookmark, Frame};
use crate::tier::medium::{FileName, Medium};

/// Far more than a segment holds. Anything beyond is taken for a torn tail.
const LONGEST_JOURNAL: u64 = 256 << 20;

#[derive(Default)]
struct Replay {
    index: Index,
    segments: VecDeque<Segment>,
    last_frame: Option<(u64, Bookmark)>,
    oldest_segment: u64,
    /// Whether the chain has a break with no recorded gap after it.
    is_broken: bool,
}

impl Log {
    /// Also deletes the files that nothing needs. Follow it with [`Log::take_stock`], for those that are missing.
    pub fn replay(directory: Arc<Directory>) -> io::Result<(Log, Follower)> {
        let (medium, mut found, mut replay) = (&directory.medium, BTreeMap::new(), Replay::default());
        for file in medium.list()? {
            match medium.usage(file) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                usage => drop(found.insert(file, usage?)),
            }
        }
        for (&file, &usage) in &found {
            if let FileName::Journal(number) = file {
                // The disk has passed its probe, so what cannot be read is damage like any other.
                replay.read(number, &medium.read(file, 0, usage.min(LONGEST_JOURNAL) as usize).unwrap_or_default());
            }
        }
        if replay.is_broken {
            tracing::warn!("a journal in {} is damaged or missing: its keys must be verified again", directory.label);
        }
        let Replay { index, segments, last_frame, .. } = replay.finish();
        let mut needed: HashSet<FileName> = index.places().map(|place| place.file()).collect();
        needed.extend(segments.iter().map(|segment| FileName::Journal(segment.number)));
        found.keys().filter(|file| !needed.contains(file)).try_for_each(|&file| medium.remove(file))?;
        let usage = needed.into_iter().map(|file| (file, found.get(&file).copied().unwrap_or(0)));
        let mut log = Log {
            next_segment: segments.back().map_or(1, |newest| newest.number.saturating_add(1)),
            journal_bytes: segments.iter().map(|segment| segment.journal_length).sum(),
            usage: usage.collect(),
            directory,
            segments,
            last_frame,
            first_needed: 0,
            used: 0,
            overhead: 0,
            unsynced: Default::default(),
            unsynced_bytes: 0,
            has_unsynced_names: false,
        };
        log.used = log.usage.values().sum();
        Ok((log, Follower::new(index, last_frame.map(|(_, bookmark)| bookmark))))
    }
}

impl Replay {
    fn read(&mut self, number: u64, journal: &[u8]) {
        // It is never appended to, as its tail may be torn.
        let mut segment =
            Segment { number, journal_length: journal.len() as u64, is_closed: true, ..Segment::default() };
        let mut has_frames = false;
        for (Frame { follows, oldest_segment, bookmark, losses, puts }, checksum) in journal::frames(journal) {
            if let Some((last_checksum, last_bookmark)) = self.last_frame {
                if last_bookmark.cluster != bookmark.cluster {
                    self.index.end_everything();
                }
                if last_checksum != follows {
                    self.index.mark_gap();
                    self.is_broken = true;
                }
            }
            self.is_broken &= !losses.gap && !losses.everything;
            segment.digests.extend(puts.iter().map(|put| put.digest));
            self.index.replay(losses, puts, number);
            (self.last_frame, self.oldest_segment) = (Some((checksum, bookmark)), oldest_segment.min(number));
            has_frames = true;
        }
        if has_frames {
            segment.digests.shrink_to_fit();
            self.segments.push_back(segment);
        }
    }

    fn finish(mut self) -> Self {
        while let Some(void) = self.segments.pop_front_if(|segment| segment.number < self.oldest_segment) {
            for digest in void.digests {
                self.index.evict(digest, void.number);
            }
        }
        // The gap goes on record, in case the missing frames turn up again: no removal will be written for their puts.
        if self.is_broken {
            self.index.mark_gap();
        }
        while self.index.sweep(usize::MAX) {}
        self.index.take_freed();
        self
    }
}
