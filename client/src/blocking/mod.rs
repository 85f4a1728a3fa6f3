//! The client for programs without async.
//!
//! Its types have the names and the methods of the async ones, and give the same results and errors. A call that has
//! options gives a [`Call`], which ends with `wait()` in place of `.await`. Any other call simply blocks. Streams are
//! iterators, and objects are `std::io`'s readers and writers.
//!
#![doc = crate::example::start!(blocking)]
//! use std::time::Duration;
//!
//! use freshbound_client::blocking::Client;
//! use freshbound_client::{ByteRange, SpaceOptions};
//!
//! let client = Client::connect([address])?; // such as "127.0.0.1:7400"
//! let stock = client.ensure_space("stock", SpaceOptions::default())?;
//! stock.put("anvils", "10").ttl(Duration::from_secs(3600)).wait()?;
//!
//! client.transact(|transaction| {
//!     let anvils: i64 = transaction.get(&stock, "anvils").wait()?.json()?.unwrap_or(0);
//!     transaction.put_json(&stock, "anvils", &(anvils - 1)).wait()
//! })?;
//!
//! for row in stock.scan(ByteRange::ALL).strong().rows() {
//!     assert_eq!(row?.entry.text(), Some("9"));
//! }
#![doc = crate::example::end!()]
//!
//! The first client or cache starts one thread, which serves the connections of them all until the process ends. So
//! invalidations and proofs arrive whatever the application's threads do. A child that is forked without `exec` lacks
//! that thread, and cannot use this module if its parent has.
//!
//! Calling or dropping any of these inside an async runtime works. A call holds up its thread there as anywhere else,
//! and with it that thread's other tasks, so async code should use the async client.

mod cache;
mod cache_builder;
mod call;
mod client;
mod forward;
mod loader;
mod objects;
mod runtime;
mod space;
mod transaction;

pub use self::cache::Cache;
pub use self::cache_builder::CacheBuilder;
pub use self::call::{Call, Iter};
pub use self::client::{Client, ClientBuilder};
pub use self::loader::Loader;
pub use self::objects::{ObjectReader, ObjectWriter, Objects};
pub use self::space::Space;
pub use self::transaction::Transaction;
