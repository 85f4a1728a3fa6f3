//! Writes. These types are also stored in the log.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::admin::{check_bound, check_new_name};
use super::{
    Check, Commit, IndexDefinition, Invalidate, IssuedToken, ObjectCommand, PostgresCommand, Program,
    QueryCacheChanges, Refusal, Restore, Seen, SpaceChanges, SpaceOptions, SpaceSource, Work,
};
use crate::codec::{self, counted};
use crate::data::Field;
use crate::id::{Version, WriterId};
use crate::limits::{
    FIELD_NAME_BYTES, ITEM_OVERHEAD, KEY_BYTES, LONGEST_TIME_TO_LIVE, REQUEST_BYTES, REQUEST_ITEMS, SETTING_BYTES,
    SPACE_NAME_BYTES, VALUE_BYTES,
};

/// A command, with what it takes to apply it once and in its writer's order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    pub writer: WriterId,
    pub sequence: u64,
    /// The writer's lowest sequence number that is neither answered nor abandoned.
    pub floor: u64,
    /// The log index that the writer had seen when it first sent this, so it cannot have been applied by then.
    pub born: u64,
    pub command: Command,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    /// Applies all of the mutations, in order and under one version, or none of them.
    Mutate {
        space: String,
        #[serde(deserialize_with = "counted")]
        mutations: Vec<Mutation>,
    },
    CreateSpace {
        space: String,
        options: SpaceOptions,
    },
    AlterSpace {
        space: String,
        changes: SpaceChanges,
    },
    ClearSpace {
        space: String,
    },
    DropSpace {
        space: String,
    },
    /// Sets a setting on every node, or with `None` lets each go back to what it was started with.
    Configure {
        name: String,
        value: Option<String>,
    },
    /// Applies a transaction's writes under one version, if all that it read is unchanged.
    Commit(Commit),
    CreateIndex {
        space: String,
        definition: IndexDefinition,
    },
    DropIndex {
        space: String,
        name: String,
    },
    /// Drops the space's results from every query cache, even if it changes no limit.
    ResetQueryCache {
        space: String,
        changes: QueryCacheChanges,
    },
    Invalidate(Invalidate),
    Object(Box<ObjectCommand>),
    Run(Arc<Program>),
    Restore(Box<Restore>),
    IssueToken {
        name: String,
        token: Box<IssuedToken>,
    },
    RevokeToken {
        name: String,
    },
    Postgres(Box<PostgresCommand>),
}

/// One change to one key, for `Space::mutate`, which applies several at once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mutation {
    #[doc(hidden)]
    pub key: Bytes,
    #[doc(hidden)]
    pub condition: Condition,
    /// The key's new time to live. Without one, `Put`, `PutRecord` and `Expire` let it live for ever, and the
    /// other actions leave its deadline alone.
    #[doc(hidden)]
    pub ttl: Option<Duration>,
    #[doc(hidden)]
    pub action: Action,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    #[default]
    Always,
    Absent,
    Version(Version),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    Put(Bytes),
    /// Replaces whatever the key holds.
    PutRecord(#[serde(deserialize_with = "counted")] Vec<Field>),
    SetFields(#[serde(deserialize_with = "counted")] Vec<Field>),
    /// A record that loses its last field is deleted.
    DeleteFields(#[serde(deserialize_with = "counted")] Vec<Bytes>),
    Delete,
    /// Adds to the decimal integer in the value or in a field. An absent one counts as zero.
    Increment {
        field: Option<Bytes>,
        by: i64,
    },
    Expire,
}

/// The result of a command that was applied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Committed {
    /// Of a program, the last one before it. Each of its edits has its own.
    pub version: Version,
    /// One for each mutation. A transaction has none.
    pub effects: Vec<Effect>,
    /// One for each step of a program.
    pub seen: Vec<Seen>,
}

/// What one mutation did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Effect {
    /// It wrote or removed the key.
    Changed,
    /// There was nothing to delete or to expire.
    Unchanged,
    /// The counter's new value.
    Counter(i64),
}

impl Command {
    /// What the command counts for against the limit on a request.
    pub fn weight(&self) -> usize {
        match self {
            Command::Mutate { mutations, .. } => mutations.iter().map(Mutation::weight).sum(),
            Command::Commit(Commit::Prepared(all)) => all.iter().map(Work::weight).sum(),
            Command::Invalidate(invalidate) => invalidate.weight(),
            Command::Object(command) => command.weight(),
            Command::Run(program) => program.size().bytes,
            Command::Restore(restore) => restore.weight(),
            Command::Postgres(command) => command.weight(),
            Command::CreateIndex { definition, .. } => 2 * SPACE_NAME_BYTES.most as usize + definition.field.len(),
            Command::IssueToken { name, token } => name.len() + token.weight(),
            _ => 2 * SETTING_BYTES.most as usize,
        }
    }

    /// An estimate of the memory that it takes while it waits.
    pub fn memory(&self) -> usize {
        size_of::<Write>() + self.weight() + self.items() * size_of::<Mutation>()
    }

    fn items(&self) -> usize {
        match self {
            Command::Mutate { mutations, .. } => mutations.iter().map(Mutation::items).sum(),
            Command::Commit(Commit::Prepared(all)) => all.iter().map(Work::items).sum(),
            Command::Invalidate(invalidate) => invalidate.subjects.len(),
            Command::Object(command) => command.items(),
            Command::Run(program) => program.size().items,
            Command::Restore(restore) => restore.items(),
            _ => 0,
        }
    }

    pub fn check(&self) -> Result<(), Refusal> {
        match self {
            Command::Mutate { space, mutations } => {
                SPACE_NAME_BYTES.check(space.len())?;
                mutations.iter().try_for_each(Mutation::check)?;
                REQUEST_ITEMS.check(self.items())?;
                REQUEST_BYTES.check(self.weight())
            }
            Command::CreateSpace { options, .. } if options.source == SpaceSource::Objects => {
                Err(Refusal::Invalid("an object space needs an origin".to_owned()))
            }
            Command::CreateSpace { options, .. } if options.source == SpaceSource::Postgres => {
                Err(Refusal::Invalid("a PostgreSQL space needs a database".to_owned()))
            }
            Command::CreateSpace { space, options } => {
                check_new_name(space, "a space")?;
                options.check()
            }
            Command::AlterSpace { space, changes } => {
                SPACE_NAME_BYTES.check(space.len())?;
                check_bound(changes.max_staleness.flatten())
            }
            Command::ClearSpace { space } | Command::DropSpace { space } | Command::ResetQueryCache { space, .. } => {
                SPACE_NAME_BYTES.check(space.len())
            }
            Command::Commit(Commit::Prepared(all)) => Work::check_all(all),
            Command::Commit(commit) => SETTING_BYTES.check(codec::encode(commit).len()),
            Command::CreateIndex { space, definition } => {
                SPACE_NAME_BYTES.check(space.len())?;
                definition.check()
            }
            Command::Invalidate(invalidate) => invalidate.check(),
            Command::Object(command) => command.check().and(REQUEST_BYTES.check(self.weight())),
            Command::Run(program) => program.check(),
            Command::Restore(restore) => restore.check(),
            Command::IssueToken { name, token } => token.check(name),
            Command::RevokeToken { name } => SPACE_NAME_BYTES.check(name.len()),
            Command::Postgres(command) => command.check(),
            Command::DropIndex { space, name } => SPACE_NAME_BYTES.check(space.len().max(name.len())),
            Command::Configure { name, value } => {
                SETTING_BYTES.check(name.len())?;
                SETTING_BYTES.check(value.as_ref().map_or(0, String::len))
            }
        }
    }
}

impl Work {
    pub(super) fn check_all(all: &[Work]) -> Result<(), Refusal> {
        for Work { space, checks, mutations } in all {
            SPACE_NAME_BYTES.check(space.len())?;
            checks.iter().try_for_each(Check::check)?;
            mutations.iter().try_for_each(Mutation::check)?;
        }
        REQUEST_ITEMS.check(all.iter().map(Work::items).sum())?;
        REQUEST_BYTES.check(all.iter().map(Work::weight).sum())
    }

    pub fn weight(&self) -> usize {
        let (checks, mutations) = (self.checks.iter().map(Check::weight), self.mutations.iter().map(Mutation::weight));
        self.space.len() + checks.chain(mutations).sum::<usize>()
    }

    pub fn items(&self) -> usize {
        1 + self.checks.iter().map(Check::items).chain(self.mutations.iter().map(Mutation::items)).sum::<usize>()
    }
}

#[doc(hidden)]
impl Mutation {
    /// The key and its fields.
    pub fn items(&self) -> usize {
        1 + self.action.items()
    }

    pub fn weight(&self) -> usize {
        let action = match &self.action {
            Action::Put(value) => value.len(),
            Action::PutRecord(fields) | Action::SetFields(fields) => fields.iter().map(Field::weight).sum(),
            Action::DeleteFields(names) => names.iter().map(|name| name.len() + ITEM_OVERHEAD).sum(),
            Action::Increment { field, .. } => field.as_ref().map_or(0, Bytes::len),
            Action::Delete | Action::Expire => 0,
        };
        self.key.len() + ITEM_OVERHEAD + action
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        KEY_BYTES.check(self.key.len())?;
        if self.ttl.is_some_and(|ttl| ttl.is_zero() || ttl > LONGEST_TIME_TO_LIVE) {
            return Err(Refusal::Invalid("a time to live must be more than zero and at most 100 years".to_owned()));
        }
        match &self.action {
            Action::Put(value) => VALUE_BYTES.check(value.len()),
            Action::PutRecord(fields) | Action::SetFields(fields) if fields.is_empty() => {
                Err(Refusal::Invalid("a write to a record needs at least one field".to_owned()))
            }
            Action::PutRecord(fields) | Action::SetFields(fields) => fields.iter().try_for_each(|field| {
                FIELD_NAME_BYTES.check(field.name.len())?;
                VALUE_BYTES.check(field.value.len())
            }),
            Action::DeleteFields(names) => names.iter().try_for_each(|name| FIELD_NAME_BYTES.check(name.len())),
            Action::Increment { field, .. } => FIELD_NAME_BYTES.check(field.as_ref().map_or(0, Bytes::len)),
            Action::Delete | Action::Expire => Ok(()),
        }
    }
}

impl Action {
    fn items(&self) -> usize {
        match self {
            Action::PutRecord(fields) | Action::SetFields(fields) => fields.len(),
            Action::DeleteFields(names) => names.len(),
            _ => 0,
        }
    }
}
