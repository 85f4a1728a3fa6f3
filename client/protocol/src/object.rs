//! What an object is: a record of attributes, with a field for each of its blocks.
//!
//! Block `n` holds the bytes from `n * BLOCK_BYTES`. It may be short or absent, and what it lacks below the object's
//! size reads as zeros. The attributes are decimal text, so that `get` shows them and a query can filter by them.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::codec::{self, counted};
use crate::data::{Field, Fields};
use crate::id::{ClusterId, Version};
use crate::limits::Limit;
use crate::range::ByteRange;
use crate::refusal::Refusal;
use crate::time::LogTime;

pub const BLOCK_BYTES: usize = 4 << 20;

/// The least that is fetched from an origin. Each page has a checksum, so a part of a block can be verified too.
pub const PAGE_BYTES: usize = 256 << 10;

/// An object's blocks are listed in one reply, and doomed by one log entry.
pub const OBJECT_BYTES: Limit = Limit { name: "bytes in an object", most: (BLOCK_BYTES as u64) << 16 };
pub const OBJECT_NAME_BYTES: Limit = Limit { name: "bytes in the name of an object", most: 1024 };

pub const ATTRIBUTE_NAMES: [&str; 4] = ["id", "modified", "size", "version"];

/// It sorts after the attributes.
const BLOCK_PREFIX: &str = "~";

/// Names a logged lease on an object space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectLease {
    /// The version at which it was taken. It covers the blocks that die later.
    pub since: Version,
    /// Drawn by the client, as a cluster that is put back from a copy uses versions again.
    pub nonce: u64,
}

impl fmt::Display for ObjectLease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:016x}", self.since.0, self.nonce)
    }
}

/// Names one string of bytes for ever. It prints as the block's path below the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockId {
    pub cluster: ClusterId,
    /// The lease that it was written under.
    pub lease: ObjectLease,
    pub serial: u64,
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.cluster, self.lease, self.serial)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    pub id: BlockId,
    pub length: u32,
    /// The CRC-32 of each page.
    #[serde(deserialize_with = "counted")]
    pub checksums: Vec<u32>,
    /// The address of the node that staged it, which may be the only one to have it.
    pub staged_at: Option<String>,
}

impl Block {
    pub fn of(id: BlockId, bytes: &[u8]) -> Self {
        let checksums = bytes.chunks(PAGE_BYTES).map(crc32fast::hash).collect();
        Self { id, length: bytes.len() as u32, checksums, staged_at: None }
    }

    pub fn whole(&self) -> Range<usize> {
        0..self.length as usize
    }

    /// Whether `bytes` are this range of the block, which must be of whole pages.
    pub fn matches(&self, range: &Range<usize>, bytes: &[u8]) -> bool {
        let expected = self.checksums.get(range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES));
        let found = bytes.chunks(PAGE_BYTES).map(crc32fast::hash);
        bytes.len() == range.len() && expected.is_some_and(|expected| found.eq(expected.iter().copied()))
    }

    pub fn check(&self) -> Result<(), Refusal> {
        crate::limits::ADDRESS_BYTES.check(self.staged_at.as_ref().map_or(0, String::len))?;
        let length = self.length as usize;
        if (1..=BLOCK_BYTES).contains(&length) && self.checksums.len() == length.div_ceil(PAGE_BYTES) {
            return Ok(());
        }
        Err(Refusal::Invalid("a block has from 1 byte to 4 MiB, and a checksum for each 256 KiB".to_owned()))
    }

    /// Its field in the record of an object whose block number `place` it is.
    pub fn field(&self, place: u16) -> Field {
        Field { name: Self::field_name(place), value: codec::encode(self).into() }
    }

    pub fn field_name(place: u16) -> Bytes {
        format!("{BLOCK_PREFIX}{place:04x}").into()
    }

    /// Undoes [`Block::field`].
    pub fn from_field(name: &[u8], value: &[u8]) -> Option<(u16, Self)> {
        let place = u16::from_str_radix(str::from_utf8(name).ok()?.strip_prefix(BLOCK_PREFIX)?, 16).ok()?;
        Some((place, codec::decode(value).ok()?))
    }

    pub fn field_names() -> ByteRange {
        ByteRange::prefix(BLOCK_PREFIX)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// The version at which the object was created. It stays through appends, writes and renames.
    pub id: Version,
    pub modified: LogTime,
    pub size: u64,
    /// The key's own. A listing is a query, whose rows have no other.
    pub version: Version,
}

impl Attributes {
    pub fn fields(&self) -> Vec<Field> {
        let numbers = [self.id.0, self.modified.0, self.size, self.version.0];
        ATTRIBUTE_NAMES.into_iter().zip(numbers).map(|(name, number)| Field::new(name, number.to_string())).collect()
    }

    /// `None` if the record is not an object's.
    pub fn from_fields(fields: &Fields) -> Option<Self> {
        let [id, modified, size, version] =
            ATTRIBUTE_NAMES.map(|name| str::from_utf8(fields.value(name)?).ok()?.parse::<u64>().ok());
        Some(Self { id: Version(id?), modified: LogTime(modified?), size: size?, version: Version(version?) })
    }

    pub fn field_names() -> ByteRange {
        ByteRange::between("", BLOCK_PREFIX)
    }
}

pub fn check_object_name(name: &str) -> Result<(), Refusal> {
    if name.is_empty() {
        return Err(Refusal::Invalid("an object needs a name".to_owned()));
    }
    OBJECT_NAME_BYTES.check(name.len())
}

/// Where the blocks of a space are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location<'a> {
    S3 { bucket: &'a str, prefix: &'a str },
    Directory(&'a str),
}

impl<'a> Location<'a> {
    pub fn parse(origin: &'a str) -> Result<Self, Refusal> {
        const ORIGIN_BYTES: Limit = Limit { name: "bytes in the origin of an object space", most: 512 };
        ORIGIN_BYTES.check(origin.len())?;
        let wrong = |why: &str| Err(Refusal::Invalid(format!("{origin:?} cannot be an origin: {why}")));
        if origin.contains(char::is_control) {
            return wrong("it has a control character");
        }
        let Some(rest) = origin.strip_prefix("s3://") else {
            return if origin.starts_with('/') {
                Ok(Location::Directory(origin))
            } else {
                wrong("write s3://BUCKET/PREFIX, or the absolute path of a directory")
            };
        };
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let prefix = prefix.trim_end_matches('/');
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(is_plain) {
            return wrong("a bucket's name starts with a letter or digit, and goes on with those or any of - . _");
        }
        if !prefix.is_empty() && prefix.split('/').any(|part| ["", ".", ".."].contains(&part)) {
            return wrong("no part of its prefix may be empty, . or ..");
        }
        Ok(Location::S3 { bucket, prefix })
    }
}

#[cfg(test)]
mod tests {
    use super::{Block, BlockId, Location, ObjectLease, PAGE_BYTES};
    use crate::id::{ClusterId, Version};

    #[test]
    fn only_the_very_bytes_of_whole_pages_match_a_block() {
        let id = BlockId { cluster: ClusterId(1), lease: ObjectLease { since: Version(2), nonce: 3 }, serial: 4 };
        let bytes: Vec<u8> = (0..2 * PAGE_BYTES + 5).map(|at| (at % 251) as u8).collect();
        let (block, second) = (Block::of(id, &bytes), PAGE_BYTES..2 * PAGE_BYTES);
        assert!(block.matches(&block.whole(), &bytes) && block.matches(&second, &bytes[second.clone()]));
        assert!(!block.matches(&second, &bytes[..PAGE_BYTES]));
        assert!(!block.matches(&block.whole(), &bytes[..2 * PAGE_BYTES]));
        assert!(!block.matches(&(3 * PAGE_BYTES..4 * PAGE_BYTES), &bytes[..PAGE_BYTES]));
    }

    #[test]
    fn an_origin_is_a_bucket_or_an_absolute_path() {
        assert_eq!(Location::parse("s3://b/x/y/"), Ok(Location::S3 { bucket: "b", prefix: "x/y" }));
        assert_eq!(Location::parse("s3://b"), Ok(Location::S3 { bucket: "b", prefix: "" }));
        assert_eq!(Location::parse("/srv/blocks"), Ok(Location::Directory("/srv/blocks")));
        for wrong in ["", "blocks", "gs://b", "s3://", "s3://..", "s3://b@host/x", "s3://b/../x", "s3://b//x", "/a\0"] {
            assert!(Location::parse(wrong).is_err(), "{wrong:?}");
        }
    }
}
