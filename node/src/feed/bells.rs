//! Waking only those subscribers whom a change can concern.
//!
//! This decides when a subscriber is told, and never what: each reply and proof still goes behind the whole feed.

use std::future::pending;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use freshbound_protocol::feed::Changes;
use freshbound_protocol::id::SpaceId;
use futures_util::future::select_all;
use tokio::sync::watch;

/// Spaces that share a bell only wake each other's subscribers in vain.
const FOR_SPACES: usize = 63;
const FOR_EVERY_ENTRY: usize = FOR_SPACES;

/// All ring each time that one part in this many of the history has gone by, or a quiet space's would fall off it.
const PARTS_OF_HISTORY: u64 = 8;

pub(super) struct Bells {
    all: [watch::Sender<()>; FOR_SPACES + 1],
    bytes_since_all_rang: AtomicU64,
}

/// Some of the bells, a bit for each.
#[derive(Default)]
pub(super) struct Peal {
    bells: u64,
    bytes: u64,
}

/// The bells that one subscriber listens for.
#[derive(Default)]
pub(super) struct Ear {
    bells: u64,
    receivers: Vec<watch::Receiver<()>>,
}

fn bell_of(space: SpaceId) -> usize {
    (space.0 % FOR_SPACES as u64) as usize
}

impl Default for Bells {
    fn default() -> Self {
        Self { all: std::array::from_fn(|_| watch::Sender::new(())), bytes_since_all_rang: 0.into() }
    }
}

impl Bells {
    pub fn ring(&self, peal: Peal, history_bytes: u64) {
        if self.bytes_since_all_rang.fetch_add(peal.bytes, Relaxed) + peal.bytes >= history_bytes / PARTS_OF_HISTORY {
            return self.ring_all();
        }
        let rung = self.all.iter().enumerate().filter(|(bell, _)| peal.bells & 1 << bell != 0);
        rung.for_each(|(_, bell)| bell.send_replace(()));
    }

    pub fn ring_all(&self) {
        self.bytes_since_all_rang.store(0, Relaxed);
        self.all.iter().for_each(|bell| bell.send_replace(()));
    }
}

impl Peal {
    pub fn add(&mut self, changes: &Changes) {
        let bells = changes.invalidations.iter().map(|invalidation| bell_of(invalidation.space));
        self.bells = bells.chain([FOR_EVERY_ENTRY]).fold(self.bells, |all, bell| all | 1 << bell);
        self.bytes += changes.weight() as u64;
    }
}

impl Ear {
    /// With no space, it listens for every entry.
    pub fn listen(&mut self, bells: &Bells, space: Option<SpaceId>) {
        let bell = space.map_or(FOR_EVERY_ENTRY, bell_of);
        if self.bells & 1 << bell == 0 {
            self.bells |= 1 << bell;
            // It may have rung since the subscriber last looked.
            self.receivers.push_mut(bells.all[bell].subscribe()).mark_changed();
        }
    }

    /// Dropping the future loses nothing.
    pub async fn hear(&mut self) {
        let heard = match &mut self.receivers[..] {
            [] => pending().await,
            [only] => only.changed().await,
            several => select_all(several.iter_mut().map(|bell| Box::pin(bell.changed()))).await.0,
        };
        heard.expect("the holder outlives its subscribers");
    }
}

#[cfg(test)]
mod tests {
    use freshbound_protocol::feed::{Invalidation, Target};
    use freshbound_protocol::id::Version;
    use futures_util::FutureExt;

    use super::{Bells, Changes, Ear, PARTS_OF_HISTORY, Peal, SpaceId};

    #[test]
    fn a_subscriber_is_woken_for_its_own_spaces_and_before_it_would_fall_off_the_history() {
        let bells = Bells::default();
        let mut ears = [vec![], vec![Some(1)], vec![Some(2)], vec![Some(2), Some(1)], vec![None]].map(|spaces| {
            let mut ear = Ear::default();
            spaces.into_iter().for_each(|space| ear.listen(&bells, space.map(SpaceId)));
            while ear.hear().now_or_never().is_some() {}
            ear
        });
        let cleared = Invalidation { space: SpaceId(1), target: Target::Cleared, version: Version(1), writer: None };
        let changes = Changes { invalidations: vec![cleared], ..Changes::default() };
        for woken in [[false, true, false, true, true], [false, true, true, true, true]] {
            let mut peal = Peal::default();
            peal.add(&changes);
            bells.ring(peal, 2 * PARTS_OF_HISTORY * changes.weight() as u64);
            assert_eq!(ears.each_mut().map(|ear| ear.hear().now_or_never().is_some()), woken);
        }
    }
}
