//! A cluster of real node processes, each with an address, a directory and a log of its own.

mod builder;
mod node;

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use freshbound_client::Client;
use freshbound_client::internal::Credentials;
use freshbound_protocol::message::Role;
use futures_util::FutureExt;
use futures_util::future::select_ok;
use tempfile::TempDir;

use self::builder::Access;
pub use self::builder::Builder;
pub use self::node::Node;
use crate::authority::Authority;
use crate::cli::Cli;
use crate::network::{Network, Subnet};
use crate::wait::{self, PATIENCE, must, within};

const LOG_LINES_SHOWN: usize = 30;

/// The time limit of calls by the clients that are handed to scenarios. It allows for an election on a busy machine.
const CALL_TIMEOUT: Duration = Duration::from_secs(15);

/// Nodes are numbered from 0, in the order of their addresses. Dropping the cluster kills them.
pub struct Cluster {
    // Fields are dropped in order: the processes end before their addresses and their directory are given up.
    nodes: Vec<Node>,
    network: Option<Network>,
    subnet: Arc<Subnet>,
    options: Builder,
    directory: TempDir,
}

impl Cluster {
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Starts this many nodes with the default options.
    pub async fn start(nodes: usize) -> Self {
        Self::builder().nodes(nodes).start().await
    }

    pub fn node(&self, index: usize) -> &Node {
        &self.nodes[index]
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The numbers of all nodes but one.
    pub fn others(&self, index: usize) -> Vec<usize> {
        (0..self.nodes.len()).filter(|&other| other != index).collect()
    }

    /// Holds the nodes' files, and any that a scenario needs. It is the nodes' working directory.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Leaves the directory behind when the cluster is dropped.
    pub fn keep_directory(&mut self) {
        self.directory.disable_cleanup(true);
    }

    /// The links. It panics unless the cluster is [`proxied`](Builder::proxied).
    pub fn network(&self) -> &Network {
        self.network.as_ref().expect("the cluster was not built with proxies")
    }

    /// The admin token and the TLS that it was built with.
    pub fn credentials(&self) -> &Credentials {
        &self.options.access.credentials
    }

    /// It panics unless the cluster was built with [`tls`](Builder::tls). The files are in its directory.
    pub fn authority(&self) -> &Authority {
        self.options.authority.as_ref().expect("the cluster was not built with TLS")
    }

    /// Where the nodes listen. No fault of the network stands between these and a client.
    pub fn addresses(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.listen_address().to_owned()).collect()
    }

    /// A new client that may use any node, starting with the first that answers.
    pub async fn client(&self) -> Client {
        must(connect(Client::builder(), &self.options.access, self.addresses()).await)
    }

    /// A new client whose links are those of `Party::Client(number)`. It may use `nodes`, in that order.
    pub async fn proxied_client(&self, number: usize, nodes: &[usize]) -> Client {
        let addresses = nodes.iter().map(|&node| self.network().address_for_client(number, node)).collect();
        must(connect(Client::builder().discovery(false), &self.options.access, addresses).await)
    }

    /// The command line, given every node's address.
    pub fn cli(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Cli {
        self.options.access.cli(&self.addresses().join(",")).args(arguments)
    }

    /// Waits for a node that says that it leads and is in touch with a quorum.
    pub async fn leader(&self) -> usize {
        must(self.leader_within(PATIENCE).await)
    }

    pub async fn leader_within(&self, limit: Duration) -> Result<usize> {
        let confirmed = async |node: &Node| node.serves_as(&[Role::Leader]).await.map(|()| node.index());
        let watches = self.nodes.iter().map(|node| within(limit, "a node leads", async || confirmed(node).await));
        Ok(select_ok(watches.map(FutureExt::boxed_local)).await?.0)
    }

    /// Waits until every node that is running and not paused serves, and is a voter or an edge.
    pub async fn until_serving(&self) {
        for node in self.nodes.iter().filter(|node| node.is_awake()) {
            if node.is_edge() { node.until_serving().await } else { node.until_voting().await }
        }
    }

    /// Waits until `holds` returns `Ok(true)`. See [`eventually`](crate::eventually).
    pub async fn eventually(&self, what: &str, holds: impl AsyncFnMut() -> Result<bool>) {
        wait::eventually(what, holds).await;
    }

    /// Kills every node at the same moment.
    pub fn kill_all(&self) {
        self.nodes.iter().for_each(Node::pause);
        self.nodes.iter().for_each(Node::kill);
    }

    /// Lays out one more node, with neither `--peers` nor `--join`, and does not start it.
    pub fn prepare_node(&mut self) -> usize {
        let index = self.nodes.len();
        let advertised = self.network.as_ref().map(|network| network.front(index));
        self.nodes.push(Node::new(index, &self.subnet, advertised, self.directory.path(), &self.options));
        index
    }

    /// Starts one more node with `--join`. [`Node::until_voting`] waits for it to catch up.
    pub fn add_node(&mut self) -> usize {
        let member = self.nodes.iter().find(|node| node.is_awake()).expect("some node is awake").index();
        let joiner = self.prepare_node();
        self.nodes[joiner].set_flags(["--join", self.nodes[member].address()]);
        self.nodes[joiner].start();
        joiner
    }

    /// Starts one more node as an edge that is given these `upstreams`, and waits until it serves.
    pub async fn add_edge(&mut self, upstreams: &[usize]) -> usize {
        let edge = self.prepare_node();
        self.start_edge(edge, upstreams).await;
        edge
    }

    /// The same for a node that [`Cluster::prepare_node`] has laid out.
    pub async fn start_edge(&self, edge: usize, upstreams: &[usize]) {
        let upstreams: Vec<&str> = upstreams.iter().map(|&upstream| self.nodes[upstream].address()).collect();
        self.nodes[edge].set_flags(["--edge", "--join", &upstreams.join(",")]);
        self.nodes[edge].restart().await;
    }

    /// The end of each node's log.
    pub fn log_tails(&self) -> String {
        let tail = |node: &Node| {
            let state = node.exit_status().map_or_else(String::new, |status| format!(", {status}"));
            format!("--- node {} ({}{state})\n{}\n", node.index(), node.address(), node.log_tail(LOG_LINES_SHOWN))
        };
        self.nodes.iter().map(tail).collect()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.keep_directory();
            eprintln!("{}--- the cluster's files are kept in {}", self.log_tails(), self.directory().display());
        }
    }
}

async fn connect(options: freshbound_client::ClientBuilder, access: &Access, addresses: Vec<String>) -> Result<Client> {
    let options = options.credentials(access.credentials.clone());
    options.timeout(CALL_TIMEOUT).connect(addresses).await.context("a client could not connect")
}
