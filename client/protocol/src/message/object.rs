//! Object spaces: their commands, questions about their ledger, and the calls that move blocks.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::admin::check_new_name;
use super::{Refusal, SpaceOptions, SpaceSource, Warming};
use crate::codec::counted;
use crate::data::Tier;
use crate::id::{SpaceId, Version};
use crate::limits::{Limit, SPACE_NAME_BYTES};
use crate::object::{BLOCK_BYTES, Block, BlockId, Location, OBJECT_BYTES, ObjectLease, PAGE_BYTES, check_object_name};

const LEASE_TIMES: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(24 * 3600);

pub const LEASED_OBJECTS: Limit = Limit { name: "objects that a lease is narrowed to", most: 1024 };
pub const BLOCKS_AHEAD: Limit = Limit { name: "blocks to read ahead", most: 64 };
const LEDGER_ITEMS: Limit = Limit { name: "items in a call about the ledger of blocks", most: 1024 };
pub const CHORES: Limit = Limit { name: "chores in a command", most: 64 };

/// The frame of a [`BlockCall`] or a [`BlockReply`], without the bytes that follow it.
pub const BLOCK_FRAME: Limit = Limit { name: "bytes in a call about a block", most: 64 << 10 };

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ObjectCommand {
    CreateSpace {
        space: String,
        options: SpaceOptions,
        origin: String,
    },
    /// The lease's `since` is this command's version.
    TakeLease {
        space: String,
        nonce: u64,
        time: Duration,
    },
    RenewLease {
        lease: ObjectLease,
        time: Duration,
        narrowing: Option<Narrowing>,
    },
    ReleaseLease {
        lease: ObjectLease,
        /// Whether a block was ever sent under it. If not, the origin need not be searched for abandoned ones.
        has_written: bool,
    },
    Commit(ObjectCommit),
    Rename {
        space: String,
        from: String,
        to: String,
    },
    Delete {
        space: String,
        name: String,
    },
    /// What the leader has done at the origins, or wants done to the ledger. Each may be repeated.
    Tidy(#[serde(deserialize_with = "counted")] Vec<Chore>),
}

/// The ids of the only objects that a lease is to cover. It can never cover more again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Narrowing(#[serde(deserialize_with = "counted")] pub Vec<Version>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectCommit {
    pub space: String,
    pub name: String,
    pub lease: ObjectLease,
    pub base: Base,
    pub size: u64,
    /// Written under the lease and never committed before, by ascending place.
    #[serde(deserialize_with = "counted")]
    pub blocks: Vec<(u16, Block)>,
}

/// What a commit starts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Base {
    /// Nothing. It replaces whatever has the name.
    Anything,
    /// Nothing, and nothing may have the name.
    Absent,
    /// The object at this version, whose other blocks it keeps.
    Version(Version),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Chore {
    /// Ends the lease, if it has lapsed.
    Reap(ObjectLease),
    /// The origin has been searched for the abandoned blocks of a lease that has ended.
    Swept { lease: ObjectLease, is_last: bool },
    /// The blocks of this grave have been deleted.
    Collected(u64),
    /// Dooms some more blocks of the spaces that were cleared or dropped.
    Demolish,
}

impl ObjectCommand {
    pub fn items(&self) -> usize {
        match self {
            ObjectCommand::Commit(commit) => commit.blocks.len(),
            ObjectCommand::RenewLease { narrowing: Some(Narrowing(objects)), .. } => objects.len(),
            ObjectCommand::Tidy(chores) => chores.len(),
            _ => 0,
        }
    }

    pub fn weight(&self) -> usize {
        const OF_ITEM: usize = 128;
        let names = match self {
            ObjectCommand::CreateSpace { origin: name, .. } | ObjectCommand::Delete { name, .. } => name.len(),
            ObjectCommand::Rename { from, to, .. } => from.len() + to.len(),
            ObjectCommand::Commit(ObjectCommit { name, blocks, .. }) => {
                name.len() + blocks.iter().flat_map(|(_, block)| &block.staged_at).map(String::len).sum::<usize>()
            }
            _ => 0,
        };
        names + (2 + self.items()) * OF_ITEM
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self {
            ObjectCommand::CreateSpace { space, options, origin } => {
                check_new_name(space, "a space")?;
                Location::parse(origin)?;
                SpaceOptions { source: SpaceSource::Objects, ..*options }.check()
            }
            ObjectCommand::TakeLease { space, time, .. } => {
                SPACE_NAME_BYTES.check(space.len())?;
                check_lease_time(time)
            }
            ObjectCommand::RenewLease { time, .. } => LEASED_OBJECTS.check(self.items()).and(check_lease_time(time)),
            ObjectCommand::ReleaseLease { .. } => Ok(()),
            ObjectCommand::Commit(commit) => commit.check(),
            ObjectCommand::Rename { space, from, to } => {
                SPACE_NAME_BYTES.check(space.len()).and(check_object_name(from)).and(check_object_name(to))
            }
            ObjectCommand::Delete { space, name } => SPACE_NAME_BYTES.check(space.len()).and(check_object_name(name)),
            ObjectCommand::Tidy(chores) => CHORES.check(chores.len()),
        }
    }
}

fn check_lease_time(time: &Duration) -> Result<(), Refusal> {
    if LEASE_TIMES.contains(time) {
        return Ok(());
    }
    Err(Refusal::Invalid("a lease on objects lasts from 100 ms to 24 hours".to_owned()))
}

impl ObjectCommit {
    fn check(&self) -> Result<(), Refusal> {
        SPACE_NAME_BYTES.check(self.space.len())?;
        check_object_name(&self.name)?;
        OBJECT_BYTES.check(self.size.try_into().unwrap_or(usize::MAX))?;
        self.blocks.iter().try_for_each(|(_, block)| block.check())?;
        let end = |(place, block): &(u16, Block)| u64::from(*place) * BLOCK_BYTES as u64 + u64::from(block.length);
        let misfit = if !self.blocks.is_sorted_by(|(earlier, _), (later, _)| earlier < later) {
            "the blocks of a commit must be in ascending places"
        } else if self.blocks.last().is_some_and(|last| end(last) > self.size) {
            "a block reaches past the end of its object"
        } else if self.blocks.iter().any(|(_, block)| block.id.lease != self.lease) {
            "the blocks of a commit must have been written under its lease"
        } else {
            return Ok(());
        };
        Err(Refusal::Invalid(misfit.to_owned()))
    }
}

/// What a node's block service needs from the store. Edges pass it up to a member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LedgerQuestion {
    Origin(ObjectLease),
    Fates(#[serde(deserialize_with = "counted")] Vec<BlockId>),
    /// Whether some space has this origin.
    IsInUse(String),
    /// The space that a lease was taken on.
    Space(ObjectLease),
}

impl LedgerQuestion {
    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self {
            LedgerQuestion::Origin(_) | LedgerQuestion::Space(_) => Ok(()),
            LedgerQuestion::Fates(blocks) => LEDGER_ITEMS.check(blocks.len()),
            LedgerQuestion::IsInUse(origin) => Location::parse(origin).map(drop),
        }
    }
}

/// It reflects every write that was acknowledged before the question was asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LedgerAnswer {
    /// `None` if the lease has ended.
    Origin(Option<String>),
    Fates(Vec<Fate>),
    IsInUse(bool),
    /// `None` if the lease has ended.
    Space(Option<SpaceId>),
}

/// How far a block has come in its life. It never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    /// Its writer may yet commit it.
    Pending,
    /// An object names it.
    Named,
    /// No object names it any more, but a reader may have it open.
    Doomed,
    /// Nobody needs it, or ever will.
    Gone,
    /// Another cluster made it, so this one cannot say.
    Foreign,
}

/// A call on a connection for blocks, which carries one at a time. Each names a lease, which stands for its origin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BlockCall {
    /// Checks that the node can reach an origin, and makes it if it is a directory.
    Prepare {
        origin: String,
    },
    /// The block's bytes follow the frame.
    Write {
        block: Block,
    },
    Read {
        lease: ObjectLease,
        block: Block,
        range: Range<u32>,
        access: Access,
    },
    /// From a node to the one that staged the block.
    ReadStaged {
        block: Block,
        range: Range<u32>,
    },
    Warm {
        lease: ObjectLease,
        block: Block,
        warming: Warming,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    /// The range must be within one page.
    Random,
    /// With the blocks that the reader expects to need next, in order.
    Sequential(#[serde(deserialize_with = "counted")] Vec<Block>),
}

impl BlockCall {
    pub fn check(&self) -> Result<(), Refusal> {
        let (block, range) = match self {
            BlockCall::Prepare { origin } => return Location::parse(origin).map(drop),
            BlockCall::Write { block } | BlockCall::Warm { block, .. } => return block.check(),
            BlockCall::Read { block, range, .. } | BlockCall::ReadStaged { block, range } => (block, range),
        };
        block.check()?;
        let page = |offset: u32| offset as usize / PAGE_BYTES;
        let misfit = match self {
            _ if range.is_empty() || range.end > block.length => "the range is empty, or is not within its block",
            BlockCall::Read { access: Access::Random, .. } if page(range.start) != page(range.end - 1) => {
                "a random read must be within one page"
            }
            BlockCall::Read { access: Access::Sequential(ahead), .. } => {
                return BLOCKS_AHEAD.check(ahead.len()).and_then(|()| ahead.iter().try_for_each(Block::check));
            }
            _ => return Ok(()),
        };
        Err(Refusal::Invalid(misfit.to_owned()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum BlockReply {
    /// The origin is ready, or has the block durably.
    Done,
    /// The block is on the disk of the node at this address, and not yet at the origin.
    Staged(String),
    /// The bytes of the range follow the frame.
    Bytes(Tier),
    /// Whether the disk tier has the block now or, after an eviction, had it.
    Warmed(bool),
}

/// Why a [`BlockCall`] failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum BlockFailure {
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// Trying again may help.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Missing(String),
}

/// The block service of one node. The counts are since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectStatus {
    /// Those that only this node's disk has.
    pub staged_blocks: u64,
    pub staged_bytes: u64,
    pub oldest_staged: Option<Duration>,
    pub buffer_bytes: u64,
    /// Of blocks and pages.
    pub origin_reads: u64,
    pub origin_writes: u64,
    /// Attempts that failed, whether or not a later one succeeded.
    pub origin_errors: u64,
}
