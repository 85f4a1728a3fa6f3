//! A node's files: the data directory, the two redb databases in it, and what to say when one fails.

mod directory;
mod error;
mod pages;

use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::Path;

use redb::backends::FileBackend;
use redb::{Database, StorageBackend};

pub(crate) use self::directory::{Directory, FORMAT};
pub use self::error::DiskError;
pub(crate) use self::error::{Fault, InFile};
use self::pages::CheckedPages;

/// How damage to a database is found. redb itself verifies nothing on an ordinary read.
#[derive(Clone, Copy)]
pub(crate) enum Verify {
    /// By reading the whole file when it is opened.
    OnOpen,
    /// By a checksum on each page, as it is read. Every commit must be two-phase, or recovery would meet torn pages.
    EachPage,
}

/// Opens a database that exists.
pub(crate) fn open(path: &Path, verify: Verify, cache_bytes: usize) -> Result<Database, Fault> {
    let file = OpenOptions::new().read(true).write(true).open(path)?;
    // redb would take this for a new database.
    if file.metadata()?.len() == 0 {
        return Err(Fault::damaged("it is empty"));
    }
    database(path, file, verify, cache_bytes)
}

/// Makes an empty database in place of whatever is at `path`. Fill it, close it and [`publish`] it.
pub(crate) fn create(path: &Path, verify: Verify, cache_bytes: usize) -> Result<Database, Fault> {
    remove(path)?;
    let file = OpenOptions::new().read(true).write(true).create_new(true).open(path)?;
    database(path, file, verify, cache_bytes)
}

/// Gives a finished file its name, durably, so that a crash leaves all of it or none.
pub(crate) fn publish(finished: &Path, path: &Path) -> io::Result<()> {
    fs::rename(finished, path)?;
    sync_parent(path)
}

/// Removes a file, if it exists.
pub(crate) fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

/// Appends a checksum.
pub(crate) fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    bytes
}

/// Undoes [`seal`].
pub(crate) fn unseal(sealed: &[u8]) -> Result<&[u8], Fault> {
    match sealed.split_last_chunk() {
        Some((bytes, checksum)) if crc32fast::hash(bytes).to_be_bytes() == *checksum => Ok(bytes),
        _ => Err(Fault::damaged("a record does not match its checksum")),
    }
}

pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

fn database(path: &Path, file: File, verify: Verify, cache_bytes: usize) -> Result<Database, Fault> {
    let pages = CheckedPages::new(with_faults(path, Box::new(FileBackend::new(file))), verify);
    let mut builder = Database::builder();
    builder.set_cache_size(cache_bytes).set_check_integrity_on_open(matches!(verify, Verify::OnOpen));
    Ok(builder.create_with_backend(pages)?)
}

#[cfg_attr(not(feature = "faults"), expect(unused_variables))]
fn with_faults(path: &Path, file: Box<dyn StorageBackend>) -> Box<dyn StorageBackend> {
    #[cfg(feature = "faults")]
    if let Some(hooks) = crate::faults::installed() {
        return (hooks.disk)(path, file);
    }
    file
}
