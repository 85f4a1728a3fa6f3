//! The client for Freshbound, a distributed cache whose hits are never staler than a bound that you choose.
//!
#![doc = crate::example::start!(unconnected)]
//! use std::time::Duration;
//!
//! use freshbound_client::{Client, SpaceOptions};
//!
//! let client = Client::connect([address]).await?; // such as "127.0.0.1:7400", where `freshbound dev` listens
//! let users = client.ensure_space("users", SpaceOptions::default()).await?;
//! users.put("ada", "admin").ttl(Duration::from_secs(3600)).await?;
//!
//! let role = users.get("ada").await?; // from this process once it is cached, and at most 1 s stale
//! assert_eq!(role.text(), Some("admin"));
//! println!("from tier {}, and at most {:?} old", role.tier(), role.age());
//!
//! let role = users.get("ada").max_staleness(Duration::from_millis(100)).await?;
#![doc = crate::example::end!()]
//!
//! A [`Client`] keeps one pipelined connection, and a near cache that follows the invalidations on it. It serves a
//! hit only while it holds proof that none is missing. It finds the other nodes, and moves to one when its own
//! fails or cannot prove freshness. It needs Tokio; programs without async use [`blocking`].
//!
//! | For | Start at |
//! |---|---|
//! | Values, records and counters | [`Space`], whose reads give an [`Entry`] |
//! | Changes as they happen | [`Space::watch`] |
//! | Transactions | [`Client::transact`] |
//! | Queries and indexes | [`Space::query`] and [`Query`] |
//! | Caching a slow function | [`Client::cache`], or [`Cache::builder`] in one process |
//! | Caching PostgreSQL | [`Space::sql`] |
//! | Large objects | [`Objects`] |
//! | What to do after a failure | [`Error`] |
//!
//! The feature `tls` adds `Tls` and `ClientBuilder::tls`.
//!
//! # What is stable
//!
//! All that this documentation shows. These are not, and any release may change them: the feature `internal`, which
//! is for the node; whatever is `doc(hidden)`; the serde forms of this crate's types; and the wording of errors.
//!
//! Do not turn on `internal`, or depend on the node's crate, which does. It adds methods to [`Client`] and makes enums
//! exhaustive.
//!
//! A few other crates are part of the API:
//!
//! | Crate | Where | Why |
//! |---|---|---|
//! | `bytes` 1 | [`Bytes`], which is re-exported | A hit shares the cached value, and copies nothing |
//! | `serde` 1 | Bounds on keys, values and rows | They are the application's own types |
//! | `serde_json` 1 | Its `Value` is a [`Parameter`] | For `json` and `jsonb` columns |
//! | `tokio` 1 | The I/O traits of [`ObjectReader`] and [`ObjectWriter`] | So that `tokio::io::copy` takes them |
//! | `futures-core` 0.3 | [`Watch`], [`Listing`] and [`QueryStream`] are `Stream`s | Optional: each has `recv` |
//! | `rustls` 0.23 | `Tls` converts from its `ClientConfig` | For any policy of trust but a file of authorities |

#![warn(missing_docs)]
// Much of what nodes share with the client has no other caller.
#![cfg_attr(not(feature = "internal"), allow(dead_code))]

pub mod blocking;
mod cache;
mod client;
#[doc(hidden)]
mod clock;
mod driver;
mod error;
mod example;
#[doc(hidden)]
mod flights;
mod index;
#[cfg(feature = "internal")]
#[doc(hidden)]
pub mod internal;
mod key_name;
#[doc(hidden)]
mod link;
mod listing;
#[doc(hidden)]
mod near;
mod objects;
mod query;
mod read;
mod recording;
#[doc(hidden)]
mod relay;
#[doc(hidden)]
mod socket;
mod space;
mod spaces;
mod sql;
mod table;
#[cfg(feature = "tls")]
mod tls;
mod transaction;
mod watch;
#[doc(hidden)]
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
pub use crate::near::watchers::Event;
pub use crate::objects::{ObjectInfo, ObjectReader, ObjectWriter, Objects, Warmth};
pub use crate::query::{QueryResult, QueryStream, RunQuery};
pub use crate::read::{Entry, Get, GetFuture, GetMany, Page, Scan, ScanRow};
pub use crate::space::Space;
pub use crate::sql::{Parameter, RunSql, SqlResult, SqlValue};
pub use crate::table::{CacheStatistics, Clock, FakeClock, MemoryPressure, Removal, RemovalCause, WeakKey};
#[cfg(feature = "tls")]
pub use crate::tls::{Tls, TlsError};
pub use crate::transaction::{Begin, Transaction, TransactionGet, TransactionQuery, TransactionWrite};
pub use crate::watch::Watch;
pub use crate::write::{Counted, Write, Written};
