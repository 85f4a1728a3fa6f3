//! The steps of a [`Program`](super::Program) that may change keys.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::program::Measure;
use crate::codec::counted;
use crate::data::Field;
use crate::limits::{FIELD_NAME_BYTES, KEY_BYTES, VALUE_BYTES};
use crate::time::LogTime;

/// An edit keeps its key's deadline unless it says otherwise. A deadline that has passed deletes the key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edit {
    /// Sees whether it was made, or with `sees_old` the value that was there.
    Set { key: Bytes, value: Bytes, only_if_exists: Option<bool>, life: Life, sees_old: bool },
    /// Sets keys, which then live for ever. Sees whether it was made.
    SetAll {
        #[serde(deserialize_with = "counted")]
        pairs: Vec<Field>,
        only_if_all_absent: bool,
    },
    /// Gives a plain value another life, and sees it.
    Renew { key: Bytes, life: Life },
    /// Writes over a value from `offset`, or at its end. Sees its length.
    Splice { key: Bytes, offset: Option<u64>, bytes: Bytes },
    /// Adds to an integer that is spelt in the one way that it prints. Sees the sum.
    Add { key: Bytes, field: Option<Bytes>, by: i64 },
    /// Adds in 80-bit floating point. Sees the sum as a value.
    AddFloat { key: Bytes, field: Option<Bytes>, by: Bytes },
    /// Sees how many are new. With `only_if_absent` it leaves the others alone.
    SetFields {
        key: Bytes,
        #[serde(deserialize_with = "counted")]
        fields: Vec<Field>,
        only_if_absent: bool,
    },
    /// Sees how many there were.
    DeleteFields {
        key: Bytes,
        #[serde(deserialize_with = "counted")]
        names: Vec<Bytes>,
    },
    /// Sees how many there were.
    Delete(#[serde(deserialize_with = "counted")] Vec<Bytes>),
    /// Sees whether it was made. For `only_if_later`, a key without a deadline has the latest.
    Expire { key: Bytes, life: Life, only_if_expiring: Option<bool>, only_if_later: Option<bool> },
    /// Moves a key with its deadline, at a cost that does not follow its size. Sees whether it was made.
    Rename { source: Bytes, key: Bytes, replaces: bool },
    /// Copies a key with its deadline. Sees whether it was made.
    Copy { source_space: String, source: Bytes, key: Bytes, replaces: bool },
    /// Clears the step's space and `others`.
    Clear {
        #[serde(deserialize_with = "counted")]
        others: Vec<String>,
    },
}

/// How long a key lives after an edit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Life {
    Unchanged,
    Endless,
    /// In milliseconds from the edit.
    For(i64),
    /// In milliseconds of log time, which stays close to Unix time.
    Until(i64),
}

impl Life {
    /// For a key whose deadline was `old`, and an edit at `now`.
    pub fn deadline(self, old: Option<LogTime>, now: LogTime) -> Option<LogTime> {
        match self {
            Life::Unchanged => old,
            Life::Endless => None,
            Life::For(millis) => {
                let LogTime(whole) = LogTime::from_millis(now.millis().saturating_add(millis));
                // Rounding the start down would cut the life short.
                Some(LogTime(whole + if whole < LogTime::COARSE_FROM { now.0 % 1000 } else { 0 }))
            }
            Life::Until(millis) => Some(LogTime::from_millis(millis)),
        }
    }
}

impl Edit {
    pub(super) fn measure(&self, measure: Measure<'_>) {
        let mut pairs = |limit, pairs: &[Field]| {
            for Field { name, value } in pairs {
                measure(limit, name.len());
                measure(VALUE_BYTES, value.len());
            }
        };
        let (keys, names, value): (&[Bytes], &[Bytes], _) = match self {
            Edit::SetAll { pairs: all, .. } => return pairs(KEY_BYTES, all),
            Edit::SetFields { key, fields, .. } => {
                pairs(FIELD_NAME_BYTES, fields);
                (std::slice::from_ref(key), &[], None)
            }
            Edit::Set { key, value, .. } | Edit::Splice { key, bytes: value, .. } => {
                (std::slice::from_ref(key), &[], Some(value))
            }
            Edit::Renew { key, .. } | Edit::Expire { key, .. } => (std::slice::from_ref(key), &[], None),
            Edit::Add { key, field, .. } => (std::slice::from_ref(key), field.as_slice(), None),
            Edit::AddFloat { key, field, by } => (std::slice::from_ref(key), field.as_slice(), Some(by)),
            Edit::DeleteFields { key, names } => (std::slice::from_ref(key), names, None),
            Edit::Delete(keys) => (keys, &[], None),
            Edit::Rename { source, key, .. } | Edit::Copy { source, key, .. } => {
                return [source, key].iter().for_each(|key| measure(KEY_BYTES, key.len()));
            }
            Edit::Clear { .. } => return,
        };
        keys.iter().for_each(|key| measure(KEY_BYTES, key.len()));
        names.iter().for_each(|name| measure(FIELD_NAME_BYTES, name.len()));
        value.iter().for_each(|value| measure(VALUE_BYTES, value.len()));
    }
}
