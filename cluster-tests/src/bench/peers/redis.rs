//! A private Redis.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::{command, program};
use crate::network::Subnet;
use crate::process::{Process, text_of};
use crate::resp::{Frame, RespClient};
use crate::wait::{PATIENCE, within};

#[derive(Clone, Copy, Debug)]
pub enum Durability {
    /// It writes no file.
    None,
    /// Like a node, it syncs each write before it acknowledges it.
    Always,
}

/// Dropping it ends the server and deletes its files.
pub struct Redis {
    server: Process,
    subnet: Subnet,
    _directory: TempDir,
}

impl Redis {
    /// `None` if it is not installed.
    pub async fn start(durability: Durability) -> Result<Option<Self>> {
        let Some(program) = program("redis-server") else { return Ok(None) };
        let (directory, subnet) = (TempDir::with_prefix("freshbound-redis-")?, Subnet::claim()?);
        let (address, log) = (subnet.resp(0), directory.path().join("log"));
        let mut command = command(&program);
        command.args(["--bind", &address.ip().to_string(), "--port", &address.port().to_string()]);
        command.args(["--save", "", "--dir"]).arg(directory.path());
        if let Durability::Always = durability {
            command.args(["--appendonly", "yes", "--appendfsync", "always"]);
        }
        let server = Process::spawn(command, &log, &log).context("setpriv, of util-linux, did not start")?;
        let serves = within(PATIENCE, "Redis serves", async || {
            let reply = RespClient::connect(address).await?.call(&["PING"]).await?;
            ensure!(matches!(reply, Frame::Line('+', _)), "PING got {reply:?}");
            Ok(())
        });
        serves.await.with_context(|| text_of(&log))?;
        Ok(Some(Self { server, subnet, _directory: directory }))
    }

    pub fn address(&self) -> SocketAddr {
        self.subnet.resp(0)
    }

    pub fn resident_memory(&self) -> Result<u64> {
        self.server.memory("VmRSS").context("Redis has ended")
    }
}
