//! The PostgreSQL of a run. Writers reach it directly, and nodes through a relay that can cut their streams.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use freshbound_client::{Client, SpaceOptions};

use crate::postgres::{self, Postgres, Relay};

/// The space in front of it.
pub const SQL_SPACE: &str = "sql";

pub const KEYS: usize = 32;
const PARTITIONS: usize = 16;

/// In the run's directory.
const URL_FILE: &str = "postgres.url";

pub struct Database {
    pub relay: Relay,
    _server: Postgres,
}

impl Database {
    /// Starts the server, and makes its space.
    pub async fn start(admin: &Client, options: SpaceOptions, directory: &Path) -> Result<Self> {
        // A commit that asks for the standby is streamed, and stays invisible until its wait is cancelled.
        let server =
            Postgres::try_start(&["synchronous_standby_names = 'absent'", "synchronous_commit = local"]).await?;
        let partition = |number| {
            format!(
                "create table p{number} partition of cells for values with (modulus {PARTITIONS}, remainder {number});"
            )
        };
        let script = format!(
            "create table cells (key text primary key, number bigint, text text) partition by hash (key); {}
             create view shown as table cells;
             insert into cells select 'k' || n, 0, 'k' || n from generate_series(0, {KEYS} - 1) n",
            (0..PARTITIONS).map(partition).collect::<String>()
        );
        postgres::connect(&server.url()).await?.batch_execute(&script).await?;
        fs::write(directory.join(URL_FILE), server.url())?;
        let relay = server.relay();
        let status =
            admin.create_postgres_space(SQL_SPACE, freshbound_client::Database::new(relay.url()), options).await?;
        ensure!(status.trouble.is_none(), "the space did not start: {status:?}");
        Ok(Self { relay, _server: server })
    }
}

/// For any process of the run in `directory`.
pub async fn connect(directory: &Path) -> Result<tokio_postgres::Client> {
    postgres::connect(&fs::read_to_string(directory.join(URL_FILE))?).await
}
