//! `recover`: a new cluster from one survivor, once its owner has heard what that may cost.

use std::io::{self, BufRead, IsTerminal, Read};
use std::path::PathBuf;

use serde_json::json;

use super::Failure;
use super::output::{self, Output, rough_time, shell_word};
use super::target::parse_address;
use crate::server::{Recovery, RecoveryError, Security, ServeError};

const CONFIRMATION: &str = "recover";
const MAX_ANSWER_BYTES: u64 = 256;

#[derive(clap::Args)]
pub(super) struct Recover {
    /// The survivor's data directory; its node must be stopped
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The address that it will serve on [default: the one it had]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    advertise: Option<String>,
    /// Go on without asking
    #[arg(long)]
    yes: bool,
}

impl Recover {
    pub fn run(self, out: &mut Output) -> Result<(), Failure> {
        Security::make_files_private();
        let plan = Recovery::plan(&self.data_dir)?;
        output::note(consequences(&plan));
        if !self.yes {
            confirm()?;
        }
        let mut document = json!({
            "predecessor": plan.cluster.to_string(),
            "last_index": plan.last_index,
            "removed": plan.other_members,
        });
        let address = plan.carry_out(self.advertise)?;
        document["address"] = json!(address);
        let text = format!(
            "Recovered. Start this node, without --peers:\n  freshbound serve --data-dir {} --listen {address}\n\
             Then start each other node on an empty data directory, with --join {address}",
            shell_word(self.data_dir.as_os_str()),
        );
        out.result(&document, text)
    }
}

fn consequences(plan: &Recovery) -> String {
    let Recovery { cluster, address, last_index, .. } = plan;
    let age = plan.last_write.and_then(|time| time.elapsed().ok());
    let age = age.map(|age| format!(", and its last write was {} ago", rough_time(age))).unwrap_or_default();
    let others = if plan.other_members.is_empty() { "none".to_owned() } else { plan.other_members.join(", ") };
    format!(
        "This makes a new cluster whose only member is {address}, in place of cluster {cluster}.\n\
         Its log ends at entry {last_index}{age}.\n\
         - Acknowledged writes that reached only the other members are lost.\n\
         - Writes that it holds and that were never acknowledged take effect.\n\
         - The other members ({others}) must never run on their old data again.\n\
         If a majority of the members can still be started, do that instead: it loses nothing."
    )
}

fn confirm() -> Result<(), Failure> {
    if !io::stdin().is_terminal() {
        return Err(Failure::BadInput("nothing was changed; to go on, add --yes".to_owned()));
    }
    output::note(format!("Type \"{CONFIRMATION}\" to go on:"));
    let mut answer = String::new();
    match io::stdin().lock().take(MAX_ANSWER_BYTES).read_line(&mut answer) {
        Ok(_) if answer.trim() == CONFIRMATION => Ok(()),
        _ => Err(Failure::BadInput("not confirmed; nothing was changed".to_owned())),
    }
}

impl From<RecoveryError> for Failure {
    fn from(error: RecoveryError) -> Self {
        match error {
            RecoveryError::Disk(error) => ServeError::from(error).into(),
            RecoveryError::Empty(_) => Failure::BadInput(error.to_string()),
        }
    }
}
