//! `token create`, `list` and `revoke`.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use freshbound_client::Right;
use freshbound_protocol::message::Rights;
use ring::rand::{SystemRandom, generate};
use serde_json::{Value, json};

use super::output::{self, Output};
use super::{Failure, Target};
use crate::access::digest_of;

/// Lets people and scanners for leaked secrets tell what it is.
const PREFIX: &str = "fb_";
const EVERY_SPACE: &str = "*";
const RIGHTS: [Right; 3] = [Right::Read, Right::Write, Right::Admin];

#[derive(clap::Subcommand)]
pub(super) enum TokenCommand {
    /// Make a token, and print it. It cannot be shown again
    Create {
        name: String,
        #[command(flatten)]
        grants: Grants,
    },
    /// List the tokens and their rights
    List,
    /// End a token, and the connections that were opened with it
    Revoke { name: String },
}

#[derive(clap::Args)]
#[group(required = true)]
pub(super) struct Grants {
    /// Spaces that it may read, or '*' for every space and the cluster's status
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    read: Vec<String>,
    /// Spaces that it may read and write, or '*'
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    write: Vec<String>,
    /// Spaces that it may also create, alter and drop, or '*' for the whole cluster
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    admin: Vec<String>,
}

impl TokenCommand {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let client = target.connect().await?;
        match self {
            TokenCommand::Create { name, grants } => {
                let (token, rights) = (draw()?, grants.rights());
                client.issue_token(&name, digest_of(token.as_bytes()), rights.clone()).await?;
                if target.credentials()?.token.is_none() {
                    output::note("warning: this node was started with no token, so it asks nobody for one");
                }
                let mut document = document(&name, &rights);
                document["token"] = json!(token);
                out.result(&document, token)
            }
            TokenCommand::List => {
                let tokens = client.tokens().await?;
                let row = |(name, rights): &(String, Rights)| {
                    let cells = RIGHTS.map(|right| spaces(rights, right).join(","));
                    let cells = cells.map(|cell| if cell.is_empty() { "-".to_owned() } else { cell });
                    [name.clone()].into_iter().chain(cells).collect()
                };
                let table = output::table(&["NAME", "READ", "WRITE", "ADMIN"], tokens.iter().map(row));
                out.result(&tokens.iter().map(|(name, rights)| document(name, rights)).collect(), table)
            }
            TokenCommand::Revoke { name } => {
                client.revoke_token(&name).await?;
                out.result(&json!({ "revoked": name }), format!("revoked {name}"))
            }
        }
    }
}

impl Grants {
    fn rights(self) -> Rights {
        let mut rights = Rights::default();
        for (right, spaces) in RIGHTS.into_iter().zip([self.read, self.write, self.admin]) {
            for space in spaces {
                rights = match space.trim() {
                    EVERY_SPACE => Rights { everywhere: Some(right), ..rights },
                    name => rights.on(name, right),
                };
            }
        }
        rights
    }
}

fn draw() -> Result<String, Failure> {
    let bytes = generate::<[u8; 32]>(&SystemRandom::new());
    let bytes = bytes.map_err(|_| Failure::Unavailable("the system gives no random numbers".to_owned()))?;
    Ok(format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes.expose())))
}

/// Those on which just this right was granted.
fn spaces(rights: &Rights, right: Right) -> Vec<&str> {
    let named = rights.spaces.iter().filter(|(_, held)| **held == right).map(|(name, _)| name.as_str());
    (rights.everywhere == Some(right)).then_some(EVERY_SPACE).into_iter().chain(named).collect()
}

fn document(name: &str, rights: &Rights) -> Value {
    let [read, write, admin] = RIGHTS.map(|right| spaces(rights, right));
    json!({ "name": name, "read": read, "write": write, "admin": admin })
}
