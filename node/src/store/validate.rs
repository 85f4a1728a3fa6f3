//! Transactions in the store: summing up what was read, and committing only if it still sums up the same.

use std::sync::Arc;

use freshbound_protocol::dependency::{Dependencies, Dependency, Part, Tracker};
use freshbound_protocol::id::{Version, WriterId};
use freshbound_protocol::limits::{LONGEST_TIME_TO_LIVE, REQUEST_ITEMS};
use freshbound_protocol::message::{Check, Commit, Ended, Failure, Refusal, Tally, Work};
use freshbound_protocol::planted::Bug;
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::time::LogTime;

use super::catalog::Space;
use super::draft::{Data, Draft, Stop};
use super::rows::Rows;
use super::view::View;
use crate::disk::Fault;

/// Validating a range passes at most this many more rows than it expects, as some may have expired and not yet been
/// removed. Beyond that it is a conflict. Replicas must agree, so this is part of the format.
const SPARE_ROWS: usize = 10_000;

impl Data {
    pub fn commit(&mut self, commit: Commit, writer: WriterId) -> Result<Version, Stop> {
        let all = match commit {
            Commit::Prepared(all) => all,
            Commit::Of(_) => return Err(Stop::Failed(Failure::Ended(Ended::Lost))),
            Commit::Ended(ended) => return Err(Stop::Failed(Failure::Ended(ended))),
        };
        if !Bug::CommitSkipsValidation.is_planted() {
            all.iter().try_for_each(|work| self.validate(work))?;
        }
        // A draft can take back one space. These copies share their memory, and take back them all.
        let before = (self.rows.active.clone(), self.catalog.clone(), self.invalidations.len());
        let version = self.catalog.next_version();
        let mut writes = all.into_iter().filter(|work| !work.mutations.is_empty());
        let applied = writes.try_for_each(|work| self.mutate(&work.space, work.mutations, version, writer).map(drop));
        if applied.is_err() {
            (self.rows.active, self.catalog) = (before.0, before.1);
            self.invalidations.truncate(before.2);
        }
        applied.map(|()| self.catalog.last_version)
    }

    fn validate(&self, Work { space: name, checks, .. }: &Work) -> Result<(), Stop> {
        let conflict = |what: String| Stop::Failed(Failure::TransactionConflict(what));
        for check in checks {
            let space = self.catalog.space(name).map_err(|_| conflict(format!("the space {name:?} was dropped")))?;
            let most_rows = &mut (check.items() + SPARE_ROWS);
            let (rows, time) = (&self.rows, self.catalog.time);
            let now = match check {
                Check::Key { key, .. } => rows.check_keys(space, ByteRange::only(key), time, most_rows)?,
                Check::Keys { range, .. } => rows.check_keys(space, range.clone(), time, most_rows)?,
                Check::IndexEntries { range, .. } => rows.check_entries(space, range.clone(), time, most_rows)?,
            };
            if now.as_ref() != Some(check) {
                return Err(conflict(describe_change(name, check)));
            }
        }
        Ok(())
    }
}

/// Says that what `check` sums up is no longer so.
pub fn describe_change(space: &str, check: &Check) -> String {
    const LONGEST_SHOWN: usize = 64;
    let shown = |key: &[u8]| format!("\"{}\"", key[..key.len().min(LONGEST_SHOWN)].escape_ascii());
    let what = match check {
        Check::Key { key, .. } => format!("the key {}", shown(key)),
        Check::Keys { range, .. } => format!("the range of keys from {}", shown(&range.start)),
        Check::IndexEntries { .. } => "the result of an index look-up".to_owned(),
    };
    format!("{what} in the space {space:?} has changed since it was read")
}

impl View {
    /// The checks that hold for as long as what `dependencies` name stays as it is in this view, by the names of spaces.
    pub fn checks(&self, dependencies: &Dependencies) -> Result<Vec<(String, Vec<Check>)>, Refusal> {
        // A check is of whole keys, so dependencies on different fields are one.
        let mut merged = Tracker::new([], REQUEST_ITEMS.most as usize);
        for dependency in dependencies.iter() {
            let part = if dependency.part == Part::Hidden { Part::Hidden } else { Part::Presence };
            dependency.keys.iter().for_each(|keys| merged.add(dependency.space, part.clone(), keys.clone()));
        }
        let (merged, most_rows) = (merged.finish(), &mut (REQUEST_ITEMS.most as usize));
        let mut all = Vec::new();
        for Dependency { space, part, keys } in merged.iter() {
            let named = self.catalog.spaces.iter().find(|(_, known)| known.id == *space);
            let (name, space) = named.ok_or_else(|| Refusal::Invalid("a space was dropped meanwhile".to_owned()))?;
            let check = |range: &ByteRange| {
                let check = match part {
                    Part::Hidden => self.rows.check_entries(space, range.clone(), self.catalog.time, most_rows),
                    _ => self.rows.check_keys(space, range.clone(), self.catalog.time, most_rows),
                };
                self.or_halt(check).ok_or_else(|| REQUEST_ITEMS.refusal(REQUEST_ITEMS.most as usize + 1))
            };
            all.push((name.clone(), keys.iter().map(check).collect::<Result<_, _>>()?));
        }
        Ok(all)
    }

    /// A private view with a transaction's writes on top. Quotas and unique indexes wait for its commit, and so do
    /// its times to live.
    pub fn with_pending(&self, pending: Vec<Work>) -> Result<Arc<View>, Refusal> {
        let mut data = Data::new(self.rows.clone(), self.catalog.clone());
        for Work { space, mutations, .. } in pending {
            let stored = data.catalog.space(&space)?.clone();
            let mut draft = Draft::new(&mut data, stored, None);
            for mut mutation in mutations {
                mutation.ttl = mutation.ttl.and(Some(LONGEST_TIME_TO_LIVE));
                match draft.mutate(mutation) {
                    Ok(_) => {}
                    Err(Stop::Failed(Failure::Refused(refusal))) => return Err(refusal),
                    Err(Stop::Failed(other)) => {
                        unreachable!("a pending write has no condition, and failed with {other:?}")
                    }
                    Err(Stop::Disk(fault)) => self.or_halt(Err(fault)),
                }
            }
            draft.commit(&space);
        }
        Ok(Arc::new(View { rows: data.rows, catalog: data.catalog, settings: self.settings.clone() }))
    }
}

/// Each counts the rows that it passes off `most_rows`, and gives `None` if they run out.
impl Rows {
    fn check_keys(
        &self,
        space: &Space,
        range: ByteRange,
        time: LogTime,
        most_rows: &mut usize,
    ) -> Result<Option<Check>, Fault> {
        if let Some(key) = range.single() {
            let version = self.head(space.shelf, key)?.filter(|head| head.is_live(time)).map(|head| head.version);
            return Ok(Some(Check::Key { key: key.clone(), version }));
        }
        let versions =
            self.heads(space.shelf, &range)?.map(|row| row.map(|(_, head)| head.is_live(time).then_some(head.version)));
        let mut tally = Tally::default();
        Ok(add_up(&mut tally, versions, most_rows)?.then_some(Check::Keys { range, tally }))
    }

    /// Only the indexes that are ready count: the rows of one that was dropped go at no agreed time.
    fn check_entries(
        &self,
        space: &Space,
        range: ByteRange,
        time: LogTime,
        most_rows: &mut usize,
    ) -> Result<Option<Check>, Fault> {
        let mut tally = Tally::default();
        for (index, since) in space.indexes.iter().filter_map(|index| Some((index, index.ready_since()?))) {
            if range.contains(&index.own_name()) {
                tally.add(since);
            }
            let entries = self.index_entries(space.shelf, &range.intersection(&index.entries_in(&ByteRange::ALL)))?;
            let versions = entries.map(|entry| {
                let entry = entry?;
                Ok(self.is_live(space, &entry.key, time)?.then_some(entry.version))
            });
            if !add_up(&mut tally, versions, most_rows)? {
                return Ok(None);
            }
        }
        Ok(Some(Check::IndexEntries { range, tally }))
    }
}

/// An item that has expired has no version.
fn add_up(
    tally: &mut Tally,
    versions: impl Iterator<Item = Result<Option<Version>, Fault>>,
    most_rows: &mut usize,
) -> Result<bool, Fault> {
    for version in versions {
        let Some(left) = most_rows.checked_sub(1) else { return Ok(false) };
        *most_rows = left;
        version?.into_iter().for_each(|version| tally.add(version));
    }
    Ok(true)
}
