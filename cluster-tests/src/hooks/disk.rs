//! A disk that keeps only what was synced, and that fails on order.
//!
//! Writes stay in the process's memory until they are synced, where the kernel's page cache would have them. So
//! kill -9 loses what a power cut would. A change of length reaches the file at once, as it may on a real disk.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::{Bound, Range};
use std::path::Path;
use std::{fmt, io};

use parking_lot::{Mutex, RwLock};
use redb::{BackendError, StorageBackend};
use rustix::io::Errno;
use rustix::process::{Signal, getpid, kill_process};
use serde::{Deserialize, Serialize};

const PAGE: u64 = 4096;
const SECTOR: usize = 512;

/// What goes wrong with a node's disk. It strikes whichever file is written next, and a restart repairs the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DiskFault {
    /// One write fails with an I/O error.
    FailedWrite,
    /// One sync fails with an I/O error, after only some of its sectors were written.
    FailedSync,
    /// Every write fails for lack of space.
    Full,
    /// The power goes in the middle of a sync: some sectors are written, and the process dies.
    TornWrite,
}

static ARMED: Mutex<Option<DiskFault>> = Mutex::new(None);

pub(super) fn arm(fault: Option<DiskFault>) {
    *ARMED.lock() = fault;
}

pub(super) fn wrap(_: &Path, file: Box<dyn StorageBackend>) -> Box<dyn StorageBackend> {
    Box::new(Disk { file, unsynced: RwLock::default(), armed: &ARMED })
}

struct Disk {
    file: Box<dyn StorageBackend>,
    /// By offset. The last page of a file may be short.
    unsynced: RwLock<BTreeMap<u64, Vec<u8>>>,
    armed: &'static Mutex<Option<DiskFault>>,
}

impl Disk {
    fn strikes(&self, fault: DiskFault) -> bool {
        let mut armed = self.armed.lock();
        let strikes = *armed == Some(fault);
        if strikes && fault != DiskFault::Full {
            *armed = None;
        }
        strikes
    }

    fn write_back(&self) -> Result<(), BackendError> {
        let mut unsynced = self.unsynced.write();
        while let Some((offset, page)) = unsynced.pop_first() {
            self.file.write(offset, &page)?;
        }
        Ok(())
    }

    fn write_back_some_sectors(&self) -> Result<(), BackendError> {
        let mut unsynced = self.unsynced.write();
        while let Some((offset, page)) = unsynced.pop_first() {
            for (offset, sector) in (offset..).step_by(SECTOR).zip(page.chunks(SECTOR)).filter(|_| fastrand::bool()) {
                self.file.write(offset, sector)?;
            }
        }
        Ok(())
    }
}

/// The pages that `length` bytes at `offset` touch: each one's offset, the part of it, and the part of those bytes.
fn pages(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + length as u64;
    (offset / PAGE * PAGE..end).step_by(PAGE as usize).map(move |page| {
        let part = |origin: u64| (offset.max(page) - origin) as usize..(end.min(page + PAGE) - origin) as usize;
        (page, part(page), part(offset))
    })
}

fn failure(cause: Errno) -> BackendError {
    io::Error::from(cause).into()
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let unsynced = self.unsynced.read();
        self.file.read(offset, out)?;
        for (page, in_page, in_out) in pages(offset, out.len()) {
            if let Some(page) = unsynced.get(&page) {
                out[in_out].copy_from_slice(&page[in_page]);
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        if length > self.file.len()? && self.strikes(DiskFault::Full) {
            return Err(failure(Errno::NOSPC));
        }
        let mut unsynced = self.unsynced.write();
        unsynced.split_off(&length);
        if let Some(mut last) = unsynced.last_entry() {
            let kept = PAGE.min(length - last.key());
            last.get_mut().resize(kept as usize, 0);
        }
        self.file.set_len(length)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.strikes(DiskFault::TornWrite) {
            self.write_back_some_sectors()?;
            kill_process(getpid(), Signal::KILL).map_err(failure)?;
        }
        if self.strikes(DiskFault::FailedSync) {
            self.write_back_some_sectors()?;
            return Err(failure(Errno::IO));
        }
        self.write_back()?;
        self.file.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if self.strikes(DiskFault::Full) {
            return Err(failure(Errno::NOSPC));
        }
        if self.strikes(DiskFault::FailedWrite) {
            return Err(failure(Errno::IO));
        }
        let (end, length) = (offset + data.len() as u64, self.file.len()?);
        if end > length {
            self.set_len(end)?;
        }
        let mut unsynced = self.unsynced.write();
        for (start, in_page, in_data) in pages(offset, data.len()) {
            let page = match unsynced.entry(start) {
                Entry::Occupied(page) => page.into_mut(),
                Entry::Vacant(free) => {
                    let mut page = vec![0; PAGE.min(length.max(end) - start) as usize];
                    if in_page.len() < page.len() {
                        self.file.read(start, &mut page)?;
                    }
                    free.insert(page)
                }
            };
            page[in_page].copy_from_slice(&data[in_data]);
        }
        Ok(())
    }

    fn close(&self) -> Result<(), BackendError> {
        self.write_back()?;
        self.file.close()
    }

    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        self.file.try_lock_range(start, end)
    }

    fn try_lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        self.file.try_lock_shared_range(start, end)
    }

    fn lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
        self.file.lock_range(start, end)
    }

    fn lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
        self.file.lock_shared_range(start, end)
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<(), BackendError> {
        self.file.unlock_range(start, end)
    }

    fn query_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool, BackendError> {
        self.file.query_lock_range(start, end)
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Disk").field(&self.file).finish()
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::{Mutex, RwLock};
    use redb::StorageBackend;
    use redb::backends::InMemoryBackend;

    use super::{Disk, DiskFault};

    fn disk(fault: Option<DiskFault>) -> Disk {
        let armed = Box::leak(Box::new(Mutex::new(fault)));
        Disk { file: Box::new(InMemoryBackend::new()), unsynced: RwLock::default(), armed }
    }

    fn contents(storage: &dyn StorageBackend) -> Vec<u8> {
        let mut all = vec![0; storage.len().unwrap() as usize];
        storage.read(0, &mut all).unwrap();
        all
    }

    #[test]
    fn reads_see_every_write_and_the_file_only_those_that_were_synced() {
        let (disk, mut random) = (disk(None), fastrand::Rng::with_seed(1));
        let (mut written, mut synced) = (Vec::new(), Vec::new());
        for _ in 0..300 {
            let (offset, length) = (random.usize(..20_000), random.usize(1..9000));
            match random.u8(..8) {
                0 => {
                    disk.sync_data().unwrap();
                    synced = written.clone();
                }
                1 => {
                    disk.set_len(offset as u64).unwrap();
                    written.resize(offset, 0);
                }
                _ => {
                    let data = vec![random.u8(1..); length];
                    disk.write(offset as u64, &data).unwrap();
                    written.resize(written.len().max(offset + length), 0);
                    written[offset..][..length].copy_from_slice(&data);
                }
            }
            synced.resize(written.len(), 0);
            assert!(contents(&disk) == written && contents(&*disk.file) == synced);
        }
    }

    #[test]
    fn a_failed_sync_keeps_only_some_sectors() {
        let disk = disk(Some(DiskFault::FailedSync));
        disk.write(0, &[1; 64 << 10]).unwrap();
        assert!(disk.sync_data().is_err());
        assert!(contents(&disk).contains(&0) && contents(&disk).contains(&1));
    }

    #[test]
    fn a_write_fails_once_and_a_full_disk_stays_full() {
        for (fault, recovers) in [(DiskFault::FailedWrite, true), (DiskFault::Full, false)] {
            let disk = disk(Some(fault));
            assert!(disk.write(0, b"x").is_err());
            assert_eq!(disk.write(0, b"x").is_ok(), recovers);
        }
    }
}
