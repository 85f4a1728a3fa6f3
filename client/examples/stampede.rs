//! Four processes of 64 tasks miss one new key together. The loader runs once.
//!
//! ```sh
//! freshbound dev
//! cargo run --release -p freshbound-client --example stampede -- [ADDRESS,ADDRESS,...]
//! ```
//!
//! It prints `256 callers, 1 load`, and fails if it counts anything else. It makes the loader space `stampede`.

use std::collections::HashSet;
use std::convert::Infallible;
use std::error::Error;
use std::process::{ExitCode, Stdio};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshbound_client::Client;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};
use tokio::time::{sleep, timeout};

const DEV_CLUSTER: &str = "127.0.0.1:7400,127.0.0.1:7401,127.0.0.1:7402";
const PROCESSES: usize = 4;
const TASKS: usize = 64;
const LOAD_TIME: Duration = Duration::from_millis(500);
const LONGEST_RUN: Duration = Duration::from_secs(60);

/// The first argument of the processes that this one starts.
const WORKER: &str = "--worker";

/// Counted by the loader itself, so the result does not rest on the cache's statistics.
static LOADS: AtomicUsize = AtomicUsize::new(0);

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// What one process saw.
#[derive(Serialize, Deserialize)]
struct Report {
    loads: usize,
    /// One for each caller.
    values: Vec<u64>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let given: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match &given[..] {
        [] => run(addresses(DEV_CLUSTER)).await,
        [first, list] if first == WORKER => work(addresses(list)).await,
        lists => run(addresses(&lists.join(","))).await,
    };
    if let Err(error) = &outcome {
        eprintln!("error: {error}");
    }
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn addresses(list: &str) -> Vec<&str> {
    list.split(',').map(str::trim).filter(|address| !address.is_empty()).collect()
}

/// Stands for a slow query. No two loads give the same value.
async fn load(_key: u64) -> Result<u64, Infallible> {
    LOADS.fetch_add(1, Relaxed);
    sleep(LOAD_TIME).await;
    Ok(fastrand::u64(..))
}

/// One of the processes. It says that it is ready, reads the key from its input, and prints its report.
async fn work(addresses: Vec<&str>) -> Outcome {
    let client = Client::connect(addresses).await?;
    let cache = client
        .cache::<u64, u64>("stampede")
        .expire_after_write(LONGEST_RUN)
        // A read that runs out of patience takes the cluster to be down, and loads by itself.
        .patience(Duration::from_secs(5))
        .build(load)
        .await?;
    println!("ready");
    let line = BufReader::new(tokio::io::stdin()).lines().next_line().await?;
    let key: u64 = line.ok_or("no key was given")?.parse()?;

    let callers = (0..TASKS).map(|_| {
        let cache = cache.clone();
        tokio::spawn(async move { cache.get(&key).await.map(|value| *value) })
    });
    let values = try_join_all(callers).await?.into_iter().collect::<Result<_, _>>()?;
    println!("{}", serde_json::to_string(&Report { loads: LOADS.load(Relaxed), values })?);
    Ok(())
}

async fn run(addresses: Vec<&str>) -> Outcome {
    if addresses.is_empty() {
        return Err("give the addresses of some nodes, or no argument for those of `freshbound dev`".into());
    }
    let reports = timeout(LONGEST_RUN, stampede(addresses)).await.map_err(|_| "the processes took too long")??;
    let loads: usize = reports.iter().map(|report| report.loads).sum();
    let values: Vec<u64> = reports.into_iter().flat_map(|report| report.values).collect();
    println!("{} callers, {loads} {}", values.len(), if loads == 1 { "load" } else { "loads" });

    if (values.len(), loads) != (PROCESSES * TASKS, 1) {
        return Err(format!("expected {} callers and 1 load", PROCESSES * TASKS).into());
    }
    if HashSet::<u64>::from_iter(values).len() != 1 {
        return Err("the callers did not all get the same value".into());
    }
    Ok(())
}

async fn stampede(mut addresses: Vec<&str>) -> Outcome<Vec<Report>> {
    let mut workers = Vec::new();
    for _ in 0..PROCESSES {
        workers.push(Worker::start(&addresses).await?);
        // A client prefers its first address, so this spreads the processes over the nodes.
        addresses.rotate_left(1);
    }
    let key = fastrand::u64(..);
    try_join_all(workers.into_iter().map(|worker| worker.ask_for(key))).await
}

struct Worker {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Worker {
    /// Returns once the process has its cache, so that only the reads are left to race.
    async fn start(addresses: &[&str]) -> Outcome<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([WORKER, &addresses.join(",")]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.kill_on_drop(true).spawn()?;
        let mut output = BufReader::new(process.stdout.take().ok_or("a process has no output")?).lines();
        output.next_line().await?.ok_or("a process ended before it was ready")?;
        Ok(Self { process, output })
    }

    async fn ask_for(mut self, key: u64) -> Outcome<Report> {
        let mut input = self.process.stdin.take().ok_or("a process has no input")?;
        input.write_all(format!("{key}\n").as_bytes()).await?;
        let report = self.output.next_line().await?.ok_or("a process ended without a report")?;
        self.process.wait().await?;
        Ok(serde_json::from_str(&report)?)
    }
}
