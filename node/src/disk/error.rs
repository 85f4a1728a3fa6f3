//! Failures of the disk. None is recovered from in place: the node stops, and says what to do.

use std::io;
use std::path::{Path, PathBuf};

use freshbound_protocol::codec::DecodeError;

use crate::halt::halt;

/// Why a node cannot use its data directory.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    #[error("{} is in use by another process: stop that node, or choose another --data-dir", .0.display())]
    Locked(PathBuf),
    #[error("{} is the data directory of a member: start it without --edge, or choose another --data-dir", .0.display())]
    OfMember(PathBuf),
    #[error("{} is the data directory of an edge: start it with --edge, or choose another --data-dir", .0.display())]
    OfEdge(PathBuf),
    #[error(
        "{} is in data format {found}, and this release reads up to format {known}: run a newer release",
        path.display()
    )]
    NewerFormat { path: PathBuf, found: u32, known: u32 },
    #[error(
        "{} is damaged: {cause}. Move the data directory away and start the node again, with --peers or --join: it \
         will copy the data from the other members. A cluster of one has none, and needs a backup",
        path.display()
    )]
    Damaged { path: PathBuf, cause: String },
    #[error("the disk is full, so {} cannot be written: free some space and start the node again", .0.display())]
    Full(PathBuf),
    #[error("cannot use {}: {cause}. Check the path and its disk, and start the node again", path.display())]
    Io { path: PathBuf, cause: io::Error },
}

impl DiskError {
    /// Whether the wrong directory was chosen, rather than the right one having failed.
    pub fn is_bad_input(&self) -> bool {
        use io::ErrorKind::{AlreadyExists, NotADirectory, PermissionDenied, ReadOnlyFilesystem};
        match self {
            DiskError::Locked(_) | DiskError::OfMember(_) | DiskError::OfEdge(_) | DiskError::NewerFormat { .. } => {
                true
            }
            DiskError::Io { cause, .. } => {
                matches!(cause.kind(), AlreadyExists | NotADirectory | PermissionDenied | ReadOnlyFilesystem)
            }
            DiskError::Damaged { .. } | DiskError::Full(_) => false,
        }
    }
}

/// A [`DiskError`] that does not know its file yet.
#[derive(Debug)]
pub(crate) enum Fault {
    Damaged(String),
    Io(io::Error),
}

impl Fault {
    pub fn damaged(cause: impl Into<String>) -> Self {
        Fault::Damaged(cause.into())
    }

    pub fn at(self, path: &Path) -> DiskError {
        let path = path.to_owned();
        match self {
            Fault::Damaged(cause) => DiskError::Damaged { path, cause },
            Fault::Io(cause) => match cause.kind() {
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => DiskError::Full(path),
                io::ErrorKind::InvalidData => DiskError::Damaged { path, cause: cause.to_string() },
                io::ErrorKind::UnexpectedEof => DiskError::Damaged { path, cause: "it is cut short".to_owned() },
                _ => DiskError::Io { path, cause },
            },
        }
    }
}

/// Names the file that a result came from.
pub(crate) trait InFile<T>: Sized {
    fn in_file(self, path: &Path) -> Result<T, DiskError>;

    /// For a node that is running. redb fails every call after an I/O error, so there is no going on.
    fn or_halt(self, path: &Path) -> T {
        self.in_file(path).unwrap_or_else(|error| halt(error))
    }
}

impl<T, E: Into<Fault>> InFile<T> for Result<T, E> {
    fn in_file(self, path: &Path) -> Result<T, DiskError> {
        self.map_err(|error| error.into().at(path))
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Fault::Io(error)
    }
}

impl From<DecodeError> for Fault {
    fn from(error: DecodeError) -> Self {
        Fault::Damaged(format!("a record cannot be decoded: {error}"))
    }
}

impl From<redb::Error> for Fault {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Io(error) => Fault::Io(error),
            redb::Error::PreviousIo => Fault::Io(io::Error::other("an earlier read or write failed")),
            other => Fault::Damaged(other.to_string()),
        }
    }
}

macro_rules! from_redb {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for Fault {
            fn from(error: redb::$error) -> Self {
                redb::Error::from(error).into()
            }
        }
    )*};
}

from_redb!(CommitError, CursorError, DatabaseError, SetDurabilityError, StorageError, TableError, TransactionError);
