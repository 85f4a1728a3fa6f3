//! A checksum for each page of a redb file, verified on every read.
//!
//! Checksums on values alone would not do: one damaged branch page makes a key that exists look absent.
//!
//! The file is a series of groups, each a page of checksums and then the 1,024 pages that they cover. redb never
//! writes over a page that a commit refers to, so a page and its checksum need not reach the disk together. Its
//! header is the exception. That has checksums of its own, and gets none here.

use std::io;
use std::ops::Range;

use redb::{BackendError, StorageBackend};

use super::Verify;

const PAGE: u64 = 4096;
const CHECKSUM: u64 = 4;
const PAGES_IN_GROUP: u64 = PAGE / CHECKSUM;
const GROUP: u64 = (1 + PAGES_IN_GROUP) * PAGE;

#[derive(Debug)]
pub(super) struct CheckedPages {
    file: Box<dyn StorageBackend>,
    /// If not, the file is a plain redb file.
    is_checked: bool,
}

impl CheckedPages {
    pub fn new(file: Box<dyn StorageBackend>, verify: Verify) -> Self {
        Self { file, is_checked: matches!(verify, Verify::EachPage) }
    }

    /// Where an access goes in the file, if it involves no checksum.
    fn unchecked(&self, offset: u64, length: usize) -> Option<u64> {
        if self.is_checked { (offset + length as u64 <= PAGE).then_some(PAGE + offset) } else { Some(offset) }
    }
}

/// Consecutive pages of one group.
struct Run {
    first_page: u64,
    /// Its place in the caller's buffer.
    bytes: Range<usize>,
}

impl Run {
    fn split(offset: u64, length: usize) -> io::Result<impl Iterator<Item = Run>> {
        if !offset.is_multiple_of(PAGE) || !(length as u64).is_multiple_of(PAGE) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "it refers to a part of a page"));
        }
        let mut done = 0;
        Ok(std::iter::from_fn(move || {
            let first_page = (offset + done as u64) / PAGE;
            let left_in_group = (PAGES_IN_GROUP - first_page % PAGES_IN_GROUP) * PAGE;
            let bytes = done..length.min(done + left_in_group as usize);
            done = bytes.end;
            (!bytes.is_empty()).then_some(Run { first_page, bytes })
        }))
    }

    fn pages_at(&self) -> u64 {
        self.first_page / PAGES_IN_GROUP * GROUP + (1 + self.first_page % PAGES_IN_GROUP) * PAGE
    }

    fn checksums_at(&self) -> u64 {
        self.first_page / PAGES_IN_GROUP * GROUP + self.first_page % PAGES_IN_GROUP * CHECKSUM
    }

    /// Each covers its page's number too, which catches a page that was written to the wrong place.
    fn checksums(&self, buffer: &[u8]) -> Vec<u8> {
        let pages = buffer[self.bytes.clone()].chunks(PAGE as usize).zip(self.first_page..);
        let checksum = |(page, number): (&[u8], u64)| {
            let mut hasher = crc32fast::Hasher::new_with_initial(number as u32);
            hasher.update(page);
            if number == 0 { [0; 4] } else { hasher.finalize().to_be_bytes() }
        };
        pages.flat_map(checksum).collect()
    }
}

impl StorageBackend for CheckedPages {
    fn len(&self) -> Result<u64, BackendError> {
        let length = self.file.len()?;
        let checksum_pages = if self.is_checked { length.div_ceil(GROUP) } else { 0 };
        Ok(length.saturating_sub(checksum_pages * PAGE))
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let checksum_pages = if self.is_checked { length.div_ceil(PAGES_IN_GROUP * PAGE) } else { 0 };
        self.file.set_len(length + checksum_pages * PAGE)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), BackendError> {
        if let Some(at) = self.unchecked(offset, buffer.len()) {
            return self.file.read(at, buffer);
        }
        for run in Run::split(offset, buffer.len())? {
            self.file.read(run.pages_at(), &mut buffer[run.bytes.clone()])?;
            let computed = run.checksums(buffer);
            let mut stored = vec![0; computed.len()];
            self.file.read(run.checksums_at(), &mut stored)?;
            if stored != computed {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "a page does not match its checksum").into());
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, buffer: &[u8]) -> Result<(), BackendError> {
        if let Some(at) = self.unchecked(offset, buffer.len()) {
            return self.file.write(at, buffer);
        }
        for run in Run::split(offset, buffer.len())? {
            self.file.write(run.pages_at(), &buffer[run.bytes.clone()])?;
            self.file.write(run.checksums_at(), &run.checksums(buffer))?;
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data()
    }

    fn close(&self) -> Result<(), BackendError> {
        self.file.close()
    }
}

#[cfg(test)]
mod tests {
    use redb::StorageBackend;
    use redb::backends::InMemoryBackend;

    use super::{CheckedPages, GROUP, PAGE, PAGES_IN_GROUP, Verify};

    #[test]
    fn pages_across_two_groups_read_back_until_one_is_damaged() {
        let pages = CheckedPages::new(Box::new(InMemoryBackend::new()), Verify::EachPage);
        let (length, offset) = ((PAGES_IN_GROUP + 2) * PAGE, (PAGES_IN_GROUP - 2) * PAGE);
        pages.set_len(length).unwrap();
        assert_eq!(pages.len().unwrap(), length);

        let written: Vec<u8> = (0..4 * PAGE).map(|at| (at % 251) as u8).collect();
        pages.write(offset, &written).unwrap();
        let mut read = vec![0; written.len()];
        pages.read(offset, &mut read).unwrap();
        assert_eq!(read, written);

        pages.file.write(GROUP + PAGE + 7, &[255]).unwrap();
        assert!(pages.read(offset, &mut read).is_err());
        assert!(pages.read(PAGE, &mut read[..PAGE as usize]).is_err(), "a page of zeros passed");
    }
}
