//! Looking at what the tier holds, for an operator. Nothing here counts as a use, a hit or a miss.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::id::SpaceId;
use tokio::time::timeout;

use super::directory::Directory;
use super::name::Digest;
use super::reads::stored;
use super::{Name, Stored, Tier};

/// The slots that are looked at while invalidations wait.
const SLOTS_AT_ONCE: usize = 64;

/// A directory may hold little but blocks, so the search for keys ends after this many slots for each that is wanted.
const SLOTS_PER_KEY: usize = 16;

impl Tier {
    /// Like [`Tier::read`], for one name.
    pub async fn peek(&self, name: Name) -> Option<Stored> {
        let (home, located) = self.locate(&name, false).filter(|_| self.is_on())?;
        let (directory, own) = (&self.directories[home], self.directories[home].clone());
        let fetch = move || Some(stored(own.fetch(&name, &located, 0..located.size())?, located));
        timeout(self.rooms.timeout(), directory.threads.read(fetch)).await.ok()?
    }

    /// Up to `most` of the keys that have been written, taken at random. One may come twice.
    pub async fn sample_keys(&self, most: usize) -> Vec<(SpaceId, Bytes)> {
        let mut keys = Vec::new();
        for directory in self.directories.iter().filter(|directory| directory.is_up()) {
            keys.extend(self.sample_directory(directory, most.div_ceil(self.directories.len())).await);
        }
        keys
    }

    /// The index is in the order of hashes, so any run of it is a random sample. Only the files have the names.
    async fn sample_directory(&self, directory: &Arc<Directory>, most: usize) -> Vec<(SpaceId, Bytes)> {
        let slots = (directory.lock().follower.index.entries() as usize).min(most * SLOTS_PER_KEY);
        let (mut keys, mut next) = (Vec::new(), Digest(fastrand::u64(..)));
        for _ in 0..slots.div_ceil(SLOTS_AT_ONCE) {
            let run: Vec<_> = directory.lock().follower.index.keys_from(next).take(SLOTS_AT_ONCE).collect();
            let Some((last, _)) = run.last().filter(|_| keys.len() < most) else { break };
            next = Digest(last.0.wrapping_add(1));
            let (places, own) = (run.into_iter().filter_map(|(_, key)| key).take(most - keys.len()), directory.clone());
            let read = move || -> Vec<_> {
                places.filter_map(|(space, place)| Some((space, place.read_key(&own.medium).ok()?))).collect()
            };
            let Ok(named) = timeout(self.rooms.timeout(), directory.threads.read(read)).await else { break };
            keys.extend(named);
        }
        keys
    }
}
