//! Reads and their replies.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::codec::counted;
use crate::data::{Found, Tier};
use crate::id::{Receipt, SpaceId};
use crate::limits::{ITEM_OVERHEAD, KEY_BYTES, RANGE_BOUND_BYTES, REQUEST_BYTES, REQUEST_ITEMS, SPACE_NAME_BYTES};
use crate::range::{ByteRange, Slice};
use crate::time::LogTime;

/// How fresh a read must be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Demand {
    /// `None` stands for the space's bound. Zero is linearizable, and `Duration::MAX` takes any proof.
    pub max_staleness: Option<Duration>,
    pub at_least: Option<Receipt>,
}

/// Reads the same slice of each key. A plain value is read whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Read {
    pub space: String,
    #[serde(deserialize_with = "counted")]
    pub keys: Vec<Bytes>,
    pub slice: Slice,
    pub demand: Demand,
}

impl Read {
    pub fn weight(&self) -> usize {
        weigh_keys(self.keys.iter())
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        check_read(&self.space, self.keys.iter(), &self.slice)
    }
}

pub(super) fn weigh_keys<'a>(keys: impl Iterator<Item = &'a Bytes>) -> usize {
    keys.map(|key| key.len() + ITEM_OVERHEAD).sum()
}

pub(super) fn check_read<'a>(
    space: &str,
    keys: impl ExactSizeIterator<Item = &'a Bytes> + Clone,
    slice: &Slice,
) -> Result<(), Refusal> {
    SPACE_NAME_BYTES.check(space.len())?;
    REQUEST_ITEMS.check(keys.len())?;
    keys.clone().try_for_each(|key| KEY_BYTES.check(key.len()))?;
    REQUEST_BYTES.check(weigh_keys(keys))?;
    check_range(&slice.range)
}

/// The reply to a [`Read`]: an answer for each key, in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answers {
    pub space: SpaceId,
    /// The proven age when the request arrived.
    pub age: Duration,
    /// What to measure deadlines against.
    pub log_time: LogTime,
    pub answers: Vec<Answer>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub found: Option<Found>,
    pub tier: Tier,
    /// A log index at which this was true.
    pub true_at: u64,
}

/// Reads one page of the keys in a range.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scan {
    pub space: String,
    pub range: ByteRange,
    pub limit: u32,
    pub demand: Demand,
}

impl Scan {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        SPACE_NAME_BYTES.check(self.space.len())?;
        if self.limit == 0 {
            return Err(Refusal::Invalid("a page must have room for at least one key".to_owned()));
        }
        check_range(&self.range)
    }
}

/// The reply to a [`Scan`], true of one moment. It may be short, or even empty, without being the last.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub age: Duration,
    pub log_time: LogTime,
    pub rows: Vec<Row>,
    /// Where the next page starts, unless the range is exhausted.
    pub next: Option<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub key: Bytes,
    pub found: Found,
    /// False for a record too large for a page, of which only the first fields are here.
    pub is_complete: bool,
}

fn check_range(range: &ByteRange) -> Result<(), Refusal> {
    RANGE_BOUND_BYTES.check(range.start.len())?;
    RANGE_BOUND_BYTES.check(range.end.as_ref().map_or(0, Bytes::len))
}
