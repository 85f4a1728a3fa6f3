//! One node: its process, through any number of restarts, and what can be done to it.

use std::ffi::OsStr;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use freshbound::faults::Bug;
use freshbound_client::Client;
use freshbound_protocol::message::{NodeStatus, Role};
use parking_lot::Mutex;
use rustix::process::Signal;
use tokio::time::timeout;

use super::builder::Access;
use super::{Builder, connect};
use crate::cli::Cli;
use crate::hooks::{DiskFault, Order, Report, Setup, TierFault};
use crate::network::Subnet;
use crate::process::{Process, text_of};
use crate::role;
use crate::wait::{PATIENCE, must, within};

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// One node of a [`Cluster`](super::Cluster).
pub struct Node {
    index: usize,
    listen: String,
    resp: SocketAddr,
    http: SocketAddr,
    advertised: Option<String>,
    data_dir: PathBuf,
    log: PathBuf,
    variables: Vec<(String, String)>,
    access: Access,
    bug: Option<Bug>,
    state: Mutex<State>,
}

struct State {
    /// The latest one, which may have ended.
    process: Option<Process>,
    is_paused: bool,
    flags: Vec<String>,
    settings: Vec<String>,
    hooks: Setup,
}

impl Node {
    pub(super) fn new(index: usize, subnet: &Subnet, advertised: Option<String>, at: &Path, options: &Builder) -> Self {
        let hooks =
            Setup { control: subnet.control(index), simulates_disk: options.simulates_disks, clock_offset_ms: 0 };
        Self {
            index,
            listen: subnet.node(index).to_string(),
            resp: subnet.resp(index),
            http: subnet.http(index),
            advertised,
            data_dir: at.join(format!("node-{index}")),
            log: at.join(format!("node-{index}.log")),
            variables: options.variables.clone(),
            access: options.access.clone(),
            bug: options.bug,
            state: Mutex::new(State {
                process: None,
                is_paused: false,
                flags: Vec::new(),
                settings: options.settings.clone(),
                hooks,
            }),
        }
    }

    pub fn index(&self) -> usize {
        self.index
    }

    /// The address that the cluster knows it by.
    pub fn address(&self) -> &str {
        self.advertised.as_deref().unwrap_or(&self.listen)
    }

    /// The address that reaches it past any proxy.
    pub fn listen_address(&self) -> &str {
        &self.listen
    }

    /// Where it serves the Redis protocol, past any proxy.
    pub fn resp_address(&self) -> SocketAddr {
        self.resp
    }

    /// Where it serves HTTP, past any proxy.
    pub fn http_address(&self) -> SocketAddr {
        self.http
    }

    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// All that it has printed, in all of its runs.
    pub fn log(&self) -> String {
        text_of(&self.log)
    }

    pub fn log_tail(&self, lines: usize) -> String {
        let log = self.log();
        let all: Vec<&str> = log.lines().collect();
        all[all.len().saturating_sub(lines)..].join("\n")
    }

    /// Its `--peers` or `--join`, and whatever else [`Node::set_flags`] gave it.
    pub fn flags(&self) -> Vec<String> {
        self.state.lock().flags.clone()
    }

    pub fn is_edge(&self) -> bool {
        self.state.lock().flags.iter().any(|flag| flag == "--edge")
    }

    /// Replaces its `--peers` or `--join` with these flags, from its next start on.
    pub fn set_flags(&self, flags: impl IntoIterator<Item = impl Into<String>>) {
        self.state.lock().flags = flags.into_iter().map(Into::into).collect();
    }

    /// Gives this node alone `--set NAME=VALUE`, from its next start on.
    pub fn set(&self, name: &str, value: &str) {
        self.state.lock().settings.push(format!("{name}={value}"));
    }

    /// Starts its process, which must not be running, and does not wait for it to serve.
    pub fn start(&self) {
        assert!(!self.is_running(), "node {} is already running", self.index);
        let mut state = self.state.lock();
        let mut command = role::command(role::FRESHBOUND, self.bug);
        command.args(["serve", "--listen", &self.listen, "--data-dir"]).arg(&self.data_dir);
        command.args(["--resp-listen", &self.resp.to_string(), "--http-listen", &self.http.to_string()]);
        command.args(self.advertised.iter().flat_map(|address| ["--advertise", address]));
        command.args(state.settings.iter().flat_map(|setting| ["--set", setting])).args(&state.flags);
        command.envs(self.access.variables.iter().cloned()).envs(self.variables.iter().cloned());
        command.current_dir(self.data_dir.parent().expect("it is in the cluster's directory"));
        state.hooks.pass_to(&mut command);
        state.process = Some(Process::spawn(command, &self.log, &self.log).expect("the harness's binary starts"));
        state.is_paused = false;
    }

    /// Kills it if it runs, starts it, and waits until it serves. That takes a quorum.
    pub async fn restart(&self) {
        self.kill();
        self.start();
        self.until_serving().await;
    }

    /// Sends SIGKILL, and returns once it has ended.
    pub fn kill(&self) {
        self.state.lock().process.iter_mut().for_each(Process::kill);
    }

    /// Sends SIGTERM. [`Node::until_exited`] waits for the end.
    pub fn terminate(&self) {
        self.signal(Signal::TERM);
    }

    /// Sends SIGSTOP.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        self.state.lock().is_paused = true;
    }

    /// Sends SIGCONT.
    pub fn resume(&self) {
        self.signal(Signal::CONT);
        self.state.lock().is_paused = false;
    }

    /// Kills it if it runs, and removes its data directory.
    pub fn wipe(&self) {
        self.kill();
        if self.data_dir.exists() {
            fs::remove_dir_all(&self.data_dir).expect("a dead node's files can be removed");
        }
    }

    /// True of a paused node too.
    pub fn is_running(&self) -> bool {
        self.state.lock().process.as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    /// Running, and not paused.
    pub fn is_awake(&self) -> bool {
        self.is_running() && !self.state.lock().is_paused
    }

    /// How its latest run ended, if it has.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.state.lock().process.as_mut()?.exit_status()
    }

    pub async fn until_exited(&self) -> ExitStatus {
        must(self.exited_within(PATIENCE).await)
    }

    pub async fn exited_within(&self, limit: Duration) -> Result<ExitStatus> {
        within(limit, &format!("node {} exits", self.index), async || self.exit_status().context("it runs")).await
    }

    /// In bytes. It must be running.
    pub fn resident_memory(&self) -> u64 {
        self.memory("VmRSS")
    }

    /// The most bytes that this run has had resident.
    pub fn peak_memory(&self) -> u64 {
        self.memory("VmHWM")
    }

    /// Starts [`Node::peak_memory`] again from what is resident now.
    pub fn reset_peak_memory(&self) {
        self.state.lock().process.iter().for_each(Process::reset_peak_memory);
    }

    /// What this run has spent. It must be running.
    pub fn cpu_time(&self) -> Duration {
        self.if_running(Process::cpu_time).expect("the node is running")
    }

    /// A new client that uses no other node.
    pub async fn client(&self) -> Client {
        self.client_with(Client::builder()).await
    }

    /// Like [`Node::client`], with no near cache, so that every read shows what the node holds.
    pub async fn uncached_client(&self) -> Client {
        self.client_with(Client::builder().near_cache_bytes(0)).await
    }

    async fn client_with(&self, options: freshbound_client::ClientBuilder) -> Client {
        must(connect(options.discovery(false), &self.access, vec![self.listen.clone()]).await)
    }

    /// The command line, given this node's address alone.
    pub fn cli(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Cli {
        self.access.cli(&self.listen).args(arguments)
    }

    /// What it says of itself now.
    pub async fn status(&self) -> Result<NodeStatus> {
        Ok(self.probe().await?.status().await?)
    }

    /// Waits until it answers a strong read.
    pub async fn until_serving(&self) {
        let what = format!("node {} serves", self.index);
        must(within(PATIENCE, &what, async || read_strongly(&self.probe().await?).await).await);
    }

    /// Waits until it is a voter, and answers a strong read.
    pub async fn until_voting(&self) {
        must(self.voting_within(PATIENCE).await);
    }

    pub async fn voting_within(&self, limit: Duration) -> Result<()> {
        let what = format!("node {} votes and serves", self.index);
        within(limit, &what, async || self.serves_as(&[Role::Leader, Role::Follower]).await).await
    }

    pub(crate) async fn serves_as(&self, roles: &[Role]) -> Result<()> {
        let client = self.probe().await?;
        let has_role = async || {
            let role = client.status().await?.role;
            ensure!(roles.contains(&role), "its role is {role}");
            Ok(())
        };
        has_role().await?;
        read_strongly(&client).await?;
        // A deposed leader gets its proof from its successor, and knows better by then.
        has_role().await
    }

    /// A client with little patience and no cache.
    pub(crate) async fn probe(&self) -> Result<Client> {
        ensure!(self.is_awake(), "node {} is down or paused", self.index);
        let options = Client::builder().near_cache_bytes(0).discovery(false).timeout(PROBE_TIMEOUT);
        Ok(options.credentials(self.access.credentials.clone()).connect([&self.listen]).await?)
    }

    /// Stops each fill of `key`, in any space, after it has read the store and before it is offered to the cache.
    pub async fn hold_fills(&self, key: impl AsRef<[u8]>) {
        must(self.order(Order::HoldFills { key: key.as_ref().to_vec() }).await);
    }

    /// Waits until a fill has been stopped by [`Node::hold_fills`].
    pub async fn until_fill_held(&self) {
        crate::eventually("a fill is held", async || Ok(self.order(Order::Report).await?.held_fills > 0)).await;
    }

    pub async fn release_fills(&self) {
        let released = self.order(Order::ReleaseFills).await;
        // A node that was waiting only for these to stop can be gone before it has answered.
        if self.is_running() {
            must(released);
        }
    }

    /// Makes its disk fail at the next write. The fault ends with the process.
    pub async fn fail_disk(&self, fault: DiskFault) {
        assert!(self.state.lock().hooks.simulates_disk, "a real disk cannot be made to fail");
        must(self.order(Order::FailDisk(Some(fault))).await);
    }

    /// Makes the directories of its disk tier hang or fail, or with `None` work again. The fault ends with the process.
    pub async fn fail_tier(&self, fault: Option<TierFault>) {
        must(self.order(Order::FailTier(fault)).await);
    }

    /// Sets its wall clock this many seconds ahead of the true time, or behind. That lasts through restarts.
    pub async fn offset_clock(&self, seconds: i64) {
        must(self.try_offset_clock(seconds).await);
    }

    pub(crate) async fn try_offset_clock(&self, seconds: i64) -> Result<()> {
        let milliseconds = seconds * 1000;
        self.state.lock().hooks.clock_offset_ms = milliseconds;
        if self.is_running() {
            self.order(Order::OffsetClock { milliseconds }).await?;
        }
        Ok(())
    }

    pub(crate) async fn order(&self, order: Order) -> Result<Report> {
        let control = self.state.lock().hooks.control;
        // A process that has only just started is not listening yet.
        let send = async || timeout(PROBE_TIMEOUT, order.send(control)).await?;
        let attempt = async || if self.is_awake() { send().await.map(Some) } else { Ok(None) };
        let report = within(PATIENCE, "the node's hooks answer", attempt).await?;
        report.with_context(|| format!("node {} is down or paused", self.index))
    }

    pub(crate) fn if_running<T>(&self, measure: impl FnOnce(&Process) -> Option<T>) -> Option<T> {
        let mut state = self.state.lock();
        let process = state.process.as_mut()?;
        process.exit_status().is_none().then(|| measure(process))?
    }

    fn signal(&self, signal: Signal) {
        self.state.lock().process.iter_mut().for_each(|process| process.signal(signal));
    }

    fn memory(&self, name: &str) -> u64 {
        self.if_running(|process| process.memory(name)).expect("the node is running")
    }
}

/// A scan leaves nothing in the database cache, so probing does not show in a scenario's counts.
async fn read_strongly(client: &Client) -> Result<()> {
    client.space("default").scan(freshbound_client::ByteRange::only("probe")).strong().await?;
    Ok(())
}
