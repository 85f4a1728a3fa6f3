//! The writes that a space offers.

use std::time::Duration;

use freshbound_protocol::message::{Command, Invalidate, Mutation, Subject};
use serde::Serialize;

use super::{Counted, Write, Written};
use crate::error::Error;
use crate::key_name::in_every_spelling;
use crate::space::Space;

impl Space {
    /// Replaces whatever the key holds, and its time to live, with a plain value.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Write {
        self.write(Mutation::put(key, value))
    }

    /// Like [`Space::put`], with the value as JSON. [`Entry::json`](crate::Entry::json) reads it back.
    pub fn put_json<T: Serialize + ?Sized>(&self, key: impl AsRef<[u8]>, value: &T) -> Write {
        Write::new(self.clone(), json_put(key, value).map(|put| vec![put]))
    }

    /// Replaces whatever the key holds, and its time to live, with a record.
    pub fn put_record(
        &self,
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Write {
        self.write(Mutation::put_record(key, fields))
    }

    /// Writes some fields of a record, which is made if the key is absent. It costs nothing for the other fields.
    pub fn set_fields(
        &self,
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Write {
        self.write(Mutation::set_fields(key, fields))
    }

    /// Deletes some fields of a record, and the key with the last of them.
    pub fn delete_fields(&self, key: impl AsRef<[u8]>, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Write {
        self.write(Mutation::delete_fields(key, names))
    }

    /// Removes a key. [`Written::changed`] says whether it existed.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Write {
        self.write(Mutation::delete(key))
    }

    /// Adds to a counter: a plain value that is a 64-bit integer in decimal. An absent one counts as zero.
    pub fn increment(&self, key: impl AsRef<[u8]>, by: i64) -> Write<Counted> {
        Write::counting(self.clone(), Mutation::increment(key, by))
    }

    /// Like [`Space::increment`], for a field of a record.
    pub fn increment_field(&self, key: impl AsRef<[u8]>, field: impl AsRef<[u8]>, by: i64) -> Write<Counted> {
        Write::counting(self.clone(), Mutation::increment_field(key, field, by))
    }

    /// Gives a key that exists a new time to live.
    pub fn expire(&self, key: impl AsRef<[u8]>, ttl: Duration) -> Write {
        self.write(Mutation::expire(key, ttl))
    }

    /// Takes away a key's time to live.
    pub fn persist(&self, key: impl AsRef<[u8]>) -> Write {
        self.write(Mutation::persist(key))
    }

    /// Applies all of the mutations, in order and under one version, or none of them.
    ///
    #[doc = crate::example::start!()]
    /// use freshbound_client::Mutation;
    ///
    /// let shop = client.ensure_space("orders", Default::default()).await?;
    /// let order = Mutation::put_record("order/7", [("product", "anvil")]).if_absent();
    /// shop.mutate(vec![order, Mutation::increment("count", 1)]).await?;
    /// assert_eq!(shop.get("count").await?.json()?, Some(1));
    #[doc = crate::example::end!()]
    pub fn mutate(&self, mutations: Vec<Mutation>) -> Write {
        Write::new(self.clone(), Ok(mutations))
    }

    /// Removes every key, in a time that does not depend on how many there are.
    pub async fn clear(&self) -> Result<Written, Error> {
        Written::of(&self.handle, Command::ClearSpace { space: self.name().to_owned() }, None).await
    }

    /// Invalidates values of a loader space, in every process. A key is named by its JSON, with any spacing and order
    /// of members, or if it is text by that text. Unlike [`Cache::invalidate`](crate::Cache::invalidate), it is not
    /// retried after it has failed.
    pub async fn invalidate(&self, subjects: Vec<Subject>) -> Result<Written, Error> {
        let subjects = subjects.into_iter().flat_map(in_every_spelling).collect();
        let invalidate =
            Invalidate { space: self.name().to_owned(), subjects, intent: None, default_clean_wait: Duration::ZERO };
        Written::of(&self.handle, Command::Invalidate(invalidate), None).await
    }

    fn write(&self, mutation: Mutation) -> Write {
        self.mutate(vec![mutation])
    }
}

pub(crate) fn json_put<T: Serialize + ?Sized>(key: impl AsRef<[u8]>, value: &T) -> Result<Mutation, Error> {
    serde_json::to_vec(value).map(|json| Mutation::put(key, json)).map_err(|error| Error::Encoding(error.to_string()))
}
