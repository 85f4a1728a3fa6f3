//! Writing straight to PostgreSQL and reading through a space in front of it, and recording both.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use freshbound_client::{Cache, Error, RunSql, tag_table};
use tokio::sync::OnceCell;
use tokio::time::{sleep, timeout};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};

use super::Session;
use crate::chaos::database::{self, SQL_SPACE};
use crate::chaos::history::{Call, Errand, Notice, Outcome, Revision, Sequel, Served, Visit};
use crate::wait::PATIENCE;

const LOADER_SPACE: &str = "tagged";

const UPDATE: &str = "update cells set number = number + 1, text = $2 where key = $1 returning number";

const CANCEL_PAUSE: Duration = Duration::from_millis(50);

type Revisions = Cache<String, Revision, tokio_postgres::Error>;

/// One task's connections, which are made when they are first used.
#[derive(Clone, Default)]
pub struct Sql {
    writer: Arc<OnceCell<Client>>,
    tagged: Arc<OnceCell<Revisions>>,
}

/// A way to read a row, each with its own kind of dependency.
#[derive(Clone, Copy)]
pub enum Route {
    ByKey,
    ThroughView,
    /// It always has the space's bound.
    TaggedLoader,
}

impl Route {
    pub const ALL: [Route; 3] = [Route::ByKey, Route::ThroughView, Route::TaggedLoader];
}

#[derive(Clone, Copy)]
pub enum Commit {
    AtOnce,
    /// It is streamed this long before it is visible, and the row is read meanwhile.
    Late(Duration),
    Never,
}

impl Session {
    pub async fn write_to_postgres(&mut self, key: &str, commit: Commit) {
        let (start, text) = (self.stopwatch.now(), self.unique_value());
        let outcome = match self.update(key, &text, commit).await {
            Ok(Some(number)) => {
                let revision = Revision { number: number.unsigned_abs(), text };
                Outcome::Visited(Visit { revision, at: self.stopwatch.now(), sequel: Sequel::Finished })
            }
            Ok(None) => Outcome::RolledBack,
            Err(error) => Outcome::Unexpected(format!("{error:#}")),
        };
        self.record(key, start, Call::Loading(Errand::Change(Notice::Stream)), outcome);
    }

    pub async fn read_through_postgres_space(&mut self, key: &str, route: Route, bound: Duration) {
        let limit = self.read_timeout.clone().map_or(PATIENCE, |range| Duration::from_millis(self.random.u64(range)));
        let (start, space) = (self.stopwatch.now(), self.client.space(SQL_SPACE));
        let run = |run: RunSql| if bound == self.bound { run } else { run.max_staleness(bound) }.timeout(limit);
        let (bound, served) = match route {
            Route::ByKey => (bound, ask(run(space.row("cells", key))).await),
            Route::ThroughView => {
                (bound, ask(run(space.sql("select * from shown where key = $1").bind(key).cache(true))).await)
            }
            Route::TaggedLoader => (self.bound, timeout(limit, self.get_tagged(key)).await.unwrap_or(Ok(None))),
        };
        let outcome = match served {
            Ok(served) => served.map_or(Outcome::NotFresh, Outcome::Served),
            Err(error) => Outcome::Unexpected(format!("{error:#}")),
        };
        self.record(key, start, Call::Loading(Errand::Get(bound)), outcome);
    }

    /// The row's new number, unless nothing was committed.
    async fn update(&mut self, key: &str, text: &str, commit: Commit) -> Result<Option<i64>> {
        let (directory, writer) = (self.loading.site.directory.clone(), self.sql.writer.clone());
        let writer = writer.get_or_try_init(|| database::connect(&directory)).await?;
        match commit {
            Commit::AtOnce => Ok(Some(writer.query_one(UPDATE, &[&key, &text]).await?.get(0))),
            Commit::Never => {
                writer.batch_execute("begin").await?;
                writer.execute(UPDATE, &[&key, &text]).await?;
                Ok(writer.batch_execute("rollback").await.map(|()| None)?)
            }
            // On a connection of its own, as a cancellation that comes too late would strike the next statement.
            Commit::Late(delay) => self.update_late(&database::connect(&directory).await?, key, text, delay).await,
        }
    }

    async fn update_late(&mut self, writer: &Client, key: &str, text: &str, delay: Duration) -> Result<Option<i64>> {
        writer.batch_execute("set synchronous_commit = on").await?;
        let read_then_cancel = async {
            sleep(delay).await;
            for route in Route::ALL {
                self.read_through_postgres_space(key, route, self.bound).await;
            }
            loop {
                writer.cancel_token().cancel_query(NoTls).await.ok();
                sleep(CANCEL_PAUSE).await;
            }
        };
        let updated = tokio::select! {
            updated = async { writer.query_one(UPDATE, &[&key, &text]).await } => updated,
            never = read_then_cancel => never,
        };
        match updated {
            Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => Ok(None),
            updated => Ok(Some(updated?.get(0))),
        }
    }

    /// `None` if a fault kept the cache from being built.
    async fn get_tagged(&self, key: &str) -> Result<Option<Served>> {
        let cache = match self.sql.tagged.get_or_try_init(|| self.build_tagged()).await {
            Err(error) if error.downcast_ref().is_some_and(|error| !matches!(error, Error::Refused(_))) => {
                return Ok(None);
            }
            built => built?,
        };
        let entry = cache.get_entry(key).await?;
        Ok(Some(Served { revision: Revision::clone(&entry.value), tier: entry.tier.to_string(), age: entry.age }))
    }

    async fn build_tagged(&self) -> Result<Revisions> {
        let origin = Arc::new(database::connect(&self.loading.site.directory).await?);
        let load = move |key: String| {
            let origin = origin.clone();
            async move {
                let query = "select tableoid::regclass::text, number, text from cells where key = $1";
                let row = origin.query_one(query, &[&key]).await?;
                tag_table(row.get(0));
                Ok(Revision { number: row.get::<_, i64>(1).unsigned_abs(), text: row.get(2) })
            }
        };
        Ok(self.client.cache(LOADER_SPACE).tables_of(SQL_SPACE).max_staleness(self.bound).build(load).await?)
    }
}

/// `None` if it did not finish in time.
async fn ask(run: RunSql) -> Result<Option<Served>> {
    let result = match run.await {
        Err(Error::NotFresh(_) | Error::Unavailable(_)) => return Ok(None),
        Err(Error::Refused(freshbound_client::Refusal::Postgres { code, .. }))
            if code == SqlState::QUERY_CANCELED.code() =>
        {
            return Ok(None);
        }
        result => result?,
    };
    let revision = result.first()?.context("the row is missing")?;
    Ok(Some(Served { revision, tier: result.tier().to_string(), age: result.age() }))
}
