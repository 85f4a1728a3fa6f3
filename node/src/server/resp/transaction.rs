//! `MULTI` and `WATCH`: a transaction is one program, with a guard for each key that is watched.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::feed::{Cause, Invalidation, Target};
use freshbound_protocol::id::Version;
use freshbound_protocol::message::{About, Guard, Program, Refusal, Size, Step};

use super::SPACES;
use super::commands::Plan;
use super::job::{Assembly, Job, Part};
use crate::feed::Holder;

/// The commands between `MULTI` and `EXEC`.
pub(super) struct Queue {
    /// As the commands so far would leave it.
    pub database: usize,
    /// A command was refused, so `EXEC` will be.
    pub is_spoilt: bool,
    pub size: Size,
    steps: Vec<Step>,
    parts: Vec<Part>,
}

impl Queue {
    pub fn new(database: usize) -> Self {
        Self { database, is_spoilt: false, size: Size::default(), steps: Vec::new(), parts: Vec::new() }
    }

    /// To be called for each command before it is added.
    pub fn count(&mut self, words: &[&[u8]]) -> Result<(), Refusal> {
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
    /// The log index at which the key had it.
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
            self.keys.entry((database, key.clone())).or_insert_with(|| {
                self.size.add(key.len());
                Watch { version: about.map(|about| about.version), since }
            });
            self.size.check()?;
        }
        Ok(())
    }

    /// The earliest log index at which a key was watched that was absent.
    pub fn absent_since(&self) -> Option<u64> {
        self.keys.values().filter(|watch| watch.version.is_none()).map(|watch| watch.since).min()
    }

    /// Whether a key that was absent has been written since, as far as the node's history reaches. If it is gone again,
    /// its guard cannot tell. The transaction would be serializable all the same, but Redis aborts it.
    pub fn has_absent_key_been_written(&self, holder: &Holder) -> bool {
        let Some(since) = self.absent_since() else { return false };
        let (schema, databases) =
            (holder.schema(), self.keys.keys().map(|(database, _)| *database).collect::<HashSet<_>>());
        let ids: Vec<_> =
            databases.into_iter().filter_map(|it| Some((schema.space(SPACES[it]).ok()?.id, it))).collect();
        let writes_absent_key = |invalidation: &Invalidation, index| {
            let Target::Key { key, cause: Cause::Written } = &invalidation.target else { return false };
            let database = ids.iter().find(|(id, _)| *id == invalidation.space).map(|(_, database)| *database);
            let watch = database.and_then(|database| self.keys.get(&(database, key.clone())));
            watch.is_some_and(|watch| watch.version.is_none() && watch.since < index)
        };
        let later = holder.changes_after(since).unwrap_or_default();
        later.iter().any(|changes| changes.invalidations.iter().any(|it| writes_absent_key(it, changes.position.index)))
    }
}
