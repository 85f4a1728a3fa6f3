//! PostgreSQL spaces: where their database is, what the leader logs of its change stream, and how they are doing.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::admin::check_new_name;
use super::{Refusal, SpaceOptions, SpaceSource};
use crate::codec::counted;
use crate::id::SpaceId;
use crate::limits::{ITEM_OVERHEAD, KEY_BYTES, REQUEST_BYTES, REQUEST_ITEMS, SPACE_NAME_BYTES, URL_BYTES};

/// How the nodes reach a PostgreSQL database. Its `Debug` form shows neither URL, as they hold passwords.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Database {
    url: String,
    reader_url: Option<String>,
}

impl Database {
    /// `url` is a `postgres://` URL of a superuser, who sets up the change stream and reads it.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), reader_url: None }
    }

    /// Runs statements as another role of the same database, which needs no right but to read.
    #[must_use]
    pub fn reader(self, url: impl Into<String>) -> Self {
        Self { reader_url: Some(url.into()), ..self }
    }

    #[doc(hidden)]
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The URL that statements are run with.
    #[doc(hidden)]
    pub fn reader_url(&self) -> &str {
        self.reader_url.as_deref().unwrap_or(&self.url)
    }

    fn check(&self) -> Result<(), Refusal> {
        URL_BYTES.check(self.url.len().max(self.reader_url().len()))
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").finish_non_exhaustive()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PostgresCommand {
    CreateSpace {
        space: String,
        options: SpaceOptions,
        database: Database,
    },
    /// Gives a space a new password or another server.
    Reconnect {
        space: String,
        database: Database,
    },
    /// From the leader.
    Streamed(Streamed),
    /// From the leader: why the stream is not running.
    Trouble {
        space: SpaceId,
        cause: String,
    },
    /// From the leader: a dropped space has left nothing in its database.
    Uninstalled(SpaceId),
}

/// A stretch of a space's change stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Streamed {
    pub space: SpaceId,
    /// It is applied only if the space is still at this turn, so a deposed leader cannot undo what its heir logged.
    pub turn: u64,
    pub state: StreamState,
    /// The hidden keys that it invalidates, or `None` for all that the space has.
    pub keys: Option<HiddenKeys>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HiddenKeys(#[serde(deserialize_with = "counted")] pub Vec<Bytes>);

/// All that a new leader needs to resume a stream, and that a member needs to judge a fill.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamState {
    /// Tells this run of this server from any other. It is empty until the stream is first set up.
    pub server: String,
    /// Changes if the publication or an event trigger is touched.
    pub installation: String,
    /// Every commit up to here has been invalidated. The slot is never confirmed beyond it.
    pub lsn: u64,
    /// The transactions that have been streamed, and that other connections could not see yet.
    #[serde(deserialize_with = "counted")]
    pub unseen: Vec<Unseen>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unseen {
    pub xid: u32,
    /// Those that it wrote. None are listed if it may have changed anything.
    #[serde(deserialize_with = "counted")]
    pub tables: Vec<u32>,
}

impl PostgresCommand {
    pub fn weight(&self) -> usize {
        match self {
            PostgresCommand::Streamed(Streamed { state, keys, .. }) => {
                let keys = keys.iter().flat_map(|keys| &keys.0).map(|key| ITEM_OVERHEAD + key.len());
                let unseen = state.unseen.iter().map(|unseen| ITEM_OVERHEAD * (1 + unseen.tables.len()));
                state.server.len() + state.installation.len() + keys.chain(unseen).sum::<usize>()
            }
            _ => 2 * URL_BYTES.most as usize,
        }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self {
            PostgresCommand::CreateSpace { space, options, database } => {
                check_new_name(space, "a space")?;
                SpaceOptions { source: SpaceSource::Postgres, ..*options }.check().and(database.check())
            }
            PostgresCommand::Reconnect { space, database } => SPACE_NAME_BYTES.check(space.len()).and(database.check()),
            PostgresCommand::Streamed(Streamed { keys, .. }) => {
                let keys = keys.as_ref().map_or(&[][..], |keys| &keys.0);
                keys.iter().try_for_each(|key| KEY_BYTES.check(key.len()))?;
                REQUEST_ITEMS.check(keys.len()).and(REQUEST_BYTES.check(self.weight()))
            }
            PostgresCommand::Trouble { cause, .. } => KEY_BYTES.check(cause.len()),
            PostgresCommand::Uninstalled(_) => Ok(()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PostgresQuestion {
    /// Whether the space, which need not exist, could follow this database. It changes nothing there.
    Check { space: String, database: Database },
    /// It first waits this long for a new heartbeat, unless the stream is known not to be running.
    Status { space: String, patience: Duration },
    /// What is still to be removed of the dropped spaces of this name.
    Leftovers(String),
}

impl PostgresQuestion {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self {
            PostgresQuestion::Check { space, database } => check_new_name(space, "a space").and(database.check()),
            PostgresQuestion::Status { space, .. } | PostgresQuestion::Leftovers(space) => {
                SPACE_NAME_BYTES.check(space.len())
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PostgresAnswer {
    Fit,
    Status(Box<PostgresStatus>),
    Leftovers(Vec<Leftover>),
}

/// How a PostgreSQL space is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct PostgresStatus {
    /// Its URL, without the password.
    pub database: String,
    /// The name of its slot, publication and schema there.
    pub slot: String,
    /// Cached results reflect every commit that is older than this. `None` until a heartbeat has come back.
    pub stream_age: Option<Duration>,
    /// The WAL that has been written since what the slot has confirmed. `None` if the slot cannot be looked at.
    pub slot_lag_bytes: Option<u64>,
    /// The WAL that the slot keeps PostgreSQL from deleting.
    pub retained_wal_bytes: Option<u64>,
    /// Why the stream is not running, if it is not.
    pub trouble: Option<String>,
    /// What works less well than it could, and how to mend it.
    pub notes: Vec<String>,
}

/// What a dropped space still has in its database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leftover {
    /// The name of its slot, publication and schema.
    pub slot: String,
    pub trouble: Option<String>,
}
