//! `MULTI` and `WATCH`: a transaction is one program, with a guard for each key that is watched.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::feed::{ChangeCause, Invalidation, Target};
use freshbound_protocol::id::Version;
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{About, Guard, Program, Refusal, Size, Step};

use super::SPACES;
use super::commands::Plan;
use super::job::{Assembly, Job, Part};
use crate::feed::Holder;

/// Nothing else bounds the size of their replies.
const CONTROLS: Limit = Limit { name: "commands about the connection or the node in a transaction", most: 128 };

/// The commands between `MULTI` and `EXEC`.
pub(super) struct Queue {
    /// As the commands so far would leave it.
    pub database: usize,
    /// A command was refused, so `EXEC` will be.
    pub is_spoilt: bool,
    pub size: Size,
    controls: usize,
    steps: Vec<Step>,
    parts: Vec<Part>,
}

impl Queue {
    pub fn new(database: usize) -> Self {
        Self { database, is_spoilt: false, size: Size::default(), controls: 0, steps: Vec::new(), parts: Vec::new() }
    }

    /// To be called for each command before it is added.
    pub fn count(&mut self, words: &[&[u8]], is_control: bool) -> Result<(), Refusal> {
        self.controls += usize::from(is_control);
        CONTROLS.check(self.controls)?;
        words.iter().for_each(|word| self.size.add(word.len()));
        self.size.check()
    }

    pub fn add_plan(&mut self, plan: Plan) {
        match plan {
            Plan::Reply(reply) => self.add(Part::Known(reply)),
            Plan::Step(step, shape) => {
                self.steps.push(step);
                self.add(Part::Step(shape));
            }
        }
    }

    pub fn add(&mut self, part: Part) {
        self.parts.push(part);
    }

    pub fn into_job(self, watches: Watches, is_tracked: bool) -> Job {
        let guard = |((database, key), watch): ((usize, Bytes), Watch)| Guard {
            space: SPACES[database].to_owned(),
            key,
            version: watch.version,
        };
        let program = Program { guards: watches.keys.into_iter().map(guard).collect(), steps: self.steps };
        Job { program: Arc::new(program), assembly: Assembly::Transaction(self.parts), is_tracked }
    }
}

#[derive(Default)]
pub(super) struct Watches {
    /// By database and key.
    keys: HashMap<(usize, Bytes), Watch>,
    size: Size,
    /// A `WATCH` failed, and a client that sent `EXEC` behind it is counting on it.
    pub has_failed: bool,
}

struct Watch {
    version: Option<Version>,
    /// A log index that is not after the one at which the key had it.
    since: u64,
}

impl Watches {
    pub fn add(
        &mut self,
        database: usize,
        keys: &[Bytes],
        found: Vec<Option<About>>,
        since: u64,
    ) -> Result<(), Refusal> {
        for (key, about) in keys.iter().zip(found) {
            if let Entry::Vacant(unwatched) = self.keys.entry((database, key.clone())) {
                self.size.add(key.len());
                self.size.check()?;
                unwatched.insert(Watch { version: about.map(|about| about.version), since });
            }
        }
        Ok(())
    }

    /// The earliest log index at which a key was watched that was absent.
    pub fn absent_since(&self) -> Option<u64> {
        self.keys.values().filter(|watch| watch.version.is_none()).map(|watch| watch.since).min()
    }

    /// Whether a key that was absent may have been written since. If it is gone again its guard cannot tell, although
    /// the client may have read it in between.
    pub fn may_absent_key_have_been_written(&self, holder: &Holder) -> bool {
        let Some(since) = self.absent_since() else { return false };
        let Some(later) = holder.changes_after(since) else { return true };
        let schema = holder.schema();
        let ids = SPACES.map(|name| schema.space(name).ok().map(|space| space.id));
        let may_write = |invalidation: &Invalidation, index| match (
            &invalidation.target,
            ids.iter().position(|&id| id == Some(invalidation.space)),
        ) {
            (Target::Key { key, cause: ChangeCause::Written }, Some(database)) => {
                let watch = self.keys.get(&(database, key.clone()));
                watch.is_some_and(|watch| watch.version.is_none() && watch.since < index)
            }
            (Target::AnyKey, Some(_)) | (Target::Dropped, _) => true,
            _ => false,
        };
        later.iter().any(|changes| changes.invalidations.iter().any(|it| may_write(it, changes.position.index)))
    }
}
