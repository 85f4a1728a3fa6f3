//! Calls about the cluster rather than about keys.

use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::message::{
    Admin, DirectoryStatus, EdgeStatus, ListedNode, Member, NodeStatus, Reply, Request, Right, Rights, Role, SpaceInfo,
};
use freshbound_protocol::time::Moment;

use super::calls::{Finished, Ready};
use super::node::Node;
use crate::cache::Turns;
use crate::feed::Schema;
use crate::postgres::{self, Databases};
use crate::query::{self, Timing};
use crate::settings;
use crate::source::{Replica, Source};
use crate::store::{Index, Space, View};

pub(super) async fn answer(
    node: &Node,
    admin: Admin,
    rights: Arc<Rights>,
    Timing { start, deadline }: Timing,
) -> Finished {
    let mut reply = match (admin, &node.source) {
        (Admin::Status, _) => Reply::Status(Box::new(status(node, start))),
        (Admin::Settings, _) => {
            Reply::Settings(node.holder.startup.describe(&current_schema(node, start).await.outline.settings))
        }
        (Admin::Tokens, _) => {
            let tokens = current_schema(node, start).await.outline.tokens.clone();
            Reply::Tokens(tokens.iter().map(|(name, token)| (name.clone(), token.rights.clone())).collect())
        }
        (admin, Source::Edge(upstream)) => {
            let mut reply = upstream.relay.call(Request::Admin(admin), deadline).await?;
            if let Reply::Spaces(spaces) = &mut reply {
                let default = node.holder.schema().settings.max_staleness;
                spaces.iter_mut().for_each(|it| it.max_staleness = it.options.max_staleness.unwrap_or(default));
            }
            reply
        }
        (Admin::Spaces, Source::Member(replica)) => {
            let view = current_view(node, replica, start).await;
            let describe = |(name, space): (&String, &Space)| {
                let Space { id, options, keys, bytes, .. } = *space;
                let origin = space.objects.as_ref().map(|objects| objects.origin.to_string());
                let origin =
                    origin.or_else(|| view.catalog.postgres.get(&id).map(|it| postgres::describe(&it.database)));
                let bytes = space.objects.as_ref().map_or(bytes, |objects| objects.bytes);
                SpaceInfo { name: name.clone(), id, options, max_staleness: view.bound(space), keys, bytes, origin }
            };
            Reply::Spaces(view.catalog.spaces.iter().map(describe).collect())
        }
        (Admin::Edges, Source::Member(replica)) => loop {
            if let Ok(edges) = replica.consensus.edges().await {
                break Reply::Edges(edges);
            }
        },
        (
            admin @ (Admin::Members
            | Admin::AddMember { .. }
            | Admin::RemoveMember { .. }
            | Admin::TransferLeader { .. }),
            Source::Member(replica),
        ) => loop {
            if let Ok(members) = replica.consensus.ask_leader(admin.clone()).await {
                break Reply::Members(members?);
            }
        },
    };
    if let Reply::Spaces(spaces) = &mut reply {
        spaces.retain(|space| rights.allows(Right::Read, &space.name));
    }
    Ok(reply.into())
}

/// Passes an edge's report towards the leader.
pub(super) fn report(node: &Node, mut edge: Box<EdgeStatus>) -> Finished {
    edge.lag = node.holder.cache.index().saturating_sub(edge.position);
    match &node.source {
        Source::Member(replica) => replica.consensus.report_edge(*edge),
        Source::Edge(upstream) => upstream.relay.notify(Request::Report(edge)),
    }
    Ok(Reply::Done.into())
}

pub(super) async fn indexes(node: &Node, space: String, arrived: Moment) -> Finished {
    let view = match &node.source {
        Source::Member(replica) => current_view(node, replica, arrived).await,
        Source::Edge(upstream) => return Ok(upstream.ask(Request::Indexes { space }).await?.into()),
    };
    Ok(Reply::Indexes(view.catalog.space(&space)?.indexes.iter().map(Index::info).collect()).into())
}

pub(super) async fn query_cache(
    node: &Node,
    space: String,
    rights: Arc<Rights>,
    arrived: Moment,
    turns: Turns,
) -> Finished {
    let (turn, schema, holder) = (turns.take().await, current_schema(node, arrived).await, node.holder.clone());
    let (space, mode) = (schema.space(&space)?.clone(), schema.settings.query_cache_mode);
    let report = node.reader.on_thread(move || query::report(&holder.cache, mode, &space, &rights)).await;
    Ok(Ready::Reply { reply: Reply::QueryCache(report), _turn: Some(turn) })
}

/// A view that reflects every write acknowledged before the call arrived.
pub(super) async fn current_view(node: &Node, replica: &Replica, arrived: Moment) -> Arc<View> {
    node.holder.prove(arrived, Duration::ZERO).await;
    let view = replica.store.view();
    node.holder.reach(view.catalog.position.index).await;
    view
}

/// The same of the schema.
async fn current_schema(node: &Node, arrived: Moment) -> Arc<Schema> {
    node.holder.prove(arrived, Duration::ZERO).await;
    let schema = node.holder.schema();
    node.holder.reach(schema.outline.index).await;
    schema
}

pub(super) fn status(node: &Node, now: Moment) -> NodeStatus {
    let Node { source, holder, .. } = node;
    let outlook = source.watch_outlook().borrow().clone();
    let trouble = source.trouble(holder).map(|trouble| format!("this node cannot prove freshness: {trouble}"));
    let mut status = NodeStatus {
        id: source.id(),
        address: source.address().to_owned(),
        cluster: source.cluster(),
        role: Role::Edge,
        term: outlook.term,
        leader: outlook.leader,
        members: Vec::new(),
        position: holder.cache.index(),
        checkpoint: 0,
        log_bytes: 0,
        snapshots_installed: holder.gaps(),
        proof_age: holder.cache.freshness().age_within(now, Duration::MAX),
        connections: node.clients.len() as u64,
        cache: node.reader.status(),
        queries: node.queries.status(),
        transactions: node.transactions.status(),
        loaded: node.loaders.status(),
        warnings: trouble.into_iter().chain(node.objects.warnings()).chain(node.doorkeeper.warnings()).collect(),
        upstream: None,
        disk: holder.tier.status(),
        objects: node.objects.status(),
    };
    for DirectoryStatus { path, trouble, .. } in &status.disk.directories {
        status.warnings.extend(trouble.iter().map(|trouble| format!("the disk tier does without {path}: {trouble}")));
    }
    for (name, value) in &holder.schema().outline.settings {
        let warning = |error| format!("this node ignores a setting that a newer release has made: {error}");
        status.warnings.extend(settings::check(name, value).err().map(warning));
    }
    if let Databases::Directly(postgres) = &node.databases {
        status.warnings.extend(postgres.warnings());
    }
    match source {
        Source::Member(replica) => {
            let consensus = &replica.consensus;
            (status.role, status.members) = consensus.members();
            (status.checkpoint, status.log_bytes) = (consensus.checkpoint_index().unwrap_or(0), consensus.log_bytes());
            status.warnings.extend(consensus.second_founding_warning(&outlook));
        }
        Source::Edge(upstream) => {
            let member =
                |ListedNode { id, address, role, .. }| Member { id, address, role, lag: None, is_reachable: None };
            let nodes = holder.schema().outline.nodes.clone();
            status.members = nodes.into_iter().filter(|node| node.role != Role::Edge).map(member).collect();
            status.upstream = upstream.address();
        }
    }
    status
}
