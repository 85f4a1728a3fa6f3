//! The data directory: its format, its lock and the names of its files.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use super::{DiskError, Fault, InFile, publish, sync_parent};

pub(crate) const FORMAT: u32 = 1;
const FORMAT_PREFIX: &str = "freshbound data format ";

/// A data directory that this process alone is using.
#[derive(Debug)]
pub(crate) struct Directory {
    path: PathBuf,
    _lock: File,
}

impl Directory {
    /// Makes the directory if need be. One of a newer format is left untouched.
    pub fn claim(path: &Path) -> Result<Self, DiskError> {
        let format_file = path.join("FORMAT");
        if let Some(found) = read_format(&format_file).in_file(&format_file)?.filter(|&found| found > FORMAT) {
            return Err(DiskError::NewerFormat { path: path.to_owned(), found, known: FORMAT });
        }
        if !path.is_dir() {
            fs::create_dir_all(path).and_then(|()| sync_parent(path)).in_file(path)?;
        }
        let lock = File::options().append(true).create(true).open(path.join("LOCK")).in_file(path)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(DiskError::Locked(path.to_owned())),
            Err(TryLockError::Error(error)) => return Err(Fault::Io(error).at(path)),
        }
        let directory = Self { path: path.to_owned(), _lock: lock };
        if !format_file.exists() {
            if directory.log().exists() || directory.store().exists() {
                return Err(Fault::damaged("it is missing").at(&format_file));
            }
            write_format(&format_file).in_file(&format_file)?;
        }
        Ok(directory)
    }

    /// Whether a node has ever run in the directory at `path`.
    pub fn was_used(path: &Path) -> bool {
        path.join("FORMAT").exists()
    }

    /// Refuses the directory of a member to an edge, and the other way round.
    pub fn check_role(&self, is_edge: bool) -> Result<(), DiskError> {
        match is_edge {
            true if self.log().exists() => Err(DiskError::OfMember(self.path.clone())),
            false if self.edge().exists() => Err(DiskError::OfEdge(self.path.clone())),
            _ => Ok(()),
        }
    }

    pub fn edge(&self) -> PathBuf {
        self.path.join("EDGE")
    }

    pub fn log(&self) -> PathBuf {
        self.path.join("log.redb")
    }

    pub fn staging(&self) -> PathBuf {
        self.path.join("staging")
    }

    pub fn store(&self) -> PathBuf {
        self.path.join("store.redb")
    }
}

fn read_format(path: &Path) -> Result<Option<u32>, Fault> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Ok(file) => file.take(256).read_to_end(&mut bytes)?,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(error.into()),
    };
    let text = String::from_utf8_lossy(&bytes);
    let format = text.lines().next().and_then(|line| line.strip_prefix(FORMAT_PREFIX)?.trim().parse().ok());
    format.map(Some).ok_or_else(|| Fault::damaged("it names no format"))
}

fn write_format(path: &Path) -> io::Result<()> {
    let unfinished = path.with_extension("new");
    let mut file = File::create(&unfinished)?;
    writeln!(file, "{FORMAT_PREFIX}{FORMAT}")?;
    file.sync_all()?;
    publish(&unfinished, path)
}
