//! The search for an order in which one copy of a folder could have gone through all the calls on it.
//!
//! An open may take effect as early as its bound before its start. A call that changes nothing is placed as soon as it
//! fits, which rules out no order. So only changes branch, and their versions leave few choices.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use crate::chaos::history::{Call, Content, HOLE, ObjectCall, Operation, Outcome, Place};

/// For one folder. A search that needs more fails the run, since it proves nothing.
const MOST_STATES: usize = 200_000;

pub enum Search<'a> {
    Ordered,
    /// The order that got furthest could not place this call.
    Stuck(&'a Operation),
    GaveUp,
}

struct Step<'a> {
    operation: &'a Operation,
    call: &'a ObjectCall,
    earliest: Duration,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Folder {
    objects: BTreeMap<char, Object>,
    /// Of the last change that told its version.
    version: u64,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Object {
    content: Content,
    version: u64,
    /// Its last change had an unknown outcome, so the version is only known to be higher than `version`.
    is_version_hidden: bool,
}

/// The folder after some of the steps, and which those are.
#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    folder: Folder,
    is_placed: Vec<bool>,
}

pub fn search<'a>(operations: impl Iterator<Item = &'a Operation>) -> Search<'a> {
    let mut steps: Vec<Step<'a>> = operations.filter_map(Step::of).collect();
    steps.sort_by_key(Step::latest);
    let mut open = vec![State { folder: Folder::default(), is_placed: vec![false; steps.len()] }];
    let (mut seen, mut furthest) = (HashSet::new(), 0);
    while let Some(mut state) = open.pop() {
        let Some(due) = state.place_observations(&steps) else { return Search::Ordered };
        furthest = furthest.max(due);
        if !seen.insert(state.clone()) {
            continue;
        }
        if seen.len() > MOST_STATES {
            return Search::GaveUp;
        }
        let waiting = || steps.iter().enumerate().filter(|&(at, _)| !state.is_placed[at]);
        let next_version = waiting().filter_map(|(_, step)| step.version()).min();
        // The last to be pushed is tried first, so changes with unknown outcomes are a last resort.
        for (at, step) in waiting().rev().filter(|(_, step)| step.earliest <= steps[due].latest()) {
            if step.version().is_none_or(|version| Some(version) == next_version)
                && let Some(folder) = state.folder.after(step)
            {
                let mut is_placed = state.is_placed.clone();
                is_placed[at] = true;
                open.push(State { folder, is_placed });
            }
        }
    }
    Search::Stuck(steps[furthest].operation)
}

impl<'a> Step<'a> {
    /// `None` for a call that changed nothing and tells nothing.
    fn of(operation: &'a Operation) -> Option<Self> {
        let Call::Object(call) = &operation.call else { return None };
        let bound = if let ObjectCall::Open { bound, .. } = call { *bound } else { Duration::ZERO };
        let counts = operation.error().is_none() || matches!(operation.outcome, Outcome::Unknown);
        counts.then(|| Self { operation, call, earliest: operation.start.saturating_sub(bound) })
    }

    fn is_in_doubt(&self) -> bool {
        matches!(self.operation.outcome, Outcome::Unknown)
    }

    fn latest(&self) -> Duration {
        if self.is_in_doubt() { Duration::MAX } else { self.operation.end }
    }

    fn version(&self) -> Option<u64> {
        if let Outcome::Applied { version, .. } = self.operation.outcome { Some(version) } else { None }
    }

    /// The name that it reads or starts from.
    fn name(&self) -> char {
        let (ObjectCall::Open { name, .. }
        | ObjectCall::Write { name, .. }
        | ObjectCall::Rename { from: name, .. }
        | ObjectCall::Delete { name }) = self.call;
        *name
    }
}

impl State {
    /// Returns the step that has to be placed soonest of those left, unless all of them may never have happened.
    fn place_observations(&mut self, steps: &[Step<'_>]) -> Option<usize> {
        loop {
            let due = self.is_placed.iter().position(|is_placed| !is_placed).filter(|&at| !steps[at].is_in_doubt())?;
            for (step, is_placed) in steps.iter().zip(&mut self.is_placed).skip(due) {
                *is_placed = *is_placed || (step.earliest <= steps[due].latest() && self.folder.explains(step));
            }
            if !self.is_placed[due] {
                return Some(due);
            }
        }
    }
}

impl Folder {
    /// Whether the step changed nothing, and can have had its outcome now.
    fn explains(&self, step: &Step<'_>) -> bool {
        match (&step.operation.outcome, self.objects.get(&step.name())) {
            (Outcome::Opened(opened), Some(object)) => object.is_at(opened.version) && object.content == opened.content,
            (&Outcome::Conflict(Some(version)), Some(object)) => object.is_at(version),
            (Outcome::NoObject | Outcome::Conflict(None), None) => true,
            _ => false,
        }
    }

    /// `None` unless the step is a change that can have been made now.
    fn after(&self, step: &Step<'_>) -> Option<Folder> {
        if !matches!(step.operation.outcome, Outcome::Applied { .. } | Outcome::Deleted | Outcome::Unknown) {
            return None;
        }
        let mut objects = self.objects.clone();
        let old = objects.remove(&step.name()).map(|object| object.content);
        let made = match *step.call {
            ObjectCall::Open { .. } => return None,
            ObjectCall::Delete { .. } => old.map(|_| None)?,
            ObjectCall::Rename { to, .. } => Some((to, old?)),
            ObjectCall::Write { name, place, stamp, sectors } => {
                let old = old.filter(|_| place != Place::Create).unwrap_or_default();
                let first = if let Place::At(sector) = place { sector } else { old.sectors() };
                Some((name, overwritten(&old, first, stamp, sectors)))
            }
        };
        let (version, is_version_hidden) = (step.version().unwrap_or(self.version), step.is_in_doubt());
        objects.extend(made.map(|(name, content)| (name, Object { content, version, is_version_hidden })));
        Some(Folder { objects, version })
    }
}

impl Object {
    fn is_at(&self, version: u64) -> bool {
        if self.is_version_hidden { version > self.version } else { version == self.version }
    }
}

fn overwritten(old: &Content, first: usize, stamp: u64, sectors: usize) -> Content {
    let mut stamps: Vec<u64> = old.0.iter().flat_map(|&(stamp, sectors)| vec![stamp; sectors]).collect();
    stamps.resize(stamps.len().max(first + sectors), HOLE);
    stamps[first..first + sectors].fill(stamp);
    let mut content = Content::default();
    stamps.into_iter().for_each(|stamp| content.push(stamp, 1));
    content
}
