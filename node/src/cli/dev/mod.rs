//! `dev`: a cluster of real node processes on loopback, which lasts as long as this command.

mod directory;
mod process;

use std::ffi::OsString;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::Duration;

use freshbound_client::ClientBuilder;
use futures_util::future::{join_all, select_all, try_join_all};
use serde_json::{Value, json};

use self::directory::Shape;
use self::process::{NodeProcess, Ports};
use super::Failure;
use super::access::Listening;
use super::layers::Layers;
use super::output::{self, Output, counted, escape};
use super::signals::StopSignals;
use super::status::prove_quorum;
use super::target::{DEFAULT_ADDRESSES, Target};
use crate::access::Security;

const START_TIMEOUT: Duration = Duration::from_secs(60);
/// The client's pauses between attempts grow, so short probes notice a node sooner than one long one.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const PROBE_PAUSE: Duration = Duration::from_millis(20);

/// How far above a node's own port it serves the Redis protocol, and HTTP.
const RESP_OFFSET: u16 = 100;
const HTTP_OFFSET: u16 = 200;

#[derive(clap::Args)]
pub(super) struct Dev {
    /// How many nodes to start
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=7))]
    nodes: u16,
    /// How many edges to start as well, each following one of those nodes
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=32))]
    edges: u16,
    /// Where their data and logs are kept, from one run to the next
    #[arg(long, default_value = "freshbound-data")]
    dir: PathBuf,
    /// The first node's port; the others follow it, and then the edges. Redis is 100 ports higher, and HTTP 200
    #[arg(long, value_name = "PORT", default_value_t = 7400, value_parser = clap::value_parser!(u16).range(1..=65_297))]
    base_port: u16,
    #[command(flatten)]
    layers: Layers,
}

impl Dev {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        self.layers.load()?;
        target.access.security(Listening::default())?;
        Security::make_files_private();
        let ports = (0..self.nodes + self.edges).map(|node| free_ports(self.base_port + node));
        let ports = ports.collect::<Result<Vec<_>, _>>()?;
        directory::prepare(&self.dir, Shape { nodes: self.nodes, base_port: self.base_port })?;

        let mut signals = StopSignals::catch()?;
        let mut nodes = Vec::new();
        let result = signals.or(self.supervise(target, &ports, &mut nodes, out)).await;
        join_all(nodes.into_iter().map(NodeProcess::stop)).await;
        match result {
            Err(Failure::Interrupted) => {
                output::note(format!("stopped; the data stays in {}", self.dir.display()));
                Ok(())
            }
            result => result,
        }
    }

    async fn supervise(
        &self,
        target: &Target,
        ports: &[Ports],
        nodes: &mut Vec<NodeProcess>,
        out: &mut Output,
    ) -> Result<(), Failure> {
        let addresses: Vec<String> = ports.iter().map(|ports| ports.address.clone()).collect();
        let shared: Vec<OsString> = self.layers.arguments().chain(target.access.arguments()).collect();
        let probe = target.builder()?.timeout(PROBE_TIMEOUT);
        let (voters, edges) = addresses.split_at(self.nodes.into());
        let peers = if voters.len() > 1 { vec!["--peers".to_owned(), voters.join(",")] } else { Vec::new() };
        for number in 1..=self.nodes {
            let dir = self.dir.join(format!("node-{number}"));
            nodes.push(NodeProcess::start(&dir, &ports[nodes.len()], &peers, &shared)?);
        }
        for (number, upstream) in (1..=self.edges).zip(voters.iter().cycle()) {
            let flags = ["--edge", "--join", upstream].map(str::to_owned);
            let dir = self.dir.join(format!("edge-{number}"));
            nodes.push(NodeProcess::start(&dir, &ports[nodes.len()], &flags, &shared)?);
        }
        tokio::select! {
            served = try_join_all(addresses.iter().map(|address| await_service(&probe, address, &self.dir))) => served?,
            (node, ending) = first_to_end(nodes) => return Err(node.failure_to_start(ending)),
        };
        let document = json!({
            "addr": voters.join(","),
            "edges": edges,
            "dir": self.dir.to_string_lossy(),
            "nodes": nodes.iter().map(NodeProcess::document).collect::<Value>(),
        });
        out.result(&document, self.welcome(&addresses, nodes))?;
        out.flush()?;

        // Killing a node is one of the things to try, so the others go on.
        while !nodes.is_empty() {
            let (node, ending) = first_to_end(nodes).await;
            output::note(node.obituary(ending));
        }
        Err(Failure::Unavailable("every node has ended".to_owned()))
    }

    fn welcome(&self, addresses: &[String], nodes: &[NodeProcess]) -> String {
        let (program, list) = (process::program_name(), addresses[..self.nodes.into()].join(","));
        let edges = if self.edges > 0 { format!(" and {}", counted(self.edges.into(), "edge")) } else { String::new() };
        let export =
            if list == DEFAULT_ADDRESSES { String::new() } else { format!("  export FRESHBOUND_ADDR={list}\n") };
        format!(
            "Freshbound is serving on {}{edges}, with its data in {}\n\n{}\n\n\
             Try this in another terminal:\n\n{export}  \
             {program} put greeting hello\n  \
             {program} get greeting --json --addr {}\n  \
             {program} status\n  \
             redis-cli -p {} get greeting\n\n\
             Ctrl-C stops the cluster and keeps its data.",
            counted(self.nodes.into(), "node"),
            escape(&*self.dir.to_string_lossy()),
            output::table(&["ADDRESS", "REDIS", "HTTP", "PID", "LOG"], nodes.iter().map(NodeProcess::row)),
            addresses[addresses.len() - 1],
            self.base_port + RESP_OFFSET,
        )
    }
}

fn free_ports(port: u16) -> Result<Ports, Failure> {
    let above = |offset| free_address(port + offset);
    Ok(Ports { address: above(0)?, resp: above(RESP_OFFSET)?, http: above(HTTP_OFFSET)? })
}

/// Finds a port in use before any node has started, and before whatever listens there is mistaken for one.
fn free_address(port: u16) -> Result<String, Failure> {
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    match TcpListener::bind(address) {
        Ok(_) => Ok(address.to_string()),
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => Err(Failure::BadInput(format!(
            "port {port} is in use, perhaps by another `freshbound dev`. Stop that, or choose another --base-port"
        ))),
        Err(error) => Err(Failure::BadInput(format!("cannot listen on {address}: {error}"))),
    }
}

async fn await_service(probe: &ClientBuilder, address: &str, dir: &Path) -> Result<(), Failure> {
    let deadline = tokio::time::Instant::now() + START_TIMEOUT;
    loop {
        match async { prove_quorum(&probe.clone().connect([address]).await?).await }.await {
            Ok(()) => return Ok(()),
            Err(_) if tokio::time::Instant::now() < deadline => tokio::time::sleep(PROBE_PAUSE).await,
            Err(error) => {
                let advice = format!("{address} did not start to serve; its log is in {}", dir.display());
                return Err(Failure::from(error).advise(advice));
            }
        }
    }
}

/// Waits for one of the nodes to end, and takes it off the list.
async fn first_to_end(nodes: &mut Vec<NodeProcess>) -> (NodeProcess, process::Ending) {
    let (ending, index, _) = select_all(nodes.iter_mut().map(|node| Box::pin(node.ended()))).await;
    (nodes.remove(index), ending)
}
