//! A history sorted by key and by group, with what can be deduced about each write, read and query.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::loaders::OriginKey;
use super::timeline::{Dated, Timeline};
use super::trails;
use crate::chaos::history::{Call, Change, History, Operation, Outcome, Read, Sight, Who, Write};
use crate::chaos::workload::cached_queries;

/// How far a key's life may differ from its time to live, beside a share of it: an election that no fault caused
/// hands log time to another clock.
const LIFE_SLACK: Duration = Duration::from_millis(100);
const LIFE_SLACK_SHARE: u32 = 50;

pub struct Ledger<'a> {
    pub history: &'a History,
    pub keys: Vec<Key<'a>>,
    pub groups: Vec<Group<'a>>,
    /// One for each group of the workload of cached queries.
    pub timelines: Vec<Timeline<'a>>,
    /// The keys behind the loading caches.
    pub origin: Vec<OriginKey<'a>>,
    /// The calls on each folder of objects.
    pub folders: Vec<Vec<&'a Operation>>,
}

/// The queries and transactions on a few keys that belong together.
pub struct Group<'a> {
    pub space: &'a str,
    pub name: &'a str,
    pub operations: Vec<&'a Operation>,
}

#[derive(Default)]
pub struct Key<'a> {
    pub operations: Vec<&'a Operation>,
    /// In the order of their versions.
    pub applied: Vec<Applied<'a>>,
    pub doubts: Vec<Doubt<'a>>,
    pub reads: Vec<Answered<'a>>,
}

/// An acknowledged write that changed the key.
pub struct Applied<'a> {
    pub operation: &'a Operation,
    pub write: &'a Write,
    pub version: u64,
    pub counter: Option<i64>,
}

/// A write whose outcome is unknown, and the limits that its client's next acknowledged write puts on it. For an
/// append they are those of the first read that found its mark, and the version is exact.
pub struct Doubt<'a> {
    pub operation: &'a Operation,
    pub write: &'a Write,
    pub settled: Duration,
    pub highest_version: u64,
}

/// A read that succeeded.
pub struct Answered<'a> {
    pub operation: &'a Operation,
    pub read: &'a Read,
    pub sight: &'a Sight,
    /// The highest version that it can reflect. For an absent key, that of the last write that can have removed it.
    pub reflects: u64,
}

impl<'a> Ledger<'a> {
    pub fn new(history: &'a History) -> Self {
        let mut keys: BTreeMap<(&str, &str), Key<'a>> = BTreeMap::new();
        let mut groups: BTreeMap<(&str, &str), Vec<&Operation>> = BTreeMap::new();
        let mut origin: BTreeMap<&str, Vec<&Operation>> = BTreeMap::new();
        let mut folders: BTreeMap<&str, Vec<&Operation>> = BTreeMap::new();
        let mut acknowledged: BTreeMap<Who, Vec<(&Operation, u64)>> = BTreeMap::new();
        for operation in &history.operations {
            let place = (operation.space.as_str(), operation.key.as_str());
            if operation.is_on_origin() {
                origin.entry(&operation.key).or_default().push(operation);
            } else if operation.is_on_objects() {
                folders.entry(&operation.key).or_default().push(operation);
            } else if operation.is_on_group() {
                groups.entry(place).or_default().push(operation);
            } else {
                keys.entry(place).or_default().operations.push(operation);
            }
            if let Outcome::Applied { version, .. } = operation.outcome {
                acknowledged.entry(operation.who).or_default().push((operation, version));
            }
        }
        let groups = groups.into_iter().map(|((space, name), operations)| Group { space, name, operations }).collect();
        let folders = folders.into_values().collect();
        let mut ledger = Self { history, keys: Vec::new(), groups, timelines: Vec::new(), origin: Vec::new(), folders };
        for mut key in keys.into_values() {
            key.sort_writes(&acknowledged);
            key.reads = key.operations.iter().filter_map(|operation| ledger.answered(&key, operation)).collect();
            ledger.keys.push(key);
        }
        ledger.timelines = ledger.groups_in(cached_queries::SPACE).map(|group| ledger.timeline(group)).collect();
        ledger.origin = origin.values().map(|operations| OriginKey::new(&ledger, operations)).collect();
        ledger
    }

    pub fn groups_in(&self, space: &str) -> impl Iterator<Item = &Group<'a>> {
        self.groups.iter().filter(move |group| group.space == space)
    }

    /// Every result in the workload of cached queries, with its timeline.
    pub fn results(&self) -> impl Iterator<Item = (&Timeline<'a>, &Dated<'a>)> {
        self.timelines.iter().flat_map(|timeline| timeline.results.iter().map(move |result| (timeline, result)))
    }

    /// Every read that succeeded, with its key.
    pub fn reads(&self) -> impl Iterator<Item = (&Key<'a>, &Answered<'a>)> {
        self.keys.iter().flat_map(|key| key.reads.iter().map(move |read| (key, read)))
    }

    /// The earliest moment at which the key that `operation` wrote with this time to live can be found expired.
    pub fn earliest_expiry(&self, operation: &Operation, ttl: Duration) -> Duration {
        let due = operation.start + ttl.saturating_sub(LIFE_SLACK + ttl / LIFE_SLACK_SHARE);
        let upheavals = self.history.upheavals.iter().filter(|upheaval| upheaval.end > operation.start);
        upheavals.map(|upheaval| upheaval.start).fold(due, Duration::min)
    }

    /// Whether a time to live that began by the start of `span` is certainly over by its end.
    pub fn outlasts(&self, span: Range<Duration>, ttl: Duration) -> bool {
        let overlap = |other: &Range<Duration>| other.end.min(span.end).saturating_sub(other.start.max(span.start));
        let stalled: Duration = self.history.upheavals.iter().map(overlap).sum();
        span.end > span.start + stalled + ttl + LIFE_SLACK + ttl / LIFE_SLACK_SHARE
    }

    fn timeline(&self, group: &Group<'a>) -> Timeline<'a> {
        let prefix = format!("{}/", group.name);
        let is_member = |key: &&Key<'_>| {
            let Operation { space, key, .. } = key.operations[0];
            cached_queries::SPACES.contains(&space.as_str()) && key.starts_with(&prefix)
        };
        Timeline::new(group, &self.keys.iter().filter(is_member).collect::<Vec<_>>())
    }

    fn answered(&self, key: &Key<'a>, operation: &'a Operation) -> Option<Answered<'a>> {
        let (Call::Read(read), Outcome::Saw(sight)) = (&operation.call, &operation.outcome) else { return None };
        let reflects = sight.version.unwrap_or_else(|| self.last_removal(key, operation.end));
        Some(Answered { operation, read, sight, reflects })
    }

    fn last_removal(&self, key: &Key<'_>, by: Duration) -> u64 {
        let removes = |operation: &Operation, write: &Write| {
            operation.start <= by
                && (matches!(write.change, Change::Delete | Change::DeleteFields(_))
                    || write.ttl.is_some_and(|ttl| self.earliest_expiry(operation, ttl) <= by))
        };
        let known = key.applied.iter().filter(|each| removes(each.operation, each.write)).map(|each| each.version);
        let doubts = key.doubts.iter().filter(|each| removes(each.operation, each.write));
        known.chain(doubts.map(|doubt| doubt.highest_version)).max().unwrap_or(0)
    }
}

impl<'a> Key<'a> {
    pub fn is_trail(&self) -> bool {
        self.operations.iter().any(|operation| operation.mark().is_some())
    }

    /// Of the writes that `read` does not reflect, the one that was acknowledged first.
    pub fn first_missed(&self, read: &Answered<'_>) -> Option<&'a Operation> {
        let later = &self.applied[self.applied.partition_point(|write| write.version <= read.reflects)..];
        later.iter().map(|write| write.operation).min_by_key(|operation| operation.end)
    }

    /// For how long a newer write had been acknowledged when `read` started.
    pub fn staleness(&self, read: &Answered<'_>) -> Duration {
        self.first_missed(read).map_or(Duration::ZERO, |missed| read.operation.start.saturating_sub(missed.end))
    }

    /// The acknowledged write whose result `read` returned.
    pub fn source(&self, read: &Answered<'_>) -> Option<&Applied<'a>> {
        let version = read.sight.version?;
        self.applied.binary_search_by_key(&version, |write| write.version).ok().map(|at| &self.applied[at])
    }

    fn sort_writes(&mut self, acknowledged: &BTreeMap<Who, Vec<(&Operation, u64)>>) {
        for &operation in &self.operations {
            let Call::Write(write) = &operation.call else { continue };
            match operation.outcome {
                Outcome::Applied { version, counter } => {
                    self.applied.push(Applied { operation, write, version, counter });
                }
                Outcome::Unknown if let Change::Append(mark) = &write.change => {
                    // The audit reads every trail, so a mark that nobody found was never appended.
                    let found = trails::first_finding(&self.operations, mark);
                    self.doubts.extend(found.map(|(settled, highest_version)| Doubt {
                        operation,
                        write,
                        settled,
                        highest_version,
                    }));
                }
                Outcome::Unknown => {
                    let own = acknowledged.get(&operation.who).into_iter().flatten();
                    let later = own.filter(|(later, _)| later.start > operation.end);
                    let (settled, next_version) = later
                        .fold((Duration::MAX, u64::MAX), |(end, lowest), &(later, version)| {
                            (end.min(later.end), lowest.min(version))
                        });
                    let highest_version = next_version.saturating_sub(1);
                    self.doubts.push(Doubt { operation, write, settled, highest_version });
                }
                _ => {}
            }
        }
        self.applied.sort_by_key(|write| write.version);
    }
}
