//! The harness's one binary. The environment can give it the role of a process that the harness starts.

use std::process::ExitCode;

fn main() -> ExitCode {
    cluster_tests::role::play().unwrap_or(ExitCode::FAILURE)
}
