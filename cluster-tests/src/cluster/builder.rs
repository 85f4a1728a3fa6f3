//! The options of a cluster, and its start.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use freshbound::faults::Bug;
use freshbound_client::internal::Credentials;
use freshbound_protocol::message::Secret;

use super::Cluster;
use crate::authority::Authority;
use crate::cli::Cli;
use crate::network::{Network, Subnet};
use crate::role;
use crate::wait::{PATIENCE, must};

/// The options of a [`Cluster`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    nodes: usize,
    is_proxied: bool,
    has_tls: bool,
    parent: PathBuf,
    pub(super) authority: Option<Authority>,
    pub(super) access: Access,
    pub(super) settings: Vec<String>,
    pub(super) variables: Vec<(String, String)>,
    pub(super) simulates_disks: bool,
    pub(super) bug: Option<Bug>,
}

/// What lets the harness's own clients and commands into a cluster.
#[derive(Clone, Debug, Default)]
pub(super) struct Access {
    pub credentials: Credentials,
    pub variables: Vec<(&'static str, OsString)>,
}

impl Access {
    pub fn cli(&self, addresses: &str) -> Cli {
        self.variables.iter().fold(Cli::new(["--addr", addresses]), |cli, (name, value)| cli.env(name, value))
    }
}

impl Default for Builder {
    fn default() -> Self {
        let parent = std::env::temp_dir();
        let (has_tls, authority, access, settings, variables) = Default::default();
        Self {
            nodes: 3,
            is_proxied: false,
            has_tls,
            parent,
            authority,
            access,
            settings,
            variables,
            simulates_disks: true,
            bug: None,
        }
    }
}

impl Builder {
    /// How many nodes found the cluster: three by default.
    pub fn nodes(self, nodes: usize) -> Self {
        Self { nodes, ..self }
    }

    /// Gives every node `--set NAME=VALUE`.
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.settings.push(format!("{name}={value}"));
        self
    }

    /// Gives every node an environment variable.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Gives every node this admin token. The harness's clients and commands show it too.
    pub fn token(mut self, token: &str) -> Self {
        self.access.credentials.token = Some(Secret::new(token));
        self.access.variables.push(("FRESHBOUND_TOKEN", token.into()));
        self
    }

    /// Has every node, and the harness's clients and commands, speak TLS. Proxies then cannot tell nodes from clients.
    pub fn tls(self) -> Self {
        Self { has_tls: true, ..self }
    }

    /// Makes every node wait this long before each request to the origin of an object space.
    pub fn origin_delay(self, delay: Duration) -> Self {
        self.env(role::ORIGIN_DELAY_MS, &delay.as_millis().to_string())
    }

    /// Puts a proxy on every link, for [`Cluster::network`].
    pub fn proxied(self) -> Self {
        Self { is_proxied: true, ..self }
    }

    /// Lets nodes write straight to their files. By default a simulated disk holds back what is not yet synced, so
    /// that a kill is a power cut and [`Node::fail_disk`](super::Node::fail_disk) works.
    pub fn real_disks(self) -> Self {
        Self { simulates_disks: false, ..self }
    }

    /// Plants a bug in every node.
    pub fn plant(self, bug: Option<Bug>) -> Self {
        Self { bug, ..self }
    }

    /// Makes the cluster's directory here, rather than among the system's temporary files.
    pub fn under(self, parent: &Path) -> Self {
        Self { parent: parent.to_owned(), ..self }
    }

    /// Starts the nodes, and waits until each is a voter and serves.
    pub async fn start(self) -> Cluster {
        must(self.try_start().await)
    }

    /// Like [`Builder::start`], with an error in place of a panic.
    pub async fn try_start(self) -> Result<Cluster> {
        let cluster = self.try_prepare()?;
        cluster.nodes().iter().for_each(|node| node.start());
        for node in cluster.nodes() {
            node.voting_within(PATIENCE).await.map_err(|error| error.context(cluster.log_tails()))?;
        }
        Ok(cluster)
    }

    /// Lays the cluster out and starts no node, for scenarios about starting.
    pub fn prepare(self) -> Cluster {
        must(self.try_prepare())
    }

    fn try_prepare(mut self) -> Result<Cluster> {
        let directory = tempfile::Builder::new().prefix("freshbound-cluster-").tempdir_in(&self.parent)?;
        let subnet = Arc::new(Subnet::claim()?);
        let network = self.is_proxied.then(|| Network::new(subnet.clone()));
        if self.has_tls {
            let authority = self.authority.insert(Authority::new(subnet.hosts())?);
            self.access.credentials.tls = Some(authority.client());
            self.access.variables.extend(authority.write(directory.path())?.map(|(name, path)| (name, path.into())));
        }
        let founders = self.nodes;
        let mut cluster = Cluster { nodes: Vec::new(), network, subnet, options: self, directory };
        for _ in 0..founders {
            cluster.prepare_node();
        }
        if founders > 1 {
            let peers = cluster.nodes().iter().map(|node| node.address()).collect::<Vec<_>>().join(",");
            cluster.nodes().iter().for_each(|node| node.set_flags(["--peers", &peers]));
        }
        Ok(cluster)
    }
}
