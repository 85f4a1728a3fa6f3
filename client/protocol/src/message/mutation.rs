//! Making a [`Mutation`].

use std::time::Duration;

use bytes::Bytes;

use super::{Action, Condition, Mutation};
use crate::data::Field;
use crate::id::Version;

impl Mutation {
    /// Replaces whatever the key holds, and its time to live, with a plain value.
    pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::of(key, Action::Put(copy(value)))
    }

    /// Replaces whatever the key holds, and its time to live, with a record.
    pub fn put_record(
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Self {
        Self::of(key, Action::PutRecord(copy_fields(fields)))
    }

    /// Writes some fields of a record, which is made if the key is absent.
    pub fn set_fields(
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Self {
        Self::of(key, Action::SetFields(copy_fields(fields)))
    }

    /// Deletes some fields of a record, and the key with the last of them.
    pub fn delete_fields(key: impl AsRef<[u8]>, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::of(key, Action::DeleteFields(names.into_iter().map(copy).collect()))
    }

    /// Removes the key, if it exists.
    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        Self::of(key, Action::Delete)
    }

    /// Adds to a counter: a plain value that is a 64-bit integer in decimal. An absent one counts as zero.
    pub fn increment(key: impl AsRef<[u8]>, by: i64) -> Self {
        Self::of(key, Action::Increment { field: None, by })
    }

    /// Like [`Mutation::increment`], for a field of a record.
    pub fn increment_field(key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, by: i64) -> Self {
        Self::of(key, Action::Increment { field: Some(copy(field)), by })
    }

    /// Gives a key that exists a new time to live.
    pub fn expire(key: impl AsRef<[u8]>, ttl: Duration) -> Self {
        Self::persist(key).ttl(ttl)
    }

    /// Takes away a key's time to live.
    pub fn persist(key: impl AsRef<[u8]>) -> Self {
        Self::of(key, Action::Expire)
    }

    /// The key expires this long after the write is logged.
    #[must_use]
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// The whole write is a conflict unless the key is at this version.
    #[must_use]
    pub fn if_version(self, version: Version) -> Self {
        Self { condition: Condition::Version(version), ..self }
    }

    /// The whole write is a conflict if the key exists.
    #[must_use]
    pub fn if_absent(self) -> Self {
        Self { condition: Condition::Absent, ..self }
    }

    fn of(key: impl AsRef<[u8]>, action: Action) -> Self {
        Self { key: copy(key), condition: Condition::Always, ttl: None, action }
    }
}

fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

fn copy_fields(fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>) -> Vec<Field> {
    fields.into_iter().map(|(name, value)| Field::new(name, value)).collect()
}
