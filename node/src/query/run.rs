//! One run of a query: its way to the store. Every read goes through here, so that none escapes being counted, timed
//! and depended on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use freshbound_protocol::data::{Content, Fields};
use freshbound_protocol::dependency::{Dependencies, Part, Tracker};
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::Refusal;
use freshbound_protocol::query::QueryStatistics;
use freshbound_protocol::range::{ByteRange, Slice, successor};
use freshbound_protocol::time::LogTime;
use tokio_util::sync::CancellationToken;

use crate::store::{Head, IndexEntry, Space, View};

/// The clock is read once in this many steps.
const STEPS_BETWEEN_CHECKS: u32 = 128;

const MOST_WARNINGS: usize = 8;

/// A key that exists, and the way to what it holds.
#[derive(Clone)]
pub(super) struct Item {
    /// Its space's place among those of the run.
    pub space: usize,
    pub key: Bytes,
    /// Where the scan that found it had got to. Depending on the gap too is as exact, and joins up into one range.
    scanned_from: Option<Bytes>,
    body: Body,
}

#[derive(Clone)]
enum Body {
    Stored(Head),
    Listed(Fields),
}

impl Item {
    /// A record of system data.
    pub fn listed(key: Bytes, fields: Fields) -> Self {
        Self { space: 0, key, scanned_from: None, body: Body::Listed(fields) }
    }

    /// The memory that it takes while it is held.
    pub fn weight(&self) -> usize {
        let inline = if let Body::Stored(head) = &self.body { head.inline_bytes() } else { 0 };
        2 * (size_of::<Self>() + self.key.len()) + inline
    }

    pub fn is_record(&self) -> bool {
        !matches!(&self.body, Body::Stored(head) if !head.is_record())
    }

    fn keys(&self) -> ByteRange {
        ByteRange { start: self.scanned_from.as_ref().unwrap_or(&self.key).clone(), end: Some(successor(&self.key)) }
    }
}

/// How long a run may go on.
pub(super) struct Patience {
    pub started: Instant,
    pub limit: Duration,
    /// Cancelled when nobody waits for the result.
    pub abandoned: CancellationToken,
}

pub(super) struct Run {
    view: Arc<View>,
    /// The query's own, and then one for each join.
    spaces: Vec<Space>,
    tracker: Option<Tracker>,
    pub patience: Option<Patience>,
    /// The first deadline of the keys that were read.
    pub deadline: Option<LogTime>,
    pub statistics: QueryStatistics,
    pub count_before_limit: Option<u64>,
    /// Each with what it is about, of which it is the first.
    warnings: Vec<(String, String)>,
    steps: u32,
    held_bytes: usize,
}

impl Run {
    /// With `most_ranges`, it tracks its dependencies in up to that many.
    pub fn new(view: Arc<View>, spaces: Vec<Space>, most_ranges: Option<usize>) -> Self {
        let tracker = most_ranges.map(|most| Tracker::new(spaces.iter().map(|space| space.id), most));
        let (patience, deadline, statistics, count_before_limit, warnings, steps, held_bytes) = Default::default();
        Self { view, spaces, tracker, patience, deadline, statistics, count_before_limit, warnings, steps, held_bytes }
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn own_space(&self) -> &Space {
        &self.spaces[0]
    }

    pub fn take_dependencies(&mut self) -> Dependencies {
        self.tracker.take().map(Tracker::finish).unwrap_or_default()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings.iter().map(|(_, warning)| warning.clone()).collect()
    }

    pub fn warn(&mut self, subject: String, warning: impl FnOnce(&str) -> String) {
        if self.warnings.len() < MOST_WARNINGS && self.warnings.iter().all(|(known, _)| *known != subject) {
            let warning = warning(&subject);
            self.warnings.push((subject, warning));
        }
    }

    /// To be called for each small piece of work.
    pub fn step(&mut self) -> Result<(), Refusal> {
        self.steps = self.steps.wrapping_add(1);
        if self.steps.is_multiple_of(STEPS_BETWEEN_CHECKS) { self.check_time() } else { Ok(()) }
    }

    fn check_time(&self) -> Result<(), Refusal> {
        let Some(Patience { started, limit, abandoned }) = &self.patience else { return Ok(()) };
        let name = "milliseconds that a query may run (its call's time limit, or query.max_time)";
        let most = if abandoned.is_cancelled() { 0 } else { limit.as_millis() as u64 };
        Limit { name, most }.check(started.elapsed().as_millis() as usize)
    }

    /// Counts memory that is held until the run ends.
    pub fn hold(&mut self, bytes: usize) -> Result<(), Refusal> {
        self.held_bytes += bytes;
        let name = "bytes that a query may hold to sort, sample or be distinct (query.max_memory)";
        Limit { name, most: self.view.settings.query_memory }.check(self.held_bytes)
    }

    pub fn release(&mut self, bytes: usize) {
        self.held_bytes -= bytes;
    }

    /// The key, if it exists.
    pub fn item(&mut self, space: usize, key: Bytes) -> Result<Option<Item>, Refusal> {
        self.step()?;
        self.depend(space, || (Part::Presence, ByteRange::only(&key)));
        let head = self.view.head(&self.spaces[space], &key);
        Ok(self.found(space, key, head, None))
    }

    /// The first keys of a range. Nothing depends on one until it is passed to [`Run::scanned`].
    pub fn scan_ahead(&self, range: &ByteRange, most: usize) -> Vec<(Bytes, Option<Head>)> {
        self.view.heads(self.own_space(), range, most)
    }

    /// Notes that a scan has gone from `from` to `key`, and found nothing between them.
    pub fn scanned(&mut self, from: Bytes, key: Bytes, head: Option<Head>) -> Result<Option<Item>, Refusal> {
        self.step()?;
        self.depend(0, || (Part::Presence, ByteRange { start: from.clone(), end: Some(successor(&key)) }));
        Ok(self.found(0, key, head, Some(from)))
    }

    /// The first entries in a range of names. Nothing depends on them yet.
    pub fn index_ahead(&self, names: &ByteRange, most: usize) -> Vec<IndexEntry> {
        self.view.index_entries(self.own_space(), names, most)
    }

    pub fn depend(&mut self, space: usize, on: impl FnOnce() -> (Part, ByteRange)) {
        if let Some(tracker) = &mut self.tracker {
            let (part, keys) = on();
            tracker.add(self.spaces[space].id, part, keys);
        }
    }

    pub fn depend_on_system(&mut self, key: &[u8]) {
        self.tracker.iter_mut().for_each(|tracker| tracker.add(SpaceId::SYSTEM, Part::Hidden, ByteRange::only(key)));
    }

    /// The plain value.
    pub fn value(&mut self, item: &Item) -> Result<Option<Bytes>, Refusal> {
        let Body::Stored(head) = &item.body else { return Ok(None) };
        let value = self.view.value(&self.spaces[item.space], head);
        self.after_reading(value.as_ref().map_or(0, Bytes::len)).map(|()| value)
    }

    pub fn field(&mut self, item: &Item, name: &[u8]) -> Result<Option<Bytes>, Refusal> {
        let value = match &item.body {
            Body::Listed(fields) => fields.value(name).cloned(),
            Body::Stored(head) => self.view.field(&self.spaces[item.space], head, name),
        };
        self.depend_on_fields(item, || ByteRange::only(name));
        self.statistics.fields_read += u64::from(value.is_some());
        self.after_reading(value.as_ref().map_or(0, Bytes::len)).map(|()| value)
    }

    /// The plain value or a slice of the record, which stops at the field that takes it past `most_bytes`. The caller
    /// says what that depends on, with [`Run::depend_on_fields`].
    pub fn content(&mut self, item: &Item, slice: &Slice, most_bytes: usize) -> Result<Content, Refusal> {
        let content = match &item.body {
            Body::Listed(fields) => Content::Record(fields.narrow(&slice.range, slice.most_fields())),
            Body::Stored(head) => self.view.content(&self.spaces[item.space], head, slice, most_bytes),
        };
        if let Content::Record(fields) = &content {
            self.statistics.fields_read += fields.len() as u64;
        }
        self.after_reading(content.weight()).map(|()| content)
    }

    pub fn depend_on_fields(&mut self, item: &Item, fields: impl FnOnce() -> ByteRange) {
        if matches!(&item.body, Body::Stored(head) if head.is_record()) {
            self.depend(item.space, || (Part::Fields(fields()), item.keys()));
        }
    }

    fn after_reading(&mut self, bytes: usize) -> Result<(), Refusal> {
        const BYTES_WORTH_A_CHECK: usize = 16 << 10;
        if bytes < BYTES_WORTH_A_CHECK { self.step() } else { self.check_time() }
    }

    fn found(&mut self, space: usize, key: Bytes, head: Option<Head>, scanned_from: Option<Bytes>) -> Option<Item> {
        self.statistics.keys_read += 1;
        let head = head?;
        self.deadline = self.deadline.into_iter().chain(head.deadline).min();
        Some(Item { space, key, scanned_from, body: Body::Stored(head) })
    }
}
