//! `serve`: one node, in the foreground.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, io, process, thread};

use rustix::process::{Signal, getpid, kill_process};
use tracing_subscriber::EnvFilter;

use super::access::Listening;
use super::layers::Layers;
use super::target::parse_address;
use super::{Failure, Target};
use crate::logs::{self, Format};
use crate::server::{self, Options, Seeds, ServeError};

const LOG_VARIABLE: &str = "FRESHBOUND_LOG";
const DEFAULT_LOG_FILTER: &str = "warn,freshbound=info,openraft=off";

/// How long a node whose parent has gone may take over a graceful stop.
const ORPHAN_GRACE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct Serve {
    /// Where the node keeps its log and its store, or an edge its cache
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The address to listen on, for clients and nodes alike
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address, default_value = "127.0.0.1:7400")]
    listen: String,
    /// The address at which others reach this node [default: the one it listens on]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    advertise: Option<String>,
    /// Also serve Redis clients, on this address
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    resp_listen: Option<String>,
    /// Also serve health checks, metrics and the status page, on this address
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    http_listen: Option<String>,
    /// All the first voters, this node included
    #[arg(long, value_name = "A,B,C", value_delimiter = ',', value_parser = parse_address)]
    peers: Vec<String>,
    /// Join the cluster that has a member at one of these addresses
    #[arg(long, value_name = "A,B,C", value_delimiter = ',', value_parser = parse_address, conflicts_with = "peers")]
    join: Vec<String>,
    /// Be an edge: follow a node of --join, a member or another edge, with no vote and no store
    #[arg(long, requires = "join")]
    edge: bool,
    #[command(flatten)]
    layers: Layers,
    #[command(flatten)]
    listening: Listening,
    /// How to write the log, on standard error
    #[arg(long, value_name = "FORMAT", env = "FRESHBOUND_LOG_FORMAT", default_value = "text")]
    log_format: Format,
    /// Stop when standard input closes
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

impl Serve {
    pub fn run(self, target: &Target) -> Result<(), Failure> {
        start_logging(self.log_format)?;
        let startup = self.layers.load()?;
        let security = target.access.security(self.listening)?;
        if self.exit_with_stdin {
            thread::spawn(stop_when_stdin_closes);
        }
        let seeds = match (self.peers.is_empty(), self.join.is_empty()) {
            (false, _) => Seeds::Peers(self.peers),
            (true, false) => Seeds::Join(self.join),
            (true, true) => Seeds::Alone,
        };
        let Serve { data_dir, listen, advertise, resp_listen, http_listen, edge: is_edge, .. } = self;
        Ok(server::serve(Options {
            data_dir,
            listen,
            advertise,
            resp_listen,
            http_listen,
            seeds,
            is_edge,
            startup,
            security,
        })?)
    }
}

fn start_logging(format: Format) -> Result<(), Failure> {
    let filter = env::var(LOG_VARIABLE).ok().filter(|filter| !filter.is_empty());
    let filter = EnvFilter::try_new(filter.as_deref().unwrap_or(DEFAULT_LOG_FILTER))
        .map_err(|error| Failure::BadInput(format!("{LOG_VARIABLE}: {error}")))?;
    logs::start(format, filter);
    Ok(())
}

fn stop_when_stdin_closes() {
    io::copy(&mut io::stdin(), &mut io::sink()).ok();
    kill_process(getpid(), Signal::TERM).ok();
    thread::sleep(ORPHAN_GRACE);
    // Every acknowledged write is in the log, so an abrupt end loses none.
    process::exit(0);
}

impl From<ServeError> for Failure {
    fn from(error: ServeError) -> Self {
        if error.is_bad_input() {
            Failure::BadInput(error.to_string())
        } else {
            Failure::Unavailable(error.to_string())
        }
    }
}
