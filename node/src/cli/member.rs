//! `member list`, `add`, `remove` and `transfer-leader`. Each prints the members as they are afterwards.

use freshbound_protocol::message::Member;
use serde_json::{Value, json};

use super::output::{self, Output};
use super::target::parse_address;
use super::{Failure, Target};

#[derive(clap::Subcommand)]
pub(super) enum MemberCommand {
    /// List the members, as the leader sees them
    List,
    /// Add a running node, which gets its vote once it has caught up
    Add {
        #[arg(value_name = "HOST:PORT", value_parser = parse_address)]
        address: String,
    },
    /// Remove a member, unless the rest could not form a quorum
    Remove {
        /// Its id or its address
        member: String,
    },
    /// Hand leadership to another voter
    TransferLeader {
        /// Its id or its address [default: the voter that is furthest ahead]
        member: Option<String>,
    },
}

impl MemberCommand {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let client = target.connect().await?;
        let mut members = match self {
            MemberCommand::List => client.members().await,
            MemberCommand::Add { address } => client.add_member(&address).await,
            MemberCommand::Remove { member } => client.remove_member(&member).await,
            MemberCommand::TransferLeader { member } => client.transfer_leader(member.as_deref()).await,
        }?;
        members.sort_by(|one, other| one.address.cmp(&other.address));
        let table = output::table(&["ADDRESS", "ID", "ROLE", "LAG", "REACHABLE"], members.iter().map(row));
        out.result(&members.iter().map(document).collect(), table)
    }
}

pub(super) fn document(member: &Member) -> Value {
    json!({
        "id": member.id.to_string(),
        "address": member.address,
        "role": member.role.to_string(),
        "lag": member.lag,
        "reachable": member.is_reachable,
    })
}

fn row(member: &Member) -> Vec<String> {
    vec![
        member.address.clone(),
        member.id.to_string(),
        member.role.to_string(),
        member.lag.map_or_else(|| "-".to_owned(), |lag| lag.to_string()),
        member.is_reachable.map_or("-", |is_reachable| if is_reachable { "yes" } else { "no" }).to_owned(),
    ]
}
