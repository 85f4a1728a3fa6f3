//! The options that give a node its settings, which `serve` reads and `dev` passes on.

use std::ffi::OsString;
use std::path::PathBuf;

use super::{Failure, output};
use crate::settings::Startup;

#[derive(clap::Args)]
pub(super) struct Layers {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A setting, over the file and the environment; may be repeated
    #[arg(long = "set", value_name = "NAME=VALUE")]
    sets: Vec<String>,
}

impl Layers {
    pub fn load(&self) -> Result<Startup, Failure> {
        let (startup, warnings) = Startup::load(self.config.as_deref(), std::env::vars_os(), &self.sets)?;
        warnings.iter().for_each(|warning| output::note(format!("warning: {warning}")));
        Ok(startup)
    }

    pub fn arguments(&self) -> impl Iterator<Item = OsString> {
        let config = self.config.iter().flat_map(|path| ["--config".into(), path.into()]);
        config.chain(self.sets.iter().flat_map(|set| ["--set".into(), set.into()]))
    }
}
