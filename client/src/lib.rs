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

// Much of what nodes share with the client has no other caller.
#![cfg_attr(not(feature = "internal"), allow(dead_code))]

pub mod blocking;
mod cache;
mod client;
mod clock;
mod driver;
mod error;
mod example;
mod flights;
mod index;
#[cfg(feature = "internal")]
#[doc(hidden)]
pub mod internal;
mod link;
mod listing;
mod near;
mod objects;
mod query;
mod read;
mod recording;
mod relay;
mod socket;
mod space;
mod spaces;
mod sql;
mod table;
#[cfg(feature = "tls")]
mod tls;
mod transaction;
mod watch;
mod wire;
mod write;

pub use bytes::Bytes;
pub use freshbound_protocol::cache::Occupancy;
pub use freshbound_protocol::data::{Field, Fields, Tier};
pub use freshbound_protocol::feed::ChangeCause;
pub use freshbound_protocol::id::{ParseReceiptError, Receipt, Version};
pub use freshbound_protocol::message::{
    CachedQuery, Database, Effect, Ended, IndexDefinition, IndexInfo, IndexState, Matches, Mutation, NotCached,
    PostgresStatus, QueryCacheChanges, QueryCacheLimits, QueryCacheMode, QueryCacheReport, Refusal, Right,
    SpaceChanges, SpaceInfo, SpaceOptions, SpaceSource, Subject, TransactionStatus, Warming, WhenFull,
};
pub use freshbound_protocol::query::{Column, Filter, Operand, Query, QueryRow, QueryStatistics, Span, Term};
pub use freshbound_protocol::range::{ByteRange, Slice};

pub use crate::cache::{
    Cache, CacheBuilder, CacheEntry, CacheKey, InCluster, InProcess, LoadError, Loader, Shareable, tag, tag_table,
};
pub use crate::client::{Client, ClientBuilder};
pub use crate::error::Error;
pub use crate::listing::Listing;
pub use crate::objects::{ObjectInfo, ObjectReader, ObjectWriter, Objects, Warmth};
pub use crate::query::{QueryResult, QueryStream, RunQuery};
pub use crate::read::{Entry, Get, GetFuture, GetMany, Page, Scan, ScanRow};
pub use crate::space::Space;
pub use crate::sql::{Parameter, RunSql, SqlResult, SqlValue};
pub use crate::table::{CacheStatistics, Clock, FakeClock, MemoryPressure, Removal, RemovalCause, WeakKey};
#[cfg(feature = "tls")]
pub use crate::tls::{Tls, TlsError};
pub use crate::transaction::{Begin, Transaction, TransactionGet, TransactionQuery, TransactionWrite};
pub use crate::watch::{Event, Watch};
pub use crate::write::{Counted, Write, Written};
