//! The truth: one log, with the state of every key after each entry. It is written in plain maps and numbers.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use crate::data::{Content, Field, Found};
use crate::feed::{ChangeCause, Changes, Invalidation, Target};
use crate::id::{Position, SpaceId, Version};
use crate::range::{ByteRange, Slice};
use crate::time::LogTime;

pub const SPACES: [SpaceId; 2] = [SpaceId(1), SpaceId(2)];
const KEYS_IN_A_SPACE: u8 = 4;
const FIELD_NAMES: u8 = 6;

/// Each kind of slice: from a field, up to a field, with a limit.
const SLICES: [(u8, Option<u8>, Option<u32>); 6] = [
    (0, None, None),
    (0, Some(3), None),
    (3, None, None),
    (1, Some(2), None),
    (0, None, Some(2)),
    (2, Some(5), Some(1)),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub space: SpaceId,
    pub name: [u8; 1],
}

impl Key {
    pub fn random(rng: &mut Rng) -> Self {
        Self { space: SPACES[rng.usize(..SPACES.len())], name: [rng.u8(..KEYS_IN_A_SPACE)] }
    }

    pub fn bytes(self) -> Bytes {
        Bytes::copy_from_slice(&self.name)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    pub key: Key,
    from: u8,
    to: Option<u8>,
    limit: Option<u32>,
}

impl Query {
    pub fn random(key: Key, rng: &mut Rng) -> Self {
        let (from, to, limit) = SLICES[rng.usize(..SLICES.len())];
        Self { key, from, to, limit }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        let keys =
            SPACES.into_iter().flat_map(|space| (0..KEYS_IN_A_SPACE).map(move |name| Key { space, name: [name] }));
        keys.flat_map(|key| SLICES.map(|(from, to, limit)| Self { key, from, to, limit }))
    }

    /// The same slice of another key.
    pub fn of(self, key: Key) -> Self {
        Self { key, ..self }
    }

    pub fn slice(self) -> Slice {
        let range = self.to.map_or(ByteRange::starting_at([self.from]), |to| ByteRange::between([self.from], [to]));
        Slice { range, limit: self.limit }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub key: Key,
    action: Action,
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Put { is_record: bool, ttl_micros: Option<u64> },
    SetField(u8),
    DeleteField(u8),
    Delete,
    ClearSpace,
    AlterSpace,
}

impl Write {
    pub fn random(key: Key, rng: &mut Rng) -> Self {
        let action = match rng.u8(..100) {
            0..35 => Action::Put { is_record: rng.u8(..3) > 0, ttl_micros: rng.bool().then(|| rng.u64(1..600_000)) },
            35..75 => Action::SetField(rng.u8(..FIELD_NAMES)),
            75..88 => Action::DeleteField(rng.u8(..FIELD_NAMES)),
            88..96 => Action::Delete,
            96..98 => Action::ClearSpace,
            _ => Action::AlterSpace,
        };
        Self { key, action }
    }
}

/// Every value is the version that wrote it, so no two writes look alike.
#[derive(Clone)]
struct Stored {
    version: u64,
    deadline: Option<u64>,
    /// `None` for a plain value.
    fields: Option<BTreeMap<u8, u64>>,
}

impl Stored {
    fn is_expired(&self, time: LogTime) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= time.0)
    }
}

type State = BTreeMap<Key, Rc<Stored>>;

struct Entry {
    /// In true time. It may be acknowledged from then on.
    committed: u64,
    changes: Arc<Changes>,
    state: State,
}

pub struct Log {
    entries: Vec<Entry>,
    last_version: u64,
    /// How much faster than true time the leader's log time runs, in parts per million.
    slew: i64,
}

impl Log {
    pub fn new(rng: &mut Rng) -> Self {
        let first = Entry { committed: 0, changes: Arc::default(), state: State::new() };
        Self { entries: vec![first], last_version: 0, slew: [-5000, 0, 5000][rng.usize(..3)] }
    }

    pub fn last(&self) -> u64 {
        self.entries.len() as u64 - 1
    }

    pub fn changes(&self, index: u64) -> Arc<Changes> {
        self.entries[index as usize].changes.clone()
    }

    pub fn last_committed_before(&self, true_time: u64) -> u64 {
        self.entries.partition_point(|entry| entry.committed < true_time).saturating_sub(1) as u64
    }

    pub fn time_at(&self, true_time: u64) -> LogTime {
        LogTime(1_800_000_000_000_000 + true_time * (1_000_000 + self.slew) as u64 / 1_000_000_000)
    }

    /// What a store that has applied `index` answers.
    pub fn read(&self, index: u64, query: Query) -> Option<Found> {
        let entry = &self.entries[index as usize];
        let stored = entry.state.get(&query.key).filter(|stored| !stored.is_expired(entry.changes.time))?;
        let content = match &stored.fields {
            None => Content::Value(Bytes::copy_from_slice(&stored.version.to_be_bytes())),
            Some(fields) => {
                let asked = fields.range(query.from..query.to.unwrap_or(u8::MAX));
                let asked = asked.take(query.limit.unwrap_or(u32::MAX) as usize);
                let asked: Vec<Field> = asked.map(|(&name, value)| Field::new([name], value.to_be_bytes())).collect();
                Content::Record(asked.into())
            }
        };
        Some(Found { version: Version(stored.version), deadline: stored.deadline.map(LogTime), content })
    }

    /// Commits the writes as one entry, and returns its index. A wide entry does not say which keys it changed.
    pub fn commit(&mut self, writes: &[Write], is_wide: bool, now: u64) -> u64 {
        let mut state = self.latest().state.clone();
        let invalidations = writes.iter().map(|write| {
            let mut invalidation = self.apply(*write, &mut state, now);
            if is_wide {
                invalidation.target = Target::AnyKey;
            }
            invalidation
        });
        let invalidations = invalidations.collect();
        self.append(state, invalidations, now)
    }

    /// Logs a tick if a deadline has fallen due. The key is removed, and invalidated, only by a later call.
    pub fn expire(&mut self, now: u64) {
        let mut state = self.latest().state.clone();
        let (logged, version) = (self.latest().changes.time, Version(self.last_version));
        let is_due = state.values().any(|stored| stored.is_expired(self.time_at(now)));
        let removed = state.extract_if(.., |_, stored| stored.is_expired(logged)).map(|(key, _)| {
            let target = Target::Key { key: key.bytes(), cause: ChangeCause::Expired };
            Invalidation { space: key.space, target, version, writer: None }
        });
        let removed = removed.collect();
        if is_due {
            self.append(state, removed, now);
        }
    }

    fn latest(&self) -> &Entry {
        &self.entries[self.last() as usize]
    }

    fn append(&mut self, state: State, invalidations: Vec<Invalidation>, now: u64) -> u64 {
        let position = Position { index: self.last() + 1, mark: self.last() / 50 };
        let changes = Arc::new(Changes { position, time: self.time_at(now), invalidations });
        self.entries.push(Entry { committed: now, changes, state });
        position.index
    }

    fn apply(&mut self, Write { key, action }: Write, state: &mut State, now: u64) -> Invalidation {
        self.last_version += 1;
        let (version, time) = (self.last_version, self.time_at(now));
        let live = state.get(&key).filter(|stored| !stored.is_expired(time));
        let record = live.and_then(|stored| Some((stored.fields.clone()?, stored.deadline)));
        let whole = |cause| Target::Key { key: key.bytes(), cause };
        let mut store = |fields, deadline| state.insert(key, Rc::new(Stored { version, deadline, fields }));
        let target = match (action, record) {
            (Action::Put { is_record, ttl_micros }, _) => {
                let fields = is_record.then(|| (0..FIELD_NAMES).map(|name| (name, version)).collect());
                store(fields, ttl_micros.map(|ttl| time.0 + ttl));
                whole(ChangeCause::Written)
            }
            (Action::SetField(name), None) => {
                store(Some(BTreeMap::from([(name, version)])), None);
                whole(ChangeCause::Written)
            }
            (Action::SetField(name), Some((mut fields, deadline))) => {
                fields.insert(name, version);
                store(Some(fields), deadline);
                Target::Fields { key: key.bytes(), ranges: vec![ByteRange::only([name])] }
            }
            (Action::DeleteField(name), Some((mut fields, deadline))) if fields.len() > 1 => {
                fields.remove(&name);
                store(Some(fields), deadline);
                Target::Fields { key: key.bytes(), ranges: vec![ByteRange::only([name])] }
            }
            (Action::DeleteField(_) | Action::Delete, _) => {
                state.remove(&key);
                whole(ChangeCause::Deleted)
            }
            (Action::ClearSpace, _) => {
                state.retain(|other, _| other.space != key.space);
                Target::Cleared
            }
            (Action::AlterSpace, _) => Target::Settings,
        };
        Invalidation { space: key.space, target, version: Version(version), writer: None }
    }
}
