//! Running a user's statement, and learning what its result depends on.
//!
//! It runs in a read-only transaction that is always rolled back. Before that ends, the same round trip asks for the
//! transaction's snapshot and its locks. The locks name every relation that was read, through any view or function.

mod columns;
mod functions;
mod lookup;
mod tracking;
mod words;

use std::borrow::Cow;
use std::time::Duration;

use freshbound_protocol::dependency::{Dependencies, MOST_RANGES, Part, Tracker};
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{NotCached, StreamState};
use freshbound_protocol::planted::Bug;
use freshbound_protocol::query::{Findings, QueryStatistics, Sql, SqlRows};
use freshbound_protocol::range::ByteRange;
use serde::Deserialize;
use tokio::time::Instant;

use self::columns::Types;
use self::lookup::Described;
use self::tracking::{Case, Table};
pub use self::tracking::{Verdicts, how_to_publish};
use super::Error;
use super::install::{Installation, server};
use super::keys::{self, RowId};
use super::snapshot::Snapshot;
use super::wire::{Purpose, Rows, Session, Url};

/// The server has this long to report that it has ended a statement at its limit.
const GRACE: Duration = Duration::from_secs(2);

/// It calls the function behind `pg_locks`, as the view would lock itself.
const FOOTPRINT: &str = concat!(
    "select pg_catalog.pg_current_snapshot() as snapshot, ",
    server!(),
    " as server, array(
        select distinct relation::int8 from pg_catalog.pg_lock_status()
        where pid = pg_catalog.pg_backend_pid() and locktype = 'relation' order by 1
    ) as locked"
);

#[derive(Deserialize)]
struct Footprint {
    snapshot: Snapshot,
    server: String,
    locked: Vec<u32>,
}

impl Footprint {
    fn misses_any_of(&self, stream: &StreamState) -> bool {
        !(stream.unseen.iter().all(|unseen| self.snapshot.sees(unseen.xid)) || Bug::UnseenCommitIgnored.is_planted())
    }
}

/// A statement, and how to run it.
pub struct Job {
    pub sql: Sql,
    pub deadline: Instant,
    /// Without this, nothing is learnt of what the result depends on.
    pub tracking: Option<Tracking>,
}

/// The space, at a log index from before the statement runs.
pub struct Tracking {
    pub space: SpaceId,
    pub installation: Installation,
    pub stream: StreamState,
    pub clearings: u64,
}

pub struct Outcome {
    pub findings: Findings,
    /// With these, the result is true at the job's log index. Otherwise, why it must not be kept or shared.
    pub dependencies: Result<Dependencies, NotCached>,
}

/// Something in a statement that keeps its result from being cached.
#[derive(Clone)]
pub struct Obstacle {
    kind: NotCached,
    cause: String,
}

impl Obstacle {
    fn untrackable(cause: String) -> Self {
        Self { kind: NotCached::Untrackable, cause }
    }
}

/// A connection for statements.
pub struct Reader {
    session: Session,
    types: Types,
}

/// What a transaction gave.
struct Transcript {
    rows: Rows,
    footprint: Option<Footprint>,
    /// The one row that was looked up, with the names of the key's columns.
    row: Option<(RowId, Vec<String>)>,
}

impl Reader {
    pub async fn open(url: &Url) -> Result<Self, Error> {
        Ok(Self { session: Session::open(url, Purpose::Reading).await?, types: Types::default() })
    }

    /// Unless it fails with the server's answer, and that is no outage, an error leaves the reader of no more use.
    pub async fn run(&mut self, job: &Job, verdicts: &Verdicts) -> Result<Outcome, Error> {
        let started = Instant::now();
        self.session.patience = job.deadline.saturating_duration_since(started) + GRACE;
        let (text, looked_up) = self.compose(&job.sql).await?;
        let Transcript { rows, footprint, row } = self.transact(job, &text, looked_up).await?;
        let (run_time, count) = (started.elapsed(), rows.count);
        let columns = self.types.describe(&mut self.session, rows.columns).await?;
        let mut sql = SqlRows { columns, values: rows.values.into_boxed_slice().into(), obstacle: None };

        let dependencies = match job.tracking.as_ref().zip(footprint) {
            None => Err(NotCached::NotRequested),
            Some((Tracking { stream, .. }, footprint)) if footprint.server != stream.server => {
                Err(NotCached::StreamBehind)
            }
            Some((Tracking { stream, .. }, footprint)) if footprint.misses_any_of(stream) => {
                Err(NotCached::CommitNotVisible)
            }
            Some((&Tracking { space, ref installation, clearings, .. }, Footprint { locked, .. })) => {
                let case = Case {
                    text: (!matches!(job.sql, Sql::Table(_))).then_some(&*text),
                    locked: &locked,
                    publication: installation.name(),
                    clearings,
                };
                let verdict = verdicts.judge(&mut self.session, &case).await?;
                let is_of_now = job.sql.parameters().iter().flatten().any(|value| words::may_mean_now(value));
                let tables = match &*verdict {
                    Ok(_) if is_of_now => Err(functions::reads_time("a parameter such as 'now'")),
                    verdict => verdict.as_deref().map_err(Obstacle::clone),
                };
                sql.obstacle = tables.as_ref().err().map(|obstacle| obstacle.cause.clone());
                tables.map(|tables| depend_on(space, tables, row)).map_err(|obstacle| obstacle.kind)
            }
        };
        let statistics = QueryStatistics { run_time, ..QueryStatistics::default() };
        let findings = Findings { count, statistics, sql: Some(Box::new(sql)), ..Findings::default() };
        Ok(Outcome { findings, dependencies })
    }

    /// The text to run, and the table if it looks a row up.
    async fn compose<'a>(&mut self, sql: &'a Sql) -> Result<(Cow<'a, str>, Option<Described>), Error> {
        Ok(match sql {
            Sql::Statement { text, .. } => (text.into(), None),
            Sql::Row { table, key } => {
                let table = Described::find(&mut self.session, table).await?;
                (table.row_statement(key.len())?.into(), Some(table))
            }
            Sql::Table(table) => (Described::find(&mut self.session, table).await?.table_statement()?.into(), None),
        })
    }

    async fn transact(&mut self, job: &Job, text: &str, looked_up: Option<Described>) -> Result<Transcript, Error> {
        let (session, parameters, is_tracked) = (&mut self.session, job.sql.parameters(), job.tracking.is_some());
        let (footprint, limit) = (session.prepare(FOOTPRINT).await?, job.deadline - Instant::now());
        let key_statement = looked_up.as_ref().filter(|_| is_tracked).and_then(Described::key_statement);
        session.queue("begin isolation level repeatable read, read only", &[])?;
        session.queue(&format!("set local statement_timeout = {}", limit.as_millis().max(1)), &[])?;
        // A parallel worker has locks of its own, on whatever the functions that it runs read.
        let workers = if is_tracked { "0" } else { "default" };
        session.queue(&format!("set local max_parallel_workers_per_gather = {workers}"), &[])?;
        session.queue(text, parameters)?;
        if is_tracked {
            session.queue_prepared(footprint, &[])?;
        }
        if let Some(key_statement) = &key_statement {
            session.queue(key_statement, parameters)?;
        }
        // Of all that a query can do to its session, only these locks outlast the rollback.
        const END: [&str; 2] = ["rollback", "select pg_catalog.pg_advisory_unlock_all()"];
        END.into_iter().try_for_each(|statement| session.queue(statement, &[]))?;
        let mut results = match session.finish().await {
            Ok(results) => results.into_iter().skip(3),
            Err(error @ Error::Server { .. }) if !error.is_outage() => {
                return session.run(&END.join(";")).await.and(Err(error));
            }
            Err(error) => return Err(error),
        };

        let mut next = || results.next().ok_or_else(Error::unexpected);
        let rows = next()?;
        let footprint = if is_tracked { next()?.parse()?.pop() } else { None };
        let row = match looked_up.filter(|_| key_statement.is_some()) {
            Some(table) => {
                let key = SqlRows { values: next()?.values.into(), ..SqlRows::default() };
                let id = RowId::new(table.key_columns().zip(key.values().map(Option::unwrap_or_default)).collect());
                Some((id, table.key_columns().map(str::to_owned).collect()))
            }
            None => None,
        };
        Ok(Transcript { rows, footprint, row })
    }
}

/// Refuses what is no query, before a connection is taken for it.
pub fn check(sql: &Sql) -> Result<(), Error> {
    match sql {
        Sql::Statement { text, .. } if !words::is_query(text) => Err(Error::invalid(
            "statements run read-only, and must start with SELECT, WITH, VALUES or TABLE: send any other to PostgreSQL",
        )),
        _ => Ok(()),
    }
}

/// A look-up depends on its row in each table that streams the same key: an inheriting one may have another, or none.
fn depend_on(space: SpaceId, tables: &[Table], row: Option<(RowId, Vec<String>)>) -> Dependencies {
    let mut tracker = Tracker::new([space], MOST_RANGES);
    for Table { id, streamed_key } in tables {
        let is_streamed = |columns: &[String]| {
            streamed_key
                .as_ref()
                .is_some_and(|key| key.len() == columns.len() && key.iter().all(|it| columns.contains(it)))
        };
        let keys = match &row {
            Some((row, columns)) if is_streamed(columns) => vec![keys::row(*id, *row), keys::any_row(*id)],
            _ => vec![keys::table(*id)],
        };
        keys.into_iter().for_each(|key| tracker.add(space, Part::Hidden, ByteRange::only(key)));
    }
    tracker.finish()
}
