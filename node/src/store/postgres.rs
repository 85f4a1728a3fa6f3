//! PostgreSQL spaces in the store: where each one's database is, and how far its change stream has been logged.

use freshbound_protocol::feed::Target;
use freshbound_protocol::id::{SpaceId, Version, WriterId};
use freshbound_protocol::limits::POSTGRES_SPACES;
use freshbound_protocol::message::{
    Database, PostgresCommand, Refusal, SpaceOptions, SpaceSource, StreamState, Streamed,
};
use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, SPACES_KEY};
use super::draft::Data;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PostgresSpace {
    pub name: String,
    pub database: Database,
    /// How often it has been given a database since the first.
    reconnections: u64,
    /// Then it stays here until the leader has cleaned up its database.
    pub is_dropped: bool,
    /// How many stretches of its stream have been logged.
    pub turn: u64,
    pub stream: StreamState,
    /// How many of them invalidated everything.
    pub clearings: u64,
    pub trouble: Option<String>,
}

impl PostgresSpace {
    pub(super) fn new(name: String, database: Database) -> Self {
        let (reconnections, is_dropped, turn, stream, clearings, trouble) = Default::default();
        Self { name, database, reconnections, is_dropped, turn, stream, clearings, trouble }
    }

    /// Whatever is connected for the space has to start again when this changes.
    pub fn tenure(&self) -> (u64, bool) {
        (self.reconnections, self.is_dropped)
    }

    pub fn warning(&self, trouble: &str) -> String {
        match self.is_dropped {
            false => format!("the change stream of the space {:?} is not running: {trouble}", self.name),
            true => format!("the dropped space {:?} may still have a slot in its database: {trouble}", self.name),
        }
    }
}

impl Catalog {
    pub fn postgres_space(&self, name: &str) -> Result<(SpaceId, &PostgresSpace), Refusal> {
        let space = self.space(name)?;
        space.options.source.require(SpaceSource::Postgres, name)?;
        self.postgres.get(&space.id).map(|found| (space.id, found)).ok_or_else(|| Refusal::NoSuchSpace(name.to_owned()))
    }

    /// Notes that a space has been dropped, if it is one of these.
    pub(super) fn retire_postgres_space(&mut self, id: SpaceId) {
        if let Some(space) = self.postgres.get_mut(&id) {
            (space.is_dropped, space.trouble, space.stream) = (true, None, StreamState::default());
        }
    }
}

impl Data {
    pub fn carry_out_on_postgres(&mut self, command: PostgresCommand, writer: WriterId) -> Result<Version, Refusal> {
        match command {
            PostgresCommand::CreateSpace { space, options, database } => {
                self.create_postgres_space(space, options, database, writer)
            }
            PostgresCommand::Reconnect { space, database } => {
                let (id, known) = self.catalog.postgres_space(&space)?;
                let (turn, state) = (known.turn, StreamState { server: String::new(), ..known.stream.clone() });
                let known = PostgresSpace { database, reconnections: known.reconnections + 1, ..known.clone() };
                self.catalog.postgres.insert(id, known);
                self.take_streamed(Streamed { space: id, turn, state, keys: None }, writer)
            }
            PostgresCommand::Streamed(streamed) => self.take_streamed(streamed, writer),
            PostgresCommand::Trouble { space, cause } => {
                if let Some(space) = self.catalog.postgres.get_mut(&space) {
                    space.trouble = Some(cause);
                }
                Ok(self.catalog.last_version)
            }
            PostgresCommand::Uninstalled(space) => {
                if self.catalog.postgres.get(&space).is_some_and(|space| space.is_dropped) {
                    self.catalog.postgres.remove(&space);
                }
                Ok(self.catalog.last_version)
            }
        }
    }

    fn create_postgres_space(
        &mut self,
        name: String,
        options: SpaceOptions,
        database: Database,
        writer: WriterId,
    ) -> Result<Version, Refusal> {
        POSTGRES_SPACES.check(self.catalog.postgres.len() + 1)?;
        let version =
            self.create_space(name.clone(), SpaceOptions { source: SpaceSource::Postgres, ..options }, writer)?;
        self.catalog.postgres.insert(self.catalog.space(&name)?.id, PostgresSpace::new(name, database));
        self.invalidate_system(SPACES_KEY);
        Ok(version)
    }

    fn take_streamed(&mut self, streamed: Streamed, writer: WriterId) -> Result<Version, Refusal> {
        let Streamed { space, turn, state, keys } = streamed;
        let space = self.catalog.postgres.get_mut(&space).filter(|space| space.turn == turn && !space.is_dropped);
        let space = space.ok_or_else(|| Refusal::Invalid("the stream has gone on without this".to_owned()))?;
        (space.turn, space.stream, space.trouble) = (turn + 1, state, None);
        space.clearings += u64::from(keys.is_none());
        let name = space.name.clone();
        let mut draft = self.draft(&name, writer)?;
        match keys {
            Some(keys) => keys.0.into_iter().for_each(|key| draft.invalidate(Target::Hidden { key })),
            None => draft.invalidate(Target::AnyKey),
        }
        Ok(draft.commit(&name))
    }
}
