//! Where a directory's files are kept: on a disk, or in memory.

mod files;
mod memory;
mod watched;

use std::{fmt, io};

pub(super) use self::files::Files;
pub(super) use self::memory::Memory;
pub(super) use self::watched::Watched;

/// Nothing else in a directory is ever read, written or deleted, but for its lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum FileName {
    Format,
    Probe,
    Data(u64),
    Large(u64),
    Journal(u64),
}

/// Of the whole disk, in bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Space {
    pub total: u64,
    pub free: u64,
    /// What the directory takes beside its numbered files.
    pub overhead: u64,
}

/// Any of these may block, for good.
pub(super) trait Medium: Send + Sync {
    /// Makes the directory if need be, and keeps other processes out of it.
    fn claim(&self) -> io::Result<()>;

    /// Fails if the claim has been lost.
    fn space(&self) -> io::Result<Space>;

    /// The numbered files.
    fn list(&self) -> io::Result<Vec<FileName>>;

    /// What a file takes on the disk, and no less than its length.
    fn usage(&self, file: FileName) -> io::Result<u64>;

    /// Returns fewer bytes if the file ends.
    fn read(&self, file: FileName, offset: u64, length: usize) -> io::Result<Vec<u8>>;

    /// The file must be new if `offset` is 0, and must exist if not. Returns its usage.
    fn write(&self, file: FileName, offset: u64, parts: &[&[u8]]) -> io::Result<u64>;

    /// Makes the contents of a file durable, or with `None`, the names of all.
    fn sync(&self, file: Option<FileName>) -> io::Result<()>;

    /// It is no error if the file is gone already.
    fn remove(&self, file: FileName) -> io::Result<()>;
}

impl FileName {
    /// Only what a numbered file prints as.
    pub fn parse(text: &str) -> Option<Self> {
        let number = u64::from_str_radix(text.split_once('.')?.0, 16).ok()?;
        [Self::Data(number), Self::Large(number), Self::Journal(number)].into_iter().find(|it| it.to_string() == text)
    }

    pub fn is_numbered(self) -> bool {
        !matches!(self, Self::Format | Self::Probe)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Format => f.write_str("FORMAT"),
            Self::Probe => f.write_str("PROBE"),
            Self::Data(number) => write!(f, "{number:016x}.data"),
            Self::Large(number) => write!(f, "{number:016x}.large"),
            Self::Journal(number) => write!(f, "{number:016x}.journal"),
        }
    }
}
