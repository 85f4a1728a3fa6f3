//! Short-lived client processes that are killed or stopped at the worst moment: in a load, or in an update.
//!
//! A victim sends itself the signal, so that it strikes at the exact point. Just before, it prints its history, which
//! the client that sent it adds to its own.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use freshbound_client::Client;
use rustix::process::{Signal, getpid, kill_process};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::clients::STOP;
use super::history::{Call, Errand, Notice, Operation, Outcome, Sequel, Stopwatch, Who};
use super::session::{Journal, Loading, Session, Site};
use super::workload::loaders;
use crate::process::{Process, text_of};
use crate::role;
use crate::wait::PATIENCE;

const POLL: Duration = Duration::from_millis(20);
const TIMEOUT_MILLISECONDS: u64 = 3000;

/// Another process may get the lease first, or a fault may keep the intent from being logged.
const ATTEMPTS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fate {
    /// After it has changed the origin, and before it invalidates.
    KilledInUpdate,
    KilledInLoad,
    /// It goes on later, perhaps after its lease has passed on, and hands in what it had read.
    StoppedInLoad,
}

impl Fate {
    pub const ALL: [Fate; 3] = [Fate::KilledInUpdate, Fate::KilledInLoad, Fate::StoppedInLoad];
}

#[derive(Serialize, Deserialize)]
struct Plan {
    site: Site,
    key: String,
    fate: Fate,
    seed: u64,
    stopwatch: Stopwatch,
    bound: Duration,
}

/// Starts a victim behind the links of the session's client, and sees it to its end.
pub async fn send(session: &mut Session, key: String, fate: Fate) {
    let Session { who, stopwatch, bound, .. } = *session;
    let plan =
        Plan { site: Site::clone(&session.loading.site), key, fate, seed: session.random.u64(..), stopwatch, bound };
    let (start, pause) = (stopwatch.now(), Duration::from_millis(session.random.u64(300..2400)));
    if let Err(error) = attend(&plan, pause, &session.journal).await {
        let (call, outcome) = (Call::Loading(Errand::Load), Outcome::Unexpected(format!("{error:#}")));
        let (space, key) = (loaders::SPACE.to_owned(), plan.key.clone());
        let failure = Operation { who, space, key, start, end: stopwatch.now(), call, outcome, is_audit: false };
        session.journal.lock().push(failure);
    }
}

/// A victim that stops is left so for `pause`, or until the run ends.
async fn attend(plan: &Plan, pause: Duration, journal: &Journal) -> Result<()> {
    let (directory, name) = (&plan.site.directory, format!("victim-{:016x}", plan.seed));
    let [history, log] = ["jsonl", "log"].map(|extension| directory.join(&name).with_extension(extension));
    // It inherits the planted bug with the environment.
    let mut command = role::command(role::VICTIM, None);
    command.arg(serde_json::to_string(plan)?);
    let (mut process, started, mut stopped) = (Process::spawn(command, &history, &log)?, Instant::now(), None);
    let status = loop {
        if let Some(status) = process.exit_status() {
            break status;
        }
        ensure!(started.elapsed() < PATIENCE, "a victim did not end: {}", text_of(&log));
        let has_stopped = fs::metadata(&history)?.len() > 0;
        if has_stopped && (stopped.get_or_insert_with(Instant::now).elapsed() > pause || directory.join(STOP).exists())
        {
            process.signal(Signal::CONT);
        }
        sleep(POLL).await;
    };
    // Its history counts however it ended, or its changes to the origin would look invented.
    let operations: Vec<Operation> = text_of(&history).lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    journal.lock().extend(operations);
    let was_killed = status.signal() == Some(Signal::KILL.as_raw());
    ensure!(status.success() || was_killed, "a victim ended with {status}: {}", text_of(&log));
    Ok(())
}

/// The life of a victim, whose plan is its one argument.
pub fn play() -> Result<()> {
    let plan = serde_json::from_str(&std::env::args().nth(1).context("no plan was given")?)?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(seek_fate(plan));
    Ok(())
}

async fn seek_fate(Plan { site, key, fate, seed, stopwatch, bound }: Plan) {
    let builder = Client::builder().discovery(false).timeout(Duration::from_millis(TIMEOUT_MILLISECONDS));
    // A fault may keep it from the cluster. The traffic check fails a run in which none gets through.
    let Ok(client) = builder.connect(&site.addresses).await else { return };
    let mut session = Session {
        random: Rng::with_seed(seed),
        who: Who::Victim(std::process::id()),
        redis: Default::default(),
        sql: Default::default(),
        space: client.space(loaders::SPACE),
        client,
        bound,
        stopwatch,
        journal: Journal::default(),
        noticeboard: Default::default(),
        loading: Loading::at(site),
        read_timeout: Some(TIMEOUT_MILLISECONDS..TIMEOUT_MILLISECONDS + 1),
        is_audit: false,
    };
    *session.loading.fate.lock() = Some(fate);
    let notice = if fate == Fate::KilledInUpdate { Notice::Update } else { Notice::Invalidate };
    for _ in 0..ATTEMPTS {
        // As the first to know of its own invalidation, it is likely to get the lease.
        session.change_origin(&key, notice).await;
        session.get_or_load(&key).await;
        if session.loading.fate.lock().is_none() || session.loading.site.directory.join(STOP).exists() {
            // If it was stopped, this shows what it kept of that load.
            session.get_or_load(&key).await;
            break;
        }
    }
    print_history(&session.journal);
}

/// Kills or stops this process, if that is the sequel.
pub fn undergo(sequel: Sequel, journal: &Journal) {
    let signal = match sequel {
        Sequel::Killed => Signal::KILL,
        Sequel::Stopped => Signal::STOP,
        Sequel::Finished | Sequel::Failed => return,
    };
    print_history(journal);
    kill_process(getpid(), signal).expect("a process can signal itself");
}

fn print_history(journal: &Journal) {
    for operation in journal.lock().drain(..) {
        println!("{}", serde_json::to_string(&operation).expect("an operation has a form in JSON"));
    }
}
