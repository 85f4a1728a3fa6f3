//! Transactions in the store: making checks of what was read, and committing only if they still hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use freshbound_protocol::dependency::{Dependencies, Dependency, Part, Tracker};
use freshbound_protocol::id::{Version, WriterId};
use freshbound_protocol::limits::{LONGEST_TIME_TO_LIVE, REQUEST_ITEMS};
use freshbound_protocol::message::{Check, Commit, Ended, Failure, Refusal, Work};
use freshbound_protocol::planted::Bug;
use freshbound_protocol::range::ByteRange;

use super::command::CHANGED_BYTES;
use super::draft::{Data, Draft, Stop};
use super::tally::Sight;
use super::view::View;

/// Validating a commit passes at most this many more rows than it expects, as some may have expired and not yet been
/// removed. Beyond that it is a conflict. Replicas must agree, so this is part of the format.
const SPARE_ROWS: usize = 10_000;

impl Data {
    pub fn commit(&mut self, commit: Commit, writer: WriterId) -> Result<Version, Stop> {
        let all = match commit {
            Commit::Prepared(all) => all,
            Commit::Of(_) => return Err(Stop::Failed(Failure::Ended(Ended::Lost))),
            Commit::Ended(ended) => return Err(Stop::Failed(Failure::Ended(ended))),
        };
        if all.iter().map(|work| &work.space).collect::<BTreeSet<_>>().len() < all.len() {
            return Err(Refusal::Invalid("a commit names a space twice".to_owned()).into());
        }
        if !Bug::CommitSkipsValidation.is_planted() {
            let most_rows =
                &mut (SPARE_ROWS + all.iter().flat_map(|work| &work.checks).map(Check::items).sum::<usize>());
            all.iter().try_for_each(|work| self.validate(work, most_rows))?;
        }
        let (version, dirty_before) = (self.catalog.next_version(), self.dirty_bytes);
        self.all_or_nothing(|data| {
            for work in all.into_iter().filter(|work| !work.mutations.is_empty()) {
                data.mutate(&work.space, work.mutations, version, writer)?;
                CHANGED_BYTES.check((data.dirty_bytes - dirty_before) as usize)?;
            }
            Ok(data.catalog.last_version)
        })
    }

    fn validate(&self, Work { space: name, checks, .. }: &Work, most_rows: &mut usize) -> Result<(), Stop> {
        let conflict = |what: String| Stop::Failed(Failure::TransactionConflict(what));
        let space = match self.catalog.space(name) {
            Ok(space) => space,
            Err(_) if checks.is_empty() => return Ok(()),
            Err(_) => return Err(conflict(format!("the space {name:?} was dropped"))),
        };
        let sight = Sight { rows: &self.rows, space, time: self.catalog.time };
        let (mut keys, mut entries) = (Vec::new(), Vec::new());
        for check in checks {
            match check {
                Check::Key { key, version } if sight.version(key)? == *version => {}
                Check::Key { .. } => return Err(conflict(describe_change(name, check))),
                Check::Keys { range, tally } => keys.push((check, range, *tally)),
                Check::IndexEntries { range, tally } => entries.push((check, range, *tally)),
            }
        }
        for (part, ranges) in [(Part::Presence, keys), (Part::Hidden, entries)] {
            if let Some(changed) = sight.first_changed(&part, &ranges, most_rows)? {
                return Err(conflict(describe_change(name, changed)));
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
    /// The checks that hold for as long as what `dependencies` name stays as it is in this view, by the names of
    /// spaces.
    pub fn checks(&self, dependencies: &Dependencies) -> Result<BTreeMap<String, Vec<Check>>, Refusal> {
        // A check is of whole keys, so dependencies on different fields are one.
        let mut merged = Tracker::new([], REQUEST_ITEMS.most as usize);
        for dependency in dependencies.iter() {
            let part = if dependency.part == Part::Hidden { Part::Hidden } else { Part::Presence };
            dependency.keys.iter().for_each(|keys| merged.add(dependency.space, part.clone(), keys.clone()));
        }
        let (merged, most_rows) = (merged.finish(), &mut (REQUEST_ITEMS.most as usize));
        let mut all = BTreeMap::<_, Vec<_>>::new();
        for Dependency { space, part, keys } in merged.iter() {
            let named = self.catalog.spaces.iter().find(|(_, known)| known.id == *space);
            let (name, space) = named.ok_or_else(|| Refusal::Invalid("a space was dropped meanwhile".to_owned()))?;
            let sight = Sight { rows: &self.rows, space, time: self.catalog.time };
            let check = |range: &ByteRange| {
                let check = self.or_halt(sight.check(part, range.clone(), most_rows));
                check.ok_or_else(|| REQUEST_ITEMS.refusal(REQUEST_ITEMS.most as usize + 1))
            };
            all.entry(name.clone()).or_default().extend(keys.iter().map(check).collect::<Result<Vec<_>, _>>()?);
        }
        Ok(all)
    }

    /// A private view with a transaction's writes on top. Quotas and unique indexes wait for its commit, and so do
    /// its times to live.
    pub fn with_pending(&self, pending: Vec<Work>) -> Result<Arc<View>, Refusal> {
        let mut data = Data::new(self.rows.clone(), self.catalog.clone());
        for Work { space, mutations, .. } in pending {
            let stored = data.catalog.writable_space(&space)?.clone();
            let mut draft = Draft::new(&mut data, stored, None);
            for mut mutation in mutations {
                mutation.ttl = mutation.ttl.and(Some(LONGEST_TIME_TO_LIVE));
                match draft.mutate(mutation) {
                    Ok(_) => CHANGED_BYTES.check(draft.data.dirty_bytes as usize)?,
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
