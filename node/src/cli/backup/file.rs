//! A backup as bytes: a first line, and then frames that each end with a checksum.
//!
//! The checksum runs on over all that came before, so a frame that is missing, moved or from another backup is noticed
//! like a changed byte. Only the last frame says that there are no more. One frame is in memory at a time.

use std::io::{self, BufRead, Read, Write};

use bytes::BytesMut;
use crc32fast::Hasher;
use freshbound_protocol::message::{BackupHeader, ShelfRows};
use freshbound_protocol::{codec, frame};
use serde::{Deserialize, Serialize};

const NAME: &str = "freshbound backup ";
const FORMAT: u32 = 1;
const LONGEST_FIRST_LINE: u64 = 32;

#[derive(Serialize, Deserialize)]
enum Frame {
    Header(BackupHeader),
    Rows(ShelfRows),
    End,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum FileError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a Freshbound backup")]
    NotABackup,
    #[error("it is a backup of format {0}, and this release reads only format {FORMAT}")]
    OtherFormat(u32),
    #[error("the backup is cut off: it ends after {0} bytes, before its last frame")]
    CutOff(u64),
    #[error("the backup is damaged: {cause}, in the frame that starts at byte {at}")]
    Damaged { at: u64, cause: &'static str },
}

pub(super) struct Writer<W> {
    out: W,
    checksum: Hasher,
    pub bytes: u64,
}

impl<W: Write> Writer<W> {
    pub fn start(mut out: W, header: BackupHeader) -> io::Result<Self> {
        let first_line = format!("{NAME}{FORMAT}\n");
        out.write_all(first_line.as_bytes())?;
        let mut writer = Self { out, checksum: Hasher::new(), bytes: first_line.len() as u64 };
        writer.checksum.update(first_line.as_bytes());
        writer.put(&Frame::Header(header))?;
        Ok(writer)
    }

    pub fn add(&mut self, rows: ShelfRows) -> io::Result<()> {
        if rows.rows.is_empty() { Ok(()) } else { self.put(&Frame::Rows(rows)) }
    }

    /// Returns the size of the backup.
    pub fn finish(mut self) -> io::Result<u64> {
        self.put(&Frame::End)?;
        Ok(self.bytes)
    }

    fn put(&mut self, frame: &Frame) -> io::Result<()> {
        let mut bytes = BytesMut::new();
        frame::put(frame, &mut bytes);
        // Checksums stay out of the sum: a CRC that takes in its own value forgets what came before.
        self.checksum.update(&bytes);
        bytes.extend(self.checksum.clone().finalize().to_be_bytes());
        self.bytes += bytes.len() as u64;
        self.out.write_all(&bytes)
    }
}

pub(super) struct Reader<R> {
    input: R,
    checksum: Hasher,
    pub bytes: u64,
}

impl<R: BufRead> Reader<R> {
    pub fn start(mut input: R) -> Result<(Self, BackupHeader), FileError> {
        let mut first_line = Vec::new();
        input.by_ref().take(LONGEST_FIRST_LINE).read_until(b'\n', &mut first_line)?;
        let format = |line| str::from_utf8(line).ok()?.strip_prefix(NAME)?.strip_suffix('\n')?.parse().ok();
        match format(&first_line).ok_or(FileError::NotABackup)? {
            FORMAT => {}
            other => return Err(FileError::OtherFormat(other)),
        }
        let at = first_line.len() as u64;
        let mut reader = Self { input, checksum: Hasher::new(), bytes: at };
        reader.checksum.update(&first_line);
        match reader.frame()? {
            Frame::Header(header) => Ok((reader, header)),
            Frame::Rows(_) | Frame::End => Err(FileError::Damaged { at, cause: "the header is missing" }),
        }
    }

    /// `None` says that the backup is whole, and all of it has been read.
    pub fn next_rows(&mut self) -> Result<Option<ShelfRows>, FileError> {
        let at = self.bytes;
        match self.frame()? {
            Frame::Rows(rows) => Ok(Some(rows)),
            Frame::End if self.input.fill_buf()?.is_empty() => Ok(None),
            Frame::End => Err(FileError::Damaged { at, cause: "something follows the end" }),
            Frame::Header(_) => Err(FileError::Damaged { at, cause: "there is a second header" }),
        }
    }

    fn frame(&mut self) -> Result<Frame, FileError> {
        let at = self.bytes;
        let damaged = |cause| FileError::Damaged { at, cause };
        let header = self.take(frame::HEADER_BYTES)?;
        let length = header.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
        frame::REQUEST.check(length).map_err(|_| damaged("the length is impossible"))?;
        let message = self.take(length)?;
        self.checksum.update(&header);
        self.checksum.update(&message);
        if self.take(size_of::<u32>())? != self.checksum.clone().finalize().to_be_bytes() {
            return Err(damaged("the checksum does not match"));
        }
        codec::decode_request(&message).map_err(|_| damaged("the content cannot be read"))
    }

    fn take(&mut self, length: usize) -> Result<Vec<u8>, FileError> {
        let mut bytes = Vec::new();
        self.bytes += self.input.by_ref().take(length as u64).read_to_end(&mut bytes)? as u64;
        if bytes.len() == length { Ok(bytes) } else { Err(FileError::CutOff(self.bytes)) }
    }
}

#[cfg(test)]
mod tests {
    use freshbound_protocol::id::ClusterId;
    use freshbound_protocol::message::{BackupHeader, ShelfRows};
    use freshbound_protocol::time::LogTime;

    use super::{FileError, Reader, Writer};
    use crate::hex;

    fn header() -> BackupHeader {
        BackupHeader { format: 1, cluster: ClusterId(2), time: LogTime(3), spaces: 4, keys: 5, catalog: "c".into() }
    }

    fn rows(shelf: u64) -> ShelfRows {
        ShelfRows { shelf, rows: vec![("n".into(), "v".into())] }
    }

    /// It has a first line of 20 bytes, a header of 16, two frames of 15, and an end of 9.
    fn backup() -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut writer = Writer::start(&mut bytes, header()).unwrap();
        [rows(6), rows(7)].into_iter().for_each(|rows| writer.add(rows).unwrap());
        assert_eq!(writer.finish().unwrap(), 75);
        bytes
    }

    fn read(bytes: &[u8]) -> Result<(BackupHeader, Vec<ShelfRows>), FileError> {
        let (mut reader, header) = Reader::start(bytes)?;
        Ok((header, std::iter::from_fn(|| reader.next_rows().transpose()).collect::<Result<_, _>>()?))
    }

    #[test]
    fn a_backup_keeps_its_bytes_and_reads_back() {
        let frames = [
            "00000008 00 01 02 03 04 05 0163 bf49146f",
            "00000007 01 06 01 016e 0176 e60a2fd0",
            "00000007 01 07 01 016e 0176 dc40d8d0",
            "00000001 02 06354e8c",
        ];
        assert_eq!(hex(&backup()), hex(b"freshbound backup 1\n") + &frames.concat().replace(' ', ""));
        assert_eq!(read(&backup()).unwrap(), (header(), vec![rows(6), rows(7)]));
    }

    #[test]
    fn every_cut_and_every_changed_bit_is_refused() {
        let whole = backup();
        for length in 0..whole.len() {
            let error = read(&whole[..length]).unwrap_err();
            assert!(length < 20 || matches!(error, FileError::CutOff(at) if at == length as u64), "{length}: {error}");
        }
        for bit in 0..8 * whole.len() {
            let mut changed = whole.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert!(read(&changed).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn frames_that_are_missing_moved_or_added_are_refused() {
        let whole = backup();
        let (start, first, second, end) = (&whole[..36], &whole[36..51], &whole[51..66], &whole[66..]);
        for parts in [&[start, first, end][..], &[start, second, first, end], &[&whole, end], &[&whole, &whole]] {
            assert!(matches!(read(&parts.concat()), Err(FileError::Damaged { .. })));
        }
        assert!(matches!(read(b"freshbound backup 2\n"), Err(FileError::OtherFormat(2))));
    }
}
