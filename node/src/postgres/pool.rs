//! The connections on which one node runs the statements of one space.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Error;
use super::statement::{Job, Outcome, Reader, Verdicts};
use super::wire::Url;
use crate::cache::Turns;

const LONGEST_IDLE: Duration = Duration::from_secs(60);

pub struct Pool {
    url: Url,
    turns: Turns,
    /// With when each was last used, the latest last.
    idle: Mutex<Vec<(Reader, Instant)>>,
    verdicts: Verdicts,
}

impl Pool {
    pub fn new(url: Url, size: usize) -> Self {
        Self { url, turns: Turns::new(size), idle: Mutex::default(), verdicts: Verdicts::default() }
    }

    /// Once it has a turn, the job runs to its end even if the future is dropped. Closing the connection would not stop
    /// the server, which would then run more statements than the pool allows.
    pub async fn run(self: Arc<Self>, job: Job) -> Result<Outcome, Error> {
        let turn = self.turns.take().await;
        let ran = tokio::spawn(async move { (self.run_in_turn(&job).await, turn).0 }).await;
        ran.map_err(|_| Error::Broken("this node is stopping".to_owned()))?
    }

    pub fn close_idle(&self) {
        self.idle.lock().retain(|(_, since)| since.elapsed() < LONGEST_IDLE);
    }

    async fn run_in_turn(&self, job: &Job) -> Result<Outcome, Error> {
        let reused = self.idle.lock().pop();
        if let Some((reader, _)) = reused {
            match self.run_on(reader, job).await {
                // The server may have been restarted, and then the others are dead too.
                Err(error) if error.is_outage() && Instant::now() < job.deadline => self.idle.lock().clear(),
                ran => return ran,
            }
        }
        self.run_on(Reader::open(&self.url).await?, job).await
    }

    async fn run_on(&self, mut reader: Reader, job: &Job) -> Result<Outcome, Error> {
        let ran = reader.run(job, &self.verdicts).await;
        if ran.as_ref().err().is_none_or(|error| matches!(error, Error::Server { .. }) && !error.is_outage()) {
            self.idle.lock().push((reader, Instant::now()));
        }
        ran
    }
}
