//! One run: work under faults, heal, audit, judge.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use freshbound::faults::Bug;
use freshbound_client::{IndexDefinition, SpaceOptions};
use futures_util::future::try_join_all;

use super::Options;
use super::audit::Inventory;
use super::check::{self, Finding, Ledger};
use super::clients::{CLIENTS, Clients, ballast};
use super::database::Database;
use super::edges::Edges;
use super::fault::{self, Lane, Schedule, Stage, Struck, VOTERS};
use super::history::{History, INDEXED, Operation, Stopwatch, Who};
use super::report::{self, Figures};
use super::session::{Journal, Loading, Session, Site};
use super::workload::{LONGEST_TTL, Workload, postgres};
use crate::cluster::{Builder, Cluster, Node};
use crate::wait::{PATIENCE, within};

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

/// How a run went.
pub struct Verdict {
    pub seed: u64,
    pub settings: Vec<String>,
    pub faults: Vec<Struck>,
    pub findings: Vec<Finding>,
    pub figures: Figures,
    /// The command that runs it again.
    pub command: String,
    pub report: PathBuf,
    /// The nodes' logs and files and the clients' histories, which are kept if it failed.
    pub evidence: Option<PathBuf>,
}

impl Verdict {
    pub fn passed(&self) -> bool {
        self.failed_checks().is_empty()
    }

    pub fn failed_checks(&self) -> Vec<&'static str> {
        self.findings.iter().filter(|finding| finding.violated > 0).map(|finding| finding.name).collect()
    }
}

/// An error means that the run could not be made. What the cluster does wrong once it is up is in the verdict.
pub async fn run(options: &Options, seed: u64) -> Result<Verdict> {
    fs::create_dir_all(&options.out).with_context(|| format!("cannot make {}", options.out.display()))?;
    let out = options.out.canonicalize()?;
    let mut random = Rng::with_seed(seed);
    let mut settings = SETTINGS.map(|(name, values)| (name, values[random.usize(..values.len())]));
    let (workloads, chosen_faults) = (options.workloads(), options.faults()?);
    let edges = Edges::draw(options.edges.into(), Rng::with_seed(!seed));
    if options.edges > 0 && seed.is_multiple_of(3) {
        settings.iter_mut().filter(|(name, _)| *name == "feed.history").for_each(|(_, size)| *size = SHORTEST_HISTORY);
    }
    let settings = [&settings[..], &[RESP_TIMEOUT]].concat();
    let builder = settings.iter().fold(Cluster::builder(), |builder, (name, value)| builder.set(name, value));
    let mut cluster = start(builder, options.plant, &out, &workloads).await?;
    let database = match workloads.iter().find(|workload| workload.name() == postgres::SPACE) {
        Some(workload) => {
            Some(Database::start(&cluster.client().await, options_of(*workload), cluster.directory()).await?)
        }
        None => None,
    };
    edges.start(&mut cluster).await;

    let stopwatch = Stopwatch::start();
    let clients = Clients::start(&cluster, &edges, &workloads, stopwatch, &mut random, options.plant)?;
    let stage = Stage::new(&cluster, &clients, &edges, database.as_ref(), stopwatch);
    let mut lanes = Lane::ALL.map(|lane| (lane, Vec::new()));
    let plays = lanes.iter_mut().map(|(lane, struck)| {
        fault::play(&stage, Schedule::new(*lane, &chosen_faults, random.fork()), options.duration, struck)
    });
    let played = try_join_all(plays).await;
    cluster.network().heal();
    let stopped = clients.stop().await;
    let length = stopwatch.now();

    let audits = Journal::default();
    let health = match played.and(stopped) {
        Ok(()) => audit(&stage, &workloads, &audits).await,
        broken => broken,
    };
    let was_audited = health.is_ok();
    let mut operations = clients.operations()?;
    operations.append(&mut audits.lock());
    let mut faults: Vec<Struck> = lanes.into_iter().flat_map(|(_, struck)| struck).collect();
    faults.sort_by_key(|struck| struck.held.start);
    let recovery = judge_recovery(&cluster, &faults, health);
    drop(clients);
    cluster.kill_all();

    let (mut findings, figures) = judge(operations, &faults, length, edges.residents()).await?;
    // Without an audit the run has failed already, and every key would be reported as not audited.
    findings.retain(|finding| was_audited || finding.name != check::CONVERGENCE);
    findings.push(recovery);
    let shared = settings.iter().map(|(name, value)| format!("{name}={value}"));
    let mut verdict = Verdict {
        seed,
        settings: shared.chain(edges.settings.iter().map(|(name, value)| format!("{name}={value} on edges"))).collect(),
        faults,
        findings,
        figures,
        command: options.command_for(seed),
        report: out.join(format!("seed-{seed}.html")),
        evidence: None,
    };
    if !verdict.passed() || options.keep {
        cluster.keep_directory();
        verdict.evidence = Some(cluster.directory().to_owned());
    }
    fs::write(&verdict.report, report::page(&verdict))?;
    Ok(verdict)
}

async fn start(builder: Builder, bug: Option<Bug>, out: &Path, workloads: &[&dyn Workload]) -> Result<Cluster> {
    let mut cluster = builder.plant(bug).nodes(VOTERS).proxied().under(out).try_start().await?;
    let admin = cluster.client().await;
    cluster.prepare_node();
    for workload in workloads {
        let options = options_of(*workload);
        for space in workload.spaces() {
            admin.create_space(space, options).await?;
        }
        if let Some(space) = workload.object_space() {
            let origin = cluster.directory().join("blocks");
            admin.create_object_space(space, origin.to_str().context("--out is not UTF-8")?, options).await?;
        }
        if workload.has_index() {
            admin.space(workload.name()).create_index(IndexDefinition::text(INDEXED, INDEXED)).await?;
        }
    }
    for client in 0..CLIENTS {
        admin.create_space(&ballast(client), SpaceOptions::default()).await?;
    }
    if bug == Some(Bug::AckBeforeSync) {
        // An election syncs the logs. Otherwise this bug can lose the spaces, and leave no write to judge.
        admin.transfer_leader(None).await?;
    }
    Ok(cluster)
}

fn options_of(workload: &dyn Workload) -> SpaceOptions {
    SpaceOptions { max_staleness: Some(workload.bound()), ..SpaceOptions::default() }
}

/// Lets everything come to rest, then reads every key from each store, each database cache and each near cache.
async fn audit(stage: &Stage<'_>, workloads: &[&dyn Workload], journal: &Journal) -> Result<()> {
    stage.recover().await?;
    stage.recover_edges().await?;
    stage.clients.until_settled().await?;
    let space = stage.admin().await?.space("default");
    let last_to_expire = async || Ok(space.put("last to expire", "").ttl(LONGEST_TTL).await?);
    within(PATIENCE, "a write is acknowledged", last_to_expire).await?;
    within(PATIENCE, "every time to live has ended", async || {
        ensure!(!space.get("last to expire").strong().await?.exists(), "a key is still there");
        Ok(())
    })
    .await?;

    let inventory = &Inventory::of(stage.clients.operations()?);
    let of_objects: Vec<_> = workloads.iter().copied().filter(|workload| workload.object_space().is_some()).collect();
    let mut holders: Vec<_> = stage.members().into_iter().chain(stage.edge_nodes()).map(|it| (it, workloads)).collect();
    if !of_objects.is_empty() {
        until_uploaded(stage.edge_nodes()).await?;
        holders.push((stage.cold_edge().await?, &of_objects));
    }
    let mut audits = Vec::new();
    for (node, workloads) in holders {
        let client = node.uncached_client().await;
        for &workload in workloads {
            let mut session = Session {
                random: Rng::new(),
                who: Who::Auditor(node.index()),
                client: client.clone(),
                space: client.space(workload.name()),
                bound: workload.bound(),
                stopwatch: stage.stopwatch,
                journal: journal.clone(),
                noticeboard: Default::default(),
                loading: Loading::at(Site { directory: stage.cluster.directory().to_owned(), ..Site::default() }),
                redis: Default::default(),
                sql: Default::default(),
                read_timeout: None,
                is_audit: true,
            };
            audits.push(async move { inventory.audit(workload, &mut session).await });
        }
    }
    let audited = tokio::time::timeout(PATIENCE, futures_util::future::join_all(audits)).await;
    audited.context("the nodes did not answer the audit")?;
    stage.clients.audit(inventory).await?;
    stage.recover().await?;
    stage.recover_edges().await
}

async fn until_uploaded(nodes: &[Node]) -> Result<()> {
    within(PATIENCE, "every staged block is uploaded", async || {
        for node in nodes {
            let staged = node.status().await?.objects.staged_blocks;
            ensure!(staged == 0, "node {} has {staged}", node.index());
        }
        Ok(())
    })
    .await
}

/// The cluster came back after every fault, and no node panicked.
fn judge_recovery(cluster: &Cluster, faults: &[Struck], health: Result<()>) -> Finding {
    let mut finding = Finding::new("recovery");
    finding.checked =
        1 + faults.iter().filter(|struck| matches!(struck.fault.lane(), Lane::Nodes | Lane::Edges)).count();
    if let Err(error) = health {
        finding.violate(format!("{error:#}"), []);
    }
    for node in cluster.nodes() {
        let log = node.log();
        let panic: Vec<&str> = log.lines().skip_while(|line| !line.contains("panicked at")).take(2).collect();
        if !panic.is_empty() {
            finding.violate(format!("node {} panicked: {}", node.index(), panic.join(" ")), []);
        }
    }
    finding
}

async fn judge(
    mut operations: Vec<Operation>,
    faults: &[Struck],
    length: Duration,
    edge_clients: Vec<usize>,
) -> Result<(Vec<Finding>, Figures)> {
    let upheavals = faults.iter().filter(|struck| struck.fault.lane() == Lane::Nodes);
    let upheavals = upheavals.map(|struck| struck.held.start..struck.recovered).collect();
    let judged = tokio::task::spawn_blocking(move || {
        operations.sort_by_key(|operation| operation.start);
        let history = History { operations, upheavals, length, edge_clients };
        let ledger = Ledger::new(&history);
        (check::check_all(&ledger), Figures::of(&ledger))
    });
    Ok(judged.await?)
}
