//! The client for Freshbound, a distributed cache whose hits are never staler than a bound that you choose.
//!
//! ```no_run
//! # async fn example() -> Result<(), freshbound_client::Error> {
//! use std::time::Duration;
//!
//! let client = freshbound_client::Client::connect(["127.0.0.1:7400", "127.0.0.1:7401"]).await?;
//! let users = client.space("default");
//! users.put("ada", "admin").ttl(Duration::from_secs(3600)).await?;
//!
//! let role = users.get("ada").await?; // from this process once it is cached, and at most 1 s stale
//! println!("{:?} from tier {}, at most {:?} old", role.text(), role.tier(), role.age());
//!
//! let role = users.get("ada").max_staleness(Duration::from_millis(100)).await?;
//! # Ok(())
//! # }
//! ```
//!
//! A [`Client`] keeps one pipelined connection, and a near cache that follows the invalidations on it. It serves a
//! hit only while it holds proof that none is missing. It finds the other nodes, and moves to one when its own
//! fails or cannot prove freshness.

mod backup;
mod cache;
mod client;
#[doc(hidden)]
pub mod clock;
mod driver;
mod error;
#[doc(hidden)]
pub mod flights;
mod index;
#[doc(hidden)]
pub mod link;
mod near;
mod objects;
mod query;
mod read;
mod recording;
#[doc(hidden)]
pub mod relay;
#[doc(hidden)]
pub mod socket;
mod space;
mod sql;
mod table;
#[cfg(feature = "tls")]
#[doc(hidden)]
pub mod tls;
mod tokens;
mod transaction;
mod watch;
#[doc(hidden)]
pub mod wire;
mod write;

pub use bytes::Bytes;
pub use freshbound_protocol::cache::Occupancy;
pub use freshbound_protocol::data::{Content, Field, Fields, Tier};
pub use freshbound_protocol::feed::ChangeCause;
pub use freshbound_protocol::id::{ClusterId, NodeId, ParseReceiptError, Receipt, SpaceId, Version};
pub use freshbound_protocol::message::{
    Action, CacheStatus, CachedQuery, Condition, Database, DirectoryState, DirectoryStatus, DiskStatus, EdgeStatus,
    Effect, Ended, IndexDefinition, IndexInfo, IndexState, Leftover, LoaderStatus, Matches, Member, Mutation,
    NodeStatus, NotCached, ObjectStatus, OpenTransactions, PostgresStatus, QueryCacheChanges, QueryCacheLimits,
    QueryCacheMode, QueryCacheReport, QueryStatus, Refusal, Right, Rights, Role, Setting, SpaceChanges, SpaceInfo,
    SpaceOptions, SpaceSource, Subject, TransactionStatus, Warming, WhenFull,
};
pub use freshbound_protocol::order::Kind;
pub use freshbound_protocol::query::{Column, Filter, Form, Operand, Query, QueryRow, QueryStatistics, Span, Term};
pub use freshbound_protocol::range::{ByteRange, Slice};

pub use crate::cache::{
    Cache, CacheBuilder, CacheEntry, CacheKey, InCluster, InProcess, LoadError, Loader, Shareable, tag, tag_table,
};
pub use crate::client::{Client, ClientBuilder};
pub use crate::error::Error;
pub use crate::objects::{ObjectInfo, ObjectReader, ObjectWriter, Objects, Warmth};
pub use crate::query::{QueryResult, QueryStream, RunQuery};
pub use crate::read::{Entry, Get, GetFuture, GetMany, Page, Scan, ScanRow};
pub use crate::space::Space;
pub use crate::sql::{Parameter, RunSql, SqlResult, SqlValue};
pub use crate::table::{
    CacheStatistics, Clock, FakeClock, MemoryPressure, Removal, RemovalCause, SystemMemory, WeakKey,
};
#[cfg(feature = "tls")]
pub use crate::tls::{Tls, TlsError};
pub use crate::transaction::{Begin, Transaction, TransactionGet, TransactionQuery, TransactionWrite};
pub use crate::watch::{Event, Watch};
pub use crate::write::{Counted, Write, Written};
