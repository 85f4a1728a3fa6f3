//! The comparisons, by name.

mod costs;
mod fan_out;
mod growth;
pub mod lag;
mod memory;
mod memory_limit;
mod near_hit;
mod quorum;
mod redis_benchmark;
pub mod zipf;

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;

use super::figures::Row;
use super::scale::Scale;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Comparison {
    /// A near hit, beside quick_cache and moka
    NearHit,
    /// redis-benchmark's GET on one node, beside Redis
    Get,
    /// redis-benchmark's SET on one node, beside a Redis that syncs
    Set,
    /// Writes on three nodes, beside etcd
    Writes,
    /// Strong reads on three nodes, beside etcd
    StrongReads,
    /// Skewed reads through near caches, beside redis-rs on Redis
    Zipf,
    /// Invalidation lag, beside Redis's tracking
    Lag,
    /// Many subscribers' proofs, and the CPU of idle nodes
    FanOut,
    /// What a read and a write cost at ten times the keys, fields, connections and cached results
    Growth,
    /// What a write, a proof and a subscriber cost a node
    Costs,
    /// Bytes for a small entry, beside Redis
    Memory,
    /// Peak resident memory under mixed values, against `memory.limit`
    MemoryLimit,
}

impl Comparison {
    pub async fn run(self, scale: Scale) -> Result<Vec<Row>> {
        match self {
            Self::NearHit => near_hit::compare(scale).await,
            Self::Get => redis_benchmark::compare_gets(scale).await,
            Self::Set => redis_benchmark::compare_sets(scale).await,
            Self::Writes => quorum::compare_writes(scale).await,
            Self::StrongReads => quorum::compare_reads(scale).await,
            Self::Zipf => zipf::compare(scale).await,
            Self::Lag => lag::compare(scale).await,
            Self::FanOut => fan_out::measure(scale).await,
            Self::Growth => growth::measure(scale).await,
            Self::Costs => costs::measure(scale).await,
            Self::Memory => memory::compare(scale).await,
            Self::MemoryLimit => memory_limit::measure(scale).await,
        }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("none is hidden").get_name())
    }
}
