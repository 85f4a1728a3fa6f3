//! Everything at once, at random: what is served as verified is never stale.
//!
//! The world goes on between any two operations of a keeper on its disk, and between the tier's step and the cache's.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use freshbound_protocol::cache::Cache;
use freshbound_protocol::dependency::{Dependencies, Part, Tracker};
use freshbound_protocol::feed::{ChangeCause, Changes, Invalidation, Target};
use freshbound_protocol::id::{ClusterId, Position, SpaceId};
use freshbound_protocol::range::ByteRange;
use parking_lot::Mutex;

use super::disk::{Fault, File};
use super::{Disk, KIB, OTHER_SPACE, ROOMY, SPACE, at, block, change, computed, on_disk, own, read_here, sized};
use crate::tier::keeper::Keeper;
use crate::tier::medium::FileName;
use crate::tier::{Name, Stored, Tier};

const SEEDS: u64 = 40;
const STEPS: usize = 1500;
const KEYS: u8 = 8;

/// A log entry, and a number for what each name holds there, which is never used for another value.
#[derive(Clone)]
struct Entry {
    changes: Arc<Changes>,
    values: Vec<u64>,
}

struct World {
    random: Rng,
    names: Vec<(Name, Option<Arc<Dependencies>>)>,
    cluster: ClusterId,
    /// Each entry is at its index.
    log: Vec<Entry>,
    mark: u64,
    last_value: u64,
    disks: Vec<Disk>,
    /// Copies that may be put back.
    copies: Vec<(usize, BTreeMap<FileName, File>)>,
    tier: Tier,
    cache: Arc<Cache>,
    /// Where the cache is.
    held: Entry,
    /// Where the tier is if the cache has yet to follow, and whether it got there by a reset.
    next: Option<(Entry, bool)>,
    /// Whether the log was rolled back since the holder's last reset.
    is_astray: bool,
    offered_in_this_life: Vec<bool>,
    tally: Tally,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    verified: u64,
    from_an_earlier_life: u64,
    unverified_and_stale: u64,
    evictions: u64,
    damaged: u64,
    outages: u64,
}

fn space(random: &mut Rng) -> SpaceId {
    if random.bool() { SPACE } else { OTHER_SPACE }
}

fn letter(random: &mut Rng) -> Bytes {
    own(char::from(b'a' + random.u8(..KEYS)))
}

fn dependencies(random: &mut Rng) -> Arc<Dependencies> {
    let mut tracker = Tracker::new([], 16);
    for _ in 0..random.u8(1..3) {
        let part =
            [Part::Presence, Part::Hidden, Part::Fields(ByteRange::only(letter(random)))][random.usize(..3)].clone();
        let keys = if random.bool() { ByteRange::only(letter(random)) } else { ByteRange::between("c", "e") };
        tracker.add(space(random), part, keys);
    }
    Arc::new(tracker.finish())
}

fn invalidation(random: &mut Rng) -> Invalidation {
    let key = letter(random);
    let target = match random.u8(..60) {
        0 => Target::AnyKey,
        1 => Target::Cleared,
        2 => Target::Dropped,
        3 => Target::Results,
        4 => Target::Settings,
        5..15 => Target::Hidden { key },
        15..30 => Target::Fields { key, ranges: vec![ByteRange::only(letter(random))] },
        _ => Target::Key { key, cause: ChangeCause::Written },
    };
    change(space(random), target)
}

/// The cluster, and then the value's number over and over.
fn bytes_of(cluster: ClusterId, value: u64) -> Bytes {
    let size = [256 * KIB, 40 * KIB, 9000, 9000, 9000].get(value as usize % 23).copied().unwrap_or(200);
    [&cluster.0.to_be_bytes()[..], &value.to_be_bytes().repeat(size / 8)].concat().into()
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let keys = (b'a'..b'a' + KEYS).flat_map(|key| [SPACE, OTHER_SPACE].map(|it| Name::Key(it, vec![key].into())));
        let mut names: Vec<_> = keys.chain((0..3).map(block)).map(|name| (name, None)).collect();
        names.extend((0..8).map(|number| (computed(number), Some(dependencies(&mut random)))));
        let (changes, last_value) = (Changes { position: at(0), ..Changes::default() }, names.len() as u64);
        let first = Entry { changes: Arc::new(changes), values: (1..=last_value).collect() };
        Self {
            disks: (0..random.usize(1..4)).map(|_| Disk::new(ROOMY)).collect(),
            tier: Tier::assemble(&sized(0), Vec::new()).0,
            cache: Arc::new(Cache::new(at(0), 0, 0)),
            log: vec![first.clone()],
            held: first,
            offered_in_this_life: Vec::new(),
            cluster: ClusterId(1),
            mark: 1,
            copies: Vec::new(),
            next: None,
            is_astray: false,
            tally: Tally::default(),
            random,
            names,
            last_value,
        }
    }

    fn write(&mut self) {
        let invalidations: Vec<_> = (0..self.random.u8(..3)).map(|_| invalidation(&mut self.random)).collect();
        let mut values = self.log[self.log.len() - 1].values.clone();
        for ((name, dependencies), value) in self.names.iter().zip(&mut values) {
            let touches = |change: &Invalidation| match name {
                Name::Key(space, key) => change.touches(*space, key),
                _ => dependencies.as_ref().is_some_and(|it| it.is_touched_by(change)),
            };
            if invalidations.iter().any(touches) {
                self.last_value += 1;
                *value = self.last_value;
            }
        }
        let position = Position { index: self.log.len() as u64, mark: self.mark };
        self.log.push(Entry { changes: Arc::new(Changes { position, invalidations, ..Changes::default() }), values });
    }

    fn roll_back(&mut self) {
        self.log.truncate(self.log.len().saturating_sub(self.random.usize(1..4)).max(1));
        (self.mark, self.is_astray) = (self.mark + 1, true);
        (0..self.random.u8(..5)).for_each(|_| self.write());
    }

    /// Half a step along the feed.
    fn advance(&mut self) {
        if let Some((entry, is_reset)) = self.next.take() {
            match is_reset {
                true => self.cache.reset(entry.changes.position, entry.changes.time),
                false => self.cache.apply(entry.changes.clone()),
            }
            self.held = entry;
            return;
        }
        let index = self.cache.index() as usize + 1;
        if index >= self.log.len() && !self.is_astray {
            self.tier.settle();
            self.write();
        }
        let is_reset = std::mem::take(&mut self.is_astray) || self.random.u8(..100) == 0;
        let entry = self.log[if is_reset { self.log.len() - 1 } else { index }].clone();
        if is_reset {
            self.tier.reset(entry.changes.position)
        } else {
            self.tier.apply(&entry.changes)
        }
        self.next = Some((entry, is_reset));
    }

    fn offer(&mut self) {
        let rank = self.random.usize(..self.names.len());
        let ((name, dependencies), bytes) = (self.names[rank].clone(), bytes_of(self.cluster, self.held.values[rank]));
        self.offered_in_this_life[rank] |= self.tier.offer(name, dependencies, bytes, self.cache.index());
    }

    fn read(&mut self, rank: usize) {
        let (name, expected) = &self.names[rank];
        let Some(Stored { bytes, is_verified, dependencies }) = read_here(&self.tier, name) else { return };
        let value = u64::from_be_bytes(bytes[8..16].try_into().unwrap());
        assert!(bytes == bytes_of(self.cluster, value) && dependencies == *expected, "{name:?} is not intact");
        let is_true = self.next.iter().map(|(entry, _)| entry).chain([&self.held]).any(|it| it.values[rank] == value);
        assert!(is_true || !is_verified, "{name:?} is stale");
        assert!(is_verified || matches!(name, Name::Key(..)), "{name:?} cannot be verified");
        self.tally.verified += u64::from(is_verified);
        self.tally.from_an_earlier_life += u64::from(is_verified && !self.offered_in_this_life[rank]);
        self.tally.unverified_and_stale += u64::from(!is_true);
    }

    fn tamper(&mut self) {
        let rank = self.random.usize(..self.disks.len());
        let files = &mut self.disks[rank].state().files;
        let Some(&name) = self.random.choice(files.keys().filter(|it| it.is_numbered()).collect::<Vec<_>>()) else {
            return;
        };
        let bytes = &mut files.get_mut(&name).unwrap().bytes;
        let somewhere = self.random.usize(..=bytes.len());
        match self.random.u8(..8) {
            0 => bytes.truncate(somewhere),
            1 => bytes.iter_mut().skip(somewhere).take(1).for_each(|byte| *byte ^= 1 << self.random.u8(..8)),
            2..5 => self.copies.push((rank, files.remove_entry(&name).into_iter().collect())),
            5 => self.copies.push((rank, files.clone())),
            _ => {
                let Some(copy) = self.copies.iter().rposition(|(from, _)| *from == rank) else { return };
                files.extend(self.copies.remove(copy).1);
            }
        }
    }

    /// What other threads, and other people, do.
    fn step(&mut self) {
        let (name, disk) = (self.random.usize(..self.names.len()), self.random.usize(..self.disks.len()));
        match self.random.u16(..1000) {
            0..330 => self.offer(),
            330..730 => self.read(name),
            730..950 => self.advance(),
            950..955 => drop(self.tier.remove(&self.names[name].0)),
            955..965 => self.tamper(),
            965..967 => self.disks[disk].set_fault(self.random.choice([Fault::Failing, Fault::OverQuota])),
            967..969 => self.tier.directories.iter().skip(disk).take(1).for_each(|it| it.take_out("it hangs".into())),
            969 => self.roll_back(),
            _ => self.disks[disk].set_fault(None),
        }
    }

    /// Ends the process, and starts another, whose directories have yet to open.
    fn crash(&mut self) -> Vec<Keeper> {
        for directory in self.tier.status().directories {
            self.tally.evictions += directory.evictions;
            self.tally.damaged += directory.damaged;
            self.tally.outages += directory.outages;
        }
        self.tier.directories.iter().for_each(|directory| directory.lock().follower.index.audit());
        if self.random.bool() {
            self.disks.iter().for_each(|disk| disk.lose_some_unsynced(&mut self.random));
        }
        match self.random.u8(..20) {
            0 => self.cluster.0 += 1,
            1 => self.roll_back(),
            2..10 => self.tamper(),
            _ => (0..self.random.u8(..4)).for_each(|_| self.write()),
        }
        self.random.shuffle(&mut self.disks);
        let listed = if self.random.u8(..4) == 0 { self.random.usize(1..=self.disks.len()) } else { self.disks.len() };
        let size = self.random.choice([48, 100, 400, 2000]).unwrap() * (KIB * listed) as u64;
        let keepers;
        (self.tier, keepers) = Tier::assemble(&sized(size), self.disks[..listed].iter().map(on_disk).collect());
        (self.next, self.is_astray, self.offered_in_this_life) = (None, false, vec![false; self.names.len()]);
        keepers
    }

    /// As an edge does from the tier's position, or a voter from its checkpoint.
    fn follow(&mut self) {
        let resumed = self.tier.resume_point(self.cluster).filter(|_| self.random.bool());
        let checkpoint = self.log.len().saturating_sub(self.random.usize(1..12));
        self.held = self.log[resumed.map_or(checkpoint, |it| (it.index as usize).min(self.log.len() - 1))].clone();
        let history = self.random.choice([KIB, 64 * KIB, 64 * KIB]).unwrap();
        self.cache = Arc::new(Cache::new(self.held.changes.position, 0, history));
        self.tier.follow(self.cluster, self.cache.clone());
    }
}

fn live(seed: u64) -> Tally {
    fastrand::seed(seed);
    let (world, random) = (Arc::new(Mutex::new(World::new(seed))), &mut Rng::with_seed(!seed));
    let (disks, mut keepers) = (world.lock().disks.clone(), Vec::<Keeper>::new());
    for _ in 0..STEPS {
        match random.u8(..100) {
            roll if roll < 2 || keepers.is_empty() => {
                keepers = world.lock().crash();
                keepers.iter_mut().filter(|_| random.u8(..4) > 0).for_each(Keeper::round);
                world.lock().follow();
            }
            0..20 => {
                for disk in &disks {
                    let world = world.clone();
                    // A read in the world's own step comes here too, and finds it locked.
                    let meddle = move || world.try_lock().into_iter().for_each(|mut world| world.step());
                    disk.state().meddler = Some(Box::new(meddle));
                }
                let rank = random.usize(..keepers.len());
                keepers[rank].round();
                disks.iter().for_each(|disk| disk.state().meddler = None);
            }
            20..25 => {
                let world = &mut world.lock();
                (0..world.names.len()).for_each(|rank| world.read(rank));
            }
            _ => world.lock().step(),
        }
    }
    world.lock().tally
}

#[test]
fn nothing_that_is_served_as_verified_is_ever_stale() {
    let tallies: Vec<Tally> = (0..SEEDS)
        .map(|seed| std::panic::catch_unwind(|| live(seed)).unwrap_or_else(|_| panic!("with seed {seed}")))
        .collect();
    let per_seed = |count: fn(&Tally) -> u64| tallies.iter().map(count).sum::<u64>() / SEEDS;
    let reads =
        [per_seed(|it| it.verified), per_seed(|it| it.from_an_earlier_life), per_seed(|it| it.unverified_and_stale)];
    let troubles = [per_seed(|it| it.evictions), per_seed(|it| it.damaged), per_seed(|it| it.outages)];
    assert!(
        reads.iter().all(|&count| count >= 10) && troubles.iter().all(|&count| count >= 3),
        "{reads:?} {troubles:?}"
    );
}
