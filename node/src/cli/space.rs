//! `space create`, `list`, `status`, `set`, `clear` and `drop`.

use std::time::Duration;

use freshbound_client::{SpaceChanges, SpaceInfo, SpaceOptions, SpaceSource, WhenFull};
use serde_json::{Value, json};

use super::output::{self, Output, escape, millis, rough_size};
use super::postgres::{self, Urls};
use super::{Failure, Target};
use crate::settings::units::{format_duration, format_size, parse_bound, parse_size};

#[derive(clap::Subcommand)]
pub(super) enum SpaceCommand {
    /// Make a space
    Create {
        #[command(flatten)]
        space: Described,
        /// Its values come from an application's loader, and it stores none
        #[arg(long, conflicts_with = "postgres")]
        loader: bool,
        /// It holds large objects, whose blocks are kept at s3://BUCKET/PREFIX or in a directory that every node has
        #[arg(long, value_name = "ORIGIN", value_parser = parse_origin, conflicts_with_all = ["loader", "postgres"])]
        objects: Option<String>,
    },
    /// List the spaces, with their sizes and options
    List,
    /// Show the age of a PostgreSQL space's change stream, the lag of its slot, and what to mend
    Status { name: String },
    /// Change a space's options
    Set(Described),
    /// Delete all that a space holds, or invalidate all that it caches
    Clear { name: String },
    /// Remove a space and its keys
    Drop { name: String },
}

/// A value, or the word that takes it away.
#[derive(Clone)]
struct Clearable<T>(Option<T>);

#[derive(clap::Args)]
pub(super) struct Described {
    name: String,
    /// The bound of reads that name none; `default` follows the setting cache.max_staleness
    #[arg(long, value_name = "TIME", value_parser = |text: &str| clearable(text, "default", parse_bound))]
    max_staleness: Option<Clearable<Duration>>,
    /// The most bytes of keys, field names and values, or `none`
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| clearable(text, "none", parse_size))]
    quota: Option<Clearable<u64>>,
    /// At the quota, `refuse` writes or `evict` the keys that were written longest ago
    #[arg(long, value_name = "POLICY", value_parser = parse_policy)]
    when_full: Option<WhenFull>,
    /// How long after an invalidation a loader space keeps no value; `default` follows cache.db_cache_clean_wait
    #[arg(long, value_name = "TIME", value_parser = |text: &str| clearable(text, "default", parse_bound))]
    clean_wait: Option<Clearable<Duration>>,
    #[command(flatten)]
    urls: Urls,
}

impl Described {
    fn changes(&self) -> SpaceChanges {
        SpaceChanges {
            max_staleness: self.max_staleness.as_ref().map(|bound| bound.0),
            quota: self.quota.as_ref().map(|quota| quota.0),
            when_full: self.when_full,
            clean_wait: self.clean_wait.as_ref().map(|wait| wait.0),
        }
    }
}

fn clearable<T>(text: &str, word: &str, parse: fn(&str) -> Result<T, String>) -> Result<Clearable<T>, String> {
    if text.eq_ignore_ascii_case(word) {
        return Ok(Clearable(None));
    }
    parse(text).map(|value| Clearable(Some(value)))
}

/// A directory is resolved here, as the nodes have other working directories.
fn parse_origin(text: &str) -> Result<String, String> {
    if text.contains("://") {
        return Ok(text.to_owned());
    }
    let path = std::path::absolute(text).map_err(|error| error.to_string())?;
    path.into_os_string().into_string().map_err(|_| "its absolute path is not UTF-8".to_owned())
}

fn parse_policy(text: &str) -> Result<WhenFull, &'static str> {
    let mut policies = [WhenFull::Refuse, WhenFull::Evict].into_iter();
    policies.find(|&policy| policy_name(policy) == text).ok_or("expected refuse or evict")
}

fn policy_name(policy: WhenFull) -> &'static str {
    match policy {
        WhenFull::Refuse => "refuse",
        WhenFull::Evict => "evict",
    }
}

impl SpaceCommand {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let is_change =
            |space: &Described| space.changes() != SpaceChanges::default() || space.urls.database().is_some();
        if matches!(&self, SpaceCommand::Set(space) if !is_change(space)) {
            return Err(Failure::BadInput(
                "name a change: --max-staleness, --quota, --when-full, --clean-wait or --postgres".to_owned(),
            ));
        }
        let client = target.connect().await?;
        let (done, name) = match self {
            SpaceCommand::List => return print_list(&client.spaces().await?, out),
            SpaceCommand::Status { name } => return postgres::print_status(&client.postgres_status(&name).await?, out),
            SpaceCommand::Create { space, .. } if let Some(database) = space.urls.database() => {
                let options = space.changes().applied_to(SpaceOptions::default());
                let status = client.create_postgres_space(&space.name, database, options).await?;
                return postgres::print_done("created", &space.name, &status, out);
            }
            SpaceCommand::Create { space, objects: Some(origin), .. } => {
                client
                    .create_object_space(&space.name, &origin, space.changes().applied_to(SpaceOptions::default()))
                    .await?;
                ("created", space.name)
            }
            SpaceCommand::Create { space, loader, .. } => {
                let source = if loader { SpaceSource::Loader } else { SpaceSource::Store };
                let options = space.changes().applied_to(SpaceOptions { source, ..SpaceOptions::default() });
                client.create_space(&space.name, options).await?;
                ("created", space.name)
            }
            SpaceCommand::Set(space) => {
                client.alter_space(&space.name, space.changes()).await?;
                if let Some(database) = space.urls.database() {
                    let status = client.reconnect_postgres_space(&space.name, database).await?;
                    return postgres::print_done("changed", &space.name, &status, out);
                }
                ("changed", space.name)
            }
            SpaceCommand::Clear { name } => {
                client.space(&name).clear().await?;
                ("cleared", name)
            }
            SpaceCommand::Drop { name } => {
                client.drop_space(&name).await?;
                postgres::await_clean_up(&client, &name, target.patience()).await?;
                ("dropped", name)
            }
        };
        out.result(&json!({ done: name }), format!("{done} space {}", escape(&name)))
    }
}

fn print_list(spaces: &[SpaceInfo], out: &mut Output) -> Result<(), Failure> {
    let headings = ["NAME", "KEYS", "SIZE", "BOUND", "QUOTA", "WHEN FULL", "SOURCE"];
    out.result(&spaces.iter().map(document).collect(), output::table(&headings, spaces.iter().map(row)))
}

fn document(space: &SpaceInfo) -> Value {
    json!({
        "name": space.name,
        "keys": space.keys,
        "bytes": space.bytes,
        "max_staleness_ms": millis(space.max_staleness),
        "follows_default_bound": space.options.max_staleness.is_none(),
        "quota": space.options.quota,
        "when_full": policy_name(space.options.when_full),
        "source": space.options.source.to_string(),
        "origin": space.origin,
        "clean_wait_ms": space.options.clean_wait.map(millis),
    })
}

fn row(space: &SpaceInfo) -> Vec<String> {
    let SpaceOptions { max_staleness, quota, when_full, source, clean_wait } = space.options;
    vec![
        space.name.clone(),
        space.keys.to_string(),
        rough_size(space.bytes),
        format_duration(space.max_staleness) + if max_staleness.is_none() { " (default)" } else { "" },
        quota.map_or_else(|| "none".to_owned(), format_size),
        policy_name(when_full).to_owned(),
        match (clean_wait, &space.origin) {
            (Some(wait), _) => format!("{source}, clean-up wait {}", format_duration(wait)),
            (_, Some(origin)) => format!("{source} at {origin}"),
            _ => source.to_string(),
        },
    ]
}
