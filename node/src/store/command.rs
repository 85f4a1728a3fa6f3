//! What each command does to the spaces and the settings.

use std::sync::Arc;

use freshbound_protocol::feed::Target;
use freshbound_protocol::id::{Version, WriterId};
use freshbound_protocol::limits::{Limit, SPACES};
use freshbound_protocol::message::{Command, Committed, Mutation, Refusal, SpaceChanges};

use super::catalog::DEFAULT_SPACE;
use super::draft::{Data, Draft, Stop};

const CLUSTER_SETTINGS: Limit = Limit { name: "settings of a cluster", most: 256 };

impl Data {
    pub fn carry_out(&mut self, command: Command, writer: WriterId) -> Result<Committed, Stop> {
        let version = match command {
            Command::Mutate { space, mutations } => return self.mutate(&space, mutations, writer),
            Command::CreateSpace { space: name, options } => {
                if self.catalog.spaces.contains_key(&name) {
                    return Err(Refusal::SpaceExists(name).into());
                }
                SPACES.check(self.catalog.spaces.len() + 1)?;
                let space = self.catalog.empty_space(None, options);
                Draft::new(self, space, Some(writer)).commit(&name)
            }
            Command::AlterSpace { space, changes } => self.alter(&space, changes, writer)?,
            Command::ClearSpace { space } => self.empty(&space, Target::Cleared, writer)?,
            Command::DropSpace { space } if space == DEFAULT_SPACE => {
                return Err(Refusal::Invalid("the space \"default\" can be cleared, but not dropped".to_owned()).into());
            }
            Command::DropSpace { space } => {
                let version = self.empty(&space, Target::Dropped, writer)?;
                self.catalog.spaces.remove(&space);
                version
            }
            Command::Configure { name, value } => self.configure(name, value)?,
        };
        Ok(Committed { version, effects: Vec::new() })
    }

    fn draft(&mut self, space: &str, writer: WriterId) -> Result<Draft<'_>, Refusal> {
        let space = self.catalog.space(space)?.clone();
        Ok(Draft::new(self, space, Some(writer)))
    }

    fn mutate(&mut self, space: &str, mutations: Vec<Mutation>, writer: WriterId) -> Result<Committed, Stop> {
        let mut draft = self.draft(space, writer)?;
        // A space that is over a lowered quota still takes the writes that do not grow it.
        let (quota, before) = (draft.space.quota(), draft.space.bytes);
        let effects = mutations.into_iter().map(|mutation| draft.mutate(mutation)).collect::<Result<_, _>>()?;
        while draft.space.bytes > quota.max(before) {
            if draft.own_bytes > quota.max(before) || !draft.evict_oldest()? {
                return Err(Refusal::SpaceFull { space: space.to_owned(), quota }.into());
            }
        }
        Ok(Committed { version: draft.commit(space), effects })
    }

    fn alter(&mut self, space: &str, changes: SpaceChanges, writer: WriterId) -> Result<Version, Refusal> {
        let mut draft = self.draft(space, writer)?;
        let options = changes.applied_to(draft.space.options);
        if options.when_full != draft.space.options.when_full {
            let queue = draft.data.catalog.new_queue(options, draft.space.keys);
            if let Some(old) = std::mem::replace(&mut draft.space.queue, queue) {
                draft.discard(draft.space.shelf.queue(old.number));
            }
        }
        draft.space.options = options;
        draft.invalidate(Target::Settings);
        Ok(draft.commit(space))
    }

    fn empty(&mut self, space: &str, target: Target, writer: WriterId) -> Result<Version, Refusal> {
        let mut draft = self.draft(space, writer)?;
        draft.discard(draft.space.shelf.all());
        draft.space = draft.data.catalog.empty_space(Some(draft.space.id), draft.space.options);
        draft.invalidate(target);
        Ok(draft.commit(space))
    }

    fn configure(&mut self, name: String, value: Option<String>) -> Result<Version, Refusal> {
        let mut settings = (*self.catalog.settings).clone();
        match value {
            Some(value) => settings.insert(name, value),
            None => settings.remove(&name),
        };
        CLUSTER_SETTINGS.check(settings.len())?;
        let version = self.catalog.next_version();
        (self.catalog.settings, self.catalog.last_version) = (Arc::new(settings), version);
        Ok(version)
    }
}
