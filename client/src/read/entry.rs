//! The result of reading a key.

use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::{Content, Fields, Found, Tier};
use freshbound_protocol::id::Version;
use freshbound_protocol::message::{Answer, Answers, Refusal};
use freshbound_protocol::time::LogTime;
use serde::de::DeserializeOwned;

use crate::error::Error;

/// What a key held, or that it was absent, and how that is known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub(super) found: Option<Found>,
    pub(super) tier: Tier,
    pub(super) age: Duration,
    /// When the read was served. It is only looked at if there is a deadline.
    pub(super) log_time: LogTime,
}

impl Entry {
    pub(crate) fn of(answers: &Answers, at: usize) -> Self {
        let Answer { found, tier, .. } = &answers.answers[at];
        Self { found: found.clone(), tier: *tier, age: answers.age, log_time: answers.log_time }
    }

    /// True of a record even if the slice that was read has no fields.
    #[inline]
    pub fn exists(&self) -> bool {
        self.found.is_some()
    }

    /// The plain value. `None` if the key is absent or holds a record.
    #[inline]
    pub fn value(&self) -> Option<&Bytes> {
        match &self.found.as_ref()?.content {
            Content::Value(value) => Some(value),
            Content::Record(_) => None,
        }
    }

    /// The plain value, if it is UTF-8.
    pub fn text(&self) -> Option<&str> {
        str::from_utf8(self.value()?).ok()
    }

    /// The plain value, decoded from JSON, as a counter can be too. `None` if the key is absent.
    pub fn json<T: DeserializeOwned>(&self) -> Result<Option<T>, Error> {
        match self.value() {
            Some(json) => serde_json::from_slice(json).map(Some).map_err(|error| Error::Encoding(error.to_string())),
            None if self.exists() => Err(Refusal::NotAValue.into()),
            None => Ok(None),
        }
    }

    /// The fields that were read. `None` if the key is absent or holds a plain value.
    pub fn fields(&self) -> Option<&Fields> {
        match &self.found.as_ref()?.content {
            Content::Record(fields) => Some(fields),
            Content::Value(_) => None,
        }
    }

    /// The value of one of the fields that were read.
    pub fn field(&self, name: impl AsRef<[u8]>) -> Option<&Bytes> {
        self.fields()?.value(name)
    }

    /// The version of the last write to the key. `None` if it is absent.
    pub fn version(&self) -> Option<Version> {
        self.found.as_ref().map(|found| found.version)
    }

    /// How long the key had left to live when it was read.
    pub fn ttl(&self) -> Option<Duration> {
        Some(self.found.as_ref()?.deadline?.since(self.log_time))
    }

    /// Where the read was served from.
    pub fn tier(&self) -> Tier {
        self.tier
    }

    /// The entry reflects every write acknowledged more than this long before the read started.
    pub fn age(&self) -> Duration {
        self.age
    }
}
