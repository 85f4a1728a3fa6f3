//! Object spaces, with the standard library's readers and writers.

use std::collections::BTreeMap;
use std::convert::identity;
use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use super::Iter;
use super::forward::{forward, options};
use super::runtime::wait;
use crate::{Error, Listing, ObjectInfo, Tier, Warming, Warmth, Written};

/// A handle on an object space.
#[derive(Clone, Debug)]
pub struct Objects(pub(super) crate::Objects);

impl Objects {
    options! { Objects:
        fn open_cache(open_cache: bool);
        fn lease_time(lease_time: Duration);
        fn block_timeout(block_timeout: Duration);
    }

    forward! { Objects, wait_for_reader:
        fn open(name: &str) -> Result<ObjectReader, Error>;
        fn follow(name: &str) -> Result<ObjectReader, Error>;
    }

    forward! { Objects, wait_for_writer:
        fn create(name: &str) -> Result<ObjectWriter, Error>;
        fn create_new(name: &str) -> Result<ObjectWriter, Error>;
        fn append(name: &str) -> Result<ObjectWriter, Error>;
        fn write_at(name: &str, offset: u64) -> Result<ObjectWriter, Error>;
    }

    forward! { Objects, Iter: fn list(prefix: &str) -> Iter<Listing<ObjectInfo>>; }

    forward! { Objects, wait:
        fn stat(name: &str) -> Result<Option<ObjectInfo>, Error>;
        fn rename(from: &str, to: &str) -> Result<Written, Error>;
        fn delete(name: &str) -> Result<bool, Error>;
        fn warm(name: &str, warming: Warming) -> Result<Warmth, Error>;
        fn release_leases();
    }
}

fn wait_for_reader(reader: impl Future<Output = Result<crate::ObjectReader, Error>>) -> Result<ObjectReader, Error> {
    wait(reader).map(ObjectReader)
}

fn wait_for_writer(writer: impl Future<Output = Result<crate::ObjectWriter, Error>>) -> Result<ObjectWriter, Error> {
    wait(writer).map(ObjectWriter)
}

/// One version of an object. Its I/O errors wrap an [`Error`], and a read that failed may be tried again.
#[derive(Debug)]
pub struct ObjectReader(crate::ObjectReader);

impl ObjectReader {
    forward! { ObjectReader, identity:
        fn info() -> &ObjectInfo;
        fn bytes_by_tier() -> &BTreeMap<Tier, u64>;
    }
}

impl Read for ObjectReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        wait(self.0.read(into))
    }
}

impl BufRead for ObjectReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        wait(self.0.fill_buf())
    }

    fn consume(&mut self, bytes: usize) {
        self.0.consume(bytes);
    }
}

impl Seek for ObjectReader {
    fn seek(&mut self, seek: SeekFrom) -> io::Result<u64> {
        wait(self.0.seek(seek))
    }
}

/// A new version of an object. Nobody else sees any of it until [`ObjectWriter::close`] succeeds; `flush` does not
/// commit. Dropping it before that discards it.
#[derive(Debug)]
#[must_use = "nothing is written unless the writer is closed"]
pub struct ObjectWriter(crate::ObjectWriter);

impl ObjectWriter {
    forward! { ObjectWriter, identity: fn size() -> u64; }

    /// Waits until every block is durable, and then commits them all at once.
    pub fn close(self) -> Result<Written, Error> {
        wait(self.0.close())
    }
}

impl Write for ObjectWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        wait(self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        wait(self.0.flush())
    }
}

impl Read for ObjectWriter {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        wait(self.0.read(into))
    }
}

impl Seek for ObjectWriter {
    fn seek(&mut self, seek: SeekFrom) -> io::Result<u64> {
        wait(self.0.seek(seek))
    }
}
