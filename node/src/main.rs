use std::process::ExitCode;

/// The system's allocator keeps freed memory in an arena for each thread, and cannot be told to give it back.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> ExitCode {
    freshbound::cli::run(std::env::args_os())
}
