//! A directory on a disk.
//!
//! No file but the lock is kept open, so the tier takes few descriptors, and a file that is deleted frees its space.

use std::fs::{self, DirBuilder, File, Metadata, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;

use super::{FileName, Medium, Space};

/// The files are in a folder of their own, since the directory that was given may hold anything.
const FOLDER: &str = "freshbound-tier";
const LOCK: &str = "LOCK";

pub(in crate::tier) struct Files {
    folder: PathBuf,
    lock: Mutex<Option<File>>,
}

impl Files {
    pub fn new(directory: &Path) -> Self {
        Self { folder: directory.join(FOLDER), lock: Mutex::default() }
    }

    /// Every operation starts here.
    #[cfg_attr(not(feature = "faults"), expect(unused_variables))]
    fn folder(&self, needs_room: bool) -> io::Result<&Path> {
        #[cfg(feature = "faults")]
        if let Some((hook, directory)) = crate::faults::installed_in_tier().zip(self.folder.parent()) {
            hook(directory, needs_room)?;
        }
        Ok(&self.folder)
    }

    fn path(&self, file: FileName, needs_room: bool) -> io::Result<PathBuf> {
        Ok(self.folder(needs_room)?.join(file.to_string()))
    }

    /// A lock on a file that has been deleted keeps nobody out.
    fn is_claimed(&self) -> bool {
        let identity = |metadata: Metadata| (metadata.dev(), metadata.ino());
        let held = self.lock.lock().as_ref().and_then(|lock| lock.metadata().ok()).map(identity);
        held.is_some() && held == fs::metadata(self.folder.join(LOCK)).ok().map(identity)
    }
}

impl Medium for Files {
    fn claim(&self) -> io::Result<()> {
        let folder = self.folder(false)?;
        if self.is_claimed() {
            return Ok(());
        }
        *self.lock.lock() = None;
        folder.parent().map_or(Ok(()), fs::create_dir_all)?;
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let lock = File::options().append(true).create(true).open(folder.join(LOCK))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::other("another node is using it, or it is listed under two paths"),
            TryLockError::Error(error) => error,
        })?;
        *self.lock.lock() = Some(lock);
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let folder = self.folder(false)?;
        if !self.is_claimed() {
            return Err(io::Error::other("its lock file is gone"));
        }
        let disk = rustix::fs::statvfs(folder)?;
        let unnumbered = [folder.join(".."), folder.to_owned(), folder.join(FileName::Format.to_string())];
        Ok(Space {
            total: disk.f_blocks.saturating_mul(disk.f_frsize),
            free: disk.f_bavail.saturating_mul(disk.f_frsize),
            overhead: unnumbered.iter().filter_map(|path| fs::metadata(path).ok()).map(|it| allocated(&it)).sum(),
        })
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(self.folder(false)?)? {
            let entry = entry?;
            let is_file = entry.file_type().is_ok_and(|kind| kind.is_file());
            files.extend(entry.file_name().to_str().and_then(FileName::parse).filter(|_| is_file));
        }
        Ok(files)
    }

    fn usage(&self, file: FileName) -> io::Result<u64> {
        Ok(usage(&fs::metadata(self.path(file, false)?)?))
    }

    fn read(&self, file: FileName, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let (file, mut bytes) = (File::open(self.path(file, false)?)?, Vec::with_capacity(length));
        while bytes.len() < length {
            let next = offset.saturating_add(bytes.len() as u64);
            // Into spare capacity, as zeroing a block first would cost about as much as its checksum.
            match rustix::io::pread(&file, spare_capacity(&mut bytes), next) {
                Ok(0) => break,
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        bytes.truncate(length);
        Ok(bytes)
    }

    fn write(&self, file: FileName, mut offset: u64, parts: &[&[u8]]) -> io::Result<u64> {
        let file = File::options().write(true).create_new(offset == 0).open(self.path(file, true)?)?;
        for part in parts {
            file.write_all_at(part, offset)?;
            offset += part.len() as u64;
        }
        Ok(usage(&file.metadata()?))
    }

    fn sync(&self, file: Option<FileName>) -> io::Result<()> {
        match file {
            Some(file) => File::options().write(true).open(self.path(file, false)?)?.sync_data(),
            None => File::open(self.folder(false)?)?.sync_all(),
        }
    }

    fn remove(&self, file: FileName) -> io::Result<()> {
        match fs::remove_file(self.path(file, false)?) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}

fn allocated(metadata: &Metadata) -> u64 {
    metadata.blocks().saturating_mul(512)
}

/// Some file systems count a file's blocks only once they are written back.
fn usage(metadata: &Metadata) -> u64 {
    allocated(metadata).max(metadata.len())
}
