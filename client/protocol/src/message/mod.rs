//! The messages between a client and a node.
//!
//! After the handshake, the client sends [`Call`]s without waiting, and the node sends [`FromNode`] messages:
//! replies in any order, and the feed in log order. A reply is always sent behind the feed up to the position that
//! it reflects, so whoever handles messages in order never sees a key go back in time.

mod access;
mod admin;
mod backup;
mod disk;
mod edge;
mod edit;
mod failure;
mod handshake;
mod index;
mod inspect;
mod loader;
mod look;
mod mutation;
mod object;
mod postgres;
mod program;
mod query;
mod read;
#[cfg(test)]
mod tests;
mod transaction;
mod write;

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::access::{IssuedToken, Rights, Secret, TOKEN_BYTES, TOKENS, TokenDigest};
pub use self::admin::{
    Admin, CacheStatus, Member, NodeStatus, Role, Setting, SpaceChanges, SpaceInfo, SpaceOptions, SpaceSource, WhenFull,
};
pub use self::backup::{BackupHeader, BackupPlace, BackupReply, BackupStep, Restore, RestoreStep, ShelfRows};
pub use self::disk::{DirectoryState, DirectoryStatus, DiskStatus, Warm, Warming};
pub use self::edge::{
    EdgeStatus, Finding, IndexEntries, Inquiry, ListedNode, Outline, Revalidated, Revalidation, SpaceOutline, Stamp,
};
pub use self::edit::{Edit, Life};
pub use self::failure::Failure;
pub use self::handshake::{Caller, Greeting, Hello, PROTOCOL_VERSION, Welcome};
pub use self::index::{IndexDefinition, IndexInfo, IndexState};
pub use self::inspect::{
    AUDIT_SAMPLES, Audit, Explanation, Holding, Inspect, Inspected, Inspection, LastChange, Probe, Stale, Truth,
};
pub use self::loader::{
    Grant, IfBusy, Intent, Invalidate, LEASE_TIME, LoaderCall, LoaderReply, LoaderStatus, LoaderStep, Offer, OfferKind,
    Shared, Subject,
};
pub use self::look::{Collection, Look};
pub use self::object::{
    Access, BLOCK_FRAME, BLOCKS_AHEAD, Base, BlockCall, BlockFailure, BlockReply, CHORES, Chore, Fate, LEASED_OBJECTS,
    LedgerAnswer, LedgerQuestion, Narrowing, ObjectCommand, ObjectCommit, ObjectStatus,
};
pub use self::postgres::{
    Database, HiddenKeys, Leftover, PostgresAnswer, PostgresCommand, PostgresQuestion, PostgresStatus, StreamState,
    Streamed, Unseen,
};
pub use self::program::{About, Act, Guard, Misfit, Program, Seen, Size, Step};
pub use self::query::{
    CachedQuery, Delivered, Delivery, NotCached, QueryAnswer, QueryCacheChanges, QueryCacheLimits, QueryCacheMode,
    QueryCacheReport, QueryCall, QueryStatus,
};
pub use self::read::{Answer, Answers, Demand, Page, Read, Row, Scan};
pub use self::transaction::{
    Check, Commit, Ended, Lookup, Matches, OpenTransactions, Operation, Tally, TransactionStatus, Work,
};
pub use self::write::{Action, Command, Committed, Condition, Effect, Mutation, Write};
use crate::codec::counted;
use crate::feed::Changes;
use crate::id::{CopyId, CursorId, Position, Receipt, SpaceId, TransactionId};
use crate::limits::{SPACE_NAME_BYTES, SPACES};
use crate::proof::{Proof, StreamAge};
pub use crate::refusal::{Refusal, Right};
use crate::time::LogTime;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Call {
    /// Chosen by the client, and repeated in the reply.
    pub id: u64,
    /// The node gives up after this long.
    pub timeout_ms: u32,
    pub request: Request,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    /// Starts the feed for `spaces`: after `resume` if the node can, and with a reset if not. The node takes no
    /// further call until it has reached `resume`, so nothing that it says is older than what the client has seen.
    /// An edge gets the feed of every space.
    Follow {
        resume: Option<Position>,
        #[serde(deserialize_with = "counted")]
        spaces: Vec<SpaceId>,
    },
    /// Adds a space to the feed, from the reply onwards.
    Subscribe {
        space: String,
    },
    Prove {
        max_age: Duration,
    },
    Read(Read),
    Scan(Scan),
    Write(Write),
    Admin(Admin),
    Query(Box<QueryCall>),
    NextBatch(CursorId),
    CloseCursor(CursorId),
    /// Opens a transaction, which lives on this connection. It is committed by a [`Write`].
    Begin {
        transaction: TransactionId,
        /// In place of the setting `cache.tx_cache_size`.
        cache_size: Option<u32>,
    },
    InTransaction {
        transaction: TransactionId,
        operation: Box<Operation>,
    },
    Rollback(TransactionId),
    Indexes {
        space: String,
    },
    QueryCache {
        space: String,
    },
    Loader(Box<LoaderCall>),
    Revalidate(Box<Revalidation>),
    Inquire(Box<Inquiry>),
    /// An edge's report of itself, on its way to a member.
    Report(Box<EdgeStatus>),
    Ledger(LedgerQuestion),
    Warm(Box<Warm>),
    Backup {
        id: CopyId,
        step: BackupStep,
    },
    Postgres(Box<PostgresQuestion>),
    Inspect(Box<Inspect>),
}

impl Request {
    /// Refuses what is past a limit or makes no sense. Clients check before sending, and nodes again.
    pub fn check(&self) -> Result<(), Refusal> {
        match self {
            Request::Follow { spaces, .. } => SPACES.check(spaces.len()),
            Request::Subscribe { space } | Request::Indexes { space } | Request::QueryCache { space } => {
                SPACE_NAME_BYTES.check(space.len())
            }
            Request::Prove { .. }
            | Request::NextBatch(_)
            | Request::CloseCursor(_)
            | Request::Begin { .. }
            | Request::Rollback(_) => Ok(()),
            Request::Query(call) => call.check(),
            Request::Loader(call) => call.check(),
            Request::Ledger(question) => question.check(),
            Request::Revalidate(revalidation) => revalidation.check(),
            Request::Inquire(inquiry) => inquiry.check(),
            Request::Report(edge) => edge.check(),
            Request::Backup { step, .. } => step.check(),
            Request::Postgres(question) => question.check(),
            Request::Warm(warm) => warm.read.check(),
            Request::Inspect(inspect) => inspect.inspection.check(),
            Request::InTransaction { operation, .. } => operation.check(),
            Request::Read(read) => read.check(),
            Request::Scan(scan) => scan.check(),
            Request::Write(write) => write.command.check(),
            Request::Admin(admin) => admin.check(),
        }
    }

    /// Whether it needs a proof of freshness, and so fails as not provable when its time runs out.
    pub fn is_read(&self) -> bool {
        match self {
            Request::Subscribe { .. }
            | Request::Prove { .. }
            | Request::Read(_)
            | Request::Scan(_)
            | Request::Revalidate(_)
            | Request::Inquire(_)
            | Request::Ledger(_)
            | Request::Query(_) => true,
            Request::InTransaction { operation, .. } => {
                !matches!(**operation, Operation::Write { .. } | Operation::Status)
            }
            _ => false,
        }
    }

    /// The bytes of its keys and values.
    pub fn weight(&self) -> usize {
        match self {
            Request::Read(read) => read.weight(),
            Request::Write(write) => write.command.weight(),
            Request::Query(call) => call.query.weight(),
            Request::Loader(call) => call.weight(),
            Request::Ledger(LedgerQuestion::Fates(blocks)) => size_of_val(&blocks[..]),
            Request::Revalidate(revalidation) => revalidation.weight(),
            Request::Inquire(inquiry) => inquiry.weight(),
            Request::Warm(warm) => warm.read.weight(),
            Request::Inspect(inspect) => inspect.inspection.weight(),
            Request::InTransaction { operation, .. } => operation.weight(),
            _ => 0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Subscribed {
        space: SpaceId,
        max_staleness: Duration,
    },
    Proof(Proof, Vec<StreamAge>),
    Answers(Answers),
    Page(Page),
    Committed {
        committed: Committed,
        receipt: Receipt,
    },
    Status(Box<NodeStatus>),
    Spaces(Vec<SpaceInfo>),
    Settings(Vec<Setting>),
    Members(Vec<Member>),
    Query(QueryAnswer),
    Matches(Matches),
    Transaction(TransactionStatus),
    Indexes(Vec<IndexInfo>),
    QueryCache(QueryCacheReport),
    Loader(LoaderReply),
    Revalidated(Revalidated),
    Finding(Box<Finding>),
    Edges(Vec<EdgeStatus>),
    Ledger(LedgerAnswer),
    /// For each key, the bytes that the disk tier has of it or, after an eviction, had.
    Warmed(Vec<Option<u64>>),
    Backup(BackupReply),
    /// By name.
    Tokens(Vec<(String, Rights)>),
    Postgres(PostgresAnswer),
    Inspected(Box<Inspected>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromNode {
    Reply {
        id: u64,
        result: Result<Reply, Failure>,
    },
    Feed(Changes),
    /// The feed has a gap. It goes on from here, with no space subscribed.
    Reset {
        position: Position,
        time: LogTime,
    },
    /// The addresses of the cluster's members, whenever they change.
    Addresses(Vec<String>),
    /// Why the node is about to close the connection.
    Closing(String),
    /// To an edge, at the start of its feed and whenever this changes.
    Outline(Arc<Outline>),
}
