//! Where each thing is kept in the store's one map of bytes. Numbers in keys are big-endian, so they sort.
//!
//! | Key | Value |
//! |---|---|
//! | shelf 0, `b` | the log's bookmark |
//! | shelf 0, `c` | the catalog |
//! | shelf 0, `g`, prefix | none: rows under the prefix are garbage |
//! | shelf 0, `o`, ... | the ledger of blocks (see `objects`) |
//! | shelf 0, `w` | the table of writers |
//! | shelf, `d`, deadline, key | none |
//! | shelf, `f`, record, field name | the field's value |
//! | shelf, `i`, the name of an index entry (see `index`) | the version that made it |
//! | shelf, `k`, key | its [`Head`] |
//! | shelf, `q`, queue, version, key | none: the order of eviction |
//! | shelf, `v`, number | a plain value that is too large for its head |
//!
//! The keys of a loader space are its holds (see `holds`).
//!
//! Shelves, records, indexes and queues have numbers that are never used again. To drop any number of rows it is enough
//! to stop referring to the number and mark its prefix as garbage, which checkpoints remove a little at a time.

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::id::Version;
use freshbound_protocol::time::LogTime;
use serde::{Deserialize, Serialize};

use crate::disk::Fault;

pub(super) const BOOKMARK: &[u8] = b"\0\0\0\0\0\0\0\0b";
pub(super) const CATALOG: &[u8] = b"\0\0\0\0\0\0\0\0c";
pub(super) const GARBAGE: &[u8] = b"\0\0\0\0\0\0\0\0g";
pub(super) const WRITERS: &[u8] = b"\0\0\0\0\0\0\0\0w";

/// A larger value has a row of its own, so that reading or rewriting a head costs little whatever the key holds.
pub(super) const LARGEST_INLINE_VALUE: usize = 512;

/// Holds the rows of one space, until it is cleared.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Shelf(pub u64);

/// The start of some rows' keys.
#[derive(Clone, Copy)]
pub(super) struct Prefix {
    bytes: [u8; 25],
    length: usize,
}

/// One table of the ledger of blocks.
pub(super) const fn ledger(table: u8) -> Prefix {
    let mut bytes = [0; 25];
    (bytes[8], bytes[9]) = (b'o', table);
    Prefix { bytes, length: 10 }
}

impl Shelf {
    pub fn all(self) -> Prefix {
        Prefix { bytes: [0; 25], length: 0 }.number(self.0)
    }

    /// The marks of garbage on this shelf. Their names are the prefixes, without the shelf's number.
    pub fn garbage_marks(self) -> Prefix {
        Prefix { bytes: [0; 25], length: 0 }.then(GARBAGE).number(self.0)
    }

    pub fn deadlines(self) -> Prefix {
        self.all().then(b"d")
    }

    pub fn fields(self, record: Fields) -> Prefix {
        self.all().then(b"f").number(record.number)
    }

    pub fn index_entries(self) -> Prefix {
        self.all().then(b"i")
    }

    pub fn heads(self) -> Prefix {
        self.all().then(b"k")
    }

    pub fn queue(self, number: u64) -> Prefix {
        self.all().then(b"q").number(number)
    }

    pub fn large_value(self, number: u64) -> Bytes {
        self.all().then(b"v").number(number).key(&[])
    }
}

impl Prefix {
    pub fn number(self, number: u64) -> Prefix {
        self.then(&number.to_be_bytes())
    }

    pub fn key(&self, name: &[u8]) -> Bytes {
        [self.as_ref(), name].concat().into()
    }

    fn then(mut self, bytes: &[u8]) -> Prefix {
        self.bytes[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
        self
    }
}

impl AsRef<[u8]> for Prefix {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// Splits the name of a row under the deadlines or a queue into its number and its key.
pub(super) fn split_numbered(name: &Bytes) -> Result<(u64, Bytes), Fault> {
    let number = name.first_chunk().ok_or_else(|| Fault::damaged("the key of an index row is too short"))?;
    Ok((u64::from_be_bytes(*number), name.slice(number.len()..)))
}

/// What is stored under a key.
#[derive(Clone, Debug)]
pub struct Head {
    pub version: Version,
    pub deadline: Option<LogTime>,
    pub(super) body: Body,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Body {
    /// The value follows the rest of the head as it is, so decoding copies nothing.
    Value(#[serde(skip)] Bytes),
    Record(Fields),
    LargeValue {
        number: u64,
        bytes: u64,
    },
}

/// Where a record's fields are, and how much they hold.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Fields {
    pub number: u64,
    pub count: u64,
    /// Of names and values.
    pub bytes: u64,
}

impl Head {
    pub fn is_record(&self) -> bool {
        self.record().is_some()
    }

    /// The bytes of the value that it holds itself.
    pub fn inline_bytes(&self) -> usize {
        if let Body::Value(value) = &self.body { value.len() } else { 0 }
    }

    pub(super) fn is_live(&self, time: LogTime) -> bool {
        self.deadline.is_none_or(|deadline| time < deadline)
    }

    pub(super) fn record(&self) -> Option<Fields> {
        match self.body {
            Body::Record(fields) => Some(fields),
            Body::Value(_) | Body::LargeValue { .. } => None,
        }
    }

    /// The number of the rows that hold its content, if the head does not.
    pub(super) fn number(&self) -> Option<u64> {
        match self.body {
            Body::Record(Fields { number, .. }) | Body::LargeValue { number, .. } => Some(number),
            Body::Value(_) => None,
        }
    }

    /// What it counts for against a quota, without its key.
    pub(super) fn bytes(&self) -> u64 {
        match &self.body {
            Body::Value(value) => value.len() as u64,
            Body::Record(Fields { bytes, .. }) | Body::LargeValue { bytes, .. } => *bytes,
        }
    }

    pub(super) fn encode(&self) -> Bytes {
        let value = if let Body::Value(value) = &self.body { &value[..] } else { &[] };
        [&codec::encode(&(self.version, self.deadline, &self.body)), value].concat().into()
    }

    pub(super) fn decode(row: &Bytes) -> Result<Self, Fault> {
        let ((version, deadline, mut body), rest) = codec::decode_prefix(row)?;
        if let Body::Value(value) = &mut body {
            *value = row.slice_ref(rest);
        }
        Ok(Self { version, deadline, body })
    }
}
