//! Random commands, applied to the store and to a map that knows nothing of layers, indexes or garbage.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use freshbound_protocol::data::{Content, Field, Found};
use freshbound_protocol::id::Version;
use freshbound_protocol::message::{Action, Command, Condition, Mutation, SpaceChanges, WhenFull};
use freshbound_protocol::range::{ByteRange, Slice};
use freshbound_protocol::time::LogTime;

use super::{Replica, mutate};

const NAMES: [&str; 6] = ["", "a", "a\0", "ab", "b", "\u{10ffff}"];
const QUOTA: u64 = 24;

#[derive(Clone, Default)]
struct Model {
    keys: BTreeMap<Bytes, Found>,
    evicts: bool,
}

fn fields_of(found: Option<&Found>) -> Option<BTreeMap<Bytes, Bytes>> {
    match found.map(|found| &found.content) {
        None => Some(BTreeMap::new()),
        Some(Content::Record(fields)) => {
            Some(fields.iter().map(|field| (field.name.clone(), field.value.clone())).collect())
        }
        Some(Content::Value(_)) => None,
    }
}

fn record(fields: BTreeMap<Bytes, Bytes>) -> Option<Content> {
    let fields: Vec<Field> = fields.into_iter().map(|(name, value)| Field { name, value }).collect();
    (!fields.is_empty()).then(|| Content::Record(fields.into()))
}

fn add(counter: Option<&Bytes>, by: i64) -> Option<Bytes> {
    let counter = counter.map_or(Some(0), |counter| str::from_utf8(counter).ok()?.parse().ok())?;
    Some((counter + by).to_string().into())
}

impl Model {
    /// `None` if the mutation is refused.
    fn mutate(&mut self, mutation: Mutation, version: Version, time: LogTime) -> Option<()> {
        let old = self.keys.get(&mutation.key);
        if mutation.condition == Condition::Absent && old.is_some() {
            return None;
        }
        let pairs = |fields: Vec<Field>| fields.into_iter().map(|field| (field.name, field.value));
        let kept = old.and_then(|old| old.deadline);
        let (content, kept) = match mutation.action {
            Action::Put(value) => (Some(Content::Value(value)), None),
            Action::PutRecord(fields) => (record(pairs(fields).collect()), None),
            Action::Expire => (old.map(|old| old.content.clone()), None),
            Action::Delete => (None, None),
            Action::SetFields(fields) => (record(fields_of(old)?.into_iter().chain(pairs(fields)).collect()), kept),
            Action::DeleteFields(names) => {
                let mut fields = fields_of(old)?;
                if fields.extract_if(.., |name, _| names.contains(name)).count() == 0 {
                    return Some(());
                }
                (record(fields), kept)
            }
            Action::Increment { field: Some(name), by } => {
                let mut fields = fields_of(old)?;
                fields.insert(name.clone(), add(fields.get(&name), by)?);
                (record(fields), kept)
            }
            Action::Increment { field: None, by } => match old.map(|old| &old.content) {
                Some(Content::Record(_)) => return None,
                Some(Content::Value(value)) => (Some(Content::Value(add(Some(value), by)?)), kept),
                None => (Some(Content::Value(add(None, by)?)), kept),
            },
        };
        let deadline = mutation.ttl.map(|ttl| time + ttl).or(kept);
        match content {
            Some(content) => self.keys.insert(mutation.key, Found { version, deadline, content }),
            None => self.keys.remove(&mutation.key),
        };
        Some(())
    }

    fn bytes(&self) -> u64 {
        let bytes = |(key, found): (&Bytes, &Found)| match &found.content {
            Content::Value(value) => key.len() + value.len(),
            Content::Record(fields) => key.len() + fields.iter().map(|f| f.name.len() + f.value.len()).sum::<usize>(),
        };
        self.keys.iter().map(bytes).sum::<usize>() as u64
    }

    /// Keys from before eviction was switched on go first, in their own order.
    fn after(&self, mutations: Vec<Mutation>, version: Version, since: Version, time: LogTime) -> Option<Model> {
        let mut next = self.clone();
        mutations.into_iter().try_for_each(|mutation| next.mutate(mutation, version, time))?;
        while next.bytes() > QUOTA {
            let older = next.keys.iter().filter(|(_, found)| next.evicts && found.version < version);
            let oldest = older.min_by_key(|(_, found)| found.version.max(since))?.0.clone();
            next.keys.remove(&oldest);
        }
        Some(next)
    }
}

fn name(random: &mut Rng) -> Bytes {
    NAMES[random.usize(..NAMES.len())].into()
}

fn random_mutation(random: &mut Rng) -> Mutation {
    let value = |random: &mut Rng| Bytes::from(["", "7", "-12", "text"][random.usize(..4)]);
    let fields =
        |random: &mut Rng| (0..random.u8(1..4)).map(|_| Field { name: name(random), value: value(random) }).collect();
    let action = match random.u8(..8) {
        0 => Action::Put(value(random)),
        1 => Action::PutRecord(fields(random)),
        2 | 3 => Action::SetFields(fields(random)),
        4 => Action::DeleteFields(vec![name(random), name(random)]),
        5 => Action::Delete,
        6 => Action::Increment { field: random.bool().then(|| name(random)), by: random.i64(-9..9) },
        _ => Action::Expire,
    };
    let condition = if random.u8(..8) == 0 { Condition::Absent } else { Condition::Always };
    let ttl = (random.u8(..3) == 0).then(|| Duration::from_micros(random.u64(1..20)));
    Mutation { key: name(random), condition, ttl, action }
}

fn check(replica: &Replica, model: &Model, before: &Model, random: &mut Rng) {
    let view = replica.store.view();
    let space = view.catalog.space("default").unwrap();
    let rows = view.scan(space, &ByteRange::ALL, 100).0;
    assert_eq!(rows.into_iter().map(|row| (row.key, row.found)).collect::<BTreeMap<_, _>>(), model.keys);
    assert_eq!((space.keys, space.bytes), (model.keys.len() as u64, model.bytes()));

    for key in NAMES.map(str::as_bytes) {
        let is_invalidated = replica.last_changes.invalidations.iter().any(|each| each.touches(space.id, key));
        assert!(is_invalidated || before.keys.get(key) == model.keys.get(key), "{key:?} changed in silence");

        let slice = Slice::from(ByteRange::between(name(random), name(random))).limit(random.u32(..4));
        let mut expected = model.keys.get(key).cloned();
        if let Some(Found { content: Content::Record(fields), .. }) = &mut expected {
            let inside = fields.iter().filter(|field| slice.range.contains(&field.name)).take(slice.most_fields());
            *fields = inside.cloned().collect::<Vec<_>>().into();
        }
        assert_eq!(view.read(space, key, &slice, usize::MAX), expected);
    }
}

#[test]
fn the_store_agrees_with_a_plain_map() {
    for seed in 0..6 {
        println!("seed {seed}");
        let (mut random, mut replica, mut model) = (Rng::with_seed(seed), Replica::new(), Model::default());
        let alter = |changes| Command::AlterSpace { space: "default".to_owned(), changes };
        let mut since =
            replica.run(alter(SpaceChanges { quota: Some(Some(QUOTA)), ..Default::default() })).unwrap().version;
        for _ in 0..800 {
            let before = model.clone();
            replica.time.0 += random.u64(..3);
            model.keys.retain(|_, found| found.deadline.is_none_or(|deadline| deadline > replica.time));
            match random.u8(..100) {
                0 => {
                    replica.run(Command::ClearSpace { space: "default".to_owned() }).unwrap();
                    model.keys.clear();
                }
                1..4 => {
                    model.evicts = !model.evicts;
                    let when_full = Some(if model.evicts { WhenFull::Evict } else { WhenFull::Refuse });
                    since = replica.run(alter(SpaceChanges { when_full, ..Default::default() })).unwrap().version;
                }
                _ => {
                    let mutations: Vec<_> = (0..random.u8(1..4)).map(|_| random_mutation(&mut random)).collect();
                    let outcome = replica.run(mutate(mutations.clone()));
                    let version = outcome.as_ref().map_or(Version(u64::MAX), |committed| committed.version);
                    let expected = model.after(mutations, version, since, replica.time);
                    assert_eq!(outcome.is_ok(), expected.is_some(), "{outcome:?}");
                    model = expected.unwrap_or(model);
                }
            }
            match random.u8(..200) {
                0 => replica = replica.restarted(),
                1 => replica = replica.copied_by_snapshot(),
                2..12 => replica.store.checkpoint_now(),
                _ => {}
            }
            check(&replica, &model, &before, &mut random);
        }

        replica.run(mutate(NAMES.map(|key| super::mutation(key, Action::Delete)))).unwrap();
        replica.store.checkpoint_now();
        assert_eq!(replica.rows_in_file(), 3, "rows of fields or indexes were left behind");
    }
}
