//! `status`. Each address is asked by itself, so the picture is whole just when the cluster is not.

mod disk;
mod tree;

use std::collections::BTreeSet;
use std::time::Duration;

use freshbound_client::{ByteRange, Client, ClientBuilder, Error as ClientError};
use freshbound_protocol::message::{EdgeStatus, Member, NodeStatus, ObjectStatus, Role};
use futures_util::future::join_all;
use serde_json::{Value, json};

use super::output::{self, Output, counted, escape, millis, rough_size, rough_time};
use super::{Failure, Target, member};

/// Shorter than for other calls: a node that is down is a finding here, and should not take long to report.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(2);

const HEADINGS: [&str; 10] =
    ["ADDRESS", "ID", "ROLE", "QUORUM", "TERM", "POSITION", "PROOF AGE", "CONNECTIONS", "CACHE", "HITS"];
const WORK_HEADINGS: [&str; 8] =
    ["ADDRESS", "QUERIES RUN", "QUERY HITS", "CACHED RESULTS", "STREAMS", "TRANSACTIONS", "LOADED VALUES", "LEASES"];

struct Answer {
    client: Client,
    status: NodeStatus,
    has_quorum: bool,
}

pub(super) async fn run(target: &Target, out: &mut Output) -> Result<(), Failure> {
    let (addresses, patience) = (target.addresses(), target.timeout.unwrap_or(DEFAULT_PATIENCE));
    if addresses.is_empty() {
        return Err(Failure::BadInput("--addr names no address".to_owned()));
    }
    let builder = target.builder()?.timeout(patience);
    let answers = join_all(addresses.iter().map(|address| ask(address, builder.clone()))).await;
    if let Some(Err(refused)) = answers.iter().find(|answer| matches!(answer, Err(ClientError::Refused(_)))) {
        return Err(refused.clone().into());
    }
    let answered: Vec<&Answer> = answers.iter().flatten().collect();
    let authority = |answer: &Answer| (answer.has_quorum, answer.status.term, answer.status.role == Role::Leader);
    let Some(best @ Answer { status: view, has_quorum, .. }) =
        answered.iter().copied().max_by_key(|answer| authority(answer))
    else {
        let causes: Vec<String> = answers.iter().filter_map(|answer| answer.as_ref().err()).map(cause).collect();
        return Err(target.unreachable(ClientError::Unavailable(format!("no node answers ({})", causes.join("; ")))));
    };
    let (members, edges) = census(best).await;
    // A leader that is cut off goes on calling itself one.
    let leader = members.iter().find(|member| *has_quorum && member.role == Role::Leader);
    let warnings = warnings(&answered);
    let nodes = || addresses.iter().zip(&answers);
    let document = json!({
        "cluster": view.cluster.map(|cluster| cluster.to_string()),
        "quorum": has_quorum,
        "leader": leader.map(|leader| &leader.address),
        "members": members.iter().map(member::document).collect::<Value>(),
        "edges": edges.iter().map(|edge| tree::document(edge, &members, &edges)).collect::<Value>(),
        "nodes": nodes().map(|(address, answer)| document(address, answer)).collect::<Value>(),
        "warnings": warnings,
    });

    let state = match (has_quorum, leader) {
        (false, _) => "NO QUORUM: writes fail, and so do reads once their bound has passed".to_owned(),
        (true, Some(leader)) => format!("led by {}", escape(&leader.address)),
        (true, None) => "changing its leader".to_owned(),
    };
    let mut text = match view.cluster {
        Some(cluster) => format!("cluster {cluster}, {}, {state}\n\n", counted(members.len() as u64, "member")),
        None if view.role == Role::Edge => "no cluster yet: the edge is looking for its upstream\n\n".to_owned(),
        None => "no cluster yet: the node is waiting for its peers\n\n".to_owned(),
    };
    text += &output::table(&HEADINGS, nodes().map(|(address, answer)| row(address, answer)));
    let work = nodes().filter_map(|(address, answer)| Some(work_row(address, &answer.as_ref().ok()?.status)));
    text += &format!("\n\n{}", output::table(&WORK_HEADINGS, work));
    let statuses = nodes().filter_map(|(address, answer)| Some((*address, &answer.as_ref().ok()?.status)));
    text.extend(disk::table(statuses).map(|table| format!("\n\n{table}")));
    if !edges.is_empty() {
        text += &format!("\n\n{}", tree::table(&members, &edges));
    }
    text.extend(answered.iter().filter_map(|answer| staged_line(&answer.status)));
    text.extend(warnings.iter().map(|warning| format!("\nwarning: {}", escape(warning))));
    out.result(&document, text)
}

/// A strong read of no keys, which takes a quorum and leaves the caches as they are.
pub(super) async fn prove_quorum(client: &Client) -> Result<(), ClientError> {
    client.space("default").scan(ByteRange::between("", "")).strong().await.map(drop)
}

async fn ask(address: &str, builder: ClientBuilder) -> Result<Answer, ClientError> {
    let client = builder.connect([address]).await?;
    let has_quorum = prove_quorum(&client).await.is_ok();
    Ok(Answer { status: client.status().await?, client, has_quorum })
}

/// The members and the edges as the leader sees them, or else the members as this node does.
async fn census(Answer { client, status, has_quorum }: &Answer) -> (Vec<Member>, Vec<EdgeStatus>) {
    let asked = if *has_quorum { tokio::try_join!(client.members(), client.edges()).ok() } else { None };
    asked.unwrap_or_else(|| (status.members.clone(), Vec::new()))
}

fn warnings(answered: &[&Answer]) -> Vec<String> {
    let statuses = || answered.iter().map(|answer| &answer.status);
    let clusters: BTreeSet<_> = statuses().filter_map(|status| status.cluster).collect();
    let mixed = (clusters.len() > 1).then(|| format!("these nodes are in {} different clusters", clusters.len()));
    let own = statuses().flat_map(|status| status.warnings.iter().map(|text| format!("{}: {text}", status.address)));
    mixed.into_iter().chain(own).collect()
}

fn staged_line(NodeStatus { address, objects, .. }: &NodeStatus) -> Option<String> {
    let ObjectStatus { staged_blocks, staged_bytes, oldest_staged, .. } = *objects;
    let (blocks, bytes, age) = (counted(staged_blocks, "block"), rough_size(staged_bytes), rough_time(oldest_staged?));
    Some(format!(
        "\nstaged on {}: {blocks} ({bytes}), the oldest for {age}. Until they are uploaded, the objects that they are \
         part of are lost with that node's disk.",
        escape(address)
    ))
}

/// The client words a failure to connect for a list of addresses, with each one's cause in brackets.
fn cause(error: &ClientError) -> String {
    let text = error.to_string();
    let bracketed = text.split_once(" (").and_then(|(_, rest)| rest.strip_suffix(')'));
    bracketed.unwrap_or(&text).to_owned()
}

fn document(address: &str, answer: &Result<Answer, ClientError>) -> Value {
    let Answer { status, has_quorum, .. } = match answer {
        Ok(answer) => answer,
        Err(error) => return json!({ "address": address, "reachable": false, "error": cause(error) }),
    };
    let NodeStatus { cache, queries, transactions, loaded, objects, .. } = status;
    json!({
        "address": address,
        "reachable": true,
        "id": status.id.to_string(),
        "cluster": status.cluster.map(|cluster| cluster.to_string()),
        "role": status.role.to_string(),
        "upstream": status.upstream,
        "quorum": has_quorum,
        "term": status.term,
        "position": status.position,
        "checkpoint": status.checkpoint,
        "log_bytes": status.log_bytes,
        "snapshots_installed": status.snapshots_installed,
        "proof_age_ms": status.proof_age.map(millis),
        "connections": status.connections,
        "cache": {
            "entries": cache.entries,
            "bytes": cache.bytes,
            "capacity": cache.capacity,
            "hits": cache.hits,
            "misses": cache.misses,
        },
        "queries": {
            "runs": queries.runs,
            "hits": queries.hits,
            "results": queries.results,
            "bytes": queries.bytes,
            "open_streams": queries.open_streams,
        },
        "transactions": { "open": transactions.count, "bytes": transactions.bytes },
        "loaded": { "values": loaded.values, "bytes": loaded.bytes, "leases": loaded.leases },
        "disk": disk::document(&status.disk),
        "objects": {
            "staged_blocks": objects.staged_blocks,
            "staged_bytes": objects.staged_bytes,
            "oldest_staged_ms": objects.oldest_staged.map(millis),
            "buffer_bytes": objects.buffer_bytes,
            "origin_reads": objects.origin_reads,
            "origin_writes": objects.origin_writes,
            "origin_errors": objects.origin_errors,
        },
    })
}

fn row(address: &str, answer: &Result<Answer, ClientError>) -> Vec<String> {
    let Answer { status, has_quorum, .. } = match answer {
        Ok(answer) => answer,
        Err(error) => {
            let cause = cause(error).replacen(&format!("{address}: "), "", 1);
            return vec![address.to_owned(), format!("unreachable: {cause}")];
        }
    };
    let cache = status.cache;
    vec![
        address.to_owned(),
        status.id.to_string(),
        status.role.to_string(),
        if *has_quorum { "yes" } else { "no" }.to_owned(),
        status.term.to_string(),
        status.position.to_string(),
        status.proof_age.map_or_else(|| "-".to_owned(), rough_time),
        status.connections.to_string(),
        rough_size(cache.bytes),
        (100 * cache.hits).checked_div(cache.hits + cache.misses).map_or_else(|| "-".to_owned(), |n| format!("{n}%")),
    ]
}

/// Queries, transactions and loaded values have a table of their own, as the first is as wide as a terminal.
fn work_row(address: &str, NodeStatus { queries, transactions, loaded, .. }: &NodeStatus) -> Vec<String> {
    vec![
        address.to_owned(),
        queries.runs.to_string(),
        queries.hits.to_string(),
        format!("{} ({})", queries.results, rough_size(queries.bytes)),
        queries.open_streams.to_string(),
        format!("{} ({})", transactions.count, rough_size(transactions.bytes)),
        format!("{} ({})", loaded.values, rough_size(loaded.bytes)),
        loaded.leases.to_string(),
    ]
}
