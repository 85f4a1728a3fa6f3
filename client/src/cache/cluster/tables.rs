//! Values that are tagged with PostgreSQL tables. They depend on whatever a statement that reads those tables does.

use std::collections::HashSet;

use freshbound_protocol::message::{NotCached, Refusal, SpaceSource};
use freshbound_protocol::query::{Query, Source, Sql};
use tokio::time::Instant;

use super::Cluster;
use crate::cache::{CacheKey, Shareable};
use crate::client::Client;
use crate::error::Error;
use crate::recording::Reads;
use crate::space::Space;

pub(super) async fn open(client: &Client, name: &str) -> Result<Space, Error> {
    let found = client.spaces().await?.into_iter().find(|space| space.name == name);
    found.ok_or_else(|| Refusal::NoSuchSpace(name.to_owned()))?.options.source.require(SpaceSource::Postgres, name)?;
    let space = client.space(name);
    space.follow(space.handle.deadline(None)).await.map(|_| space)
}

/// For a value that names tables in a cache that follows none.
pub(in crate::cache) fn without_tables() -> Option<Reads> {
    tracing::warn!("a value that is tagged with a table is not kept, as its cache was not built with `tables_of`");
    None
}

impl<K: CacheKey, V: Shareable> Cluster<K, V> {
    /// Adds `tables` to what a load has read. `None` if one of them cannot be followed.
    ///
    /// They are looked up after the load. DDL in between is an invalidation since its ticket, and so voids it.
    pub async fn with_tables(&self, (mut reads, deadline): Reads, tables: HashSet<String>) -> Option<Reads> {
        let Some(space) = &self.tables else { return without_tables() };
        for table in tables {
            let query = Query::new(Source::Sql(Sql::Table(table.clone())));
            let cause = match space.query(&query).cache(true).dependencies().await {
                Ok(Ok(dependencies)) => {
                    reads = reads.union(&dependencies);
                    continue;
                }
                Ok(Err(result)) if result.not_cached() == Some(NotCached::Untrackable) => {
                    result.findings.sql.as_ref().and_then(|sql| sql.obstacle.clone())?
                }
                Err(Error::Refused(refusal)) => refusal.to_string(),
                // These pass by themselves.
                Ok(Err(_)) | Err(_) => return None,
            };
            tracing::warn!(
                space = self.space.name(),
                table,
                "a value that is tagged with a table is not kept: {cause}"
            );
            return None;
        }
        Some((reads, deadline))
    }

    /// Subscribes again if need be, and says whether the tables' invalidations are arriving.
    pub(super) async fn follow_tables(&self, deadline: Instant) -> bool {
        match &self.tables {
            Some(tables) => tables.follow(deadline).await.is_ok(),
            None => true,
        }
    }
}
