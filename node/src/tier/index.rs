//! What one directory holds, in memory: its entries, the fills that wait to be written, and the losses that wait for
//! the journal. There is no I/O here.
//!
//! An invalidation of something that the index lacks is not recorded. So whatever the journals hold must be here too,
//! or among the losses, or in a segment that the next frame declares void.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::cache::Dependents;
use freshbound_protocol::dependency::Dependencies;
use freshbound_protocol::feed::{Invalidation, Target};
use freshbound_protocol::id::SpaceId;
use hashlink::LinkedHashMap;

use super::floors::Floors;
use super::journal::{Kind, Losses, Put};
use super::name::{Digest, Name};
use super::record::{Extent, Place, Spot};

/// A slot, and its share of the tree's spare room.
const SLOT_WEIGHT: u64 = 128;
/// The same for a fill in the queue, with its allocations.
const FILL_OVERHEAD: u64 = 192;
/// Each use saves an entry from one eviction.
const MOST_USES: u8 = 3;

#[derive(Default)]
pub(super) struct Index {
    /// A tree, as a hash table would hold up the feed while it grew.
    slots: BTreeMap<Digest, Slot>,
    /// The slots that have no place yet, oldest first.
    queue: LinkedHashMap<Digest, Fill>,
    dependents: Dependents<Digest>,
    floors: Floors,
    /// No more than there were entries when they were last taken.
    losses: Losses,
    /// Large files that no entry needs.
    freed: Vec<u64>,
    /// Where the search for dead entries goes on, and whether it must then start over.
    sweep: Option<(Digest, bool)>,
    weight: u64,
    queued_bytes: u64,
}

struct Slot {
    kind: Kind,
    serial: u64,
    place: Option<Place>,
    uses: u8,
    /// A later gap overrides this.
    was_verified: bool,
}

#[derive(Clone)]
pub(super) struct Fill {
    pub name: Name,
    pub bytes: Bytes,
    /// What it will take in the index.
    pub weight: u64,
}

/// One value of a name: a later offer has another serial.
#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub digest: Digest,
    pub serial: u64,
}

/// An entry as it was when it was looked up.
pub(super) struct Located {
    pub digest: Digest,
    pub source: Source,
    pub is_verified: bool,
    pub dependencies: Option<Arc<Dependencies>>,
}

pub(super) enum Source {
    Queue(Bytes),
    File(Place),
}

impl Kind {
    /// The memory that an entry takes in the index.
    pub fn weight(&self) -> u64 {
        SLOT_WEIGHT + self.dependencies().map_or(0, |dependencies| Dependents::<Digest>::weight(dependencies) as u64)
    }

    fn dependencies(&self) -> Option<&Arc<Dependencies>> {
        if let Kind::Computed(dependencies) = self { Some(dependencies) } else { None }
    }
}

impl Fill {
    pub fn length(&self) -> u64 {
        (self.bytes.len() + self.name.stored_size()) as u64
    }

    pub fn memory(&self) -> u64 {
        self.length() + self.weight + FILL_OVERHEAD
    }
}

impl Located {
    pub fn size(&self) -> usize {
        match &self.source {
            Source::Queue(bytes) => bytes.len(),
            Source::File(place) => place.extent.size as usize,
        }
    }
}

impl Slot {
    fn is_alive(&self, floors: &Floors) -> bool {
        floors.is_alive(&self.kind, self.serial)
    }

    fn is_verified(&self, floors: &Floors) -> bool {
        matches!(self.kind, Kind::Block) || (self.was_verified && !floors.is_from_before_a_gap(self.serial))
    }
}

/// For readers and the feed.
impl Index {
    /// With the dead ones that wait for the sweep.
    pub fn entries(&self) -> u64 {
        self.slots.len() as u64
    }

    /// The memory of the entries that have been written.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// The memory of those that have not.
    pub fn queued_bytes(&self) -> u64 {
        self.queued_bytes
    }

    pub fn locate(&mut self, digest: Digest, name: &Name, is_use: bool) -> Option<Located> {
        let slot = self.slots.get_mut(&digest).filter(|slot| slot.is_alive(&self.floors))?;
        let source = match slot.place {
            Some(place) => Source::File(place),
            None => Source::Queue(self.queue.get(&digest).filter(|fill| fill.name == *name)?.bytes.clone()),
        };
        slot.uses = MOST_USES.min(slot.uses + u8::from(is_use));
        let (is_verified, dependencies) = (slot.is_verified(&self.floors), slot.kind.dependencies().cloned());
        Some(Located { digest, source, is_verified, dependencies })
    }

    /// Each slot from `first` on, and round again from the start, with the space and place of those that hold keys.
    pub fn keys_from(&self, first: Digest) -> impl Iterator<Item = (Digest, Option<(SpaceId, Place)>)> {
        self.slots.range(first..).chain(self.slots.range(..first)).map(|(&digest, slot)| match slot.kind {
            Kind::Key(space) => (digest, slot.place.map(|place| (space, place))),
            _ => (digest, None),
        })
    }

    pub fn enqueue(&mut self, digest: Digest, kind: Kind, fill: Fill) {
        let uses = self.slots.get(&digest).map_or(0, |replaced| replaced.uses);
        self.insert(digest, kind, None).uses = uses;
        self.queued_bytes += fill.memory();
        self.queue.insert(digest, fill);
    }

    /// Says whether there was a live entry.
    pub fn remove(&mut self, digest: Digest) -> bool {
        let Some(slot) = self.discard(digest).filter(|slot| slot.is_alive(&self.floors)) else { return false };
        if slot.place.is_some() {
            self.losses.entries.push(digest);
        }
        true
    }

    /// Removes an entry if it is stored at such a place.
    pub fn remove_from(&mut self, digest: Digest, is_it: impl FnOnce(Place) -> bool) -> bool {
        self.slots.get(&digest).and_then(|slot| slot.place).is_some_and(is_it) && self.remove(digest)
    }

    pub fn invalidate(&mut self, invalidation: &Invalidation) {
        let space = invalidation.space;
        match &invalidation.target {
            Target::Key { key, .. } | Target::Fields { key, .. } => {
                if self.floors.may_have_keys_of(space) {
                    self.remove(Digest::of_key(space, key));
                }
            }
            Target::AnyKey | Target::Cleared | Target::Dropped => {
                self.end_keys_of(space);
                self.end_results_of(space);
            }
            Target::Results => self.end_results_of(space),
            Target::Hidden { .. } | Target::Settings => {}
        }
        let mut touched = Vec::new();
        self.dependents.find(invalidation, |digest| touched.push(digest));
        for digest in touched {
            self.remove(digest);
        }
    }

    /// Invalidations may have been missed.
    pub fn mark_gap(&mut self) {
        self.floors.mark_gap();
        self.losses.gap = true;
        self.start_sweep();
    }

    pub fn end_everything(&mut self) {
        self.floors.end_everything();
        self.losses.everything = true;
        self.start_sweep();
    }

    fn end_keys_of(&mut self, space: SpaceId) {
        if self.floors.end_keys_of(space) {
            self.losses.keys_of.insert(space);
            self.start_sweep();
        }
    }

    fn end_results_of(&mut self, space: SpaceId) {
        if self.floors.end_results_of(space) {
            self.losses.results_of.insert(space);
            self.start_sweep();
        }
    }

    fn start_sweep(&mut self) {
        self.sweep = Some(self.sweep.map_or((Digest::default(), false), |(next, _)| (next, true)));
    }

    fn insert(&mut self, digest: Digest, kind: Kind, place: Option<Place>) -> &mut Slot {
        self.remove(digest);
        if let Some(dependencies) = kind.dependencies() {
            self.dependents.add(dependencies, digest);
        }
        self.weight += place.map_or(0, |_| kind.weight());
        let serial = self.floors.enter(&kind);
        self.slots.entry(digest).or_insert(Slot { kind, serial, place, uses: 0, was_verified: true })
    }

    /// Takes an entry out without a word to the journal.
    fn discard(&mut self, digest: Digest) -> Option<Slot> {
        let slot = self.slots.remove(&digest)?;
        if let Some(dependencies) = slot.kind.dependencies() {
            self.dependents.remove(dependencies, digest);
        }
        match slot.place {
            Some(place) => {
                self.weight -= slot.kind.weight();
                self.free(place.extent);
            }
            None => self.dequeue(digest),
        }
        Some(slot)
    }

    fn dequeue(&mut self, digest: Digest) {
        self.queued_bytes -= self.queue.remove(&digest).map_or(0, |fill| fill.memory());
    }

    fn free(&mut self, extent: Extent) {
        if let Spot::Large { file } = extent.spot {
            self.freed.push(file);
        }
    }
}

/// For the one who writes the files.
impl Index {
    pub fn next_serial(&self) -> u64 {
        self.floors.next_serial()
    }

    /// The fills stay in the queue, where readers and invalidations find them, until they are placed.
    pub fn queued(&self) -> impl Iterator<Item = (Identity, &Fill)> {
        self.queue.iter().map(|(&digest, fill)| (Identity { digest, serial: self.slots[&digest].serial }, fill))
    }

    /// Notes where an entry was written, unless it was invalidated or replaced meanwhile. Its put must go into one
    /// frame with the losses and the position as they are now.
    pub fn place(&mut self, Identity { digest, serial }: Identity, place: Place) -> Option<Put> {
        let Some(slot) = self.slots.get_mut(&digest).filter(|slot| slot.serial == serial) else {
            self.free(place.extent);
            return None;
        };
        let (kind, is_verified, is_alive) =
            (slot.kind.clone(), slot.is_verified(&self.floors), slot.is_alive(&self.floors));
        if slot.place.replace(place).is_none() {
            self.weight += kind.weight();
            self.dequeue(digest);
        }
        if !is_alive {
            self.discard(digest);
        }
        is_alive.then_some(Put { digest, kind, is_verified, extent: place.extent })
    }

    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    pub fn take_losses(&mut self) -> Losses {
        mem::take(&mut self.losses)
    }

    pub fn take_freed(&mut self) -> Vec<u64> {
        mem::take(&mut self.freed)
    }

    /// Takes one use from an entry of `segment`, if it has any.
    pub fn spend_use(&mut self, digest: Digest, segment: u64) -> Option<(Identity, Place)> {
        let slot = self.slots.get_mut(&digest).filter(|slot| slot.is_alive(&self.floors))?;
        let place = slot.place.filter(|place| place.segment == segment)?;
        slot.uses = slot.uses.checked_sub(1)?;
        Some((Identity { digest, serial: slot.serial }, place))
    }

    /// Says whether `segment` had the entry, alive. The next frame must declare that segment void.
    pub fn evict(&mut self, digest: Digest, segment: u64) -> bool {
        let place = self.slots.get(&digest).and_then(|slot| slot.place);
        place.is_some_and(|place| place.segment == segment)
            && self.discard(digest).is_some_and(|slot| slot.is_alive(&self.floors))
    }

    /// Looks through the next `most` entries for dead ones, and says whether there are more to look through.
    pub fn sweep(&mut self, most: usize) -> bool {
        let Some((from, is_repeated)) = self.sweep else { return false };
        let mut slots = self.slots.range(from..);
        let dead = slots.by_ref().take(most).filter(|(_, slot)| !slot.is_alive(&self.floors));
        let dead: Vec<Digest> = dead.map(|(&digest, _)| digest).collect();
        self.sweep = match slots.next() {
            Some((&next, _)) => Some((next, is_repeated)),
            None => is_repeated.then_some((Digest::default(), false)),
        };
        for digest in dead {
            self.discard(digest);
        }
        if self.sweep.is_none() {
            self.floors.forget_empty_spaces();
        }
        self.sweep.is_some()
    }

    /// Carries out a frame from the journal of `segment`.
    pub fn replay(&mut self, losses: Losses, puts: Vec<Put>, segment: u64) {
        if losses.everything {
            self.end_everything();
        }
        if losses.gap {
            self.mark_gap();
        }
        losses.keys_of.into_iter().for_each(|space| self.end_keys_of(space));
        losses.results_of.into_iter().for_each(|space| self.end_results_of(space));
        for digest in losses.entries {
            self.discard(digest);
        }
        for Put { digest, kind, is_verified, extent } in puts {
            self.insert(digest, kind, Some(Place { segment, extent })).was_verified = is_verified;
        }
        // These are on record already. And a large file passes from put to put as its entry is carried forward.
        (self.losses, self.freed) = Default::default();
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.slots.values().filter_map(|slot| slot.place)
    }

    /// Empties the index, and checks that its counts come back to nothing.
    #[cfg(test)]
    pub fn audit(&mut self) {
        assert_eq!(self.queue.len(), self.slots.values().filter(|slot| slot.place.is_none()).count());
        while let Some((&digest, _)) = self.slots.first_key_value() {
            self.discard(digest);
        }
        assert_eq!((self.weight, self.queued_bytes, self.queue.len()), (0, 0, 0));
    }
}
