//! Reading from the tier. The look-up decides what is true; the files only supply bytes that match its checksum.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use freshbound_protocol::dependency::Dependencies;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use super::index::{Located, Source};
use super::{Name, Tier};
use crate::settings::units::format_duration;

/// The entries that one thread reads in one turn.
const READS_AT_ONCE: usize = 64;
/// What one call may read. Further names are misses.
const MOST_BYTES_READ: usize = 256 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub bytes: Bytes,
    /// If not, it is a key from before a gap, which may have changed since.
    pub is_verified: bool,
    pub dependencies: Option<Arc<Dependencies>>,
}

struct Wanted {
    /// Among the answers.
    rank: usize,
    name: Name,
    located: Located,
    part: Range<usize>,
}

impl Tier {
    /// What is returned as verified was true at the cache's index as read before the call, or later. `None` is a miss,
    /// which is also what a disk that fails, or does not answer within the time-out, gives.
    pub async fn read(&self, names: Vec<Name>) -> Vec<Option<Stored>> {
        self.read_parts(names, |size| Some(0..size)).await
    }

    /// Part of a block, without reading or checking all of a large one. A range that is not within it is a miss.
    pub async fn read_part(&self, name: Bytes, range: Range<u64>) -> Option<Bytes> {
        let is_within = |size| range.start <= range.end && range.end <= size as u64;
        let part = |size| is_within(size).then_some(range.start as usize..range.end as usize);
        Some(self.read_parts(vec![Name::Block(name)], part).await.pop()??.bytes)
    }

    /// From memory, and it does not count as a use. An unverified entry has a size too.
    pub fn size_of(&self, name: &Name) -> Option<u64> {
        self.locate(name, false).map(|(_, located)| located.size() as u64)
    }

    /// The rank of a directory that has the name. Two can, if one was out, and then a verified entry is preferred.
    pub(super) fn locate(&self, name: &Name, is_use: bool) -> Option<(usize, Located)> {
        let (digest, mut unverified) = (name.digest(), None);
        for (rank, directory) in self.directories.iter().enumerate() {
            match directory.locate(digest, name, is_use) {
                Some(located) if located.is_verified => return Some((rank, located)),
                found => unverified = unverified.or(found.map(|located| (rank, located))),
            }
        }
        unverified
    }

    async fn read_parts(&self, names: Vec<Name>, part: impl Fn(usize) -> Option<Range<usize>>) -> Vec<Option<Stored>> {
        let mut answers = vec![None; names.len()];
        if !self.is_on() {
            return answers;
        }
        let mut by_directory: Vec<Vec<Wanted>> = self.directories.iter().map(|_| Vec::new()).collect();
        let mut allowance = MOST_BYTES_READ;
        for (rank, name) in names.into_iter().enumerate() {
            let Some((home, located)) = self.locate(&name, true) else { continue };
            let Some(part) = part(located.size()).filter(|part| part.len() <= allowance) else { continue };
            allowance -= part.len();
            match &located.source {
                Source::Queue(bytes) => answers[rank] = Some(stored(bytes.slice(part), located)),
                Source::File(_) => by_directory[home].push(Wanted { rank, name, located, part }),
            }
        }
        let mut turns = FuturesUnordered::new();
        let mut owed = vec![0; self.directories.len()];
        for (home, (directory, mut wanted)) in self.directories.iter().zip(by_directory).enumerate() {
            while !wanted.is_empty() {
                let (own, turn) = (directory.clone(), wanted.split_off(wanted.len().saturating_sub(READS_AT_ONCE)));
                let fetch = move |Wanted { rank, name, located, part }| {
                    let bytes = own.is_up().then(|| own.fetch(&name, &located, part))??;
                    Some((rank, stored(bytes, located)))
                };
                turns.push(
                    directory.threads.read(move || (home, turn.into_iter().filter_map(fetch).collect::<Vec<_>>())),
                );
                owed[home] += 1;
            }
        }
        let gather = async {
            while let Some((home, found)) = turns.next().await {
                owed[home] -= 1;
                found.into_iter().for_each(|(rank, stored)| answers[rank] = Some(stored));
            }
        };
        timeout(self.rooms.timeout(), gather).await.ok();
        // No single operation need hang for reads to queue up, and every later one would wait as long.
        for (directory, _) in self.directories.iter().zip(owed).filter(|(_, owed)| *owed > 0) {
            directory
                .take_out(format!("reads have waited for {} (disk.timeout)", format_duration(self.rooms.timeout())));
        }
        let hits = answers.iter().flatten().count();
        self.hits.fetch_add(hits as u64, Relaxed);
        self.misses.fetch_add((answers.len() - hits) as u64, Relaxed);
        answers
    }
}

pub(super) fn stored(bytes: Bytes, Located { is_verified, dependencies, .. }: Located) -> Stored {
    Stored { bytes, is_verified, dependencies }
}
