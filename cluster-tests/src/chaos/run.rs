//! One run: work under faults, heal, audit, judge.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use futures_util::future::try_join_all;

use super::Options;
use super::arena::Arena;
use super::audit::Inventory;
use super::check::{self, Finding, Ledger};
use super::clients::Clients;
use super::database::Database;
use super::fault::{self, Fault, Lane, Schedule, Stage, Struck};
use super::history::{History, Operation, Stopwatch, Who};
use super::report::{self, Figures};
use super::session::{Journal, Loading, Session, Site};
use super::workload::{LONGEST_TTL, Workload};
use crate::cluster::{Cluster, Node};
use crate::wait::{PATIENCE, within};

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
    let faults = options.faults()?;
    let mut arena = Arena::start(options, seed, &[]).await?;
    let directory = arena.cluster.directory().to_owned();
    let database = arena.create_spaces(options.plant, &directory).await?;
    let random = arena.random.fork();
    let record = play(&arena, options, &faults, &directory, database.as_ref(), random).await?;
    // The checkers need the cores.
    arena.cluster.kill_all();
    judge(&mut arena, options, record).await
}

/// What happened in a run, before it is judged.
pub(super) struct Record {
    operations: Vec<Operation>,
    faults: Vec<Struck>,
    length: Duration,
    was_audited: bool,
    recovery: Finding,
}

/// The clients keep their files in `directory`.
pub(super) async fn play(
    arena: &Arena,
    options: &Options,
    faults: &[Fault],
    directory: &Path,
    database: Option<&Database>,
    mut random: Rng,
) -> Result<Record> {
    let stopwatch = Stopwatch::start();
    let clients = Clients::start(arena, directory, stopwatch, &mut random, options.plant)?;
    let stage = Stage::new(arena, &clients, database, stopwatch);
    let mut lanes = Lane::ALL.map(|lane| (lane, Vec::new()));
    let plays = lanes.iter_mut().map(|(lane, struck)| {
        fault::play(&stage, Schedule::new(*lane, faults, random.fork()), options.duration, struck)
    });
    let played = try_join_all(plays).await;
    arena.cluster.network().heal();
    let stopped = clients.stop().await;
    let length = stopwatch.now();

    let audits = Journal::default();
    let health = match played.and(stopped) {
        Ok(()) => audit(&stage, &arena.workloads, directory, &audits).await,
        broken => broken,
    };
    let was_audited = health.is_ok();
    let mut operations = clients.operations()?;
    operations.append(&mut audits.lock());
    let mut faults: Vec<Struck> = lanes.into_iter().flat_map(|(_, struck)| struck).collect();
    faults.sort_by_key(|struck| struck.held.start);
    let recovery = judge_recovery(&arena.cluster, &faults, health);
    Ok(Record { operations, faults, length, was_audited, recovery })
}

/// Writes the report too.
pub(super) async fn judge(arena: &mut Arena, options: &Options, record: Record) -> Result<Verdict> {
    let Record { operations, faults, length, was_audited, recovery } = record;
    let (mut findings, figures) = check_history(arena, operations, &faults, length).await?;
    // Without an audit the run has failed already, and every key would be reported as not audited.
    findings.retain(|finding| was_audited || finding.name != check::CONVERGENCE);
    findings.push(recovery);
    let seed = arena.seed;
    let mut verdict = Verdict {
        seed,
        settings: arena.settings.clone(),
        faults,
        findings,
        figures,
        command: options.command_for(seed),
        report: arena.out.join(format!("seed-{seed}.html")),
        evidence: None,
    };
    if !verdict.passed() || options.keep {
        arena.cluster.keep_directory();
        verdict.evidence = Some(arena.cluster.directory().to_owned());
    }
    fs::write(&verdict.report, report::page(&verdict))?;
    Ok(verdict)
}

/// Lets everything come to rest, then reads every key from each store, each database cache and each near cache.
async fn audit(stage: &Stage<'_>, workloads: &[&dyn Workload], directory: &Path, journal: &Journal) -> Result<()> {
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
                loading: Loading::at(Site { directory: directory.to_owned(), ..Site::default() }),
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

async fn check_history(
    arena: &Arena,
    mut operations: Vec<Operation>,
    faults: &[Struck],
    length: Duration,
) -> Result<(Vec<Finding>, Figures)> {
    let edge_clients = arena.edges.residents();
    let workloads = arena.workloads.iter().map(|workload| workload.name()).collect();
    let upheavals = faults.iter().filter(|struck| struck.fault.lane() == Lane::Nodes);
    let upheavals = upheavals.map(|struck| struck.held.start..struck.recovered).collect();
    let judged = tokio::task::spawn_blocking(move || {
        operations.sort_by_key(|operation| operation.start);
        let history = History { operations, upheavals, length, edge_clients, workloads };
        let ledger = Ledger::new(&history);
        (check::check_all(&ledger), Figures::of(&ledger))
    });
    Ok(judged.await?)
}
