//! Calls on objects, and the bytes that let a reader tell which write made each sector.

use std::io;
use std::time::Duration;

use freshbound_client::{Error, ObjectReader, Objects, Refusal};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::{Session, failure};
use crate::chaos::clients::STOP;
use crate::chaos::history::{Call, Content, GARBLED, HOLE, ObjectCall, Opened, Outcome, Place, SECTOR_BYTES};
use crate::chaos::workload::objects::FILES;
use crate::wait::PATIENCE;

/// For all of a write, or all of a reader's bytes.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(8);
/// A call that is dropped may leave a lease behind. A long one would keep the collector idle for all of a run.
const LEASE_TIME: Duration = Duration::from_secs(4);
const POLL: Duration = Duration::from_millis(50);

impl Session {
    /// Opens an object, waits for `hold`, and reads all of it. True if the name was found to be free.
    pub async fn read_object(&mut self, folder: &str, name: char, is_cached: bool, hold: Duration) -> bool {
        let limit = self.read_timeout.clone().map_or(PATIENCE, |range| Duration::from_millis(self.random.u64(range)));
        let (files, start) = (self.files().open_cache(is_cached), self.stopwatch.now());
        let opened = timeout(limit, files.open(&path(folder, name))).await;
        let end = self.stopwatch.now();
        let outcome = match opened {
            Ok(Ok(reader)) => self.read_after(reader, hold).await.map_or_else(|error| mishap(&error), Outcome::Opened),
            Ok(Err(error)) => mishap(&error),
            Err(_) => Outcome::NotFresh,
        };
        let (bound, is_free) =
            (if is_cached { self.bound } else { Duration::ZERO }, matches!(outcome, Outcome::NoObject));
        self.record_span(folder, start..end, Call::Object(ObjectCall::Open { name, bound }), outcome);
        is_free
    }

    pub async fn write_object(&mut self, folder: &str, name: char, place: Place, sectors: usize) {
        let (files, path, stamp) = (self.files(), path(folder, name), self.random.u64(1..1 << 48));
        let write = async {
            let mut writer = match place {
                Place::Create => files.create(&path).await?,
                Place::Append => files.append(&path).await?,
                Place::At(sector) => files.write_at(&path, (sector * SECTOR_BYTES) as u64).await?,
            };
            let first = if let Place::At(sector) = place { sector } else { writer.size() as usize / SECTOR_BYTES };
            let bytes: Vec<_> = (first..first + sectors).map(|at| sector(stamp, at)).collect();
            writer.write_all(&bytes.concat()).await.map_err(unwrapped)?;
            Ok(Outcome::Applied { version: writer.close().await?.version.0, counter: None })
        };
        self.change_object(folder, ObjectCall::Write { name, place, stamp, sectors }, write).await;
    }

    pub async fn rename_object(&mut self, folder: &str, from: char, to: char) {
        let files = self.files();
        let rename = async {
            let written = files.rename(&path(folder, from), &path(folder, to)).await?;
            Ok(Outcome::Applied { version: written.version.0, counter: None })
        };
        self.change_object(folder, ObjectCall::Rename { from, to }, rename).await;
    }

    pub async fn delete_object(&mut self, folder: &str, name: char) {
        let files = self.files();
        let delete =
            async { Ok(if files.delete(&path(folder, name)).await? { Outcome::Deleted } else { Outcome::NoObject }) };
        self.change_object(folder, ObjectCall::Delete { name }, delete).await;
    }

    /// An impatient writer drops its call, perhaps while the commit is on its way.
    async fn change_object(
        &mut self,
        folder: &str,
        call: ObjectCall,
        change: impl Future<Output = Result<Outcome, Error>>,
    ) {
        let limit = if self.one_in(20) { Duration::from_millis(self.random.u64(1..60)) } else { TRANSFER_TIMEOUT };
        let start = self.stopwatch.now();
        let outcome = timeout(limit, Box::pin(change))
            .await
            .map_or(Outcome::Unknown, |result| result.unwrap_or_else(|error| mishap(&error)));
        self.record(folder, start, Call::Object(call), outcome);
    }

    async fn read_after(&mut self, mut reader: ObjectReader, hold: Duration) -> Result<Opened, Error> {
        let (info, mut was_overtaken) = (reader.info().clone(), false);
        let late = |_| Error::Unavailable("the bytes did not come in time".to_owned());
        if !hold.is_zero() {
            // Either the start is fetched before the wait and the rest after it, or nothing is fetched before.
            if self.random.bool() {
                timeout(TRANSFER_TIMEOUT, reader.fill_buf()).await.map_err(late)?.map_err(unwrapped)?;
            }
            let end = self.stopwatch.now() + hold;
            while self.stopwatch.now() < end && !self.loading.site.directory.join(STOP).exists() {
                sleep(POLL).await;
            }
            if let Ok(Ok(now)) = timeout(POLL * 10, self.files().stat(&info.name)).await {
                was_overtaken = now.is_none_or(|now| now.version != info.version);
            }
        }
        let (mut bytes, limit) = (Vec::new(), if self.is_audit { PATIENCE } else { TRANSFER_TIMEOUT });
        timeout(limit, reader.read_to_end(&mut bytes)).await.map_err(late)?.map_err(unwrapped)?;
        Ok(Opened { version: info.version.0, size: info.size, content: decode(&bytes), was_overtaken })
    }

    fn files(&self) -> Objects {
        self.client.objects(FILES).lease_time(if self.is_audit { PATIENCE } else { LEASE_TIME })
    }
}

fn path(folder: &str, name: char) -> String {
    format!("{folder}/{name}")
}

fn sector(stamp: u64, place: usize) -> Vec<u8> {
    let place = if stamp == HOLE { 0 } else { place as u64 };
    [stamp.to_le_bytes(), place.to_le_bytes()].as_flattened().repeat(SECTOR_BYTES / 16)
}

fn decode(bytes: &[u8]) -> Content {
    let mut content = Content::default();
    for (place, found) in bytes.chunks(SECTOR_BYTES).enumerate() {
        let stamp = found.first_chunk().copied().map(u64::from_le_bytes);
        content.push(stamp.filter(|&stamp| found == sector(stamp, place)).unwrap_or(GARBLED), 1);
    }
    content
}

fn unwrapped(error: io::Error) -> Error {
    error.downcast().unwrap_or_else(|bare| Refusal::Invalid(format!("an I/O error wraps nothing: {bare}")).into())
}

fn mishap(error: &Error) -> Outcome {
    match error {
        Error::Refused(Refusal::NoSuchObject(_)) => Outcome::NoObject,
        // A client that is paused or cut off loses its leases.
        Error::Unavailable(_) | Error::Refused(Refusal::LeaseLapsed) => Outcome::Unavailable,
        Error::BlockMissing(cause) => Outcome::BlockMissing(cause.clone()),
        other => failure(other),
    }
}

#[cfg(test)]
mod tests {
    use super::{Content, GARBLED, HOLE, decode, sector};

    #[test]
    fn a_sector_that_is_changed_moved_or_cut_short_is_garbled() {
        let mut changed = sector(7, 3);
        changed[500] ^= 1;
        let sectors = [sector(7, 0), sector(7, 1), vec![0; 1024], changed, sector(7, 0), sector(9, 5), vec![0; 9]];
        assert_eq!(decode(&sectors.concat()), Content(vec![(7, 2), (HOLE, 1), (GARBLED, 2), (9, 1), (GARBLED, 1)]));
    }
}
