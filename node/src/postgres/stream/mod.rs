//! The leader's end of a space's change stream.
//!
//! It logs what has changed, and only then lets the slot move on. So whoever leads next finds everything after the log
//! still in the slot. If that may not be so, it makes a new slot and clears the space.
//!
//! It also writes heartbeats. One that comes back, behind changes that are all in the log, dates the space.

mod batch;
mod decode;
mod receive;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{HiddenKeys, PostgresCommand, StreamState, Streamed};
use freshbound_protocol::proof::renewal_interval;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use self::decode::Decoder;
use self::receive::{Inbox, receive};
use super::chore::Chore;
use super::snapshot::Snapshot;
use super::wire::{Frames, Purpose, Session, Url};
use super::{Error, Postgres};
use crate::store::PostgresSpace;

/// How long the stream may be silent. It doubles while no heartbeat gets through, as the server says nothing while it
/// passes over a huge transaction in a table that is not published.
const SHORTEST_PATIENCE: Duration = Duration::from_secs(2);
const LONGEST_PATIENCE: Duration = Duration::from_secs(600);

const SHORTEST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// After this many, a change is taken to be one that the server cannot decode, and only a new slot gets past it.
const MOST_FAILURES: u32 = 3;

/// The class of SQLSTATE for a shutdown, or for a connection that was told to end.
const ENDED_BY_ANOTHER: &str = "57";

/// The commits of this long share a log entry.
const ENTRY_INTERVAL: Duration = Duration::from_millis(4);

/// With nothing to invalidate, the position is still logged this often, so that the slot lets go of WAL.
const IDLE_ENTRY_INTERVAL: Duration = Duration::from_secs(2);

pub struct Streamer {
    chore: Chore,
    patience: Duration,
    pause: Duration,
    /// How often the server has ended the stream with an error, since a heartbeat came back.
    failures: u32,
}

impl Streamer {
    pub fn new(postgres: Arc<Postgres>, space: SpaceId) -> Self {
        Self { chore: Chore::new(postgres, space), patience: SHORTEST_PATIENCE, pause: SHORTEST_PAUSE, failures: 0 }
    }

    /// Runs until it is dropped.
    pub async fn run(mut self) {
        loop {
            let Err(error) = self.follow().await;
            self.chore.postgres.lags.lock().remove(&self.chore.space);
            if matches!(error, Error::Silent) {
                self.patience = LONGEST_PATIENCE.min(self.patience * 2);
            }
            self.chore.report(&error).await;
            sleep(self.pause).await;
            self.pause = LONGEST_PAUSE.min(self.pause * 2);
        }
    }

    async fn follow(&mut self) -> Result<Infallible, Error> {
        let mut space = self.chore.current().await?;
        let url = Url::parse(space.database.url())?;
        let mut control = Session::open(&url, Purpose::Control).await?;
        let frames = self.take_slot(&url, &mut control, &mut space).await?;
        let (mark, inbox, (logged, to_confirm)) = (fastrand::u64(..), Inbox::default(), watch::channel(0));
        let decoder = Decoder::new(self.chore.installation.name(), mark);
        let Err(error) = tokio::select! {
            ended = receive(frames, decoder, &inbox, to_confirm, self.patience) => ended,
            failed = self.relay(control, space, mark, &inbox, logged) => return failed,
        };
        self.failures += u32::from(matches!(&error, Error::Server { code, .. } if !code.starts_with(ENDED_BY_ANOTHER)));
        Err(error)
    }

    /// Starts a stream that has all that the log lacks.
    async fn take_slot(
        &mut self,
        url: &Url,
        control: &mut Session,
        space: &mut PostgresSpace,
    ) -> Result<Frames, Error> {
        let sight = self.chore.installation.look(control).await?;
        // The last leader may have logged and confirmed more meanwhile.
        *space = self.chore.still_current(space).await?;
        let is_stuck = self.failures >= MOST_FAILURES;
        if let Some(doubt) = sight.doubt(&space.stream).or(is_stuck.then_some("a change cannot be decoded")) {
            tracing::info!(space = space.name, "clearing the space and making a new slot, as {doubt}");
            space.stream = self.chore.installation.install(control, sight.is_intact(&space.stream)).await?;
            self.failures = 0;
            self.log(space, None).await?;
        }
        self.chore.installation.free_slot(control).await?;
        let name = self.chore.installation.name();
        let options = format!("proto_version '1', publication_names '{name}', messages 'true'");
        let command = format!("START_REPLICATION SLOT {name} LOGICAL 0/0 ({options})");
        let frames = Session::open(url, Purpose::Stream).await?.into_stream(&command).await?;
        // Nobody else can move the slot now, so the look that goes with the first heartbeat settles it.
        *space = self.chore.still_current(space).await?;
        self.log(space, Some(HiddenKeys::default())).await?;
        tracing::info!(space = space.name, "following the changes of {url}");
        Ok(frames)
    }

    /// Writes heartbeats, and logs what arrives.
    async fn relay(
        &mut self,
        mut control: Session,
        mut space: PostgresSpace,
        mark: u64,
        inbox: &Inbox,
        logged: watch::Sender<u64>,
    ) -> Result<Infallible, Error> {
        #[derive(Deserialize)]
        struct Taken {
            snapshot: Snapshot,
        }
        let (mut next_heartbeat, mut last_entry) = (Instant::now(), Instant::now());
        loop {
            if Instant::now() >= next_heartbeat {
                next_heartbeat = Instant::now() + self.heartbeat_interval(&space);
                self.beat(&mut control, &space.stream, mark).await?;
            }
            if timeout_at(next_heartbeat, inbox.arrived.notified()).await.is_err() {
                continue;
            }
            sleep_until(last_entry + ENTRY_INTERVAL).await;
            let mut batch = std::mem::take(&mut *inbox.batch.lock());
            if !(batch.changed.is_empty() && space.stream.unseen.is_empty()) {
                let Taken { snapshot } = control.ask_one("select pg_current_snapshot() as snapshot", &[]).await?;
                batch.settle(&mut space.stream.unseen, &snapshot);
            }
            if !batch.changed.is_empty() || last_entry.elapsed() >= IDLE_ENTRY_INTERVAL {
                (last_entry, space.stream.lsn) = (Instant::now(), space.stream.lsn.max(batch.lsn));
                self.log(&mut space, batch.changed.into_keys()).await?;
                logged.send_replace(space.stream.lsn);
            }
            if let Some(sent) = batch.heartbeat {
                self.chore.postgres.replica.consensus.streams.date(self.chore.space, sent.min(clock::now()));
                (self.patience, self.pause, self.failures) = (SHORTEST_PATIENCE, SHORTEST_PAUSE, 0);
            }
        }
    }

    /// A heartbeat vouches for DDL too, so it is written only if the triggers have stayed as they were.
    async fn beat(&self, control: &mut Session, state: &StreamState, mark: u64) -> Result<(), Error> {
        const EMIT: &str = "select pg_logical_emit_message(true, $1, $2::text)";
        let (sent, Chore { postgres, installation, space, .. }) = (clock::now(), &self.chore);
        let sight = installation.look(control).await?;
        if let Some(doubt) = sight.doubt(state) {
            return Err(Error::Broken(doubt.to_owned()));
        }
        postgres.lags.lock().extend(sight.lag_bytes().map(|lag| (*space, lag)));
        control.ask::<IgnoredAny>(EMIT, &[installation.name(), &decode::heartbeat(mark, sent)]).await.map(drop)
    }

    /// Proofs take three quarters of the bound on their way to a client, at worst.
    fn heartbeat_interval(&self, space: &PostgresSpace) -> Duration {
        let schema = self.chore.postgres.holder.schema();
        renewal_interval(schema.space(&space.name).map(|space| schema.bound(space))) / 2
    }

    async fn log(&mut self, space: &mut PostgresSpace, keys: Option<HiddenKeys>) -> Result<(), Error> {
        let streamed = Streamed { space: self.chore.space, turn: space.turn, state: space.stream.clone(), keys };
        self.chore.log(PostgresCommand::Streamed(streamed)).await?;
        space.turn += 1;
        Ok(())
    }
}
