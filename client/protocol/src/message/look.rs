//! The steps of a [`Program`](super::Program) that change nothing.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::program::Measure;
use super::{About, Misfit, Seen};
use crate::codec::counted;
use crate::data::{Content, Found};
use crate::limits::{FIELD_NAME_BYTES, KEY_BYTES, RANGE_BOUND_BYTES};
use crate::range::Slice;
use crate::time::LogTime;

/// A record that is absent counts as one with no fields.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Look {
    /// Sees a value.
    Value(Bytes),
    /// Sees values. A record counts as absent.
    Values(#[serde(deserialize_with = "counted")] Vec<Bytes>),
    /// Sees keys.
    Keys(#[serde(deserialize_with = "counted")] Vec<Bytes>),
    /// Sees items.
    Record(Bytes),
    /// Sees values.
    Fields {
        key: Bytes,
        #[serde(deserialize_with = "counted")]
        names: Vec<Bytes>,
    },
    /// Sees a number. That of keys includes those that have expired and are about to be removed.
    Count(Collection),
    /// Sees the items that match, of the `most` that start at `from`.
    List { of: Collection, from: Bytes, most: u32, pattern: Option<Bytes>, is_record: Option<bool> },
    /// Sees items that are drawn at random.
    Sample { of: Collection, count: u32, may_repeat: bool, seed: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Collection {
    Keys,
    /// Of the record under this key.
    Fields(Bytes),
}

impl Look {
    /// The keys that it names.
    pub fn keys(&self) -> &[Bytes] {
        match self {
            Look::Values(keys) | Look::Keys(keys) => keys,
            Look::Value(key) | Look::Record(key) | Look::Fields { key, .. } => std::slice::from_ref(key),
            Look::Count(of) | Look::List { of, .. } | Look::Sample { of, .. } => match of {
                Collection::Keys => &[],
                Collection::Fields(key) => std::slice::from_ref(key),
            },
        }
    }

    /// The slice of its keys that answers it, if one does. A cache can then.
    pub fn slice(&self) -> Option<Slice> {
        match self {
            Look::Value(_) | Look::Values(_) | Look::Keys(_) => Some(Slice::ALL.limit(0)),
            Look::Record(_) => Some(Slice::ALL),
            Look::Fields { names, .. } if names.len() == 1 => Some(Slice::field(&names[0])),
            _ => None,
        }
    }

    /// What it sees, given what a read of its [slice](Look::slice) found for each key.
    pub fn seen_in(&self, mut all: impl Iterator<Item = Option<Found>>, now: LogTime) -> Seen {
        match self {
            Look::Keys(_) => {
                let about = |Found { version, deadline, content }| About {
                    version,
                    is_record: matches!(content, Content::Record(_)),
                    deadline,
                    now,
                };
                Seen::Keys(all.map(|found| found.map(about)).collect())
            }
            Look::Values(_) => {
                let plain = |found: Found| if let Content::Value(value) = found.content { Some(value) } else { None };
                Seen::Values(all.map(|found| found.and_then(plain)).collect())
            }
            _ => match (self, all.next().flatten().map(|found| found.content)) {
                (Look::Value(_), None) => Seen::Value(None),
                (Look::Value(_), Some(Content::Value(value))) => Seen::Value(Some(value)),
                (Look::Value(_), Some(Content::Record(_))) | (_, Some(Content::Value(_))) => Misfit::WrongKind.into(),
                (Look::Fields { .. }, None) => Seen::Values(vec![None]),
                (Look::Fields { .. }, Some(Content::Record(fields))) => {
                    Seen::Values(vec![fields.first().map(|field| field.value.clone())])
                }
                (_, None) => Seen::Items { items: Vec::new(), next: None },
                (_, Some(Content::Record(fields))) => Seen::Items { items: fields.to_vec(), next: None },
            },
        }
    }

    pub(super) fn measure(&self, measure: Measure<'_>) {
        self.keys().iter().for_each(|key| measure(KEY_BYTES, key.len()));
        match self {
            Look::Fields { names, .. } => names.iter().for_each(|name| measure(FIELD_NAME_BYTES, name.len())),
            Look::List { from, pattern, .. } => {
                pattern.iter().chain([from]).for_each(|bound| measure(RANGE_BOUND_BYTES, bound.len()));
            }
            _ => {}
        }
    }
}
