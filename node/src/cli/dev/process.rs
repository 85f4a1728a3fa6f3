//! One node of a `dev` cluster.
//!
//! The node's standard input is a pipe that only this process can write to, and the node ends when it closes. The
//! kernel closes it however this process ends, so not even `kill -9` leaves a node behind.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::process::{Child, ChildStdin, Command};

use crate::cli::failure::{BAD_INPUT, Failure};
use crate::cli::output::shell_word;

/// How long a node has to stop by itself before it is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const LOG_TAIL_BYTES: u64 = 4096;

pub(super) type Ending = io::Result<ExitStatus>;

/// Where a node listens.
#[derive(Clone)]
pub(super) struct Ports {
    pub address: String,
    pub resp: String,
    pub http: String,
}

pub(super) struct NodeProcess {
    ports: Ports,
    arguments: Vec<OsString>,
    log: PathBuf,
    pid: u32,
    child: Child,
    /// Kept apart from the child, which would close it when waited for.
    lifeline: Option<ChildStdin>,
}

impl NodeProcess {
    pub fn start(data_dir: &Path, ports: &Ports, flags: &[String], shared: &[OsString]) -> Result<Self, Failure> {
        let Ports { address, resp, http } = ports;
        let mut arguments: Vec<OsString> = vec!["serve".into(), "--data-dir".into(), data_dir.into()];
        arguments.extend(["--listen", address, "--resp-listen", resp, "--http-listen", http].map(OsString::from));
        arguments.extend(flags.iter().map(OsString::from));
        arguments.extend_from_slice(shared);
        let log = data_dir.with_extension("log");
        let log_file = File::options().create(true).append(true).open(&log);
        let log_file = log_file.map_err(|error| Failure::in_file(&log, error))?;
        let spawned = std::env::current_exe().and_then(|program| {
            let mut command = Command::new(program);
            command.args(&arguments).arg("--exit-with-stdin");
            // In a group of its own it is spared the terminal's Ctrl-C, and is stopped once, by us.
            command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(log_file).spawn()
        });
        let mut child = spawned.map_err(|error| Failure::Unavailable(format!("cannot start a node: {error}")))?;
        let (pid, lifeline) = (child.id().unwrap_or_default(), child.stdin.take());
        Ok(Self { ports: ports.clone(), arguments, log, pid, child, lifeline })
    }

    pub async fn ended(&mut self) -> Ending {
        self.child.wait().await
    }

    pub async fn stop(mut self) {
        drop(self.lifeline.take());
        if tokio::time::timeout(STOP_TIMEOUT, self.child.wait()).await.is_err() {
            self.child.kill().await.ok();
        }
    }

    pub fn failure_to_start(&self, ending: Ending) -> Failure {
        let last_words = self.last_error().unwrap_or_else(|| describe(&ending));
        let (address, log) = (&self.ports.address, self.log.display());
        let cause = format!("node {address} did not start: {last_words}\nIts log is {log}");
        match ending {
            Ok(status) if status.code() == Some(BAD_INPUT.into()) => Failure::BadInput(cause),
            _ => Failure::Unavailable(cause),
        }
    }

    pub fn obituary(&self, ending: Ending) -> String {
        let arguments: Vec<String> = self.arguments.iter().map(|argument| shell_word(argument)).collect();
        format!(
            "node {} ended ({}); its log is {}. To bring it back, run:\n  {} {}",
            self.ports.address,
            describe(&ending),
            self.log.display(),
            program_name(),
            arguments.join(" "),
        )
    }

    pub fn document(&self) -> Value {
        let Ports { address, resp, http } = &self.ports;
        json!({ "address": address, "resp": resp, "http": http, "pid": self.pid, "log": self.log.to_string_lossy() })
    }

    pub fn row(&self) -> Vec<String> {
        let Ports { address, resp, http } = self.ports.clone();
        vec![address, resp, http, self.pid.to_string(), self.log.display().to_string()]
    }

    /// The message with which `serve` gave up, if that is how the log ends.
    fn last_error(&self) -> Option<String> {
        let (mut log, mut tail) = (File::open(&self.log).ok()?, Vec::new());
        log.seek(SeekFrom::Start(log.metadata().ok()?.len().saturating_sub(LOG_TAIL_BYTES))).ok()?;
        log.take(LOG_TAIL_BYTES).read_to_end(&mut tail).ok()?;
        String::from_utf8_lossy(&tail).lines().next_back()?.strip_prefix("error: ").map(str::to_owned)
    }
}

fn describe(ending: &Ending) -> String {
    ending.as_ref().map_or_else(io::Error::to_string, ExitStatus::to_string)
}

/// The program as it was typed, which under `cargo run` is not on the path.
pub(super) fn program_name() -> String {
    std::env::args_os().next().map_or_else(|| "freshbound".to_owned(), |program| shell_word(&program))
}
