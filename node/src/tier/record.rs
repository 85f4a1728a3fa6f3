//! The format of an entry: its bytes, and then its name.
//!
//! Small records are packed into a segment's data file, and the journal has the checksum of each. A large one has a
//! file of its own, which ends with a checksum for each chunk of its bytes, so that a part can be read by itself. The
//! journal then has the checksum of its tail: the name and those checksums.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::medium::{FileName, Medium};
use super::name::{Head, Name};

pub(super) const SMALLEST_LARGE: usize = 256 << 10;
const CHUNK: usize = 32 << 10;

/// Where a record is, and how to know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Extent {
    pub spot: Spot,
    pub size: u32,
    pub name_size: u32,
    pub checksum: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Spot {
    Packed { offset: u64 },
    Large { file: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    /// The one whose journal has the entry's latest put.
    pub segment: u64,
    pub extent: Extent,
}

/// Appends a small record. Its offset is from the start of `packed`.
pub(super) fn pack(name: &Name, bytes: &[u8], packed: &mut Vec<u8>) -> Extent {
    let (offset, (head, rest)) = (packed.len(), name.parts());
    [bytes, &head, rest].into_iter().for_each(|part| packed.extend_from_slice(part));
    Extent::new(Spot::Packed { offset: offset as u64 }, name, bytes, &packed[offset..])
}

/// What follows `bytes` in a file of their own.
pub(super) fn tail(name: &Name, bytes: &[u8], file: u64) -> (Vec<u8>, Extent) {
    let (head, rest) = name.parts();
    let mut tail = [&head, rest].concat();
    tail.extend(bytes.chunks(CHUNK).flat_map(|chunk| crc32fast::hash(chunk).to_be_bytes()));
    let extent = Extent::new(Spot::Large { file }, name, bytes, &tail);
    (tail, extent)
}

impl Extent {
    fn new(spot: Spot, name: &Name, bytes: &[u8], checked: &[u8]) -> Self {
        Self {
            spot,
            size: bytes.len() as u32,
            name_size: name.stored_size() as u32,
            checksum: crc32fast::hash(checked),
        }
    }

    /// Of the bytes and the name.
    pub fn length(&self) -> usize {
        self.size as usize + self.name_size as usize
    }
}

/// Damage is reported as [`io::ErrorKind::InvalidData`].
impl Place {
    pub fn file(&self) -> FileName {
        match self.extent.spot {
            Spot::Packed { .. } => FileName::Data(self.segment),
            Spot::Large { file } => FileName::Large(file),
        }
    }

    /// Reads `part`, which must lie within the entry's bytes. `None` if the entry has another name.
    pub fn read(&self, medium: &dyn Medium, name: &Name, part: Range<usize>) -> io::Result<Option<Bytes>> {
        let Spot::Packed { offset } = self.extent.spot else { return self.read_large(medium, name, part) };
        let record = self.read_packed(medium, offset)?;
        Ok(name.is_stored_as(&record[self.extent.size as usize..]).then(|| record.slice(part)))
    }

    /// The name of an entry that is a key. It is not checked: one that is damaged names nothing.
    pub fn read_key(&self, medium: &dyn Medium) -> io::Result<Bytes> {
        let Extent { spot, size, name_size, .. } = self.extent;
        let (start, head) = (if let Spot::Packed { offset } = spot { offset } else { 0 }, size_of::<Head>());
        self.read_exactly(medium, start + u64::from(size) + head as u64, (name_size as usize).saturating_sub(head))
    }

    /// The whole record.
    pub fn read_packed(&self, medium: &dyn Medium, offset: u64) -> io::Result<Bytes> {
        let record = self.read_exactly(medium, offset, self.extent.length())?;
        check(&record, self.extent.checksum.to_be_bytes())?;
        Ok(record)
    }

    fn read_large(&self, medium: &dyn Medium, name: &Name, part: Range<usize>) -> io::Result<Option<Bytes>> {
        let (size, name_size) = (self.extent.size as usize, self.extent.name_size as usize);
        let tail_size = name_size + size.div_ceil(CHUNK) * size_of::<u32>();
        let (start, end) = (part.start / CHUNK * CHUNK, part.end.next_multiple_of(CHUNK).min(size));
        let (chunks, tail) = if end == size {
            let mut both = self.read_exactly(medium, start as u64, end - start + tail_size)?;
            (both.split_to(end - start), both)
        } else {
            (self.read_exactly(medium, start as u64, end - start)?, self.read_exactly(medium, size as u64, tail_size)?)
        };
        check(&tail, self.extent.checksum.to_be_bytes())?;
        let (stored_name, checksums) = tail.split_at(name_size);
        for (chunk, checksum) in chunks.chunks(CHUNK).zip(&checksums.as_chunks().0[start / CHUNK..]) {
            check(chunk, *checksum)?;
        }
        Ok(name.is_stored_as(stored_name).then(|| chunks.slice(part.start - start..part.end - start)))
    }

    fn read_exactly(&self, medium: &dyn Medium, offset: u64, length: usize) -> io::Result<Bytes> {
        let bytes = medium.read(self.file(), offset, length)?;
        if bytes.len() == length { Ok(bytes.into()) } else { Err(damage("a file is cut short")) }
    }
}

fn check(bytes: &[u8], checksum: [u8; 4]) -> io::Result<()> {
    let matches = crc32fast::hash(bytes).to_be_bytes() == checksum;
    if matches { Ok(()) } else { Err(damage("an entry does not match its checksum")) }
}

fn damage(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
