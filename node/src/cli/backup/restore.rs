//! `restore`: a file is checked to its end, and then read again into the log. A pipe can be read only once, which is
//! safe too: the cluster shows nothing until it is told that all has come.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek};
use std::path::{Path, PathBuf};
use std::time::Duration;

use freshbound_client::{Client, Error as ClientError};
use freshbound_protocol::id::CopyId;
use freshbound_protocol::message::{BackupHeader, RestoreStep};
use futures_util::{TryStreamExt, stream};

use super::file::{FileError, Reader};
use super::{FAREWELL_TIMEOUT, STEP_TIMEOUT, summary};
use crate::cli::object::byte_bar;
use crate::cli::output::Output;
use crate::cli::signals::StopSignals;
use crate::cli::{Failure, Target};

const STEPS_IN_FLIGHT: usize = 3;

#[derive(clap::Args)]
pub(in crate::cli) struct Restore {
    /// What `backup` wrote; - is standard input
    file: PathBuf,
    /// Only check that the backup is whole, which needs no cluster
    #[arg(long)]
    check: bool,
}

struct Loading<'a> {
    client: Client,
    id: CopyId,
    timeout: Duration,
    path: &'a Path,
}

impl Restore {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let path = &*self.file;
        let unreadable = |error: FileError| Failure::in_file(path, error);
        let (done, (header, bytes)) = if self.check {
            let (input, length) = open(path, false).map_err(unreadable)?;
            ("the backup is whole:", check(input, length).map_err(unreadable)?)
        } else {
            let (input, length) = open(path, true).map_err(unreadable)?;
            let (client, timeout) = (target.connect().await?, target.timeout.unwrap_or(STEP_TIMEOUT));
            ("restored", Loading { client, id: CopyId(fastrand::u64(..)), timeout, path }.run(input, length).await?)
        };
        let (document, content) = summary(&header, path, bytes);
        out.result(&document, format!("{done} {content}"))
    }
}

/// The input, and its length if it is a file, which can be checked first.
fn open(path: &Path, checks_first: bool) -> Result<(Box<dyn BufRead>, Option<u64>), FileError> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin().lock()), None));
    }
    let mut file = File::open(path)?;
    let length = Some(file.metadata()?).filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
    if checks_first && length.is_some() {
        check(BufReader::new(&file), length)?;
        file.rewind()?;
    }
    Ok((Box::new(BufReader::new(file)), length))
}

fn check(input: impl BufRead, length: Option<u64>) -> Result<(BackupHeader, u64), FileError> {
    let ((mut reader, header), progress) = (Reader::start(input)?, byte_bar("checking", length));
    while reader.next_rows()?.is_some() {
        progress.set_position(reader.bytes);
    }
    Ok((header, reader.bytes))
}

impl Loading<'_> {
    async fn run(&self, input: impl BufRead, length: Option<u64>) -> Result<(BackupHeader, u64), Failure> {
        let (mut reader, header) = Reader::start(input).map_err(|error| Failure::in_file(self.path, error))?;
        let sending = self.send(header.clone(), &mut reader, length);
        // A signal that is caught would go unnoticed while a pipe is being waited for.
        let sent = if length.is_some() { StopSignals::catch()?.or(sending).await } else { sending.await };
        let finished = match sent {
            Ok(rows) => self.step(RestoreStep::Finish { rows }).await.map_err(|error| match error {
                ClientError::OutcomeUnknown(_) => Failure::from(error)
                    .advise("All of the backup was restored, or none. Run this again: it is refused if all was."),
                other => other.into(),
            }),
            Err(failure) => Err(failure),
        };
        if finished.is_err() {
            self.client.restore_step(self.id, RestoreStep::Abandon, FAREWELL_TIMEOUT).await.ok();
        }
        finished.map(|()| (header, reader.bytes))
    }

    /// Returns the number of rows.
    async fn send(
        &self,
        header: BackupHeader,
        reader: &mut Reader<impl BufRead>,
        length: Option<u64>,
    ) -> Result<u64, Failure> {
        self.step(RestoreStep::Begin(header)).await?;
        let (progress, mut count) = (byte_bar("restoring", length), 0);
        let frames = std::iter::from_fn(|| {
            progress.set_position(reader.bytes);
            reader.next_rows().map_err(|error| Failure::in_file(self.path, error)).transpose()
        });
        let steps = stream::iter(frames).map_ok(|rows| {
            count += rows.rows.len() as u64;
            async { Ok(self.step(RestoreStep::Add(rows)).await?) }
        });
        let sent = steps.try_buffered(STEPS_IN_FLIGHT).try_collect::<()>().await;
        sent.map_err(|failure| failure.advise("Nothing was restored."))?;
        Ok(count)
    }

    async fn step(&self, step: RestoreStep) -> Result<(), ClientError> {
        self.client.restore_step(self.id, step, self.timeout).await
    }
}
