//! PostgreSQL spaces: running statements, and following the database's changes so that their results can be cached.
//!
//! Any member runs a statement, and learns from PostgreSQL what it read (`statement`). The leader follows logical
//! replication and logs what has changed (`stream`). Both name tables and rows by the same hidden `keys`, so results
//! are kept, invalidated and passed down like those of any query. An edge has its upstream do all of this.

mod chore;
mod error;
mod examine;
mod install;
mod keys;
mod pool;
mod snapshot;
mod statement;
mod stream;
mod wire;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{Database, Failure, Leftover, PostgresAnswer, PostgresQuestion, PostgresStatus};
use freshbound_protocol::query::Sql;
use freshbound_protocol::time::Moment;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use self::chore::Chore;
use self::error::Error;
use self::install::Installation;
use self::pool::Pool;
pub use self::statement::Outcome;
use self::statement::{Job, Tracking};
use self::stream::Streamer;
use self::wire::Url;
use crate::cache::Turns;
use crate::feed::Holder;
use crate::source::{Replica, Source, Upstream};
use crate::store::PostgresSpace;

/// How often the tasks and pools are matched to the spaces.
const TENDING_INTERVAL: Duration = Duration::from_millis(100);

/// The checks and reports that may be connected at once.
const EXAMINATIONS: usize = 2;

/// How a node reaches the databases.
#[derive(Clone)]
pub enum Databases {
    Directly(Arc<Postgres>),
    Through(Arc<Upstream>),
}

impl Databases {
    /// Starts on the current thread.
    pub fn start(source: Source, holder: Arc<Holder>) -> Self {
        match source {
            Source::Member(replica) => Databases::Directly(Postgres::start(replica, holder)),
            Source::Edge(upstream) => Databases::Through(upstream),
        }
    }
}

pub struct Postgres {
    replica: Arc<Replica>,
    holder: Arc<Holder>,
    /// Each with the tenure and the size that it was made for.
    pools: Mutex<HashMap<SpaceId, (PoolTerms, Arc<Pool>)>>,
    examinations: Turns,
    /// The bytes of WAL that each slot is behind, while this node follows it.
    lags: Mutex<HashMap<SpaceId, u64>>,
}

type PoolTerms = ((u64, bool), usize);

impl Postgres {
    fn start(replica: Arc<Replica>, holder: Arc<Holder>) -> Arc<Self> {
        let (pools, lags) = Default::default();
        let this = Arc::new(Self { replica, holder, pools, examinations: Turns::new(EXAMINATIONS), lags });
        actix::spawn(this.clone().tend());
        this
    }

    /// Also gives a log index that is not before this call, and at which the result is true if it has dependencies.
    pub async fn run(
        &self,
        space: &str,
        sql: &Sql,
        is_tracked: bool,
        deadline: Instant,
    ) -> Result<(Outcome, u64), Failure> {
        statement::check(sql)?;
        let catalog = self.replica.store.view().catalog.clone();
        let (id, space) = catalog.postgres_space(space)?;
        let tracking = is_tracked.then(|| Tracking {
            space: id,
            installation: self.installation(id),
            stream: space.stream.clone(),
            clearings: space.clearings,
        });
        let outcome = self.pool(id, space)?.run(Job { sql: sql.clone(), deadline, tracking }).await?;
        self.holder.reach(catalog.position.index).await;
        Ok((outcome, catalog.position.index))
    }

    pub async fn answer(&self, question: PostgresQuestion, arrived: Moment) -> Result<PostgresAnswer, Failure> {
        self.holder.prove(arrived, Duration::ZERO).await;
        let catalog = self.replica.store.view().catalog.clone();
        Ok(match question {
            PostgresQuestion::Check { space, database } => {
                let own = catalog.postgres_space(&space).ok().map(|(id, _)| self.installation(id));
                let _turn = self.examinations.take().await;
                examine::check(&database, own.as_ref().map_or("", Installation::name)).await?;
                PostgresAnswer::Fit
            }
            PostgresQuestion::Status { space, patience } => {
                PostgresAnswer::Status(Box::new(self.status(&space, arrived, patience).await?))
            }
            PostgresQuestion::Leftovers(name) => {
                let leftover = |(&id, space): (&SpaceId, &PostgresSpace)| Leftover {
                    slot: self.installation(id).name().to_owned(),
                    trouble: space.trouble.clone(),
                };
                PostgresAnswer::Leftovers(
                    catalog.postgres.iter().filter(|it| it.1.is_dropped && it.1.name == name).map(leftover).collect(),
                )
            }
        })
    }

    pub fn warnings(&self) -> Vec<String> {
        let view = self.replica.store.view();
        view.catalog.postgres.values().filter_map(|space| Some(space.warning(space.trouble.as_ref()?))).collect()
    }

    /// Only the leader knows.
    pub fn lag_bytes(&self, space: SpaceId) -> Option<u64> {
        self.lags.lock().get(&space).copied()
    }

    async fn status(&self, name: &str, arrived: Moment, patience: Duration) -> Result<PostgresStatus, Failure> {
        let streams = &self.holder.cache.freshness().streams;
        let (id, space) = loop {
            let catalog = self.replica.store.view().catalog.clone();
            let (id, space) = catalog.postgres_space(name)?;
            let is_running = !space.stream.server.is_empty() && streams.as_of(id) >= arrived;
            if is_running || space.trouble.is_some() || clock::now() >= arrived + patience {
                break (id, space.clone());
            }
            sleep(TENDING_INTERVAL / 4).await;
        };
        let installation = self.installation(id);
        let mut status = PostgresStatus {
            database: describe(&space.database),
            slot: installation.name().to_owned(),
            stream_age: streams.age_within(id, clock::now(), Duration::MAX),
            slot_lag_bytes: self.lag_bytes(id),
            trouble: space.trouble,
            ..PostgresStatus::default()
        };
        let _turn = self.examinations.take().await;
        if let Err(error) = examine::report(&space.database, &installation, &mut status).await {
            status.notes.push(format!("the database could not be looked over: {error}"));
        }
        Ok(status)
    }

    fn installation(&self, space: SpaceId) -> Installation {
        Installation::new(self.replica.consensus.cluster().unwrap_or_default(), space)
    }

    fn pool(&self, id: SpaceId, space: &PostgresSpace) -> Result<Arc<Pool>, Error> {
        let (size, mut pools) = (self.holder.schema().settings.postgres_pool_size, self.pools.lock());
        if let Some((_, pool)) = pools.get(&id).filter(|(terms, _)| *terms == (space.tenure(), size)) {
            return Ok(pool.clone());
        }
        let pool = Arc::new(Pool::new(Url::parse(space.database.reader_url())?, size));
        pools.insert(id, ((space.tenure(), size), pool.clone()));
        Ok(pool)
    }

    /// Closes the connections that are not needed. While this node leads, it also keeps a task for each space.
    async fn tend(self: Arc<Self>) {
        let (outlook, mut tasks) = (self.replica.consensus.watch_outlook(), HashMap::new());
        loop {
            sleep(TENDING_INTERVAL).await;
            let spaces = self.replica.store.view().catalog.postgres.clone();
            let is_current = |id: &SpaceId, tenure| spaces.get(id).is_some_and(|space| space.tenure() == tenure);
            self.pools.lock().retain(|id, ((tenure, _), pool)| {
                pool.close_idle();
                is_current(id, *tenure)
            });
            let leads = outlook.borrow().leader == Some(self.replica.consensus.id());
            tasks.retain(|(id, tenure), _| leads && is_current(id, *tenure));
            self.lags.lock().retain(|id, _| leads && spaces.get(id).is_some_and(|space| !space.is_dropped));
            for (&id, space) in spaces.iter().filter(|_| leads) {
                tasks.entry((id, space.tenure())).or_insert_with(|| {
                    AbortOnDropHandle::new(match space.is_dropped {
                        false => actix::spawn(Streamer::new(self.clone(), id).run()),
                        true => actix::spawn(Chore::new(self.clone(), id).clean_up()),
                    })
                });
            }
        }
    }
}

/// Its URL, without the password.
pub fn describe(database: &Database) -> String {
    Url::parse(database.url()).map_or_else(|_| "a URL that cannot be used".to_owned(), |url| url.to_string())
}
