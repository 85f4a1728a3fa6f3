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
pub struct IndexDefinition {
    pub name: String,
    pub field: Bytes,
    pub kind: Kind,
    pub is_unique: bool,
}

impl IndexDefinition {
    pub fn text(name: &str, field: impl AsRef<[u8]>) -> Self {
        Self {
            name: name.to_owned(),
            field: Bytes::copy_from_slice(field.as_ref()),
            kind: Kind::Text,
            is_unique: false,
        }
    }

    pub fn number(name: &str, field: impl AsRef<[u8]>) -> Self {
        Self { kind: Kind::Number, ..Self::text(name, field) }
    }

    /// Refuses writes that would give two keys the same value.
    #[must_use]
    pub fn unique(self) -> Self {
        Self { is_unique: true, ..self }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        check_new_name(&self.name, "an index")?;
        FIELD_NAME_BYTES.check(self.field.len())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum IndexState {
    /// It does not have every record yet, so look-ups are refused.
    Building,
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexInfo {
    pub definition: IndexDefinition,
    pub state: IndexState,
    pub entries: u64,
}
