//! One version of an object, as its record describes it.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use freshbound_protocol::data::Fields;
use freshbound_protocol::id::Version;
use freshbound_protocol::message::Refusal;
use freshbound_protocol::object::{Attributes, BLOCK_BYTES, Block};

use super::Objects;
use crate::error::Error;

/// What is known of one version of an object, without its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// Its whole name.
    pub name: String,
    /// In bytes.
    pub size: u64,
    /// It changes with each write and rename.
    pub version: Version,
    /// When it was last written, by the cluster's clock.
    pub modified: SystemTime,
}

impl ObjectInfo {
    pub(super) fn of(objects: &Objects, name: &[u8], fields: Option<&Fields>) -> Result<Self, Error> {
        Ok(Self::new(name, attributes(objects, fields)?))
    }

    fn new(name: &[u8], Attributes { size, version, modified, .. }: Attributes) -> Self {
        let modified = SystemTime::UNIX_EPOCH + Duration::from_micros(modified.0);
        Self { name: String::from_utf8_lossy(name).into_owned(), size, version, modified }
    }
}

pub(super) struct Layout {
    pub info: ObjectInfo,
    /// It stays through appends, writes and renames.
    pub id: Version,
    pub blocks: BTreeMap<u16, Block>,
}

impl Layout {
    pub fn of(objects: &Objects, name: &str, fields: Option<&Fields>) -> Result<Self, Error> {
        let attributes = attributes(objects, fields)?;
        let named = fields.map(|fields| fields.narrow(&Block::field_names(), usize::MAX));
        let blocks = named.iter().flat_map(|named| named.iter()).map(|it| Block::from_field(&it.name, &it.value));
        let blocks = blocks.collect::<Option<_>>().ok_or_else(|| misfit(objects))?;
        Ok(Self { info: ObjectInfo::new(name.as_bytes(), attributes), id: attributes.id, blocks })
    }
}

/// The place of the block that an offset is in, and the offset in that block. It must be below the limit on an object.
pub(super) fn locate(offset: u64) -> (u16, usize) {
    ((offset / BLOCK_BYTES as u64) as u16, (offset % BLOCK_BYTES as u64) as usize)
}

fn attributes(objects: &Objects, fields: Option<&Fields>) -> Result<Attributes, Error> {
    fields.and_then(Attributes::from_fields).ok_or_else(|| misfit(objects))
}

fn misfit(objects: &Objects) -> Error {
    Refusal::Invalid(format!("the space {:?} is not an object space", objects.name())).into()
}
