//! `index create`, `list` and `drop`.

use bytes::Bytes;
use freshbound_client::{Error as ClientError, IndexDefinition, IndexInfo, IndexState, Refusal};
use freshbound_protocol::order::Kind;
use serde_json::{Value, json};

use super::output::{self, Output, counted, escape};
use super::range::bytes;
use super::{Failure, Target};
use crate::rows;

#[derive(clap::Subcommand)]
pub(super) enum IndexCommand {
    /// Index a field of the space's records; writers go on while it is built
    Create(Create),
    /// List the space's indexes
    List,
    /// Remove an index
    Drop { name: String },
}

#[derive(clap::Args)]
pub(super) struct Create {
    /// What queries call the index [default: the field's name]
    #[arg(required_unless_present = "field")]
    name: Option<String>,
    /// The field to index [default: the index's name]
    #[arg(long, value_name = "NAME", value_parser = bytes())]
    field: Option<Bytes>,
    /// Compare values as numbers, and leave out those that are none
    #[arg(long)]
    number: bool,
    /// Refuse writes that would give two keys the same value
    #[arg(long)]
    unique: bool,
    /// Return once the build has started; `index list` shows how it goes
    #[arg(long)]
    no_wait: bool,
}

impl IndexCommand {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        match self {
            IndexCommand::Create(create) => create.run(target, out).await,
            IndexCommand::List => {
                let indexes = target.open_space().await?.indexes().await?;
                let headings = ["NAME", "FIELD", "KIND", "UNIQUE", "ENTRIES", "STATE"];
                out.result(&indexes.iter().map(document).collect(), output::table(&headings, indexes.iter().map(row)))
            }
            IndexCommand::Drop { name } => {
                target.open_space().await?.drop_index(&name).await?;
                out.result(&json!({ "dropped": name }), format!("dropped index {}", escape(&name)))
            }
        }
    }
}

impl Create {
    async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let (space, definition) = (target.open_space().await?, self.definition());
        let name = definition.name.clone();
        space.start_index(definition.clone()).await.map_err(|error| match error {
            ClientError::Refused(Refusal::Invalid(_)) if self.name.is_none() => {
                Failure::from(error).advise("Name the index yourself: `freshbound index create NAME --field FIELD`.")
            }
            _ => error.into(),
        })?;
        if self.no_wait {
            let started = IndexInfo { definition, state: IndexState::Building, entries: 0 };
            return out.result(&document(&started), format!("building index {name}"));
        }
        let built = space.wait_for_index(&name).await.map_err(|error| match error {
            ClientError::Refused(Refusal::NoSuchIndex(_) | Refusal::NoSuchSpace(_)) => error.into(),
            ClientError::Refused(_) => {
                Failure::from(error).advise("The index is listed as failed until you create it again or drop it.")
            }
            _ => Failure::from(error).advise("The build goes on: see `freshbound index list`."),
        })?;
        out.result(&document(&built), format!("created index {name} of {}", counted(built.entries, "record")))
    }

    fn definition(&self) -> IndexDefinition {
        // What is not UTF-8 is escaped with a backslash, which no name may hold.
        let name = self.name.clone().or_else(|| self.field.as_ref().map(escape)).unwrap_or_default();
        IndexDefinition {
            field: self.field.clone().unwrap_or_else(|| name.clone().into()),
            name,
            kind: if self.number { Kind::Number } else { Kind::Text },
            is_unique: self.unique,
        }
    }
}

fn failure(state: &IndexState) -> Option<String> {
    if let IndexState::Failed(refusal) = state { Some(refusal.to_string()) } else { None }
}

fn document(IndexInfo { definition, state, entries }: &IndexInfo) -> Value {
    json!({
        "name": definition.name,
        "field": rows::json::from_bytes(&definition.field),
        "kind": definition.kind.to_string(),
        "unique": definition.is_unique,
        "entries": entries,
        "state": state.to_string(),
        "failure": failure(state),
    })
}

fn row(IndexInfo { definition, state, entries }: &IndexInfo) -> Vec<String> {
    vec![
        definition.name.clone(),
        escape(&definition.field),
        definition.kind.to_string(),
        if definition.is_unique { "yes" } else { "no" }.to_owned(),
        entries.to_string(),
        failure(state).map_or_else(|| state.to_string(), |cause| format!("{state}: {cause}")),
    ]
}
