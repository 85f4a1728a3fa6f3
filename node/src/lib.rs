//! A Freshbound node, and the command line around it. This library is for the binary and its tests, and any release may
//! change it. Applications use the `freshbound-client` crate instead.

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
mod rows;
mod server;
// For the harness, which checks settings before it starts a node.
#[doc(hidden)]
pub mod settings;
mod source;
mod store;
mod text;
mod tier;
mod transaction;

#[cfg(feature = "faults")]
pub use self::store::MOST_WRITERS;

#[cfg(test)]
fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
