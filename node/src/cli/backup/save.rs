//! `backup`: the pages of one node's view, written as they come.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use freshbound_client::{Client, Error as ClientError};
use freshbound_protocol::id::CopyId;
use freshbound_protocol::message::{BackupHeader, BackupPlace, BackupReply, BackupStep};
use futures_util::future::select_ok;

use super::file::Writer;
use super::{FAREWELL_TIMEOUT, STEP_TIMEOUT, summary};
use crate::cli::object::byte_bar;
use crate::cli::output::{self, Output, escape};
use crate::cli::signals::StopSignals;
use crate::cli::{Failure, Target};
use crate::rows::Destination;

#[derive(clap::Args)]
pub(in crate::cli) struct Backup {
    /// The file to write, which is replaced only once the backup is whole; - is standard output
    file: PathBuf,
}

struct Source {
    client: Client,
    id: CopyId,
    timeout: Duration,
}

impl Backup {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let (path, is_piped) = (&*self.file, self.file == Path::new("-"));
        if is_piped && out.is_terminal() {
            return Err(Failure::BadInput("send a backup to a file or a pipe, not to a terminal".to_owned()));
        }
        let (client, timeout) = (first_in_quorum(target).await?, target.timeout.unwrap_or(STEP_TIMEOUT));
        let source = Source { client, id: CopyId(fastrand::u64(..)), timeout };
        let saved = if is_piped {
            source.save(Destination::Stream(Box::new(io::stdout())), path).await
        } else {
            // Signals are caught before the draft is made, as dropping it is what removes it.
            let signals = (path.is_file() || !path.exists()).then(StopSignals::catch).transpose()?;
            let saving =
                source.save(Destination::private_at(path).map_err(|error| Failure::in_file(path, error))?, path);
            if let Some(mut signals) = signals { signals.or(saving).await } else { saving.await }
        };
        source.client.backup_step(source.id, BackupStep::Close, FAREWELL_TIMEOUT).await.ok();

        let (header, bytes) = saved?;
        let (document, content) = summary(&header, path, bytes);
        if is_piped {
            output::note(format!("backed up {content}"));
            return Ok(());
        }
        out.result(&document, format!("backed up {content} to {}", escape(&*path.to_string_lossy())))
    }
}

/// A client of one node alone, as no other would have the view.
async fn first_in_quorum(target: &Target) -> Result<Client, Failure> {
    let builder = target.builder()?;
    let reach = async |address| {
        let client = builder.clone().connect([address]).await?;
        client.spaces().await.map(|_| client)
    };
    let attempts: Vec<_> = target.addresses().into_iter().map(|address| Box::pin(reach(address))).collect();
    if attempts.is_empty() {
        return target.connect().await;
    }
    Ok(select_ok(attempts).await.map_err(|error| target.unreachable(error))?.0)
}

impl Source {
    async fn save(&self, mut destination: Destination, path: &Path) -> Result<(BackupHeader, u64), Failure> {
        let unwritable = |error| Failure::in_file(path, error);
        let BackupReply::Opened(header) = self.step(BackupStep::Open).await? else { return Err(wrong_reply()) };
        let mut writer = Writer::start(&mut destination, header.clone()).map_err(unwritable)?;
        let (progress, mut place) = (byte_bar("backing up", None), BackupPlace::default());
        loop {
            match self.step(BackupStep::Read(place)).await? {
                BackupReply::Rows(rows, next) => {
                    writer.add(rows).map_err(unwritable)?;
                    progress.set_position(writer.bytes);
                    place = next;
                }
                BackupReply::End => break,
                BackupReply::Opened(_) => return Err(wrong_reply()),
            }
        }
        let bytes = writer.finish().map_err(unwritable)?;
        destination.commit().map_err(unwritable)?;
        Ok((header, bytes))
    }

    async fn step(&self, step: BackupStep) -> Result<BackupReply, Failure> {
        self.client.backup_step(self.id, step, self.timeout).await.map_err(|error| match error {
            ClientError::Ended(_) => Failure::Unavailable(
                "the node no longer has this backup's view: it has restarted, or the output was not taken for \
                 transaction.idle_timeout"
                    .to_owned(),
            ),
            other => other.into(),
        })
    }
}

fn wrong_reply() -> Failure {
    Failure::Unavailable("the node's reply does not match the step of the backup".to_owned())
}
