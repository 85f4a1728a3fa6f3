//! `audit`: whether the caches are true.

use std::time::Duration;

use freshbound_protocol::id::Version;
use freshbound_protocol::message::{self, Inspected, Inspection, Stale};
use serde_json::{Value, json};

use super::{Report, ask_everywhere};
use crate::cli::output::{self, Output, counted, escape};
use crate::cli::{Failure, Target};
use crate::rows::json;
use crate::settings::parse_samples;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
const HEADINGS: [&str; 5] = ["NODE", "KEYS IN MEMORY", "KEYS ON DISK", "QUERY RESULTS", "STALE"];
const STALE_HEADINGS: [&str; 6] = ["STALE ON", "TIER", "SPACE", "HELD", "STORED", "KEY OR QUERY"];

#[derive(clap::Args)]
pub(in crate::cli) struct Audit {
    /// How many keys to compare in each tier of each node, over all spaces; a fiftieth as many queries are run again
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = parse_samples)]
    samples: u32,
}

impl Audit {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let expect = |reply| if let Inspected::Audited(audit) = reply { Some(audit) } else { None };
        let reports =
            ask_everywhere(target, Inspection::Audit { samples: self.samples }, DEFAULT_TIMEOUT, expect).await?;
        let audits = || reports.iter().filter_map(|(address, report)| Some((address, report.as_ref().ok()?)));
        let checked: u64 = audits().map(|(_, audit)| audit.checked()).sum();
        let stale: u64 = audits().map(|(_, audit)| audit.stale).sum();
        let unaudited = (reports.len() - audits().count()) as u64;
        let nodes: Value = reports.iter().map(node_document).collect();
        let document = json!({ "checked": checked, "stale": stale, "unaudited_nodes": unaudited, "nodes": nodes });

        let mut text = output::table(&HEADINGS, reports.iter().map(node_row));
        if stale > 0 {
            let rows = audits().flat_map(|(address, audit)| audit.listed.iter().map(|stale| stale_row(address, stale)));
            text += &format!("\n\n{}", output::table(&STALE_HEADINGS, rows));
        } else if audits().next().is_some() {
            text += &format!("\n\nnothing stale in {}", counted(checked, "sample"));
        }
        out.result(&document, text)?;
        match (stale, unaudited) {
            (0, 0) => Ok(()),
            (0, _) => Err(Failure::Unproven(format!("{} could not be audited", counted(unaudited, "node")))),
            _ => {
                Err(Failure::Unproven(format!("the bound is broken: {stale} stale in {}", counted(checked, "sample"))))
            }
        }
    }
}

fn node_document((address, report): &Report<message::Audit>) -> Value {
    match report {
        Ok(audit) => json!({
            "address": address,
            "keys_in_memory": audit.keys_in_memory,
            "keys_on_disk": audit.keys_on_disk,
            "query_results": audit.results,
            "stale": audit.stale,
            "entries": audit.listed.iter().map(stale_document).collect::<Value>(),
        }),
        Err(cause) => json!({ "address": address, "error": cause }),
    }
}

fn stale_document(stale: &Stale) -> Value {
    match stale {
        Stale::Key { space, key, tier, held, stored } => json!({
            "tier": tier.to_string(),
            "space": space,
            "key": json::from_bytes(key),
            "held_version": held.map(|version| version.0),
            "stored_version": stored.map(|version| version.0),
        }),
        Stale::Result { space, query } => json!({ "tier": "memory", "space": space, "query": query }),
    }
}

fn node_row((address, report): &Report<message::Audit>) -> Vec<String> {
    let cells = match report {
        Ok(it) => [it.keys_in_memory, it.keys_on_disk, it.results, it.stale].map(|count| count.to_string()).into(),
        Err(cause) => vec![format!("not audited: {cause}")],
    };
    [vec![address.clone()], cells].concat()
}

fn stale_row(address: &str, stale: &Stale) -> Vec<String> {
    let version = |version: &Option<Version>| version.map_or_else(|| "absent".to_owned(), |it| it.0.to_string());
    match stale {
        Stale::Key { space, key, tier, held, stored } => {
            vec![address.to_owned(), tier.to_string(), space.clone(), version(held), version(stored), escape(key)]
        }
        Stale::Result { space, query } => [address, "memory", space, "-", "-", query].map(str::to_owned).into(),
    }
}
