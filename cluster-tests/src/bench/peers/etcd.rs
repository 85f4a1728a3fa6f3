//! A private etcd cluster with the default settings, under which a majority syncs each write.

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{command, program};
use crate::bench::connection::Endpoint;
use crate::bench::data::key;
use crate::network::Subnet;
use crate::process::{Process, text_of};
use crate::wait::{PATIENCE, within};

/// Dropping it ends the members and deletes their files.
pub struct Etcd {
    members: Vec<Process>,
    subnet: Subnet,
    _directory: TempDir,
}

impl Etcd {
    /// `None` if it is not installed.
    pub async fn start(size: usize) -> Result<Option<Self>> {
        let Some(program) = program("etcd") else { return Ok(None) };
        let (directory, subnet) = (TempDir::with_prefix("freshbound-etcd-")?, Subnet::claim()?);
        let log = directory.path().join("log");
        let peer_url = |member: usize| format!("http://{}", subnet.proxy(member));
        let founders: Vec<String> = (0..size).map(|member| format!("member-{member}={}", peer_url(member))).collect();
        let mut members = Vec::new();
        for member in 0..size {
            let (name, for_peers) = (format!("member-{member}"), peer_url(member));
            let for_clients = format!("http://{}", subnet.node(member));
            let mut command = command(&program);
            command.args(["--name", &name, "--data-dir"]).arg(directory.path().join(&name));
            command.args(["--listen-client-urls", &for_clients, "--advertise-client-urls", &for_clients]);
            command.args(["--listen-peer-urls", &for_peers, "--initial-advertise-peer-urls", &for_peers]);
            command.args(["--initial-cluster", &founders.join(","), "--logger", "zap", "--log-level", "error"]);
            members.push(Process::spawn(command, &log, &log).context("setpriv, of util-linux, did not start")?);
        }
        let this = Self { members, subnet, _directory: directory };
        for endpoint in this.endpoints() {
            let serves = within(PATIENCE, "etcd serves", async || endpoint.connect().await?.write(&key(0)).await);
            serves.await.with_context(|| text_of(&log))?;
        }
        Ok(Some(this))
    }

    pub fn endpoints(&self) -> Vec<Endpoint> {
        (0..self.members.len()).map(|member| Endpoint::Etcd(self.subnet.node(member))).collect()
    }
}
