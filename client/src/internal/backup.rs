//! The calls behind `freshbound backup` and `freshbound restore`.

use std::time::Duration;

use freshbound_protocol::id::CopyId;
use freshbound_protocol::message::{BackupReply, BackupStep, Command, Reply, Request, Restore, RestoreStep};

use crate::client::Client;
use crate::driver::Job;
use crate::error::{Error, wrong_reply};

#[doc(hidden)]
impl Client {
    /// All the steps of a backup have to go to one node.
    pub async fn backup_step(&self, id: CopyId, step: BackupStep, timeout: Duration) -> Result<BackupReply, Error> {
        let job = Job::Request(Request::Backup { id, step });
        match self.handle.call(job, self.handle.deadline(Some(timeout))).await? {
            Reply::Backup(reply) => Ok(reply),
            _ => Err(wrong_reply()),
        }
    }

    pub async fn restore_step(&self, id: CopyId, step: RestoreStep, timeout: Duration) -> Result<(), Error> {
        let job = Job::Write(Command::Restore(Box::new(Restore { id, step })));
        self.handle.call(job, self.handle.deadline(Some(timeout))).await.map(drop)
    }
}
