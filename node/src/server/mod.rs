//! A node: one process, with one port for clients and members alike, and perhaps others for Redis clients and HTTP.
//!
//! Raft, the actors and the members' connections share the main thread. Clients' connections are spread over one
//! arbiter for each core. There is no orderly close of the files: every start is a recovery, so that path is the
//! well-trodden one.

mod admin;
mod backups;
mod calls;
mod connection;
mod http;
mod listener;
mod load;
mod node;
mod resp;
mod session;

use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::limits::ADDRESS_BYTES;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use self::listener::Arbiters;
use self::node::{Node, Opened};
pub use crate::access::{AccessError, Security};
use crate::consensus::Files;
pub use crate::consensus::{Recovery, RecoveryError, Seeds};
use crate::disk::Directory;
pub use crate::disk::DiskError;
use crate::halt::halt_on_panic;
use crate::objects::Prepared;
use crate::settings::Startup;
use crate::source::{Identity, Source};

/// How long a node that is stopping lets its calls finish.
const LONGEST_DRAIN: Duration = Duration::from_secs(2);

/// How to run a node.
#[derive(Clone, Debug)]
pub struct Options {
    pub data_dir: PathBuf,
    pub listen: String,
    /// Where the others reach it, if not at `listen`.
    pub advertise: Option<String>,
    /// Where it serves the Redis protocol, if it does.
    pub resp_listen: Option<String>,
    /// Where it serves health checks, metrics and the status page, if it does.
    pub http_listen: Option<String>,
    pub seeds: Seeds,
    /// Whether it follows one of the nodes that it is to [`Seeds::Join`], rather than becoming a member.
    pub is_edge: bool,
    pub startup: Startup,
    pub security: Security,
}

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServeError {
    #[error("{0}")]
    BadAddress(String),
    #[error("cannot listen on {0}: the port is in use. Stop the process that has it, or choose another")]
    PortInUse(String),
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: String, cause: io::Error },
    #[error(transparent)]
    Access(#[from] AccessError),
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

impl ServeError {
    /// Whether the options are at fault, rather than the machine.
    pub fn is_bad_input(&self) -> bool {
        match self {
            ServeError::Disk(error) => error.is_bad_input(),
            other => !matches!(other, ServeError::System(_)),
        }
    }
}

/// Runs a node until SIGTERM or SIGINT. It blocks, and must not be called inside a Tokio runtime.
///
/// It takes over the process: a failed disk or a panic on any thread ends it with a message, and the caller should
/// end it when this returns.
pub fn serve(options: Options) -> Result<(), ServeError> {
    let Options { data_dir, listen, advertise, resp_listen, http_listen, seeds, is_edge, startup, security } = options;
    let bind = |address: &str| bind(address, &security);
    // The ports come first, so that a node that cannot start has touched nothing.
    let (listener, resp_listener) = (bind(&listen)?, resp_listen.as_deref().map(bind).transpose()?);
    let http_listener = http_listen.as_deref().map(bind).transpose()?;
    let address = advertised(advertise, &listen, listener.local_addr()?, &seeds).map_err(ServeError::BadAddress)?;
    let upstreams = is_edge.then(|| upstreams(&seeds, &address)).transpose().map_err(ServeError::BadAddress)?;
    halt_on_panic();
    Security::make_files_private();
    let directory = Directory::claim(&data_dir)?;
    directory.check_role(is_edge)?;
    let opened = match upstreams {
        Some(given) => Opened::Edge { identity: Identity::open(&directory, given)?, file: directory.edge() },
        None => Opened::Member { files: Files::open(&directory, startup.clone())?, seeds },
    };
    let objects = Prepared::new(directory.staging())?;
    raise_limit_on_files();

    let system = actix::System::new();
    let served = system.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let node = Node::start(opened, address, startup, security, &data_dir, objects).await;
        let node = Arc::new(node.map_err(|refusal| ServeError::BadAddress(refusal.to_string()))?);
        let arbiters = Arbiters::start();
        listener::start(listener, node.clone(), arbiters.clone())?;
        if let Some(listener) = resp_listener {
            tracing::info!("serving the Redis protocol on {}", listener.local_addr()?);
            resp::start(listener, node.clone(), arbiters)?;
        }
        if let Some(listener) = http_listener {
            tracing::info!("serving HTTP on {}", listener.local_addr()?);
            http::start(listener, node.clone(), data_dir)?;
        }
        tracing::info!(node = %node.source.id(), "listening on {listen}, as {}", node.source.address());
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        stop(&node).await;
        Ok(())
    });
    // The log's thread is still running, and the directory must stay locked for as long as it can write.
    std::mem::forget((system, directory));
    served
}

/// Every listener is made here, so that none is open to a network by mistake.
fn bind(address: &str, security: &Security) -> Result<TcpListener, ServeError> {
    let failure = |cause: io::Error| match cause.kind() {
        io::ErrorKind::AddrInUse => ServeError::PortInUse(address.to_owned()),
        _ => ServeError::Listen { address: address.to_owned(), cause },
    };
    let resolved: Vec<SocketAddr> = address.to_socket_addrs().map_err(failure)?.collect();
    for &each in &resolved {
        security.vet(each)?.iter().for_each(|warning| tracing::warn!("{warning}"));
    }
    TcpListener::bind(&resolved[..]).map_err(failure)
}

async fn stop(node: &Node) {
    tracing::info!("stopping");
    node.clients.close();
    if let Source::Member(replica) = &node.source {
        replica.consensus.step_aside().await;
    }
    node.stopping.cancel();
    timeout(LONGEST_DRAIN, node.clients.wait()).await.ok();
}

/// The address that the others know this node by.
fn advertised(advertise: Option<String>, listen: &str, bound: SocketAddr, seeds: &Seeds) -> Result<String, String> {
    let address = match advertise {
        Some(advertise) => advertise,
        None if bound.ip().is_unspecified() => {
            return Err(format!("others cannot reach this node at {listen}: add --advertise HOST:PORT"));
        }
        None if listen.ends_with(":0") => bound.to_string(),
        None => listen.to_owned(),
    };
    let others = match seeds {
        Seeds::Alone => &[][..],
        Seeds::Peers(peers) if !peers.contains(&address) => {
            return Err(format!("--peers must list this node too, as {address}"));
        }
        Seeds::Peers(others) | Seeds::Join(others) => others,
    };
    for (rank, other) in others.iter().enumerate() {
        if others[..rank].contains(other) {
            return Err(format!("{other} is listed twice"));
        }
    }
    let is_address = |text: &&String| {
        let parts = text.rsplit_once(':').filter(|_| text.len() as u64 <= ADDRESS_BYTES.most);
        parts.is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port != 0))
    };
    if let Some(wrong) = others.iter().chain([&address]).find(|text| !is_address(text)) {
        return Err(format!("{wrong:?} is not an address: write it as HOST:PORT"));
    }
    Ok(address)
}

/// The nodes that an edge at `address` is to follow. Many edges can share one list that has them all.
fn upstreams(seeds: &Seeds, address: &str) -> Result<Vec<String>, String> {
    let given = if let Seeds::Join(given) = seeds { &given[..] } else { &[] };
    let others: Vec<String> = given.iter().filter(|other| *other != address).cloned().collect();
    if others.is_empty() { Err("an edge needs --join with the address of another node".to_owned()) } else { Ok(others) }
}

/// The usual soft limit of 1,024 is far below `server.max_connections`.
fn raise_limit_on_files() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
}
