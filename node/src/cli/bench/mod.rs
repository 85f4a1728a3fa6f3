//! `bench`: measures a running cluster, in a space of its own.
//!
//! Absolute figures say more about the machine than about the cluster, so each run ends with ratios between its own
//! measurements. It talks to the leader if that is among the addresses: a detour would slow a lone writer most, and
//! flatter the gain from batching.

mod calls;
mod data;
mod imports;
mod measure;
mod queries;

use std::iter::repeat_with;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::{Client, ClientBuilder, Space, SpaceOptions};
use freshbound_protocol::limits::VALUE_BYTES;
use serde_json::Value;

use super::output::{self, Output};
use super::signals::StopSignals;
use super::target::parse_positive_duration;
use super::{Failure, Target};
use crate::settings::units::{format_size, parse_size};

#[derive(clap::Args)]
pub(super) struct Bench {
    /// How long each measurement runs
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_positive_duration)]
    duration: Duration,
    /// How many writers to compare with one; each waits for its write before it makes the next
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u16).range(2..=1000))]
    writers: u16,
    /// How many connections the writers share
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1000))]
    connections: u16,
    /// How many keys are read and written
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    keys: u32,
    /// The size of each value
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = parse_value_size)]
    value_size: usize,
    /// Time the import of N generated rows and of ten times as many, in place of reads and writes
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    import_rows: Option<u64>,
    #[command(flatten, next_help_heading = "The query cache")]
    query_options: queries::Options,
}

fn parse_value_size(text: &str) -> Result<usize, String> {
    match parse_size(text)? {
        size if size <= VALUE_BYTES.most => Ok(size as usize),
        _ => Err(format!("a value is at most {}", format_size(VALUE_BYTES.most))),
    }
}

struct Report {
    document: Value,
    text: String,
}

impl Bench {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let addresses = leader_first(target).await?;
        let builder = target.builder()?;
        let client = builder.clone().connect(&addresses).await?;
        let (name, node) = (format!("bench-{:08x}", fastrand::u32(..)), client.status().await?);
        let mut signals = StopSignals::catch()?;
        let space = client.create_space(&name, SpaceOptions::default()).await?;
        output::note(format!("measuring through {} ({}), in space {name}", node.address, node.role));
        let report = match self.import_rows {
            Some(rows) => signals.or(imports::run(&space, rows, target.timeout)).await,
            None if self.query_options.queries => {
                signals.or(queries::run(&self, &client, &space, target, &addresses)).await
            }
            None => signals.or(calls::run(&self, &space, builder, &addresses)).await,
        };
        drop_space(&client, &name).await;
        let Report { document, text } = report?;
        out.result(&document, text)
    }

    fn value(&self) -> Bytes {
        repeat_with(|| fastrand::u8(..)).take(self.value_size).collect()
    }

    /// The space, on each of the connections that the writers share.
    async fn connections(
        &self,
        space: &Space,
        builder: &ClientBuilder,
        nodes: &[String],
    ) -> Result<Vec<Space>, Failure> {
        let mut connections = vec![space.clone()];
        for _ in 1..self.connections.min(self.writers) {
            connections.push(builder.clone().connect(nodes).await?.space(space.name()));
        }
        Ok(connections)
    }
}

async fn leader_first(target: &Target) -> Result<Vec<String>, Failure> {
    let status = target.connect().await?.status().await?;
    let leader = status.members.iter().find(|member| Some(member.id) == status.leader);
    let mut addresses: Vec<String> = target.addresses().into_iter().map(str::to_owned).collect();
    addresses.sort_by_key(|address| leader.is_none_or(|leader| leader.address != *address));
    Ok(addresses)
}

async fn drop_space(client: &Client, name: &str) {
    if let Err(error) = client.drop_space(name).await {
        output::note(format!("note: {error}. Remove what is left with `freshbound space drop {name}`"));
    }
}
