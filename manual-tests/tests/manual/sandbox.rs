//! Gives a page an empty folder, a network and processes of its own.
//!
//! The manual names fixed ports on 127.0.0.1. In a new network namespace those are always free, and nothing can be
//! reached that the page did not start. Its processes all end with their namespace, however the test does.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use crate::Outcome;
use crate::pages::repository;
use crate::terminal::Terminal;

/// Set inside the sandbox, to a file that the page makes when it has passed.
const PASSED: &str = "MANUAL_TESTS_PASSED";
const LONGEST_PAGE: Duration = Duration::from_secs(600);

/// The real program, which is in the folder above this test's.
pub fn freshbound() -> PathBuf {
    let program = env::current_exe().unwrap().parent().unwrap().with_file_name("freshbound");
    assert!(program.is_file(), "{} is missing: run `cargo build --workspace`", program.display());
    program
}

/// Starts the calling test once more in a sandbox, and follows `page` there.
pub fn run(test: &str, page: impl AsyncFnOnce(&mut Terminal) -> Outcome) {
    let Some(passed) = env::var_os(PASSED) else { return enter(test) };
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut terminal = Terminal::open().unwrap();
        let outcome = tokio::time::timeout(LONGEST_PAGE, page(&mut terminal)).await;
        if let Err(error) = outcome.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            panic!("{}: {error}\n{}", terminal.place(), terminal.last_output());
        }
    });
    fs::write(passed, "").unwrap();
}

fn enter(test: &str) {
    let folder = tempfile::tempdir().unwrap();
    let passed = folder.path().join(".passed");
    let mut path = vec![freshbound().parent().unwrap().to_owned()];
    path.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()).chain(["/usr/sbin".into()]));
    let shared_data = env::var_os("FRESHBOUND_SHARED_DATA").unwrap_or(repository().join("../shared/data").into());

    let mut unshare = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        unshare.args(["--user", "--map-current-user", "--keep-caps"]);
    }
    // The shell stays, as the first process must reap the orphans.
    unshare.args(["--net", "--pid", "--kill-child", "bash", "-c", r#"ip link set lo up && "$@"; exit"#, "sandbox"]);
    unshare.arg(env::current_exe().unwrap()).args(["--ignored", "--exact", "--nocapture", test]);
    unshare.current_dir(&folder).env_clear().env("PATH", env::join_paths(path).unwrap()).env("HOME", folder.path());
    unshare.env("REPOSITORY", repository()).env("SHARED_DATA", shared_data).env(PASSED, &passed);
    let ended = unshare.output().expect("unshare, of util-linux, can be started");
    assert!(passed.exists(), "{}{}", String::from_utf8_lossy(&ended.stdout), String::from_utf8_lossy(&ended.stderr));
}
