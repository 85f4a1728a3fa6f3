//! Loader spaces, whose truth is in an origin of the application's. Only invalidations go through the log. A value is
//! shared through its key's home node, which also decides who loads it and whether anyone may keep it.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Refusal;
use crate::cache::Computed;
use crate::codec::counted;
use crate::data::Tier;
use crate::dependency::Dependencies;
use crate::id::{LeaseId, Receipt};
use crate::limits::{
    DEPENDENCY_GROUPS, ITEM_OVERHEAD, KEY_BYTES, LONGEST_HOLD, REQUEST_BYTES, REQUEST_ITEMS, SLOT_BYTES,
    SPACE_NAME_BYTES, TAGS, VALUE_BYTES,
};
use crate::time::LogTime;

/// A lease passes on if its holder does not renew it for this long.
pub const LEASE_TIME: Duration = Duration::from_millis(1500);

/// What an invalidation of a loader space names.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub enum Subject {
    /// The value of this key: its text if it is text, and otherwise its JSON.
    Key(Bytes),
    /// The values with this tag.
    Tag(Bytes),
    /// Every value.
    All,
}

/// The command that invalidates values of a loader space.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invalidate {
    pub space: String,
    #[serde(deserialize_with = "counted")]
    pub subjects: Vec<Subject>,
    pub intent: Option<Intent>,
    /// For a space that sets none. The node that takes the command fills it in from its settings.
    pub default_clean_wait: Duration,
}

/// Says that the origin is about to be written. While it is open, nothing that it names is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    pub id: u64,
    /// Opens or renews it. `None` closes it.
    pub open_for: Option<Duration>,
}

impl Invalidate {
    pub fn all(space: String) -> Self {
        Self { space, subjects: vec![Subject::All], intent: None, default_clean_wait: Duration::ZERO }
    }

    pub fn weight(&self) -> usize {
        self.subjects.iter().map(|subject| ITEM_OVERHEAD + subject.name().len()).sum()
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        SPACE_NAME_BYTES.check(self.space.len())?;
        self.subjects.iter().try_for_each(|subject| KEY_BYTES.check(subject.name().len()))?;
        REQUEST_ITEMS.check(self.subjects.len())?;
        REQUEST_BYTES.check(self.weight())?;
        check_hold(Some(self.default_clean_wait))?;
        check_hold(self.intent.and_then(|intent| intent.open_for))
    }
}

impl Subject {
    /// The key or the tag.
    #[doc(hidden)]
    pub fn name(&self) -> &[u8] {
        if let Subject::Key(name) | Subject::Tag(name) = self { name } else { &[] }
    }
}

pub(super) fn check_hold(time: Option<Duration>) -> Result<(), Refusal> {
    if time.is_some_and(|time| time > LONGEST_HOLD) {
        return Err(Refusal::Invalid("a clean-up wait or an intent lasts at most 24 hours".to_owned()));
    }
    Ok(())
}

/// A call about one value, which any node passes on to the value's home.
///
/// It needs no proof. The client has its own, and each node answers only from the position of whoever asks it, or
/// later.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoaderCall {
    pub space: String,
    /// What invalidations call it.
    pub key: Bytes,
    /// Where it is shared. Values of different types, or of keys that only look alike, are kept apart.
    pub slot: Bytes,
    /// A shared value that was loaded this long ago or more is of no use to the caller.
    pub max_age: Option<Duration>,
    pub step: LoaderStep,
    /// The position of the node that passed it on.
    pub forwarded_at: Option<Receipt>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LoaderStep {
    /// Asks for the value if it is there.
    Peek,
    /// Asks for the value, or else for the lease to load it.
    Load(IfBusy),
    /// Asks for the value and the lease, in order to replace it. It takes the lease from a load, not from a write.
    Write,
    /// Hands in a value, and ends its lease.
    Offer(Offer),
    Renew(LeaseId),
    Release(LeaseId),
}

/// What to do about another's lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfBusy {
    /// For a moment, and no longer than that lease lasts.
    Wait,
    Return,
    LoadAnyway,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub lease: Option<LeaseId>,
    /// Its ticket: the log had reached this before the origin was read.
    pub since: Receipt,
    pub value: Bytes,
    #[serde(deserialize_with = "counted")]
    pub tags: Vec<Bytes>,
    /// What it depends on beside its key and its tags.
    pub reads: Dependencies,
    pub deadline: Option<LogTime>,
    pub kind: OfferKind,
}

/// How an offered value was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OfferKind {
    Load,
    /// Its maker has invalidated the key once since the ticket, and that does not count against it. It did not come
    /// from the origin, so no clean-up wait applies. What it read has to be true only up to that invalidation.
    Put,
    /// A load whose maker has invalidated the key once since the ticket, as for a put.
    Refresh,
}

impl LoaderCall {
    pub fn weight(&self) -> usize {
        let offer = match &self.step {
            LoaderStep::Offer(Offer { value, tags, reads, .. }) => {
                value.len() + reads.weight() + tags.iter().map(|tag| ITEM_OVERHEAD + tag.len()).sum::<usize>()
            }
            _ => 0,
        };
        self.key.len() + self.slot.len() + offer
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        SPACE_NAME_BYTES.check(self.space.len())?;
        KEY_BYTES.check(self.key.len())?;
        SLOT_BYTES.check(self.slot.len())?;
        if let LoaderStep::Offer(Offer { value, tags, reads, .. }) = &self.step {
            VALUE_BYTES.check(value.len())?;
            TAGS.check(tags.len())?;
            tags.iter().try_for_each(|tag| KEY_BYTES.check(tag.len()))?;
            DEPENDENCY_GROUPS.check(reads.iter().count())?;
            REQUEST_ITEMS
                .check(tags.len() + reads.iter().map(|dependency| 1 + dependency.keys.len()).sum::<usize>())?;
        }
        REQUEST_BYTES.check(self.weight())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LoaderReply {
    /// To an offer, this says that another value came first, and is to be used in its place.
    Found(Shared),
    Absent,
    Granted(Grant),
    Busy(LeaseId),
    /// The offered value may be kept, on these terms.
    Accepted(Computed<()>),
    /// It may not: something that it depends on may have changed, or is under an intent or a clean-up wait.
    Discarded,
    Done,
    /// To a put: something came between its grant and its offer. It has had no effect but its invalidation.
    Overtaken,
}

/// A value that a home node has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shared {
    pub computed: Computed<Bytes>,
    /// The names of the other spaces that it depends on. A holder must follow them to keep it.
    pub other_spaces: Vec<String>,
    pub loaded_ago: Duration,
    pub tier: Tier,
}

/// Leave to load or to write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// Without one, others may be loading too.
    pub lease: Option<LeaseId>,
    pub since: Receipt,
    /// For a write, the value that it replaces.
    pub current: Option<Shared>,
}

impl LoaderReply {
    /// The log index that it reflects. A node hands it on only once it has reached that.
    pub fn index(&self) -> u64 {
        match self {
            LoaderReply::Found(shared) => shared.computed.true_at,
            LoaderReply::Granted(Grant { since, current, .. }) => {
                since.index.max(current.as_ref().map_or(0, |shared| shared.computed.true_at))
            }
            LoaderReply::Accepted(computed) => computed.true_at,
            LoaderReply::Absent
            | LoaderReply::Busy(_)
            | LoaderReply::Discarded
            | LoaderReply::Done
            | LoaderReply::Overtaken => 0,
        }
    }
}

/// The loaded values that one node is home to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoaderStatus {
    pub values: u64,
    pub bytes: u64,
    pub leases: u64,
}
