//! Calls about the cluster rather than about keys.

use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::message::{Admin, NodeStatus, Reply, Setting, SpaceInfo};
use freshbound_protocol::time::Moment;

use super::calls::{Finished, Ready};
use super::node::Node;
use crate::cache::Turns;
use crate::query;
use crate::settings::Described;
use crate::store::{Index, Space, View};

pub(super) async fn answer(node: &Node, admin: Admin, arrived: Moment) -> Finished {
    let reply = match admin {
        Admin::Status => Reply::Status(Box::new(status(node, arrived))),
        Admin::Spaces => {
            let view = current_view(node, arrived).await;
            let describe = |(name, space): (&String, &Space)| {
                let Space { id, options, keys, bytes, .. } = *space;
                SpaceInfo { name: name.clone(), id, options, max_staleness: view.bound(space), keys, bytes }
            };
            Reply::Spaces(view.catalog.spaces.iter().map(describe).collect())
        }
        Admin::Settings => {
            let all = node.store.startup().describe(&current_view(node, arrived).await.catalog.settings);
            Reply::Settings(
                all.into_iter().map(|Described { name, value, source }| Setting { name, value, source }).collect(),
            )
        }
        Admin::Members | Admin::AddMember { .. } | Admin::RemoveMember { .. } | Admin::TransferLeader { .. } => loop {
            if let Ok(members) = node.consensus.ask_leader(admin.clone()).await {
                break Reply::Members(members?);
            }
        },
    };
    Ok(reply.into())
}

pub(super) async fn indexes(node: &Node, space: String, arrived: Moment) -> Finished {
    let view = current_view(node, arrived).await;
    Ok(Reply::Indexes(view.catalog.space(&space)?.indexes.iter().map(Index::info).collect()).into())
}

pub(super) async fn query_cache(node: &Node, space: String, arrived: Moment, turns: Turns) -> Finished {
    let (turn, view, holder) = (turns.take().await, current_view(node, arrived).await, node.holder.clone());
    let (space, mode) = (view.catalog.space(&space)?.clone(), view.settings.query_cache_mode);
    let report = node.reader.on_thread(move || query::report(&holder.cache, mode, &space)).await;
    Ok(Ready::Reply { reply: Reply::QueryCache(report), _turn: Some(turn) })
}

/// A view that reflects every write acknowledged before the call arrived.
async fn current_view(node: &Node, arrived: Moment) -> Arc<View> {
    node.holder.prove(arrived, Duration::ZERO).await;
    let view = node.store.view();
    node.holder.reach(view.catalog.position.index).await;
    view
}

fn status(node: &Node, now: Moment) -> NodeStatus {
    let Node { consensus, holder, .. } = node;
    let (outlook, (role, members)) = (consensus.watch_outlook().borrow().clone(), consensus.members());
    let trouble = holder.trouble().map(|trouble| format!("this node cannot prove freshness: {trouble}"));
    NodeStatus {
        id: consensus.id(),
        address: consensus.address().to_owned(),
        cluster: consensus.cluster(),
        role,
        term: outlook.term,
        leader: outlook.leader,
        members,
        position: holder.cache.index(),
        checkpoint: consensus.checkpoint_index().unwrap_or(0),
        log_bytes: consensus.log_bytes(),
        snapshots_installed: holder.gaps(),
        proof_age: holder.cache.freshness().age_within(now, Duration::MAX),
        connections: node.clients.len() as u64,
        cache: node.reader.status(),
        queries: node.queries.status(),
        transactions: node.transactions.status(),
        loaded: node.loaders.status(),
        warnings: trouble.into_iter().chain(consensus.second_founding_warning(&outlook)).collect(),
    }
}
