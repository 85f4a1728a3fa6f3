//! What the clients asked and what they were told, in the harness's own terms. The checkers see nothing else.

mod loading;
mod object;
mod query;
mod trail;
mod transaction;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

pub use self::loading::{Errand, Notice, Revision, Sequel, Served, Visit};
pub use self::object::{Content, GARBLED, HOLE, ObjectCall, Opened, Place, SECTOR_BYTES};
pub use self::query::{ALIAS, Found, INDEXED, JOINED, LINK, Query, Question, Rows, Shape, Source};
pub use self::trail::MARK_BYTES;
pub use self::transaction::{Deed, Edit, Step, Transaction};

/// Tells the time since a run began. All processes of a machine share the clock behind it, so their histories merge.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stopwatch {
    origin: Duration,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { origin: Self { origin: Duration::ZERO }.now() }
    }

    pub fn now(self) -> Duration {
        Duration::try_from(clock_gettime(ClockId::Boottime)).expect("the machine booted in the past") - self.origin
    }
}

#[derive(Clone, Debug, Default)]
pub struct History {
    pub operations: Vec<Operation>,
    /// When a fault may have moved the leadership. Log time may stall then, or leap after a full stop.
    pub upheavals: Vec<Range<Duration>>,
    /// How long the clients worked.
    pub length: Duration,
    /// The clients that used an edge and no other node.
    pub edge_clients: Vec<usize>,
    /// The names of the workloads that were meant to run.
    pub workloads: Vec<&'static str>,
}

/// One call, or one attempt at a transaction. `start` is read before it and `end` after it, so the two enclose it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operation {
    pub who: Who,
    pub space: String,
    /// For a query or a transaction, its group: it keeps to the keys that begin with this and a slash.
    pub key: String,
    pub start: Duration,
    pub end: Duration,
    pub call: Call,
    pub outcome: Outcome,
    /// Made after the cluster was healed and the last write was settled.
    pub is_audit: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Who {
    Client(usize),
    /// One connection over the Redis protocol, by its client and a number. It is owed nothing of any other.
    Connection(usize, u32),
    /// The harness, asking this node alone and keeping no cache.
    Auditor(usize),
    /// A process that is to be killed or stopped, by its id.
    Victim(u32),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Read(Read),
    Write(Write),
    Query(Query),
    Transaction(Transaction),
    Loading(Errand),
    Object(ObjectCall),
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Read {
    /// Zero is a strong read, and `None` takes an answer of any age.
    pub bound: Option<Duration>,
    /// The version of the write whose receipt it carries.
    pub at_least: Option<u64>,
    pub slice: Slice,
}

/// The fields from `from`, up to but not including `to`, and no more than `limit`. The default is all of a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slice {
    pub from: String,
    pub to: Option<String>,
    pub limit: Option<u32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Write {
    pub change: Change,
    pub condition: Condition,
    pub ttl: Option<Duration>,
}

/// What a key holds: the fields of a record, or a plain value under the name [`PLAIN`].
pub type Cells = BTreeMap<String, String>;

pub const PLAIN: &str = "";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Put(String),
    Delete,
    /// By one.
    Increment,
    /// Adds a mark to the end of a trail.
    Append(String),
    PutRecord(Cells),
    SetFields(Cells),
    DeleteFields(Vec<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Always,
    /// The key is at this version, or with `None` absent.
    At(Option<u64>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Outcome {
    Saw(Sight),
    Applied {
        version: u64,
        counter: Option<i64>,
    },
    /// Acknowledged, with nothing there to delete.
    NoEffect,
    /// The condition did not hold. This is the version that the key was at.
    Conflict(Option<u64>),
    Found(Found),
    Served(Served),
    Visited(Visit),
    Opened(Opened),
    NoObject,
    /// Of an object. It tells no version.
    Deleted,
    /// An object's bytes could not be sent or fetched in time, or its lease had lapsed. Nothing was changed.
    Unavailable,
    BlockMissing(String),
    Committed,
    /// A transaction met a conflict, or its helper ran it again.
    Aborted,
    RolledBack,
    /// A transaction lost its connection or was idle for too long.
    Ended,
    NotApplied,
    /// The write may take effect, until a later write of its client is acknowledged.
    Unknown,
    NotFresh,
    /// An error that no fault explains, such as a refusal.
    Unexpected(String),
}

/// The answer to a read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sight {
    /// `None` if the key is absent.
    pub version: Option<u64>,
    pub cells: Cells,
    pub tier: String,
    pub age: Duration,
}

impl Read {
    pub fn within(bound: Duration) -> Self {
        Self { bound: Some(bound), ..Self::default() }
    }

    pub fn strong() -> Self {
        Self::within(Duration::ZERO)
    }

    pub fn is_strong(&self) -> bool {
        self.bound == Some(Duration::ZERO)
    }
}

impl Slice {
    pub fn spans(&self, name: &str) -> bool {
        *self.from <= *name && self.to.as_deref().is_none_or(|to| name < to)
    }

    pub fn most_fields(&self) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit as usize)
    }
}

impl From<Change> for Write {
    fn from(change: Change) -> Self {
        Self { change, condition: Condition::Always, ttl: None }
    }
}

impl Operation {
    pub fn sight(&self) -> Option<&Sight> {
        if let Outcome::Saw(sight) = &self.outcome { Some(sight) } else { None }
    }

    pub fn found(&self) -> Option<&Found> {
        if let Outcome::Found(found) = &self.outcome { Some(found) } else { None }
    }

    pub fn served(&self) -> Option<&Served> {
        if let Outcome::Served(served) = &self.outcome { Some(served) } else { None }
    }

    pub fn transaction(&self) -> Option<&Transaction> {
        if let Call::Transaction(transaction) = &self.call { Some(transaction) } else { None }
    }

    pub fn committed(&self) -> Option<&Transaction> {
        self.transaction().filter(|_| matches!(self.outcome, Outcome::Committed))
    }

    pub fn is_on_group(&self) -> bool {
        matches!(self.call, Call::Query(_) | Call::Transaction(_))
    }

    pub fn is_on_origin(&self) -> bool {
        matches!(self.call, Call::Loading(_))
    }

    pub fn is_on_objects(&self) -> bool {
        matches!(self.call, Call::Object(_))
    }

    /// What kind of error it ended in, if it did. A conflict is an answer, not an error.
    pub fn error(&self) -> Option<&'static str> {
        match self.outcome {
            Outcome::NotApplied => Some("not applied"),
            Outcome::Ended => Some("transaction ended"),
            Outcome::Unknown => Some("outcome unknown"),
            Outcome::NotFresh => Some("not provably fresh"),
            Outcome::Unavailable => Some("unavailable"),
            Outcome::BlockMissing(_) => Some("block missing"),
            Outcome::Unexpected(_) => Some("unexpected"),
            _ => None,
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { who, space, key, call, outcome, .. } = self;
        let (start, end) = (self.start.as_secs_f64(), self.end.as_secs_f64());
        write!(f, "{start:8.4}s to {end:8.4}s  {who}  {space}/{key}  {call} -> {outcome}")
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Who::Client(client) => write!(f, "client {client}"),
            Who::Connection(client, number) => write!(f, "client {client} on connection {number:08x}"),
            Who::Auditor(node) => write!(f, "audit of node {node}"),
            Who::Victim(process) => write!(f, "victim {process}"),
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Call::Read(read) => {
                match read.bound {
                    None => f.write_str("read at any age")?,
                    Some(Duration::ZERO) => f.write_str("strong read")?,
                    Some(bound) => write!(f, "read within {bound:?}")?,
                }
                if read.slice != Slice::default() {
                    write!(f, " of fields {}..{}", read.slice.from, read.slice.to.as_deref().unwrap_or_default())?;
                }
                read.slice.limit.map_or(Ok(()), |limit| write!(f, ", at most {limit}"))?;
                read.at_least.map_or(Ok(()), |version| write!(f, ", with the receipt of v{version}"))
            }
            Call::Query(query) => query.fmt(f),
            Call::Transaction(transaction) => transaction.fmt(f),
            Call::Loading(errand) => errand.fmt(f),
            Call::Object(call) => call.fmt(f),
            Call::Write(Write { change, condition, ttl }) => {
                match change {
                    Change::Put(value) => write!(f, "put {value:?}")?,
                    Change::Delete => f.write_str("delete")?,
                    Change::Increment => f.write_str("increment")?,
                    Change::Append(mark) => write!(f, "append {mark}")?,
                    Change::PutRecord(fields) => write!(f, "put record {fields:?}")?,
                    Change::SetFields(fields) => write!(f, "set fields {fields:?}")?,
                    Change::DeleteFields(names) => write!(f, "delete fields {names:?}")?,
                }
                ttl.map_or(Ok(()), |ttl| write!(f, " for {ttl:?}"))?;
                match condition {
                    Condition::Always => Ok(()),
                    Condition::At(version) => write!(f, " if {}", state(*version)),
                }
            }
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Outcome::Saw(Sight { version, cells, tier, age }) => {
                match cells.get(PLAIN) {
                    Some(value) => write!(f, "{value:?} ")?,
                    None if version.is_some() => write!(f, "{cells:?} ")?,
                    None => {}
                }
                write!(f, "{}, from {tier}, age {age:.1?}", state(*version))
            }
            Outcome::Applied { version, counter: None } => write!(f, "applied as v{version}"),
            Outcome::Applied { version, counter: Some(counter) } => write!(f, "{counter}, applied as v{version}"),
            Outcome::NoEffect => f.write_str("nothing to change"),
            Outcome::Conflict(version) => write!(f, "conflict, {}", state(*version)),
            Outcome::Found(Found { rows, tier, age }) => write!(f, "{rows}, from {tier}, age {age:.1?}"),
            Outcome::Served(Served { revision, tier, age }) => write!(f, "{revision}, from {tier}, age {age:.1?}"),
            Outcome::Visited(visit) => visit.fmt(f),
            Outcome::Opened(opened) => opened.fmt(f),
            Outcome::NoObject => f.write_str("no such object"),
            Outcome::Deleted => f.write_str("deleted"),
            Outcome::Unavailable => f.write_str("unavailable"),
            Outcome::BlockMissing(cause) => write!(f, "a block is missing: {cause}"),
            Outcome::Committed => f.write_str("committed"),
            Outcome::Aborted => f.write_str("aborted"),
            Outcome::RolledBack => f.write_str("rolled back"),
            Outcome::Ended => f.write_str("ended"),
            Outcome::NotApplied => f.write_str("not applied"),
            Outcome::Unknown => f.write_str("outcome unknown"),
            Outcome::NotFresh => f.write_str("not provably fresh"),
            Outcome::Unexpected(error) => write!(f, "error: {error}"),
        }
    }
}

fn state(version: Option<u64>) -> String {
    version.map_or_else(|| "absent".to_owned(), |version| format!("at v{version}"))
}
