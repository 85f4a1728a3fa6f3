//! `config get`, `set`, `unset` and `check`.

use std::collections::BTreeMap;

use freshbound_protocol::message::Setting;
use serde_json::{Value, json};

use super::layers::Layers;
use super::output::{self, Output, escape};
use super::{Failure, Target};
use crate::settings;
use crate::settings::units::format_size;

#[derive(clap::Subcommand)]
pub(super) enum ConfigCommand {
    /// Show one setting or all, as the first node that answers has them
    Get { name: Option<String> },
    /// Set a setting on every node, over what each was started with
    Set {
        /// The setting, or NAME=VALUE
        name: String,
        value: Option<String>,
    },
    /// Let each node go back to what it was started with
    Unset { name: String },
    /// Show the settings that a node would start with here; it needs no cluster
    Check(Layers),
}

impl ConfigCommand {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        match self {
            ConfigCommand::Check(layers) => print_all(&layers.load()?.describe(&BTreeMap::new()), out),
            ConfigCommand::Get { name: None } => print_all(&target.connect().await?.settings().await?, out),
            ConfigCommand::Get { name: Some(name) } => {
                settings::check_name(&name)?;
                let all = target.connect().await?.settings().await?;
                let setting = all.iter().find(|setting| setting.name == name);
                let setting = setting.ok_or_else(|| Failure::BadInput(format!("the node has no setting {name}")))?;
                out.result(&document(setting), escape(&setting.value))
            }
            ConfigCommand::Set { name, value } => {
                let assignment = value.as_deref().map(|value| (&*name, value)).or_else(|| name.split_once('='));
                let (name, value) = assignment.ok_or_else(|| Failure::BadInput(format!("give a value for {name}")))?;
                let (name, value) = (name.trim(), value.trim());
                settings::check(name, value)?;
                target.connect().await?.set_setting(name, value).await?;
                out.result(&json!({ "name": name, "value": value, "source": "cluster" }), format!("{name} = {value}"))
            }
            ConfigCommand::Unset { name } => {
                settings::check_name(&name)?;
                target.connect().await?.unset_setting(&name).await?;
                out.result(&json!({ "unset": name }), format!("{name} is back to what each node was started with"))
            }
        }
    }
}

fn print_all(all: &[Setting], out: &mut Output) -> Result<(), Failure> {
    let table = output::table(&["NAME", "VALUE", "SOURCE", "MEANING"], all.iter().map(row));
    out.result(&all.iter().map(document).collect(), table)
}

fn document(setting: &Setting) -> Value {
    let mut document = json!({ "name": setting.name, "value": setting.value, "source": setting.source });
    if let Some(bytes) = setting.resolved_bytes {
        document["resolved_bytes"] = bytes.into();
    }
    document
}

fn row(setting: &Setting) -> Vec<String> {
    let meaning = settings::meaning(&setting.name).unwrap_or_default();
    let resolved = setting.resolved_bytes.map(|bytes| format!(" ({})", format_size(bytes))).unwrap_or_default();
    vec![setting.name.clone(), format!("{}{resolved}", setting.value), setting.source.clone(), meaning.to_owned()]
}
