//! `explain`: where a key is.

use std::ffi::OsString;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::feed::{ChangeCause, Target as Changed};
use freshbound_protocol::message::{Explanation, Holding, Inspected, Inspection, LastChange};
use serde_json::{Value, json};

use super::{Report, ask_everywhere};
use crate::cli::output::{self, Output, escape, millis, rough_time};
use crate::cli::{Failure, Target};
use crate::rows::json;
use crate::settings::units::format_duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const HEADINGS: [&str; 6] = ["NODE", "ROLE", "PROOF AGE", "TIER", "VERSION", "HELD FOR"];

#[derive(clap::Args)]
pub(in crate::cli) struct Explain {
    /// In a loader space, as for `invalidate`
    key: OsString,
}

impl Explain {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let key = Bytes::from(self.key.into_encoded_bytes());
        let inspection = Inspection::Explain { space: target.space.clone(), key: key.clone() };
        let expect = |reply| if let Inspected::Explained(explanation) = reply { Some(explanation) } else { None };
        let reports = ask_everywhere(target, inspection, DEFAULT_TIMEOUT, expect).await?;
        let explanations = || reports.iter().filter_map(|(_, report)| report.as_ref().ok());
        let last = explanations().filter_map(|it| it.last_change.as_ref()).max_by_key(|change| change.index);
        let document = json!({
            "space": target.space,
            "key": json::from_bytes(&key),
            "nodes": reports.iter().map(node_document).collect::<Value>(),
            "last_invalidation": last.map(change_document),
        });

        let bound = explanations().next().map(|it| format!(", whose bound is {}", format_duration(it.bound)));
        let text = format!(
            "{} in space {}{}\n\n{}\n\nlast invalidation: {}",
            escape(&key),
            escape(&target.space),
            bound.unwrap_or_default(),
            output::table(&HEADINGS, reports.iter().flat_map(rows)),
            last.map_or_else(|| "none that a node still has in its feed.history".to_owned(), change_text),
        );
        out.result(&document, text)
    }
}

fn node_document((address, report): &Report<Explanation>) -> Value {
    let holding = |holding: &Holding| {
        json!({
            "tier": holding.tier.to_string(),
            "exists": holding.exists,
            "version": holding.version.map(|version| version.0),
            "held_ms": holding.held_for.map(millis),
            "served": holding.is_served,
        })
    };
    match report {
        Ok(explanation) => json!({
            "address": address,
            "role": explanation.role.to_string(),
            "proof_age_ms": explanation.proof_age.map(millis),
            "max_staleness_ms": millis(explanation.bound),
            "tiers": explanation.holdings.iter().map(holding).collect::<Value>(),
        }),
        Err(cause) => json!({ "address": address, "error": cause }),
    }
}

/// One for each tier that has the key. Only the first names the node.
fn rows((address, report): &Report<Explanation>) -> Vec<Vec<String>> {
    let Explanation { role, proof_age, holdings, .. } = match report {
        Ok(explanation) => explanation,
        Err(cause) => return vec![vec![address.clone(), format!("no answer: {cause}")]],
    };
    let time = |time: Option<Duration>| time.map_or_else(|| "-".to_owned(), rough_time);
    let cells = |holding: &Holding| {
        let version = match holding.version {
            Some(version) => version.0.to_string(),
            None => if holding.exists { "loaded" } else { "absent" }.to_owned(),
        };
        let doubt = if holding.is_served { "" } else { " (checked before it is served)" };
        vec![holding.tier.to_string(), version, time(holding.held_for) + doubt]
    };
    let mut tiers: Vec<_> = holdings.iter().map(cells).collect();
    if tiers.is_empty() {
        tiers.push(vec!["not held".to_owned()]);
    }
    let mut node = [address.clone(), role.to_string(), time(*proof_age)];
    tiers.into_iter().map(|tier| std::mem::take(&mut node).into_iter().chain(tier).collect()).collect()
}

fn change_document(LastChange { invalidation, index, ago }: &LastChange) -> Value {
    let (cause, version) = (cause(&invalidation.target), invalidation.version.0);
    json!({ "cause": cause, "version": version, "index": index, "ago_ms": ago.map(millis) })
}

fn change_text(LastChange { invalidation, index, ago }: &LastChange) -> String {
    let (cause, version) = (cause(&invalidation.target).replace('_', " "), invalidation.version.0);
    let when = ago.map(|ago| format!(" {} ago", rough_time(ago))).unwrap_or_default();
    format!("{cause}{when}, at version {version} and log index {index}")
}

fn cause(changed: &Changed) -> &'static str {
    match changed {
        Changed::Key { cause: ChangeCause::Deleted, .. } => "deleted",
        Changed::Key { cause: ChangeCause::Expired, .. } => "expired",
        Changed::Key { cause: ChangeCause::Evicted, .. } => "evicted",
        Changed::Key { .. } => "written",
        Changed::Fields { .. } => "fields_written",
        Changed::Cleared => "space_cleared",
        _ => "whole_space_invalidated",
    }
}
