use std::process::ExitCode;

fn main() -> ExitCode {
    freshbound::cli::run(std::env::args_os())
}
