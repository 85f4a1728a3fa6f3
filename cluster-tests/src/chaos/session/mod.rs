//! One task's use of one client: it makes the calls that a workload asks for, and records each of them.

mod loading;
mod object;
mod query;
mod redis;
mod sql;
mod transaction;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use freshbound_client::{
    ByteRange, Bytes, Client, Effect, Entry, Error, Field, Fields, Mutation, Receipt, Space, Tier, Version, Written,
};
use freshbound_protocol::message::Action;
use parking_lot::Mutex;

pub use self::loading::{Loading, Site};
pub use self::redis::{Exchange, Redis, Request};
pub use self::sql::{Commit, Route, Sql};
pub use self::transaction::Attempt;
use super::history::{
    Call, Cells, Change, Condition, Operation, Outcome, PLAIN, Read, Sight, Slice, Stopwatch, Who, Write,
};
use super::workload::redis::DATABASE_SPACE;

/// All clients move to new keys this often. That keeps each key's history short, and leaves its last write in place
/// for the audit to find.
const GENERATION: Duration = Duration::from_secs(3);
const KEYS_PER_GENERATION: u32 = 5;

/// Where the sessions of one process leave their operations.
pub type Journal = Arc<Mutex<Vec<Operation>>>;

/// The latest write to a space by any client of this process: its key, its version and its receipt.
pub type Noticeboard = Arc<Mutex<Option<(String, u64, Receipt)>>>;

#[derive(Clone)]
pub struct Session {
    pub random: Rng,
    pub who: Who,
    pub client: Client,
    pub space: Space,
    /// The default bound of the space.
    pub bound: Duration,
    pub stopwatch: Stopwatch,
    pub journal: Journal,
    pub noticeboard: Noticeboard,
    pub loading: Loading,
    pub redis: Redis,
    pub sql: Sql,
    /// The milliseconds from which each read's time limit is drawn. `None` leaves it to the client.
    pub read_timeout: Option<Range<u64>>,
    pub is_audit: bool,
}

/// Sets the options of a `Get`, a `GetMany`, a `Scan` or a `RunQuery`, which have the same methods and no trait.
macro_rules! demand {
    ($session:expr, $call:expr, $read:expr) => {{
        let call = match $read.bound {
            None => $call.allow_stale(),
            Some(bound) if bound == $session.bound => $call,
            Some(bound) => $call.max_staleness(bound),
        };
        match $session.read_timeout.clone() {
            Some(range) => call.timeout(Duration::from_millis($session.random.u64(range))),
            None => call,
        }
    }};
}
use demand;

impl Session {
    /// The same task's session in another of its workload's spaces.
    pub fn in_space(&mut self, name: &str) -> Session {
        Session { random: self.random.fork(), space: self.client.space(name), ..self.clone() }
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.random.u32(..odds) == 0
    }

    /// Some keys are written far more than others, so there are both races and long-lived hits.
    pub fn key_to_write(&mut self) -> String {
        let number = self.random.u32(..KEYS_PER_GENERATION).min(self.random.u32(..KEYS_PER_GENERATION));
        self.key(0, number)
    }

    /// Now and then, a key that is no longer written.
    pub fn key_to_read(&mut self) -> String {
        let (generations_back, number) = (u128::from(self.one_in(6)), self.random.u32(..KEYS_PER_GENERATION));
        self.key(generations_back, number)
    }

    pub fn group_to_write(&self) -> String {
        self.generation(0)
    }

    /// Now and then, a group that is no longer written.
    pub fn group_to_read(&mut self) -> String {
        let generations_back = u128::from(self.one_in(4));
        self.generation(generations_back)
    }

    /// Tells whose write a read has found.
    pub fn unique_value(&mut self) -> String {
        unique_value(&mut self.random)
    }

    /// Mostly the space's own bound, and otherwise strong, tight or knowingly stale.
    pub fn any_read(&mut self) -> Read {
        match self.random.u8(..10) {
            0 => Read::strong(),
            1 => Read::within(Duration::from_millis(self.random.u64(20..100))),
            2 => Read::default(),
            _ => Read::within(self.bound),
        }
    }

    pub async fn read(&mut self, key: &str, read: Read) -> Option<Sight> {
        self.get(key, read, None).await
    }

    /// Reads the key that this process wrote last, perhaps through its other client, with only the receipt to go by.
    pub async fn read_after_receipt(&mut self) {
        let Some((key, version, receipt)) = self.noticeboard.lock().clone() else { return };
        self.get(&key, Read { at_least: Some(version), ..Read::default() }, Some(receipt)).await;
    }

    pub async fn read_many(&mut self, keys: &[String], read: Read) {
        let start = self.stopwatch.now();
        let entries = demand!(self, self.space.get_many(keys).slice(slice(&read.slice)), read).await;
        for (at, key) in keys.iter().enumerate() {
            let outcome = entries.as_ref().map_or_else(failure, |entries| Outcome::Saw(sight(&entries[at])));
            self.record(key, start, Call::Read(read.clone()), outcome);
        }
    }

    /// Reads all of a key by a scan, which goes to the store past every cache.
    pub async fn scan(&mut self, key: &str, read: Read) {
        let start = self.stopwatch.now();
        let page = demand!(self, self.space.scan(ByteRange::only(key)), read).await;
        // A page with no rows reports no age, so it is only held to its bound.
        let age = read.bound.unwrap_or(Duration::MAX);
        let absent = || Sight { version: None, cells: Cells::new(), tier: Tier::Store.to_string(), age };
        let seen = page.map(|page| page.rows.first().map_or_else(absent, |row| sight(&row.entry)));
        self.record(key, start, Call::Read(read), seen.map_or_else(|error| failure(&error), Outcome::Saw));
    }

    pub async fn write(&mut self, key: &str, write: impl Into<Write>) -> Outcome {
        let write = write.into();
        // An impatient writer abandons writes that are still on their way.
        let timeout = Duration::from_millis(if self.one_in(20) { self.random.u64(1..30) } else { 3000 });
        let start = self.stopwatch.now();
        let written = self.space.mutate(vec![mutation(key, &write)]).timeout(timeout).await;
        let outcome = written.as_ref().map_or_else(failure, acknowledgement);
        self.record(key, start, Call::Write(write), outcome.clone());
        if let (Ok(written), Outcome::Applied { version, .. }) = (written, &outcome) {
            *self.noticeboard.lock() = Some((key.to_owned(), *version, written.receipt));
        }
        outcome
    }

    async fn get(&mut self, key: &str, read: Read, receipt: Option<Receipt>) -> Option<Sight> {
        let start = self.stopwatch.now();
        let get = demand!(self, self.space.get(key).slice(slice(&read.slice)), read);
        let seen = receipt.into_iter().fold(get, |get, receipt| get.at_least(receipt)).await.map(|entry| sight(&entry));
        self.record(key, start, Call::Read(read), seen.clone().map_or_else(|error| failure(&error), Outcome::Saw));
        seen.ok()
    }

    fn key(&self, generations_back: u128, number: u32) -> String {
        format!("{}k{number}", self.generation(generations_back))
    }

    fn generation(&self, generations_back: u128) -> String {
        let generation = self.stopwatch.now().as_millis() / GENERATION.as_millis();
        format!("g{}", generation.saturating_sub(generations_back))
    }

    fn record(&self, key: &str, start: Duration, call: Call, mut outcome: Outcome) {
        // The audit reads trails with the ordinary client, and has to number them as their writers did.
        if let (DATABASE_SPACE, Outcome::Saw(sight)) = (self.space.name(), &mut outcome) {
            sight.number_by_marks();
        }
        self.record_span(key, start..self.stopwatch.now(), call, outcome);
    }

    fn record_span(&self, key: &str, Range { start, end }: Range<Duration>, call: Call, outcome: Outcome) {
        let (who, space, key) = (self.who, self.space.name().to_owned(), key.to_owned());
        self.journal.lock().push(Operation { who, space, key, start, end, call, outcome, is_audit: self.is_audit });
    }
}

fn unique_value(random: &mut Rng) -> String {
    format!("{:012x}", random.u64(..1 << 48))
}

fn text(bytes: &Bytes) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

fn slice(slice: &Slice) -> freshbound_client::Slice {
    let range = ByteRange { start: bytes(&slice.from), end: slice.to.as_deref().map(bytes) };
    freshbound_client::Slice { range, limit: slice.limit }
}

fn mutation(key: &str, write: &Write) -> Mutation {
    let fields = |cells: &Cells| cells.iter().map(|(name, value)| Field::new(name, value)).collect();
    let action = match &write.change {
        Change::Put(value) => Action::Put(bytes(value)),
        Change::Delete => Action::Delete,
        Change::Increment => Action::Increment { field: None, by: 1 },
        Change::Append(_) => unreachable!("only the Redis protocol appends"),
        Change::PutRecord(cells) => Action::PutRecord(fields(cells)),
        Change::SetFields(cells) => Action::SetFields(fields(cells)),
        Change::DeleteFields(names) => Action::DeleteFields(names.iter().map(|name| bytes(name)).collect()),
    };
    let condition = match write.condition {
        Condition::Always => freshbound_protocol::message::Condition::Always,
        Condition::At(None) => freshbound_protocol::message::Condition::Absent,
        Condition::At(Some(version)) => freshbound_protocol::message::Condition::Version(Version(version)),
    };
    Mutation { key: bytes(key), condition, ttl: write.ttl, action }
}

fn cells(value: Option<&Bytes>, fields: Option<&Fields>) -> Cells {
    let value = value.map(|value| (PLAIN.to_owned(), text(value)));
    let fields = fields.into_iter().flat_map(|fields| fields.iter());
    fields.map(|field| (text(&field.name), text(&field.value))).chain(value).collect()
}

fn sight(entry: &Entry) -> Sight {
    let cells = cells(entry.value(), entry.fields());
    Sight { version: entry.version().map(|version| version.0), cells, tier: entry.tier().to_string(), age: entry.age() }
}

fn acknowledgement(written: &Written) -> Outcome {
    match written.effects[..] {
        [Effect::Changed] => Outcome::Applied { version: written.version.0, counter: None },
        [Effect::Counter(counter)] => Outcome::Applied { version: written.version.0, counter: Some(counter) },
        [Effect::Unchanged] => Outcome::NoEffect,
        _ => Outcome::Unexpected(format!("one mutation had the effects {:?}", written.effects)),
    }
}

fn failure(error: &Error) -> Outcome {
    match error {
        Error::Conflict { current, .. } => Outcome::Conflict(current.map(|version| version.0)),
        Error::NotApplied(_) => Outcome::NotApplied,
        Error::OutcomeUnknown(_) | Error::Unannounced(_) => Outcome::Unknown,
        Error::NotFresh(_) => Outcome::NotFresh,
        other => Outcome::Unexpected(other.to_string()),
    }
}
