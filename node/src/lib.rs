//! A Freshbound node, and the command line around it. Applications use the `freshbound-client` crate instead.
//!
//! Imports run one way: `cli`, `server`, `inspect`, `objects`, `loader`, `transaction`, `query`, `postgres`, `cache`,
//! `source`, `access`, `feed`, `tier`, `consensus`, `store`, `disk`, `memory`, `metrics`, and then the protocol crate,
//! which holds the rules of proofs and fills.

mod access;
mod blocking;
mod cache;
pub mod cli;
mod consensus;
mod disk;
#[cfg(feature = "faults")]
pub mod faults;
mod feed;
mod halt;
mod inspect;
mod loader;
mod logs;
mod memory;
mod metrics;
mod objects;
mod postgres;
mod query;
pub mod server;
pub mod settings;
mod source;
mod store;
pub mod table;
mod tier;
mod transaction;

#[cfg(test)]
fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
