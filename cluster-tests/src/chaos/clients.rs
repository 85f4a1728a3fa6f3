//! The client processes of a run: the harness's handle on them, and what each of them does.
//!
//! The two sides signal each other by making files in the run's directory, so nothing is lost on a paused process.

use std::fs::{self, File};
use std::io::Write as _;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use fastrand::Rng;
use freshbound::faults::Bug;
use freshbound_client::Client;
use parking_lot::Mutex;
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::arena::Arena;
use super::audit::Inventory;
use super::history::{Change, Operation, Outcome, Read, Stopwatch, Who};
use super::session::{Journal, Loading, Noticeboard, Redis, Session, Site};
use super::workload::{self, Task, Workload};
use crate::process::{Process, text_of};
use crate::role;
use crate::wait::{PATIENCE, within};

pub const PROCESSES: usize = 3;

/// The clients of a process have their own caches and connections, and hand each other receipts.
const CLIENTS_PER_PROCESS: usize = 2;
pub const CLIENTS: usize = PROCESSES * CLIENTS_PER_PROCESS;

const POLL: Duration = Duration::from_millis(100);

/// The harness makes these two, in this order.
pub const STOP: &str = "stop";
const AUDIT: &str = "audit.json";

/// A process makes one when its workloads have ended, and one when none of its writes can still land.
const STOPPED: &str = "stopped";
const SETTLED: &str = "settled";

/// The key of each client's last write.
pub const FENCE: &str = "fence";

/// A space that only this client follows, through which it can be flooded with invalidations.
pub fn ballast(client: usize) -> String {
    format!("ballast-{client}")
}

#[derive(Clone, Serialize, Deserialize)]
struct Plan {
    number: usize,
    seed: u64,
    stopwatch: Stopwatch,
    directory: PathBuf,
    workloads: Vec<String>,
    clients: Vec<ClientPlan>,
}

#[derive(Clone, Serialize, Deserialize)]
struct ClientPlan {
    number: usize,
    addresses: Vec<String>,
    resp_addresses: Vec<SocketAddr>,
    has_near_cache: bool,
}

fn file_of(directory: &Path, process: usize, extension: &str) -> PathBuf {
    directory.join(format!("clients-{process}.{extension}"))
}

pub struct Clients {
    directory: PathBuf,
    processes: Vec<Mutex<Process>>,
}

impl Clients {
    pub fn start(
        Arena { cluster, edges, workloads, .. }: &Arena,
        directory: &Path,
        stopwatch: Stopwatch,
        random: &mut Rng,
        bug: Option<Bug>,
    ) -> Result<Self> {
        let directory = directory.to_owned();
        let plan_of = |number| {
            let address = |node| cluster.network().address_for_client(number, node);
            let addresses = edges.nodes_for(number).into_iter().map(address).collect();
            let resp_address = |node| cluster.network().resp_address_for_client(number, node);
            let resp_addresses = edges.nodes_for(number).into_iter().map(resp_address).collect();
            ClientPlan { number, addresses, resp_addresses, has_near_cache: edges.has_near_cache(number) }
        };
        let mut processes = Vec::new();
        for number in 0..PROCESSES {
            let own = (0..CLIENTS_PER_PROCESS).map(|at| number * CLIENTS_PER_PROCESS + at);
            let plan = Plan {
                number,
                seed: random.u64(..),
                stopwatch,
                directory: directory.clone(),
                workloads: workloads.iter().map(|workload| workload.name().to_owned()).collect(),
                clients: own.map(plan_of).collect(),
            };
            let (mut command, log) = (role::command(role::CLIENTS, bug), file_of(&directory, number, "log"));
            command.arg(serde_json::to_string(&plan)?);
            processes.push(Mutex::new(Process::spawn(command, &log, &log)?));
        }
        Ok(Self { directory, processes })
    }

    pub fn signal(&self, process: usize, signal: Signal) {
        self.processes[process].lock().signal(signal);
    }

    /// Ends the workloads, and waits until their last calls are recorded.
    pub async fn stop(&self) -> Result<()> {
        (0..PROCESSES).for_each(|process| self.signal(process, Signal::CONT));
        File::create(self.directory.join(STOP))?;
        self.until_all(Some(STOPPED)).await
    }

    /// Waits until each client has had one more write acknowledged, which decides all of its earlier ones.
    pub async fn until_settled(&self) -> Result<()> {
        self.until_all(Some(SETTLED)).await
    }

    /// Has each client read all of this from its near cache, and end.
    pub async fn audit(&self, inventory: &Inventory) -> Result<()> {
        let draft = self.directory.join(AUDIT).with_extension("draft");
        fs::write(&draft, serde_json::to_vec(inventory)?)?;
        fs::rename(draft, self.directory.join(AUDIT))?;
        self.until_all(None).await
    }

    /// All that has been recorded so far.
    pub fn operations(&self) -> Result<Vec<Operation>> {
        let mut operations = Vec::new();
        for process in 0..PROCESSES {
            let journal = text_of(&file_of(&self.directory, process, "jsonl"));
            for line in journal.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
                operations.push(serde_json::from_str(line)?);
            }
        }
        Ok(operations)
    }

    /// Waits until every process has made the file `mark`, or has ended well.
    async fn until_all(&self, mark: Option<&str>) -> Result<()> {
        for (number, process) in self.processes.iter().enumerate() {
            let what = format!("client process {number} has {}", mark.unwrap_or("ended"));
            let is_marked = || mark.is_some_and(|mark| file_of(&self.directory, number, mark).exists());
            let progress = async || match process.lock().exit_status() {
                None if !is_marked() => Err(anyhow!("it is still at work")),
                status => Ok(status),
            };
            if let Some(status) = within(PATIENCE * 2, &what, progress).await?.filter(|status| !status.success()) {
                let log = text_of(&file_of(&self.directory, number, "log"));
                bail!("client process {number} ended with {status}: {log}");
            }
        }
        Ok(())
    }
}

/// The life of one client process, whose plan is its one argument.
pub fn play() -> Result<()> {
    let plan = serde_json::from_str(&std::env::args().nth(1).context("no plan was given")?)?;
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(work(plan))
}

async fn work(plan: Plan) -> Result<()> {
    let file = |extension| file_of(&plan.directory, plan.number, extension);
    let (journal, mut journal_file) = (Journal::default(), File::create(file("jsonl"))?);
    let mut flush = || -> Result<()> {
        let operations = std::mem::take(&mut *journal.lock());
        let lines = operations.iter().map(|operation| serde_json::to_string(operation).map(|line| line + "\n"));
        Ok(journal_file.write_all(lines.collect::<Result<String, _>>()?.as_bytes())?)
    };

    let workloads = plan.workloads.iter().map(|name| workload::named(name).map_err(anyhow::Error::msg));
    let workloads: Vec<_> = workloads.map(|found| Ok((found?, Noticeboard::default()))).collect::<Result<_>>()?;
    let (mut random, mut tasks, mut auditors) = (Rng::with_seed(plan.seed), JoinSet::new(), Vec::new());
    let (stop, stopped) = tokio::sync::watch::channel(false);
    for ClientPlan { number, addresses, resp_addresses, has_near_cache } in &plan.clients {
        let builder = if *has_near_cache { Client::builder() } else { Client::builder().near_cache_bytes(0) };
        let client = builder.discovery(false).timeout(PATIENCE).connect(addresses).await?;
        let site = Site { directory: plan.directory.clone(), client: *number, addresses: addresses.clone() };
        let loading = Loading::at(site);
        let mut session =
            |workload: &dyn Workload, noticeboard: &Noticeboard, read_timeout: Option<Range<u64>>| Session {
                random: random.fork(),
                who: Who::Client(*number),
                client: client.clone(),
                space: client.space(workload.name()),
                bound: workload.bound(),
                stopwatch: plan.stopwatch,
                journal: journal.clone(),
                noticeboard: noticeboard.clone(),
                loading: loading.clone(),
                redis: Redis::at(resp_addresses.clone()),
                sql: Default::default(),
                is_audit: read_timeout.is_none(),
                read_timeout,
            };
        for &(workload, ref noticeboard) in &workloads {
            for &Task { writes, longest_pause, ref read_timeout } in workload.tasks() {
                let (mut session, stopped) =
                    (session(workload, noticeboard, Some(read_timeout.clone())), stopped.clone());
                tasks.spawn(async move {
                    while !*stopped.borrow() {
                        if writes { workload.write(&mut session) } else { workload.read(&mut session) }.await;
                        sleep(Duration::from_millis(session.random.u64(..longest_pause))).await;
                    }
                });
            }
            auditors.push((workload, session(workload, noticeboard, None)));
        }
        // A read subscribes, and has to do so again after each reset of the feed.
        let (ballast, stopped) = (client.space(&ballast(*number)), stopped.clone());
        tasks.spawn(async move {
            while !*stopped.borrow() {
                ballast.get(FENCE).timeout(POLL * 10).await.ok();
                sleep(POLL).await;
            }
        });
    }

    while !plan.directory.join(STOP).exists() {
        sleep(POLL).await;
        flush()?;
    }
    stop.send_replace(true);
    tasks.join_all().await;
    flush()?;
    File::create(file(STOPPED))?;

    for (_, session) in auditors.iter_mut().step_by(workloads.len()) {
        within(PATIENCE, "a last write is acknowledged", async || {
            let value = session.unique_value();
            let outcome = session.write(FENCE, Change::Put(value)).await;
            ensure!(matches!(outcome, Outcome::Applied { .. }), "{outcome}");
            Ok(())
        })
        .await?;
    }
    flush()?;
    File::create(file(SETTLED))?;

    let list = within(PATIENCE * 5, "the audit begins", async || Ok(fs::read(plan.directory.join(AUDIT))?)).await?;
    let inventory: Inventory = serde_json::from_slice(&list)?;
    for (workload, session) in &mut auditors {
        // The strong read brings the cache up to date. The others then show whatever it holds.
        session.read(FENCE, Read::strong()).await;
        inventory.audit(*workload, session).await;
    }
    flush()
}
