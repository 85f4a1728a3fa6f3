//! The cluster that a run takes place on: its settings, its edges and the workloads' spaces.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fastrand::Rng;
use freshbound::faults::Bug;
use freshbound_client::{IndexDefinition, SpaceOptions};

use super::Options;
use super::clients::{CLIENTS, ballast};
use super::database::Database;
use super::edges::Edges;
use super::fault::VOTERS;
use super::history::INDEXED;
use super::workload::{Workload, postgres};
use crate::cluster::{Cluster, Node};

/// Small, so that checkpoints, purges, snapshots and resets of the feed all happen in a short run.
const SETTINGS: [(&str, [&str; 2]); 5] = [
    ("store.write_buffer", ["32KiB", "256KiB"]),
    ("log.retain", ["16KiB", "256KiB"]),
    ("log.max_size", ["512KiB", "16MiB"]),
    ("feed.history", ["32KiB", "1MiB"]),
    ("cache.db_cache_size", ["1MiB", "32MiB"]),
];

/// With edges, every third seed has this `feed.history`, so that an edge that has been away meets a gap.
const SHORTEST_HISTORY: &str = "4KiB";

/// Shorter than most faults, so that connections over the Redis protocol meet its errors and go on after them.
const RESP_TIMEOUT: (&str, &str) = ("resp.timeout", "700ms");

pub struct Arena {
    pub seed: u64,
    pub random: Rng,
    pub cluster: Cluster,
    pub edges: Edges,
    pub workloads: Vec<&'static dyn Workload>,
    /// The node that is not a member.
    pub spare: Cell<usize>,
    /// As the report shows them.
    pub settings: Vec<String>,
    /// Where reports go.
    pub out: PathBuf,
}

impl Arena {
    /// Every node gets `more_settings`, beside those that the seed draws.
    pub async fn start(options: &Options, seed: u64, more_settings: &[(&str, &str)]) -> Result<Self> {
        fs::create_dir_all(&options.out).with_context(|| format!("cannot make {}", options.out.display()))?;
        let out = options.out.canonicalize()?;
        let mut random = Rng::with_seed(seed);
        let mut settings = SETTINGS.map(|(name, values)| (name, values[random.usize(..values.len())]));
        let edges = Edges::draw(options.edges.into(), Rng::with_seed(!seed));
        if options.edges > 0 && seed.is_multiple_of(3) {
            let history = settings.iter_mut().filter(|(name, _)| *name == "feed.history");
            history.for_each(|(_, size)| *size = SHORTEST_HISTORY);
        }
        let settings = [&settings[..], &[RESP_TIMEOUT], more_settings].concat();
        let builder = settings.iter().fold(Cluster::builder(), |builder, (name, value)| builder.set(name, value));
        let mut cluster = builder.plant(options.plant).nodes(VOTERS).proxied().under(&out).try_start().await?;
        let spare = Cell::new(cluster.prepare_node());
        edges.start(&mut cluster).await;

        let shared = settings.iter().map(|(name, value)| format!("{name}={value}"));
        let settings = shared.chain(edges.settings.iter().map(|(name, value)| format!("{name}={value} on edges")));
        let settings = settings.collect();
        Ok(Self { seed, random, cluster, edges, workloads: options.workloads(), spare, settings, out })
    }

    /// The members and the edges.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.cluster.nodes().iter().filter(|node| node.index() != self.spare.get())
    }

    /// Starts PostgreSQL too if a workload needs it, and leaves its address in `directory`.
    pub async fn create_spaces(&self, bug: Option<Bug>, directory: &Path) -> Result<Option<Database>> {
        let (admin, mut database) = (self.admin().await, None);
        for workload in &self.workloads {
            let options = SpaceOptions { max_staleness: Some(workload.bound()), ..SpaceOptions::default() };
            for space in workload.spaces() {
                admin.create_space(space, options).await?;
            }
            if let Some(space) = workload.object_space() {
                let origin = self.cluster.directory().join("blocks");
                admin.create_object_space(space, origin.to_str().context("--out is not UTF-8")?, options).await?;
            }
            if workload.has_index() {
                admin.space(workload.name()).create_index(IndexDefinition::text(INDEXED, INDEXED)).await?;
            }
            if workload.name() == postgres::SPACE {
                database = Some(Database::start(&admin, options, directory).await?);
            }
        }
        for client in 0..CLIENTS {
            admin.create_space(&ballast(client), SpaceOptions::default()).await?;
        }
        if bug == Some(Bug::AckBeforeSync) {
            // An election syncs the logs. Otherwise this bug can lose the spaces, and leave no write to judge.
            admin.transfer_leader(None).await?;
        }
        // An edge would refuse a client that came before it had heard of them.
        for node in self.nodes() {
            node.until_serving().await;
        }
        Ok(database)
    }

    /// Leaves the cluster as it was before its spaces were made, but for what it fails to let go of.
    pub async fn drop_spaces(&self) -> Result<()> {
        self.cluster.node(self.spare.get()).wipe();
        let admin = self.admin().await;
        for space in admin.spaces().await?.iter().filter(|space| space.name != "default") {
            admin.drop_space(&space.name).await?;
        }
        Ok(())
    }

    async fn admin(&self) -> freshbound_client::Client {
        self.nodes().next().expect("there are members").uncached_client().await
    }
}
