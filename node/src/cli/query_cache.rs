//! `query-cache list`, `clear` and `set`.

use freshbound_client::{CachedQuery, QueryCacheChanges, QueryCacheLimits, QueryCacheReport};
use serde_json::{Value, json};

use super::output::{self, Output, counted, escape, millis, rough_size, rough_time};
use super::{Failure, Target};
use crate::settings::units::{format_size, parse_size, parse_switch};

#[derive(clap::Subcommand)]
pub(super) enum QueryCacheCommand {
    /// Show the mode, the space's limits, and its results on the first node that answers
    List,
    /// Drop the results that read the space, from every node and near cache
    Clear,
    /// Change the space's limits, which also clears its results. The mode is the setting query_cache.mode
    Set(Set),
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub(super) struct Set {
    /// The most results of the space that each node keeps
    #[arg(long, value_name = "N")]
    max_results: Option<u64>,
    /// The most memory that they take on each node
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_bytes: Option<u64>,
    /// The most memory that one of them takes
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_result_bytes: Option<u64>,
    /// Whether queries on the spaces and the members are cached
    #[arg(long, value_name = "true|false", num_args = 0..=1, default_missing_value = "true")]
    #[arg(value_parser = parse_switch)]
    include_system: Option<bool>,
}

impl QueryCacheCommand {
    pub async fn run(self, target: &Target, out: &mut Output) -> Result<(), Failure> {
        let client = target.connect().await?;
        let (space, name) = (client.space(&target.space), escape(&target.space));
        match self {
            QueryCacheCommand::List => {
                let report = space.query_cache().await?;
                // A token for some spaces may not ask for the status.
                let node = client.status().await.map_or_else(|_| target.addresses().join(" or "), |it| it.address);
                print_list(&report, &target.space, &node, out)
            }
            QueryCacheCommand::Clear => {
                space.clear_query_cache().await?;
                out.result(&json!({ "cleared": target.space }), format!("cleared the cached results of space {name}"))
            }
            QueryCacheCommand::Set(Set { max_results, max_bytes, max_result_bytes, include_system }) => {
                let changes = QueryCacheChanges { max_results, max_bytes, max_result_bytes, include_system };
                space.alter_query_cache(changes).await?;
                let done = format!("changed the limits of space {name}, and cleared its cached results");
                out.result(&json!({ "changed": target.space }), done)
            }
        }
    }
}

fn print_list(report: &QueryCacheReport, space: &str, node: &str, out: &mut Output) -> Result<(), Failure> {
    let QueryCacheLimits { max_results, max_bytes, max_result_bytes, include_system } = report.limits;
    let document = json!({
        "node": node,
        "space": space,
        "mode": report.mode.name(),
        "limits": {
            "max_results": max_results,
            "max_bytes": max_bytes,
            "max_result_bytes": max_result_bytes,
            "include_system": include_system,
        },
        "results": report.results,
        "bytes": report.bytes,
        "queries": report.queries.iter().map(document).collect::<Value>(),
    });
    let mut text = format!(
        "space {} on {}: {} in {}\nmode {}; at most {} in {}, and {} for one; system data is {}",
        escape(space),
        escape(node),
        counted(report.results, "result"),
        rough_size(report.bytes),
        report.mode.name(),
        counted(max_results, "result"),
        format_size(max_bytes),
        format_size(max_result_bytes),
        if include_system { "cached" } else { "not cached" },
    );
    if !report.queries.is_empty() {
        let headings = ["ROWS", "SIZE", "HITS", "HELD", "RUN TIME", "QUERY"];
        text += &format!("\n\n{}", output::table(&headings, report.queries.iter().map(row)));
    }
    if let unlisted @ 1.. = report.results.saturating_sub(report.queries.len() as u64) {
        text += &format!("\nand {} with no more hits than these", counted(unlisted, "result"));
    }
    out.result(&document, text)
}

fn document(cached: &CachedQuery) -> Value {
    json!({
        "query": cached.query,
        "count": cached.count,
        "bytes": cached.bytes,
        "hits": cached.hits,
        "held_ms": millis(cached.held_for),
        "run_time_ms": millis(cached.run_time),
    })
}

fn row(cached: &CachedQuery) -> Vec<String> {
    vec![
        cached.count.to_string(),
        rough_size(cached.bytes),
        cached.hits.to_string(),
        rough_time(cached.held_for),
        rough_time(cached.run_time),
        cached.query.clone(),
    ]
}
