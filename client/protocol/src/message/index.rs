//! Indexes on a field of a space's records.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Refusal;
use super::admin::check_new_name;
use crate::limits::FIELD_NAME_BYTES;
use crate::order::Kind;

/// What an index holds: each record that has the field, if its value is of the kind.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct IndexDefinition {
    /// What queries call it by.
    pub name: String,
    /// The name of the field.
    pub field: Bytes,
    #[doc(hidden)]
    pub kind: Kind,
    /// Whether no two keys may have the same value.
    pub is_unique: bool,
}

impl IndexDefinition {
    /// An index called `name`, which orders the values of `field` by their bytes.
    pub fn text(name: &str, field: impl AsRef<[u8]>) -> Self {
        Self {
            name: name.to_owned(),
            field: Bytes::copy_from_slice(field.as_ref()),
            kind: Kind::Text,
            is_unique: false,
        }
    }

    /// An index called `name`, which orders the values of `field` as decimal numbers.
    pub fn number(name: &str, field: impl AsRef<[u8]>) -> Self {
        Self { kind: Kind::Number, ..Self::text(name, field) }
    }

    /// Refuses writes that would give two keys the same value.
    #[must_use]
    pub fn unique(self) -> Self {
        Self { is_unique: true, ..self }
    }

    /// Whether it was made by [`IndexDefinition::number`].
    pub fn is_numeric(&self) -> bool {
        self.kind == Kind::Number
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        check_new_name(&self.name, "an index")?;
        FIELD_NAME_BYTES.check(self.field.len())
    }
}

/// Whether an index can be used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum IndexState {
    /// It does not have every record yet, so look-ups are refused.
    Building,
    /// It has every record.
    Ready,
    /// The records that were there could not be indexed. It holds and enforces nothing.
    Failed(Refusal),
}

impl fmt::Display for IndexState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            IndexState::Building => "building",
            IndexState::Ready => "ready",
            IndexState::Failed(_) => "failed",
        })
    }
}

/// An index, as it is listed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct IndexInfo {
    /// What it was made from.
    pub definition: IndexDefinition,
    /// Whether it can be used.
    pub state: IndexState,
    /// How many records it has.
    pub entries: u64,
}
