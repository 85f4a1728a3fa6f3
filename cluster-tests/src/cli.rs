//! Running the product's command line, and capturing what it prints.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use anyhow::Context;
use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::process::{Process, text_of};
use crate::role;
use crate::wait::{PATIENCE, must, within};

/// One call of `freshbound`. [`Cluster::cli`](crate::Cluster::cli) and [`Node::cli`](crate::Node::cli) fill in
/// `--addr`.
#[must_use = "a command does nothing until it is run"]
pub struct Cli {
    command: Command,
    files: TempDir,
}

impl Cli {
    pub fn new(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        let files = TempDir::new().expect("a temporary directory can be made");
        Self { command: role::command(role::FRESHBOUND, None), files }.args(arguments)
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn current_dir(mut self, directory: impl AsRef<Path>) -> Self {
        self.command.current_dir(directory);
        self
    }

    pub fn stdin(mut self, input: impl AsRef<[u8]>) -> Self {
        let path = self.files.path().join("stdin");
        self.command.stdin(fs::write(&path, input).and_then(|()| File::open(&path)).expect("input can be stored"));
        self
    }

    /// Runs it to its end.
    pub async fn run(self) -> Output {
        self.spawn().finish().await
    }

    /// Starts a command that goes on, such as `watch` or `dev`.
    pub fn spawn(self) -> Running {
        let Self { command, files } = self;
        let process = Process::spawn(command, &files.path().join("stdout"), &files.path().join("stderr"));
        Running { process: process.expect("the harness's binary can be started"), files }
    }
}

/// A command that has started. Dropping this kills it.
pub struct Running {
    process: Process,
    files: TempDir,
}

impl Running {
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        text_of(&self.files.path().join("stdout"))
    }

    pub fn stderr(&self) -> String {
        text_of(&self.files.path().join("stderr"))
    }

    /// Its resident memory in bytes, without the program's own pages. `None` once it has ended.
    pub fn memory_held(&self) -> Option<u64> {
        self.process.memory("RssAnon")
    }

    /// Sends SIGINT, as Ctrl-C does.
    pub fn interrupt(&mut self) {
        self.process.signal(Signal::INT);
    }

    /// Sends SIGTERM.
    pub fn terminate(&mut self) {
        self.process.signal(Signal::TERM);
    }

    /// Sends SIGKILL.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Waits for it to end.
    pub async fn finish(mut self) -> Output {
        let status = within(PATIENCE, "the command ends", async || self.process.exit_status().context("it runs")).await;
        let code = must(status.with_context(|| format!("{}{}", self.stdout(), self.stderr()))).code();
        let bytes = fs::read(self.files.path().join("stdout")).expect("its output was kept");
        Output { code, stdout: self.stdout(), stderr: self.stderr(), bytes }
    }
}

/// How a command ended, and what it printed.
#[derive(Clone)]
pub struct Output {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    /// Standard output as it was written, for when it is not text.
    pub bytes: Vec<u8>,
}

impl Output {
    /// Panics unless it exited with `code`.
    #[track_caller]
    pub fn exited(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:?}");
        self
    }

    /// Panics unless it exited with 0.
    #[track_caller]
    pub fn success(self) -> Self {
        self.exited(0)
    }

    /// The one JSON document that it printed.
    #[track_caller]
    pub fn json(&self) -> Value {
        must(serde_json::from_str(&self.stdout).with_context(|| format!("{self:?}")))
    }
}

impl std::fmt::Debug for Output {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "exit code {:?}\n--- stdout\n{}--- stderr\n{}", self.code, self.stdout, self.stderr)
    }
}
