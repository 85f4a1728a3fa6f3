//! Real Freshbound clusters on loopback, and the faults to throw at them.
//!
//! ```no_run
//! # async fn scenario() {
//! use cluster_tests::Cluster;
//!
//! let cluster = Cluster::builder().proxied().set("cache.max_staleness", "200ms").start().await;
//! let old = cluster.leader().await;
//! let cut_off = cluster.node(old).client().await.space("default");
//!
//! cluster.network().isolate(old);
//! cluster.client().await.space("default").put("ada", "admin").await.unwrap();
//! assert!(cut_off.get("ada").strong().await.is_err());
//!
//! cluster.network().heal();
//! cluster.eventually("the old leader catches up", async || Ok(cut_off.get("ada").await?.exists())).await;
//! # }
//! ```
//!
//! Nodes and the command line are this crate's own binary in another [`role`], which is the product with fault hooks
//! installed. Calls meant for scenarios panic when they fail. A [`Cluster`] that is dropped by a panic prints the end
//! of each node's log and keeps its directory.

mod authority;
pub mod bench;
pub mod chaos;
mod cli;
mod cluster;
mod hooks;
pub mod http;
pub mod measure;
mod metrics;
pub mod mixed;
mod network;
pub mod postgres;
mod process;
pub mod resp;
pub mod role;
mod wait;

pub use freshbound::faults::Bug;

pub use crate::authority::Authority;
pub use crate::cli::{Cli, Output, Running};
pub use crate::cluster::{Builder, Cluster, Node};
pub use crate::hooks::{DiskFault, TierFault};
pub use crate::metrics::Metrics;
pub use crate::network::{Network, Party, Subnet};
pub use crate::wait::{PATIENCE, eventually, within};
