//! The writing half of an import.

use std::path::Path;
use std::time::Duration;

use freshbound_client::{Error as ClientError, Mutation, Refusal, Space};
use freshbound_protocol::message::Action;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::HumanCount;

use super::batches::Batches;
use super::sources::SourceCheck;
use super::{counting_bar, unit};
use crate::cli::Failure;
use crate::cli::output::counted;
use crate::rows;

const BATCHES_IN_FLIGHT: usize = 4;

/// Long enough to outlast an election, with the batches ahead still to be written.
pub(super) const DEFAULT_BATCH_TIMEOUT: Duration = Duration::from_secs(30);

pub(in crate::cli) struct Load<'a> {
    pub space: &'a Space,
    pub ttl: Option<Duration>,
    pub timeout: Option<Duration>,
}

impl Load<'_> {
    /// Refuses an edge list that names a key to which no link may be added.
    pub async fn check_sources(
        &self,
        file: &mut rows::Import,
        path: &Path,
        create_missing: bool,
    ) -> Result<(), Failure> {
        let check = SourceCheck { space: self.space, timeout: self.batch_timeout(), create_missing };
        check.run(file, path).await.map_err(|failure| advise(failure, "Nothing was written."))
    }

    /// The client applies writes in the order of their first polls, so a large record's parts arrive in order.
    pub async fn send(&self, file: &mut rows::Import, path: &Path) -> Result<(), Failure> {
        let (total, is_edge_list) = (file.count, file.is_edge_list());
        let progress = counting_bar("importing", unit(is_edge_list), Some(total));
        let progress_of = |mutation: &Mutation| match &mutation.action {
            Action::SetFields(links) if is_edge_list => links.len() as u64,
            Action::SetFields(_) => 0,
            _ => 1,
        };
        let mut rows = file.rows_to_store().map_err(|error| Failure::in_file(path, error))?;
        let mut batches = Batches::new(self.ttl);
        let mut sent = stream::iter(std::iter::from_fn(|| batches.next(&mut rows).transpose()))
            .map(|batch| async {
                let batch = batch.map_err(|error| Failure::in_file(path, error))?;
                let count = batch.iter().map(progress_of).sum();
                self.space.mutate(batch).timeout(self.batch_timeout()).await?;
                Ok(count)
            })
            .buffered(BATCHES_IN_FLIGHT);
        let explain = |failure: Failure| {
            // Batches that were still in flight may have been applied too.
            let (done, total) = (HumanCount(progress.position()), counted(total, unit(is_edge_list)));
            advise(
                failure,
                &format!("The import stopped with at least {done} of {total} written. It is safe to repeat."),
            )
        };
        while let Some(count) = sent.try_next().await.map_err(explain)? {
            progress.inc(count);
        }
        Ok(())
    }

    fn batch_timeout(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_BATCH_TIMEOUT)
    }
}

pub(super) fn advise(failure: Failure, outcome: &str) -> Failure {
    let lacks_space = matches!(failure, Failure::Client(ClientError::Refused(Refusal::NoSuchSpace(_))));
    failure.advise(if lacks_space { "Make it with `freshbound space create`." } else { outcome })
}
