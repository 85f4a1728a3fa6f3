//! A child process that never outlives its handle, or the harness.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

type Launch = (Command, mpsc::Sender<io::Result<Child>>);

/// The kernel sends the parent-death signal when the parent *thread* ends, so children come from one that never does.
static LAUNCHER: LazyLock<mpsc::Sender<Launch>> = LazyLock::new(|| {
    let (launcher, launches) = mpsc::channel::<Launch>();
    thread::spawn(move || {
        for (mut command, launched) in launches {
            launched.send(command.spawn()).ok();
        }
    });
    launcher
});

pub(crate) struct Process(Child);

impl Process {
    /// Its output is appended to the two files, which may be the same.
    pub fn spawn(mut command: Command, stdout: &Path, stderr: &Path) -> io::Result<Self> {
        let append = |path| File::options().create(true).append(true).open(path);
        command.stdout(append(stdout)?).stderr(append(stderr)?);
        let (launched, child) = mpsc::channel();
        LAUNCHER.send((command, launched)).expect("the launcher never ends");
        child.recv().expect("the launcher always answers").map(Self)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// `None` while it runs or is stopped.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().expect("a child can be waited for")
    }

    /// Does nothing once it has ended, as its id may then be another process's.
    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            kill_process(Pid::from_child(&self.0), signal).expect("a child can be signalled");
        }
    }

    /// Sends SIGKILL, and returns once its files and ports are free.
    pub fn kill(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }

    /// Sends a signal that ends it, and waits for that.
    pub fn end_with(&mut self, signal: Signal) {
        self.signal(signal);
        self.0.wait().ok();
    }

    /// A figure from `/proc/PID/status`, such as `VmRSS`, in bytes.
    pub fn memory(&self, name: &str) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        let figure = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
        figure.trim().strip_suffix(" kB")?.parse::<u64>().ok().map(|kibibytes| kibibytes << 10)
    }

    pub fn open_files(&self) -> Option<usize> {
        fs::read_dir(format!("/proc/{}/fd", self.id())).ok().map(Iterator::count)
    }

    /// What all of its threads have spent, in the kernel too.
    pub fn cpu_time(&self) -> Option<Duration> {
        const TICK: Duration = Duration::from_millis(10);
        // Counted from the end of the name, which may have spaces in it.
        const FIELDS_BEFORE_TIMES: usize = 11;
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.id())).ok()?;
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(FIELDS_BEFORE_TIMES).take(2);
        times.map(|ticks| ticks.parse::<u32>().ok().map(|ticks| TICK * ticks)).sum()
    }

    pub fn reset_peak_memory(&self) {
        const RESET_PEAK: &str = "5";
        fs::write(format!("/proc/{}/clear_refs", self.id()), RESET_PEAK).expect("a child's peak can be reset");
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// What a process has written to `path` so far.
pub(crate) fn text_of(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
