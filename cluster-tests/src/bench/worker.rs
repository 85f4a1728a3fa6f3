//! A client in a process of its own. It gets its job as an argument, and answers each line of JSON with another.

use std::process::Stdio;

use anyhow::{Context, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines, Stdin};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

use super::comparisons::{lag, zipf};
use super::connection::Endpoint;
use crate::role;
use crate::wait::PATIENCE;

#[derive(Debug, Serialize, Deserialize)]
pub enum Job {
    Zipf { endpoint: Endpoint, keys: usize },
    Subscribe { endpoint: Endpoint },
}

/// Dropping it ends the process.
pub struct Worker {
    orders: ChildStdin,
    answers: Lines<BufReader<ChildStdout>>,
    _process: Child,
}

impl Worker {
    /// Call it on the main thread: the process ends with the thread that started it.
    pub fn start(job: &Job) -> Result<Self> {
        let mut command = Command::from(role::command(role::BENCH_WORKER, None));
        command.arg(serde_json::to_string(job)?).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
        let mut process = command.spawn()?;
        let (orders, answers) = process.stdin.take().zip(process.stdout.take()).expect("both are piped");
        Ok(Self { orders, answers: BufReader::new(answers).lines(), _process: process })
    }

    pub async fn order(&mut self, order: impl Serialize) -> Result<()> {
        let line = format!("{}\n", serde_json::to_string(&order)?);
        self.orders.write_all(line.as_bytes()).await.context("a worker has ended")
    }

    pub async fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        let line = timeout(PATIENCE, self.answers.next_line()).await.context("a worker did not answer in time")??;
        Ok(serde_json::from_str(&line.context("a worker has ended")?)?)
    }
}

/// The worker's end of the pipes.
pub struct Harness(Lines<BufReader<Stdin>>);

impl Harness {
    pub async fn next_order<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        Ok(self.0.next_line().await?.map(|line| serde_json::from_str(&line)).transpose()?)
    }

    pub fn answer(&self, answer: impl Serialize) -> Result<()> {
        println!("{}", serde_json::to_string(&answer)?);
        Ok(())
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn play() -> Result<()> {
    let harness = Harness(BufReader::new(tokio::io::stdin()).lines());
    match serde_json::from_str(&std::env::args().nth(1).context("there is no job")?)? {
        Job::Zipf { endpoint, keys } => zipf::work(harness, &endpoint, keys).await,
        Job::Subscribe { endpoint } => lag::subscribe(harness, &endpoint).await,
    }
}
