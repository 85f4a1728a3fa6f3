//! The parts that this crate's binary plays when the harness starts it as a child.

use std::env;
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use freshbound::faults::{self, Bug};
use rustix::process::{Pid, Signal, getppid, set_parent_process_death_signal, test_kill_process};

use crate::{bench, chaos, hooks};

const ROLE: &str = "CLUSTER_TESTS_ROLE";
const HARNESS: &str = "CLUSTER_TESTS_HARNESS";
const PLANT: &str = "CLUSTER_TESTS_PLANT";
const BINARY: &str = "cluster-tests";

pub(crate) const ORIGIN_DELAY_MS: &str = "CLUSTER_TESTS_ORIGIN_DELAY_MS";

pub(crate) const FRESHBOUND: &str = "freshbound";
pub(crate) const CLIENTS: &str = "clients";
pub(crate) const VICTIM: &str = "victim";
pub(crate) const BENCH_WORKER: &str = "bench-worker";

/// Each bug that can be planted, by its name on the command line.
pub const BUGS: [(&str, Bug); 11] = [
    ("dropped-invalidation", Bug::DroppedInvalidation),
    ("proof-stamped-on-receipt", Bug::ProofStampedOnReceipt),
    ("fill-ignores-ticket", Bug::FillIgnoresTicket),
    ("ack-before-sync", Bug::AckBeforeSync),
    ("retry-applied-twice", Bug::RetryAppliedTwice),
    ("commit-skips-validation", Bug::CommitSkipsValidation),
    ("intent-ignored", Bug::IntentIgnored),
    ("restart-trusts-disk", Bug::RestartTrustsDisk),
    ("gap-trusts-disk", Bug::GapTrustsDisk),
    ("stream-age-ignored", Bug::StreamAgeIgnored),
    ("unseen-commit-ignored", Bug::UnseenCommitIgnored),
];

pub(crate) fn bug_name(bug: Bug) -> &'static str {
    BUGS.iter().find(|(_, known)| *known == bug).expect("every bug has a name").0
}

pub(crate) fn bug_named(name: &str) -> Result<Bug> {
    let bug = BUGS.iter().find(|(known, _)| *known == name).map(|&(_, bug)| bug);
    bug.with_context(|| format!("the bugs are {}", BUGS.map(|(name, _)| name).join(", ")))
}

/// Plays the role that the environment names. `None` if it names none.
pub fn play() -> Option<ExitCode> {
    let role = env::var(ROLE).ok()?;
    Some(play_as(&role).unwrap_or_else(|error| {
        eprintln!("{BINARY} as {role}: {error:#}");
        ExitCode::FAILURE
    }))
}

fn play_as(role: &str) -> Result<ExitCode> {
    die_with_harness()?;
    if let Ok(name) = env::var(PLANT) {
        bug_named(&name)?.plant();
    }
    if let Ok(milliseconds) = env::var(ORIGIN_DELAY_MS) {
        faults::delay_origins(Duration::from_millis(milliseconds.parse()?));
    }
    match role {
        FRESHBOUND => {
            hooks::install()?;
            Ok(freshbound::cli::run(env::args_os()))
        }
        CLIENTS => chaos::play_clients().map(|()| ExitCode::SUCCESS),
        VICTIM => chaos::play_victim().map(|()| ExitCode::SUCCESS),
        BENCH_WORKER => bench::play_worker().map(|()| ExitCode::SUCCESS),
        _ => bail!("there is no such role"),
    }
}

/// SIGKILL also reaches a process that is stopped. What the product itself starts is left for the product to end.
fn die_with_harness() -> Result<()> {
    let Some(harness) = env::var(HARNESS).ok().and_then(|id| Pid::from_raw(id.parse().ok()?)) else { return Ok(()) };
    if getppid() == Some(harness) {
        set_parent_process_death_signal(Some(Signal::KILL))?;
    }
    test_kill_process(harness).context("the harness has ended")
}

/// A command that runs this crate's binary in `role`, clear of the user's own settings and keys.
pub(crate) fn command(role: &str, bug: Option<Bug>) -> Command {
    let mut command = Command::new(binary());
    command.env(ROLE, role).env(HARNESS, std::process::id().to_string()).stdin(Stdio::null());
    command.envs(bug.map(|bug| (PLANT, bug_name(bug))));
    let is_setting = |name: &str| name.starts_with("FRESHBOUND_") && name != "FRESHBOUND_LOG";
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| is_setting(name) || name.starts_with("AWS_")) {
            command.env_remove(name);
        }
    }
    command
}

/// Where this crate's binary is: this very program, unless that is a test.
pub fn binary() -> PathBuf {
    if let Some(path) = env::var_os("CARGO_BIN_EXE_cluster-tests") {
        return path.into();
    }
    let own = env::current_exe().expect("a program knows its own path");
    match own.parent() {
        Some(directory) if directory.ends_with("deps") => directory.with_file_name(BINARY),
        _ => own,
    }
}
