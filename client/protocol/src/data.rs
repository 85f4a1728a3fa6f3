//! What a key holds.

use std::fmt;
use std::ops::{Deref, Range};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::id::Version;
use crate::limits::ITEM_OVERHEAD;
use crate::range::ByteRange;
use crate::time::LogTime;

/// One field of a record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    /// It is unique in its record.
    pub name: Bytes,
    /// Any bytes.
    pub value: Bytes,
}

impl Field {
    /// Copies the name and the value.
    pub fn new(name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self { name: Bytes::copy_from_slice(name.as_ref()), value: Bytes::copy_from_slice(value.as_ref()) }
    }

    /// What the field counts for in a request or a reply.
    #[doc(hidden)]
    pub fn weight(&self) -> usize {
        self.name.len() + self.value.len() + ITEM_OVERHEAD
    }
}

/// The fields of a record that were read, as a slice in the order of their names. Cloning copies none of them.
#[derive(Clone)]
pub struct Fields {
    all: Arc<[Field]>,
    shown: Range<usize>,
}

impl Fields {
    /// The value of the field called `name`.
    pub fn value(&self, name: impl AsRef<[u8]>) -> Option<&Bytes> {
        let at = self.binary_search_by(|field| (*field.name).cmp(name.as_ref())).ok()?;
        Some(&self[at].value)
    }

    /// The first `most` fields in `range`.
    #[doc(hidden)]
    pub fn narrow(&self, range: &ByteRange, most: usize) -> Fields {
        let skipped = self.partition_point(|field| field.name < range.start);
        let count = self[skipped..].partition_point(|field| range.ends_after(&field.name)).min(most);
        let start = self.shown.start + skipped;
        Fields { all: self.all.clone(), shown: start..start + count }
    }
}

#[doc(hidden)]
impl From<Vec<Field>> for Fields {
    /// The fields must be sorted by name.
    fn from(fields: Vec<Field>) -> Self {
        Self { shown: 0..fields.len(), all: fields.into() }
    }
}

impl Deref for Fields {
    type Target = [Field];

    fn deref(&self) -> &[Field] {
        &self.all[self.shown.clone()]
    }
}

impl<'a> IntoIterator for &'a Fields {
    type Item = &'a Field;
    type IntoIter = std::slice::Iter<'a, Field>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl PartialEq for Fields {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Fields {}

impl fmt::Debug for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter().map(|field| (&field.name, &field.value))).finish()
    }
}

impl Serialize for Fields {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from)
    }
}

/// A plain value, or the fields of a record that were asked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Content {
    Value(Bytes),
    Record(Fields),
}

impl Content {
    /// What the content counts for in a reply.
    pub fn weight(&self) -> usize {
        match self {
            Content::Value(value) => value.len() + ITEM_OVERHEAD,
            Content::Record(fields) => fields.iter().map(Field::weight).sum(),
        }
    }
}

/// What a read finds under a key that exists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    pub version: Version,
    pub deadline: Option<LogTime>,
    pub content: Content,
}

/// Where a read was served from. Its order serves sorting alone, and says nothing of distance or speed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Tier {
    /// The client's own process.
    Near,
    /// A node's database cache.
    Memory,
    /// A voter's copy of the replicated store.
    Store,
    /// The caches of the transaction that is reading.
    Transaction,
    /// A cache of another node: the key's home, or an edge's upstream.
    Peer,
    /// The application's own loader, or where the blocks of objects are kept.
    Origin,
    /// A node's disk tier.
    Disk,
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Tier::Near => "near",
            Tier::Memory => "memory",
            Tier::Store => "store",
            Tier::Transaction => "transaction",
            Tier::Peer => "peer",
            Tier::Origin => "origin",
            Tier::Disk => "disk",
        })
    }
}
