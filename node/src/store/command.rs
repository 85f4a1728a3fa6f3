//! What each command does to the spaces and the settings.

use std::sync::Arc;

use freshbound_protocol::feed::Target;
use freshbound_protocol::id::{Version, WriterId};
use freshbound_protocol::limits::{Limit, SPACES};
use freshbound_protocol::message::{Command, Committed, Invalidate, Mutation, Refusal, SpaceChanges, SpaceOptions};

use super::catalog::{DEFAULT_SPACE, SPACES_KEY};
use super::draft::{Data, Draft, Stop};

const CLUSTER_SETTINGS: Limit = Limit { name: "settings of a cluster", most: 256 };

/// A small write can change far more than it carries. Replicas must agree on this, so it is part of the format.
pub(super) const CHANGED_BYTES: Limit =
    Limit { name: "bytes that one write changes, with its index entries and evictions", most: 512 << 20 };

impl Data {
    pub fn carry_out(&mut self, command: Command, writer: WriterId) -> Result<Committed, Stop> {
        self.make_way_for(&command)?;
        let changes_spaces = matches!(
            command,
            Command::CreateSpace { .. }
                | Command::AlterSpace { .. }
                | Command::DropSpace { .. }
                | Command::CreateIndex { .. }
                | Command::DropIndex { .. }
        );
        let version = match command {
            Command::Mutate { space, mutations } => {
                return self.mutate(&space, mutations, self.catalog.next_version(), writer);
            }
            Command::Commit(commit) => self.commit(commit, writer)?,
            Command::Run(program) => return self.run(&program, writer),
            Command::Restore(restore) => self.restore(*restore)?,
            Command::CreateSpace { space, options } => self.create_space(space, options, writer)?,
            Command::AlterSpace { space, changes } => self.alter(&space, changes, writer)?,
            Command::Invalidate(invalidate) => self.invalidate(invalidate, writer)?,
            Command::Object(command) => self.carry_out_on_objects(*command, writer)?,
            Command::Postgres(command) => self.carry_out_on_postgres(*command, writer)?,
            // Its holds have to stay.
            Command::ClearSpace { space } if self.catalog.space(&space)?.is_loader() => {
                self.invalidate(Invalidate::all(space), writer)?
            }
            Command::ClearSpace { space } => self.empty(&space, Target::Cleared, writer)?,
            Command::DropSpace { space } if space == DEFAULT_SPACE => {
                return Err(Refusal::Invalid("the space \"default\" can be cleared, but not dropped".to_owned()).into());
            }
            Command::DropSpace { space } => {
                let version = self.empty(&space, Target::Dropped, writer)?;
                if let Some(dropped) = self.catalog.spaces.remove(&space) {
                    self.catalog.retire_postgres_space(dropped.id);
                }
                version
            }
            Command::Configure { name, value } => self.configure(name, value)?,
            Command::IssueToken { name, token } => self.issue_token(name, *token)?,
            Command::RevokeToken { name } => self.revoke_token(&name)?,
            Command::CreateIndex { space, definition } => self.create_index(&space, definition, writer)?,
            Command::DropIndex { space, name } => self.drop_index(&space, name, writer)?,
            Command::ResetQueryCache { space, changes } => {
                let mut draft = self.draft(&space, writer)?;
                draft.space.query_cache = changes.applied_to(draft.space.query_cache);
                draft.invalidate(Target::Results);
                draft.commit(&space)
            }
        };
        if changes_spaces {
            self.invalidate_system(SPACES_KEY);
        }
        Ok(Committed { version, effects: Vec::new(), seen: Vec::new() })
    }

    pub fn mutate(
        &mut self,
        space: &str,
        mutations: Vec<Mutation>,
        version: Version,
        writer: WriterId,
    ) -> Result<Committed, Stop> {
        let effects =
            self.revise(space, version, writer, |draft| mutations.into_iter().map(|it| draft.mutate(it)).collect())?;
        Ok(Committed { version, effects, seen: Vec::new() })
    }

    /// Changes keys under one version, and keeps that if the space's quota and unique indexes allow it.
    pub fn revise<T>(
        &mut self,
        space: &str,
        version: Version,
        writer: WriterId,
        change: impl FnOnce(&mut Draft<'_>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        self.catalog.writable_space(space)?;
        let mut draft = self.draft(space, writer)?;
        draft.version = version;
        // A space that is over a lowered quota still takes the writes that do not grow it.
        let (quota, before) = (draft.space.quota(), draft.space.bytes);
        let result = change(&mut draft)?;
        while draft.space.bytes > quota.max(before) {
            if draft.own_bytes > quota.max(before) || !draft.evict_oldest()? {
                return Err(Refusal::SpaceFull { space: space.to_owned(), quota }.into());
            }
            draft.check_size()?;
        }
        draft.check_size()?;
        draft.check_unique()?;
        draft.commit(space);
        Ok(result)
    }

    pub fn create_space(&mut self, name: String, options: SpaceOptions, writer: WriterId) -> Result<Version, Refusal> {
        if self.catalog.spaces.contains_key(&name) {
            return Err(Refusal::SpaceExists(name));
        }
        SPACES.check(self.catalog.spaces.len() + 1)?;
        let space = self.catalog.new_space(options);
        let mut draft = Draft::new(self, space, Some(writer));
        // A load names its space, and may have begun under an earlier one of that name.
        if draft.space.is_loader() {
            draft.invalidate(Target::Results);
        }
        Ok(draft.commit(&name))
    }

    fn alter(&mut self, space: &str, changes: SpaceChanges, writer: WriterId) -> Result<Version, Refusal> {
        let mut draft = self.draft(space, writer)?;
        let options = changes.applied_to(draft.space.options);
        options.check()?;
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

    pub fn empty(&mut self, space: &str, target: Target, writer: WriterId) -> Result<Version, Stop> {
        let mut draft = self.draft(space, writer)?;
        let old = draft.space.clone();
        // The rows of objects are needed until their blocks have been doomed.
        if old.objects.is_none() {
            draft.discard(old.shelf.all());
        }
        draft.space = draft.data.catalog.emptied(&old);
        draft.invalidate(target);
        let version = draft.commit(space);
        self.abandon_shelf(&old, version)?;
        Ok(version)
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
