//! What passes between an edge and its upstream, beside the calls that any client makes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::read::{check_read, weigh_keys};
use super::{
    Answers, Check, Demand, IndexDefinition, IssuedToken, Lookup, Program, QueryAnswer, QueryCacheLimits, QueryCall,
    Read, Refusal, Role, Seen, SpaceOptions, Subject, Work,
};
use crate::codec::{self, counted};
use crate::data::Found;
use crate::id::{NodeId, SpaceId, Version};
use crate::limits::{ADDRESS_BYTES, KEY_BYTES, SPACE_NAME_BYTES, TAGS};
use crate::range::{ByteRange, Slice};
use crate::time::LogTime;

/// What a node must know of its cluster without a store. An edge is sent a new one ahead of the changes that led to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outline {
    /// The log index that it reflects.
    pub index: u64,
    pub spaces: BTreeMap<String, SpaceOutline>,
    /// What `config set` has set.
    pub settings: BTreeMap<String, String>,
    /// The members, and then the edges.
    pub nodes: Vec<ListedNode>,
    pub tokens: Arc<BTreeMap<String, IssuedToken>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpaceOutline {
    pub id: SpaceId,
    pub options: SpaceOptions,
    pub query_cache: QueryCacheLimits,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedNode {
    pub id: NodeId,
    pub address: String,
    /// The log does not say who leads, so every voter is a follower here.
    pub role: Role,
    /// Whether it can be the home of a loaded value.
    pub is_home: bool,
}

/// An edge's place in the tree, as it last reported it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EdgeStatus {
    pub id: NodeId,
    pub address: String,
    /// The node that it follows.
    pub upstream: NodeId,
    /// It follows only nodes of a lower level. Members are at level 0.
    pub level: u32,
    pub is_home: bool,
    pub position: u64,
    /// How many log entries it was behind the member at the root of its tree, when the report got there.
    pub lag: u64,
    pub proof_age: Option<Duration>,
}

impl EdgeStatus {
    pub fn check(&self) -> Result<(), Refusal> {
        ADDRESS_BYTES.check(self.address.len())
    }
}

/// A read of keys that the caller may have on its disk from before a gap in its feed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revalidation {
    pub space: String,
    /// Each with the stamp of what the caller would answer.
    #[serde(deserialize_with = "counted")]
    pub keys: Vec<(Bytes, Option<Stamp>)>,
    pub slice: Slice,
    pub demand: Demand,
}

impl Revalidation {
    pub fn split(self) -> (Read, Vec<Option<Stamp>>) {
        let Self { space, keys, slice, demand } = self;
        let (keys, stamps) = keys.into_iter().unzip();
        (Read { space, keys, slice, demand }, stamps)
    }

    pub(super) fn weight(&self) -> usize {
        weigh_keys(self.keys.iter().map(|(key, _)| key))
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        check_read(&self.space, self.keys.iter().map(|(key, _)| key), &self.slice)
    }
}

/// Stands for what a read found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub version: Version,
    /// A cluster that was put back from a copy of its files uses versions again.
    checksum: u32,
}

impl Stamp {
    pub fn of(found: &Found) -> Self {
        Self { version: found.version, checksum: crc32fast::hash(&codec::encode(found)) }
    }
}

/// The reply to a [`Revalidation`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revalidated {
    /// Those that match their stamps are left empty.
    pub answers: Answers,
    pub is_unchanged: Vec<bool>,
}

/// What a transaction, a home node or a program needs from the store. Edges pass it up to a member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Inquiry {
    Lookup(Lookup),
    /// A query over a transaction's pending writes.
    Query {
        call: QueryCall,
        #[serde(deserialize_with = "counted")]
        pending: Vec<Work>,
    },
    /// Whether an intent is open on one of the subjects or, if those count, a clean-up wait runs.
    IsHeld {
        space: String,
        #[serde(deserialize_with = "counted")]
        subjects: Vec<Subject>,
        counts_waits: bool,
    },
    /// A program that only looks.
    Look {
        program: Arc<Program>,
        demand: Demand,
    },
}

impl Inquiry {
    pub fn weight(&self) -> usize {
        match self {
            Inquiry::Lookup(lookup) => lookup.weight(),
            Inquiry::Query { call, pending } => call.query.weight() + pending.iter().map(Work::weight).sum::<usize>(),
            Inquiry::IsHeld { subjects, .. } => subjects.iter().map(|subject| subject.name().len()).sum(),
            Inquiry::Look { program, .. } => program.size().bytes,
        }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self {
            Inquiry::Lookup(lookup) => lookup.check(),
            Inquiry::Query { call, pending } => {
                call.check_in_transaction()?;
                pending.iter().flat_map(|work| &work.mutations).try_for_each(|mutation| mutation.check_pending())?;
                Work::check_all(pending)
            }
            Inquiry::IsHeld { space, subjects, .. } => {
                SPACE_NAME_BYTES.check(space.len())?;
                // One of them is the key.
                TAGS.check(subjects.len().saturating_sub(1))?;
                subjects.iter().try_for_each(|subject| KEY_BYTES.check(subject.name().len()))
            }
            Inquiry::Look { program, .. } if program.only_looks() => program.check(),
            Inquiry::Look { .. } => Err(Refusal::Invalid("a program with guards or edits is a write".to_owned())),
        }
    }
}

/// The reply to an [`Inquiry`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finding {
    Entries { entries: IndexEntries, age: Duration, checks: Vec<Check> },
    Query { answer: QueryAnswer, checks: Vec<(String, Vec<Check>)> },
    IsHeld(bool),
    Seen { seen: Vec<Seen>, true_at: u64 },
}

/// What the store has in a span of an index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexEntries {
    pub number: u64,
    pub definition: IndexDefinition,
    /// The span, in the hidden keyspace.
    pub names: ByteRange,
    /// Each entry's name, and its key.
    pub found: Vec<(Bytes, Bytes)>,
    /// The first of those keys' deadlines.
    pub deadline: Option<LogTime>,
}
