//! The servers that are compared, each on loopback addresses of its own, with its files among the temporary ones.

mod etcd;
mod redis;

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;

pub use self::etcd::Etcd;
pub use self::redis::{Durability, Redis};
use crate::cluster::Cluster;

/// Nodes with the default settings.
pub async fn freshbound(nodes: usize) -> Result<Cluster> {
    Cluster::builder().nodes(nodes).real_disks().try_start().await
}

/// `None` if it is not installed.
pub fn program(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(name)).find(|program| program.is_file())
}

/// A command that ends with the harness, and takes no setting or proxy from the user's environment.
pub fn command(program: &Path) -> Command {
    let mut command = Command::new("setpriv");
    command.env_clear().envs(env::var_os("PATH").map(|path| ("PATH", path))).stdin(Stdio::null());
    command.args(["--pdeathsig", "KILL"]).arg(program);
    command
}
