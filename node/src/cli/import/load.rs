//! The writing half of an import.

use std::path::Path;
use std::time::Duration;

use freshbound_client::{Action, Error as ClientError, Refusal, Space};
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::HumanCount;

use super::batches::Batches;
use super::progress_bar;
use crate::cli::Failure;
use crate::cli::output::counted;
use crate::table;

const BATCHES_IN_FLIGHT: usize = 4;

/// Long enough to outlast an election, with the batches ahead still to be written.
const DEFAULT_BATCH_TIMEOUT: Duration = Duration::from_secs(30);

pub(in crate::cli) struct Load<'a> {
    pub space: &'a Space,
    pub ttl: Option<Duration>,
    pub timeout: Option<Duration>,
}

impl Load<'_> {
    /// The client applies writes in the order of their first polls, so a large record's parts arrive in order.
    pub async fn send(&self, file: &mut table::Import, path: &Path) -> Result<(), Failure> {
        let total = file.keys;
        let progress = progress_bar("importing", Some(total));
        let mut rows = file.rows().map_err(|error| Failure::in_file(path, error))?;
        let mut batches = Batches::new(self.ttl);
        let mut sent = stream::iter(std::iter::from_fn(|| batches.next(&mut rows).transpose()))
            .map(|batch| async {
                let batch = batch.map_err(|error| Failure::in_file(path, error))?;
                let keys = batch.iter().filter(|mutation| !matches!(mutation.action, Action::SetFields(_))).count();
                self.space.mutate(batch).timeout(self.timeout.unwrap_or(DEFAULT_BATCH_TIMEOUT)).await?;
                Ok(keys as u64)
            })
            .buffered(BATCHES_IN_FLIGHT);
        let explain = |failure: Failure| {
            if let Failure::Client(ClientError::Refused(Refusal::NoSuchSpace(_))) = failure {
                return failure.advise("Make it with `freshbound space create`.");
            }
            // Batches that were still in flight may have been applied too.
            let (done, total) = (HumanCount(progress.position()), counted(total, "key"));
            failure.advise(format!("The import stopped with at least {done} of {total} written. It is safe to repeat."))
        };
        while let Some(keys) = sent.try_next().await.map_err(explain)? {
            progress.inc(keys);
        }
        Ok(())
    }
}
