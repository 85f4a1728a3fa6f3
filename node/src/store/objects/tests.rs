//! The ledger against a model of an origin, its writers and its readers, and then its edges one by one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::Content;
use freshbound_protocol::id::{ClusterId, Version};
use freshbound_protocol::message::{
    Action, Base, Chore, Command, Failure, Fate, IndexDefinition, Narrowing, ObjectCommand, ObjectCommit, Refusal,
    SpaceOptions,
};
use freshbound_protocol::object::{Attributes, BLOCK_BYTES, Block, BlockId, ObjectLease};
use freshbound_protocol::range::{ByteRange, Slice};

use super::Survey;
use super::ledger::LATE_UPLOADS;
use crate::hex;
use crate::store::tests::{Replica, mutation};
use crate::store::{Outcome, Record};

const CLUSTER: ClusterId = ClusterId(9);
const LEASE_TIME: Duration = Duration::from_secs(60);

/// A store with the object space `s`, and the blocks at its origin.
struct World {
    replica: Replica,
    origin: BTreeSet<BlockId>,
    last_serial: u64,
}

impl World {
    fn new() -> Self {
        let mut world = Self { replica: Replica::new(), origin: BTreeSet::new(), last_serial: 0 };
        world.create_space();
        world
    }

    fn create_space(&mut self) {
        let (space, options, origin) = ("s".to_owned(), SpaceOptions::default(), "/o".to_owned());
        self.run(ObjectCommand::CreateSpace { space, options, origin }).unwrap();
    }

    fn run(&mut self, command: ObjectCommand) -> Outcome {
        self.replica.run(Command::Object(Box::new(command)))
    }

    fn lease(&mut self) -> ObjectLease {
        let taken = self.run(ObjectCommand::TakeLease { space: "s".to_owned(), nonce: 7, time: LEASE_TIME });
        ObjectLease { since: taken.unwrap().version, nonce: 7 }
    }

    fn release(&mut self, lease: ObjectLease) {
        self.run(ObjectCommand::ReleaseLease { lease, has_written: true }).unwrap();
    }

    fn renew(&mut self, lease: ObjectLease, objects: Option<Vec<Version>>) -> Outcome {
        self.run(ObjectCommand::RenewLease { lease, time: LEASE_TIME, narrowing: objects.map(Narrowing) })
    }

    fn upload(&mut self, lease: ObjectLease) -> BlockId {
        self.last_serial += 1;
        let id = BlockId { cluster: CLUSTER, lease, serial: self.last_serial };
        self.origin.insert(id);
        id
    }

    fn commit(&mut self, name: &str, lease: ObjectLease, base: Base, blocks: &BTreeMap<u16, BlockId>) -> Outcome {
        let blocks = blocks.iter().map(|(&place, &id)| (place, Block::of(id, b"x"))).collect();
        let (space, name, size) = ("s".to_owned(), name.to_owned(), 4 * BLOCK_BYTES as u64);
        self.run(ObjectCommand::Commit(ObjectCommit { space, name, lease, base, size, blocks }))
    }

    /// Writes an object of one block under a lease of its own.
    fn put(&mut self, name: &str) -> BlockId {
        let lease = self.lease();
        let block = self.upload(lease);
        self.commit(name, lease, Base::Anything, &[(0, block)].into()).unwrap();
        self.release(lease);
        block
    }

    fn delete(&mut self, name: &str) -> Outcome {
        self.run(ObjectCommand::Delete { space: "s".to_owned(), name: name.to_owned() })
    }

    fn read(&self, name: &str) -> Option<(Attributes, BTreeMap<u16, BlockId>)> {
        let view = self.replica.store.view();
        let found = view.read(&view.catalog.spaces["s"], name.as_bytes(), &Slice::ALL, usize::MAX)?;
        let Content::Record(fields) = found.content else { panic!("{found:?}") };
        let attributes = Attributes::from_fields(&fields).unwrap();
        assert_eq!(attributes.version, found.version);
        let blocks = fields.iter().filter_map(|field| Block::from_field(&field.name, &field.value));
        Some((attributes, blocks.map(|(place, block)| (place, block.id)).collect()))
    }

    fn pass(&mut self, time: Duration) {
        self.replica.time = self.replica.time + time;
    }

    /// One round of the collector. Returns its chores, which are not logged yet.
    fn survey(&mut self) -> Vec<Chore> {
        let view = self.replica.store.view();
        let survey = view.survey(&Survey::default(), self.replica.time);
        let mut chores: Vec<Chore> = survey.overdue.into_iter().map(Chore::Reap).collect();
        chores.extend(survey.has_demolitions.then_some(Chore::Demolish));
        for grave in survey.graves {
            self.origin.retain(|block| !grave.blocks.contains(block));
            chores.push(Chore::Collected(grave.number));
        }
        for sweep in survey.sweeps {
            self.origin.retain(|&block| block.lease != sweep.lease || view.fate(block, CLUSTER) != Fate::Gone);
            chores.push(Chore::Swept { lease: sweep.lease, is_last: sweep.is_last });
        }
        chores
    }

    fn collect(&mut self) {
        for _ in 0..100 {
            match self.survey() {
                chores if chores.is_empty() => return,
                chores => drop(self.run(ObjectCommand::Tidy(chores)).unwrap()),
            }
        }
        panic!("the collector does not come to an end");
    }

    fn ledger_rows(&self) -> Vec<String> {
        self.replica.store.checkpoint_now();
        let view = self.replica.store.view();
        let rows = view.checkpoint().range(&ByteRange::prefix(b"\0\0\0\0\0\0\0\0o")).unwrap().map(Result::unwrap);
        rows.map(|(key, value)| format!("{}={}", hex(&key[9..]), hex(&value))).collect()
    }
}

/// A reader or a writer, and the blocks that it relies on.
struct Handle {
    lease: ObjectLease,
    name: &'static str,
    opened: Option<(Attributes, BTreeMap<u16, BlockId>)>,
    written: BTreeMap<u16, BlockId>,
}

#[test]
fn no_block_goes_while_an_object_or_a_live_lease_needs_it_and_every_other_does() {
    const NAMES: [&str; 3] = ["a", "b", "c"];
    let mut collected = 0;
    for seed in 0..8 {
        let (mut random, mut world) = (fastrand::Rng::with_seed(seed), World::new());
        let (mut handles, mut late_chores) = (Vec::<Handle>::new(), Vec::new());
        let mut model = BTreeMap::<&str, BTreeMap<u16, BlockId>>::new();
        for _ in 0..300 {
            let (name, other) = (NAMES[random.usize(..3)], NAMES[random.usize(..3)]);
            let chosen = (!handles.is_empty()).then(|| random.usize(..handles.len()));
            match (random.u8(..40), chosen) {
                (0..8, _) => {
                    let lease = world.lease();
                    let written = (0..random.u8(..4)).map(|_| (random.u16(..4), world.upload(lease))).collect();
                    handles.push(Handle { lease, name, opened: world.read(name), written });
                }
                (8..16, Some(at)) => {
                    let Handle { lease, name, opened, written } = handles.swap_remove(at);
                    let kept = opened.filter(|_| random.bool());
                    let base =
                        kept.as_ref().map_or(Base::Anything, |(attributes, _)| Base::Version(attributes.version));
                    if world.commit(name, lease, base, &written).is_ok() {
                        model.insert(name, kept.into_iter().flat_map(|(_, blocks)| blocks).chain(written).collect());
                    }
                    if random.bool() {
                        world.release(lease);
                    }
                }
                (16..20, Some(at)) => {
                    let open = handles[at].opened.iter().map(|(attributes, _)| attributes.id).collect();
                    world.renew(handles[at].lease, Some(open)).ok();
                }
                (20..23, _) => assert_eq!(world.delete(name).is_ok(), model.remove(name).is_some()),
                (23..27, _) => {
                    let (space, from, to) = ("s".to_owned(), name.to_owned(), other.to_owned());
                    let moved = model.remove(name).map(|blocks| model.insert(other, blocks));
                    assert_eq!(world.run(ObjectCommand::Rename { space, from, to }).is_ok(), moved.is_some());
                }
                (27, _) if random.bool() => {
                    world.replica.run(Command::ClearSpace { space: "s".to_owned() }).unwrap();
                    model.clear();
                }
                (28, _) if random.bool() => {
                    world.replica.run(Command::DropSpace { space: "s".to_owned() }).unwrap();
                    world.create_space();
                    model.clear();
                }
                (29..32, _) => world.pass(LEASE_TIME / 2),
                (32, _) if random.u8(..4) == 0 => world.replica.store.checkpoint_now(),
                // What a collector has done may be logged late, twice or never.
                (33..35, _) => drop(world.run(ObjectCommand::Tidy(late_chores.clone())).unwrap()),
                _ => {
                    let before = world.origin.len();
                    late_chores = world.survey();
                    collected += before - world.origin.len();
                }
            }
            for name in NAMES {
                assert_eq!(world.read(name).map(|(_, blocks)| blocks).as_ref(), model.get(name), "seed {seed}");
            }
            let view = world.replica.store.view();
            let live = handles.iter().filter(|handle| view.rows.terms(handle.lease).unwrap().is_some());
            let held = live.flat_map(|it| it.opened.iter().map(|(_, blocks)| blocks).chain([&it.written]));
            for block in model.values().chain(held).flat_map(BTreeMap::values) {
                assert!(world.origin.contains(block), "seed {seed}: {block} was deleted");
            }
            let space = &view.catalog.spaces["s"];
            let content = space.objects.as_ref().unwrap().bytes;
            assert_eq!((space.keys, content), (model.len() as u64, (model.len() * 4 * BLOCK_BYTES) as u64));
        }
        world.pass(LEASE_TIME);
        world.collect();
        assert_eq!(world.origin, model.values().flat_map(BTreeMap::values).copied().collect(), "seed {seed}");

        for name in model.keys() {
            world.delete(name).unwrap();
        }
        world.pass(LATE_UPLOADS);
        world.collect();
        assert_eq!((world.origin.len(), world.ledger_rows()), (0, vec!["6e=00".to_owned()]), "seed {seed}");
        assert_eq!(world.replica.store.view().catalog.spaces["s"].bytes, 0);
    }
    assert!(collected > 100, "only {collected} blocks were collected while others were in use");
}

#[test]
fn a_narrowed_lease_keeps_its_object_through_a_rename_and_nothing_else() {
    let mut world = World::new();
    let (kept, _other, lease) = (world.put("a"), world.put("b"), world.lease());
    let ids = ["a", "b"].map(|name| world.read(name).unwrap().0.id);
    world.renew(lease, Some(vec![ids[0]])).unwrap();
    world.renew(lease, Some(ids.into())).unwrap();
    world.run(ObjectCommand::Rename { space: "s".to_owned(), from: "a".to_owned(), to: "b".to_owned() }).unwrap();
    world.delete("b").unwrap();
    world.collect();
    assert_eq!(world.origin, [kept].into());
}

#[test]
fn a_lease_that_has_lapsed_neither_commits_nor_comes_back() {
    let mut world = World::new();
    let lease = world.lease();
    let block = world.upload(lease);
    world.run(ObjectCommand::Tidy(vec![Chore::Reap(lease)])).unwrap();
    world.renew(lease, None).unwrap();

    world.pass(LEASE_TIME);
    assert_eq!(world.commit("a", lease, Base::Anything, &[(0, block)].into()), Err(Refusal::LeaseLapsed.into()));
    assert_eq!(world.renew(lease, None), Err(Refusal::LeaseLapsed.into()));
}

#[test]
fn a_recovery_ends_every_lease() {
    let mut world = World::new();
    let lease = world.lease();
    let recovered = Record::Recovered { time: world.replica.time, mark: 0, predecessor: CLUSTER };
    world.replica.store.apply([(3, Some(recovered))], Bytes::new());
    assert_eq!(world.commit("a", lease, Base::Anything, &BTreeMap::new()), Err(Refusal::LeaseLapsed.into()));
}

#[test]
fn a_block_is_committed_once_even_after_it_has_been_collected() {
    let mut world = World::new();
    let lease = world.lease();
    let block = world.upload(lease);
    let is_refused = |outcome| matches!(outcome, Err(Failure::Refused(Refusal::Invalid(_))));
    assert!(is_refused(world.commit("a", lease, Base::Anything, &[(0, block), (1, block)].into())));
    world.commit("a", lease, Base::Anything, &[(0, block)].into()).unwrap();
    assert!(is_refused(world.commit("b", lease, Base::Anything, &[(0, block)].into())));

    world.renew(lease, Some(Vec::new())).unwrap();
    world.delete("a").unwrap();
    world.collect();
    assert!(world.origin.is_empty());
    assert!(is_refused(world.commit("b", lease, Base::Anything, &[(0, block)].into())));
}

#[test]
fn an_upload_that_lands_after_the_first_sweep_goes_with_the_last() {
    let mut world = World::new();
    let named = world.put("a");
    world.collect();
    world.upload(named.lease);
    world.pass(LATE_UPLOADS);
    world.collect();
    assert_eq!(world.origin, [named].into());
}

#[test]
fn a_large_space_that_is_dropped_is_demolished_in_steps_and_spares_what_is_open() {
    let mut world = World::new();
    let writer = world.lease();
    for number in 0..500 {
        let blocks = (0..4).map(|place| (place, world.upload(writer))).collect();
        world.commit(&format!("{number:03}"), writer, Base::Anything, &blocks).unwrap();
    }
    let (open, blocks) = world.read("499").unwrap();
    world.renew(writer, Some(vec![open.id])).unwrap();
    world.replica.run(Command::DropSpace { space: "s".to_owned() }).unwrap();
    world.replica.store.checkpoint_now();
    assert!(world.survey().contains(&Chore::Demolish));
    world.collect();
    assert_eq!(world.origin, blocks.into_values().collect());
}

#[test]
fn only_object_commands_change_an_object_space() {
    let (mut world, space) = (World::new(), || "s".to_owned());
    for command in [
        Command::Mutate { space: space(), mutations: vec![mutation("a", Action::Delete)] },
        Command::CreateIndex { space: space(), definition: IndexDefinition::text("i", "size") },
    ] {
        let refusal = format!("{:?}", world.replica.run(command).unwrap_err());
        assert!(refusal.contains("holds objects"), "{refusal}");
    }
}

/// Changing these needs a new data format, and a migration.
#[test]
fn the_ledger_and_an_objects_record_keep_their_bytes() {
    let mut world = World::new();
    world.put("a");
    let lease = world.lease();
    world.renew(lease, Some(vec![Version(3)])).unwrap();
    let block = world.upload(lease);
    world.commit("a", lease, Base::Version(Version(3)), &[(0, block)].into()).unwrap();
    let expected = [
        "62 0000000000000002 0000000000000007 0000000000000001 = 02",
        "62 0000000000000005 0000000000000007 0000000000000002 = 01",
        "67 0000000000000004 = 04 022f6f 01 09020701 02 03 07",
        "6c 0000000000000005 0000000000000007 = 0507 02 022f6f fc01879303 010103",
        "6e = 01",
        "73 0000000000000002 0000000000000007 = 0207 022f6f 01 00",
    ];
    assert_eq!(world.ledger_rows(), expected.map(|row| row.replace(' ', "")));

    let view = world.replica.store.view();
    let found = view.read(&view.catalog.spaces["s"], b"a", &Slice::ALL, usize::MAX).unwrap();
    let Content::Record(fields) = found.content else { panic!("{found:?}") };
    let fields: Vec<_> = fields.iter().map(|field| (&field.name[..], &field.value[..])).collect();
    let block = b"\x09\x05\x07\x02\x01\x01\xfc\x83\x16\xdc\x8c\x00";
    let expected: [(&[u8], &[u8]); 5] =
        [(b"id", b"3"), (b"modified", b"1"), (b"size", b"16777216"), (b"version", b"7"), (b"~0000", block)];
    assert_eq!(fields, expected);
}
