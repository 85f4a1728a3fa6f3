//! Writing a file below a folder, and nowhere else.
//!
//! An object's name is anybody's text. Its parts are checked, and each folder is then opened from the one above without
//! following a link, so neither a name nor a link that is already in the target can lead out of it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, renameat, unlinkat};
use rustix::io::Errno;

/// The parts of a relative name, unless one of them would not name something inside the folder before it.
pub(super) fn safe_parts(name: &str) -> Option<Vec<&OsStr>> {
    let is_safe = |part: &&str| !["", ".", ".."].contains(part) && !part.contains('\0');
    name.split('/').map(|part| Some(part).filter(is_safe).map(OsStr::new)).collect()
}

/// A file under a name of its own, which is removed unless it is finished.
pub(super) struct Download {
    pub file: File,
    folder: OwnedFd,
    draft: Option<String>,
    name: OsString,
}

impl Download {
    pub fn start(root: &Path, parts: &[&OsStr]) -> io::Result<Self> {
        let (name, folders) = parts.split_last().ok_or(io::ErrorKind::InvalidFilename)?;
        let mut folder = OwnedFd::from(File::open(root)?);
        for &part in folders {
            match mkdirat(&folder, part, Mode::from_raw_mode(0o777)) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            folder = openat(&folder, part, flags, Mode::empty()).map_err(|error| match error {
                Errno::LOOP | Errno::NOTDIR => io::Error::other(format!("{part:?} is a file or a link, not a folder")),
                other => other.into(),
            })?;
        }
        let draft = format!(".freshbound-{:016x}", fastrand::u64(..));
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = openat(&folder, &draft, flags, Mode::from_raw_mode(0o666))?.into();
        Ok(Self { file, folder, draft: Some(draft), name: name.into() })
    }

    /// If a link has the name, the link itself is replaced.
    pub fn finish(mut self) -> io::Result<()> {
        if let Some(draft) = &self.draft {
            renameat(&self.folder, draft, &self.folder, &self.name)?;
        }
        self.draft = None;
        Ok(())
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(draft) = &self.draft {
            unlinkat(&self.folder, draft, AtFlags::empty()).ok();
        }
    }
}
