//! Measurements of how fast a cluster recovers. They use real disks and no proxies, and judge nothing.

pub mod failover;
pub mod large;
mod load;
