//! A node's settings.
//!
//! A setting is a name and a text. The text comes from the highest layer that has one: the default, a TOML file, the
//! environment, `--set`, and above them all the values that `config set` replicates to every node. Texts are checked
//! where they enter, so turning the layers into [`Settings`] cannot fail and may be repeated while the node runs.

mod budget;
mod catalog;
mod disk;
mod file;
mod memory;
mod objects;
#[cfg(test)]
mod reference;
mod startup;
pub mod units;

use std::path::PathBuf;
use std::time::Duration;

use freshbound_protocol::message::QueryCacheMode;

pub use budget::{Buffers, excess};
pub use catalog::{QUERY_CACHE_SETTINGS, check, check_name, meaning, parse_samples};
pub use disk::{CacheDir, DiskSettings};
pub use memory::available as available_memory;
pub use objects::ObjectSettings;
pub use startup::Startup;

/// The values in force.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub memory_limit: u64,
    pub buffers: Buffers,
    pub db_cache: bool,
    /// In bytes: a share of memory is already resolved.
    pub db_cache_size: u64,
    /// Zero holds an entry until it is invalidated or evicted.
    pub db_cache_time: Duration,
    /// Zero makes every read strong.
    pub max_staleness: Duration,
    pub clean_wait: Duration,
    /// In records.
    pub tx_cache_size: usize,
    pub query_cache_mode: QueryCacheMode,
    pub query_cache_size: u64,
    pub query_time: Duration,
    pub query_memory: u64,
    pub postgres_pool_size: usize,
    /// Of transactions, and of streamed results too.
    pub idle_timeout: Duration,
    pub transaction_size: u64,
    pub transaction_memory: u64,
    pub max_transactions: usize,
    pub disk: DiskSettings,
    /// Of an edge.
    pub is_reachable: bool,
    pub objects: ObjectSettings,
    /// Zero turns the background audit off.
    pub audit_interval: Duration,
    pub audit_samples: u32,
    pub write_buffer: u64,
    pub log_retain: u64,
    pub log_max_size: u64,
    pub feed_history: u64,
    pub max_connections: usize,
    pub max_calls: usize,
    pub call_memory: u64,
    pub revocation_bound: Duration,
    pub resp_timeout: Duration,
    pub resp_waiting_replies: usize,
}

impl Default for Settings {
    fn default() -> Self {
        catalog::defaults()
    }
}

/// Why a setting was refused. Texts from outside are printed escaped.
#[derive(Debug, thiserror::Error)]
pub enum SettingError {
    #[error("unknown setting {name:?}; the nearest known one is {nearest}")]
    Unknown { name: String, nearest: &'static str },
    #[error("{name} cannot be {value:?}: {reason}")]
    BadValue { name: &'static str, value: String, reason: String },
    #[error("{0} belongs to one node and is read when it starts: give it in the file, the environment or --set")]
    OnlyAtStart(&'static str),
    #[error("--set takes NAME=VALUE, not {0:?}")]
    NotAnAssignment(String),
    #[error("{variable}: {reason}")]
    Environment { variable: String, reason: String },
    #[error("cannot read {}: {reason}", path.display())]
    Unreadable { path: PathBuf, reason: String },
    #[error("{}: line {line}: {reason}", path.display())]
    InFile { path: PathBuf, line: usize, reason: String },
}
