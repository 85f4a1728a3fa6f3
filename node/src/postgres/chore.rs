//! What the leader's tasks have in common, whether they follow a space's stream or clean up after it.

use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{Command, PostgresCommand};
use tokio::time::{Instant, sleep};

use super::install::Installation;
use super::wire::{Purpose, Session, Url};
use super::{Error, Postgres};
use crate::source::Scribe;
use crate::store::PostgresSpace;

const CLEAN_UP_PAUSE: Duration = Duration::from_secs(2);

/// A database that cannot be reached for this long is taken to be gone.
const LONGEST_CLEAN_UP: Duration = Duration::from_secs(24 * 3600);

pub struct Chore {
    pub postgres: Arc<Postgres>,
    pub space: SpaceId,
    pub installation: Installation,
    scribe: Scribe,
}

impl Chore {
    pub fn new(postgres: Arc<Postgres>, space: SpaceId) -> Self {
        let scribe = Scribe::new(postgres.replica.clone(), postgres.holder.clone());
        Self { installation: postgres.installation(space), postgres, space, scribe }
    }

    /// The space after all that has been logged. A leader that is cut off waits here, and leaves the slot alone.
    pub async fn current(&self) -> Result<PostgresSpace, Error> {
        let Postgres { holder, replica, .. } = &*self.postgres;
        holder.prove(clock::now(), Duration::ZERO).await;
        let leads = replica.consensus.watch_outlook().borrow().leader == Some(replica.consensus.id());
        replica.store.view().catalog.postgres.get(&self.space).filter(|_| leads).cloned().ok_or(Error::Superseded)
    }

    /// The same, if it is still for the same database.
    pub async fn still_current(&self, known: &PostgresSpace) -> Result<PostgresSpace, Error> {
        Some(self.current().await?).filter(|space| space.tenure() == known.tenure()).ok_or(Error::Superseded)
    }

    pub async fn log(&mut self, command: PostgresCommand) -> Result<(), Error> {
        let is_logged = self.scribe.log(Command::Postgres(Box::new(command))).await;
        is_logged.then_some(()).ok_or(Error::Superseded)
    }

    /// Lets every member know what is wrong.
    pub async fn report(&mut self, error: &Error) {
        let (cause, view) = (error.to_string(), self.postgres.replica.store.view());
        let known = view.catalog.postgres.get(&self.space).filter(|_| !matches!(error, Error::Superseded)).cloned();
        drop(view);
        if let Some(space) = known.filter(|space| space.trouble.as_ref() != Some(&cause)) {
            tracing::warn!("{}", space.warning(&cause));
            self.log(PostgresCommand::Trouble { space: self.space, cause }).await.ok();
        }
    }

    /// Removes what a dropped space has in its database.
    pub async fn clean_up(mut self) {
        let deadline = Instant::now() + LONGEST_CLEAN_UP;
        loop {
            match self.uninstall().await {
                Err(error) if Instant::now() < deadline => self.report(&error).await,
                done => {
                    if done.is_err() {
                        tracing::warn!("giving up on removing {} from its database", self.installation.name());
                    }
                    self.log(PostgresCommand::Uninstalled(self.space)).await.ok();
                }
            }
            sleep(CLEAN_UP_PAUSE).await;
        }
    }

    async fn uninstall(&self) -> Result<(), Error> {
        let url = Url::parse(self.current().await?.database.url())?;
        self.installation.uninstall(&mut Session::open(&url, Purpose::Control).await?).await
    }
}
