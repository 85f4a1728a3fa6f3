//! What the status page shows, as JSON. Times are in seconds. It is this node's view, and comes with no proof.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::{Extension, Json};
use freshbound_client::internal::clock;
use freshbound_protocol::message::{Admin, EdgeStatus, Member, Reply, Right, Rights, Role, SpaceInfo};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout};

use super::Server;
use crate::query::{self, Timing};
use crate::server::admin;
use crate::server::calls::Ready;
use crate::server::node::Node;

/// How long to wait for what only the leader knows. The page matters most when there is none.
const PATIENCE: Duration = Duration::from_millis(700);

const MOST_SPACES: usize = 200;
const MOST_QUERIES: usize = 20;

/// The nodes, and this one's figures. The page asks every second.
pub(super) async fn cluster(
    State(server): State<Arc<Server>>,
    Extension(rights): Extension<Arc<Rights>>,
) -> Json<Value> {
    let node = &*server.node;
    let (members, edges) = tokio::join!(ask(node, Admin::Members, &rights), ask(node, Admin::Edges, &rights));
    let status = admin::status(node, clock::now());
    let (members, has_leader) = match &members {
        Some(Reply::Members(members)) => (members, true),
        _ => (&status.members, false),
    };
    let edges: Vec<Value> = match &edges {
        Some(Reply::Edges(edges)) => edges.iter().map(edge).collect(),
        _ => {
            let schema = node.holder.schema();
            let listed = schema.outline.nodes.iter().filter(|listed| listed.role == Role::Edge);
            listed.map(|edge| json!({ "id": edge.id.to_string(), "address": edge.address, "role": "edge" })).collect()
        }
    };
    let meters = &node.holder.meters;
    Json(json!({
        "id": status.id.to_string(),
        "address": status.address,
        "role": status.role.to_string(),
        "cluster": status.cluster.map(|cluster| cluster.to_string()),
        "version": env!("CARGO_PKG_VERSION"),
        "has_leader": has_leader,
        "can_prove": status.proof_age.is_some_and(|age| age <= super::health::OLDEST_PROOF),
        "warnings": status.warnings,
        "position": status.position,
        "connections": status.connections,
        "memory": {
            "bytes": status.cache.bytes + status.loaded.bytes,
            "limit": node.holder.schema().settings.db_cache_size,
        },
        "disk": { "bytes": status.disk.bytes(), "limit": status.disk.capacity() },
        "refused_reads": meters.refused_reads.get(),
        "audit": {
            "checked": node.inspector.audits.checked.get(),
            "stale": node.inspector.audits.stale.get(),
        },
        "nodes": members.iter().map(member).chain(edges).collect::<Value>(),
        "trend": server.trend.document(),
    }))
}

/// The spaces and the cached queries that may be read. This visits every result, so the page asks less often.
pub(super) async fn contents(
    State(server): State<Arc<Server>>,
    Extension(rights): Extension<Arc<Rights>>,
) -> Json<Value> {
    let sizes = if let Some(Reply::Spaces(spaces)) = ask(&server.node, Admin::Spaces, &rights).await {
        spaces
    } else {
        Vec::new()
    };
    Json(server.on_thread(move |server| describe_contents(&server.node, &sizes, &rights)).await)
}

fn describe_contents(node: &Node, sizes: &[SpaceInfo], rights: &Rights) -> Value {
    let (schema, now, named) = (node.holder.schema(), clock::now(), node.holder.meters.spaces.all());
    let shown: Vec<_> = schema.outline.spaces.iter().filter(|(name, _)| rights.allows(Right::Read, name)).collect();
    let spaces = shown.iter().take(MOST_SPACES).map(|&(name, space)| {
        let size = sizes.iter().find(|size| size.id == space.id);
        let memory = named.iter().find(|(label, _)| label == name).map(|(_, meters)| &meters.memory);
        json!({
            "name": name,
            "source": space.options.source.to_string(),
            "bound": schema.bound(space).as_secs_f64(),
            "keys": size.map(|size| size.keys),
            "bytes": size.map(|size| size.bytes),
            "hits": memory.map(|memory| memory.hits()),
            "misses": memory.map(|memory| memory.misses()),
        })
    });
    let mut results = Vec::new();
    for &(name, space) in &shown {
        node.holder.cache.for_each_result(space.id, now, |kept| results.push((kept.hits(), name, kept)));
    }
    results.retain(|(_, _, kept)| query::may_list(kept, rights));
    results.sort_by_key(|(hits, ..)| Reverse(*hits));
    let queries = results.iter().take(MOST_QUERIES).map(|(hits, space, kept)| {
        let cached = query::describe(*hits, kept, now);
        json!({
            "space": space,
            "query": cached.query,
            "rows": cached.count,
            "bytes": cached.bytes,
            "hits": cached.hits,
            "held_for": cached.held_for.as_secs_f64(),
            "run_time": cached.run_time.as_secs_f64(),
        })
    });
    json!({
        "spaces": { "count": shown.len(), "listed": spaces.collect::<Value>() },
        "queries": { "count": results.len(), "listed": queries.collect::<Value>() },
    })
}

async fn ask(node: &Node, request: Admin, rights: &Arc<Rights>) -> Option<Reply> {
    let timing = Timing { start: clock::now(), deadline: Instant::now() + PATIENCE };
    let answered = timeout(PATIENCE, admin::answer(node, request, rights.clone(), timing)).await;
    if let Ok(Ok(Ready::Reply { reply, .. })) = answered { Some(reply) } else { None }
}

fn member(Member { id, address, role, lag, is_reachable }: &Member) -> Value {
    json!({ "id": id.to_string(), "address": address, "role": role.to_string(), "lag": lag, "up": is_reachable })
}

fn edge(edge: &EdgeStatus) -> Value {
    json!({
        "id": edge.id.to_string(),
        "address": edge.address,
        "role": "edge",
        "upstream": edge.upstream.to_string(),
        "lag": edge.lag,
        "up": true,
        "proof_age": edge.proof_age.map(|age| age.as_secs_f64()),
    })
}
