//! Every metric, with its name. `docs/monitoring.md` lists them too, and a test compares the two.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use freshbound_client::internal::clock;
use freshbound_protocol::message::{DirectoryState, DirectoryStatus, NodeStatus, Role};

use super::Server;
use crate::inspect::AuditMeters;
use crate::memory;
use crate::metrics::{Lookups, Sheet};
use crate::postgres::Databases;
use crate::server::admin;
use crate::server::node::Node;
use crate::settings;
use crate::source::Source;

pub(super) async fn serve(State(server): State<Arc<Server>>) -> impl IntoResponse {
    let text = server.on_thread(|Server { node, data_dir, .. }| {
        let (mut sheet, status) = (Sheet::default(), admin::status(node, clock::now()));
        freshness(&mut sheet, node, &status);
        audits(&mut sheet, node);
        traffic(&mut sheet, node, &status);
        spaces(&mut sheet, node);
        memory(&mut sheet, node, &status);
        disks(&mut sheet, data_dir, &status);
        raft(&mut sheet, node, &status);
        origins(&mut sheet, node, &status);
        streams(&mut sheet, node, &status);
        sheet.into_text()
    });
    ([(CONTENT_TYPE, Sheet::CONTENT_TYPE)], text.await)
}

fn freshness(sheet: &mut Sheet, node: &Node, status: &NodeStatus) {
    let (meters, age) = (&node.holder.meters, status.proof_age.map_or(f64::INFINITY, |age| age.as_secs_f64()));
    sheet.gauge("proof_age_seconds", "Age of the node's proof, or infinity without one", age);
    let tightest = node.holder.schema().tightest_of_all.unwrap_or_default();
    sheet.gauge("tightest_bound_seconds", "Smallest bound above zero of any space", tightest);
    sheet.counter("proof_waits", "Reads that waited for a proof without being strong", meters.proof_waits.get());
    sheet.counter("refused_reads", "Reads that were not proven fresh in time", meters.refused_reads.get());
    sheet.counter("invalidations", "Invalidations that the node has carried out", meters.invalidations.get());
    let help = "Time from a log entry's making until the node had carried out its invalidations";
    sheet.histogram("invalidation_lag_seconds", help, &meters.invalidation_lag);
    sheet.counter("feed_gaps", "Times that the node lost its place in the feed", status.snapshots_installed);
}

fn audits(sheet: &mut Sheet, node: &Node) {
    let AuditMeters { finished, checked, stale } = &node.inspector.audits;
    sheet.counter("audits", "Audits that the node has finished", finished.get());
    sheet.counter("audit_checked", "Cached entries that they compared with the store", checked.get());
    sheet.gauge("audit_stale_entries", "Entries that the latest one found to be stale", stale.get());
}

fn traffic(sheet: &mut Sheet, node: &Node, status: &NodeStatus) {
    let (meters, most) = (&node.holder.meters, node.holder.schema().settings.max_connections as u64);
    let calls = meters.calls.by_kind().map(|(kind, calls)| ([kind], calls));
    sheet.counters("calls", "Calls from clients, Redis clients and edges", ["kind"], calls);
    sheet.counter("unavailable_calls", "Calls, other than reads, that ran out of time", meters.unavailable.get());
    let load = &node.load;
    sheet.counter("overloaded_calls", "Calls that were turned away for want of room", load.refused.load(Relaxed));
    sheet.gauge("calls_in_flight", "Calls that count against server.max_calls", load.calls.load(Relaxed) as u64);
    sheet.gauge("connections", "Open connections of clients and edges", status.connections);
    sheet.gauge("max_connections", "The setting server.max_connections", most);
    sheet.gauge("open_transactions", "Open transactions", status.transactions.count);
    sheet.gauge("open_streams", "Open streams of query results", status.queries.open_streams);
    sheet.counter("query_runs", "Queries that ran on this node's store", status.queries.runs);
}

fn spaces(sheet: &mut Sheet, node: &Node) {
    let (all, schema) = (node.holder.meters.spaces.all(), node.holder.schema());
    let by_tier = |count: fn(&Lookups) -> u64| {
        all.iter().flat_map(move |(space, meters)| {
            meters.by_tier().map(|(tier, lookups)| ([space.clone(), tier.to_string()], count(lookups)))
        })
    };
    sheet.counters("hits", "Keys and loaded values that a tier had", ["space", "tier"], by_tier(Lookups::hits));
    sheet.counters("misses", "Keys and loaded values that a tier lacked", ["space", "tier"], by_tier(Lookups::misses));
    let queries = |count: fn(&Lookups) -> u64| all.iter().map(move |(space, it)| ([space], count(&it.queries)));
    sheet.counters("query_hits", "Queries that the query cache answered", ["space"], queries(Lookups::hits));
    sheet.counters("query_misses", "Cacheable queries that it could not", ["space"], queries(Lookups::misses));

    let bounds = all.iter().filter_map(|(name, _)| Some(([name], schema.bound(schema.space(name).ok()?))));
    sheet.gauges("space_bound_seconds", "Bound of reads that name none", ["space"], bounds);
    let view = if let Source::Member(replica) = &node.source { Some(replica.store.view()) } else { None };
    let stored = || all.iter().filter_map(|(name, _)| Some(([name], view.as_ref()?.catalog.space(name).ok()?)));
    sheet.gauges("space_keys", "Keys in the store", ["space"], stored().map(|(name, space)| (name, space.keys)));
    let bytes = stored().map(|(name, space)| (name, space.bytes));
    sheet.gauges("space_bytes", "Bytes that count against the quota", ["space"], bytes);
}

fn memory(sheet: &mut Sheet, node: &Node, status: &NodeStatus) {
    let NodeStatus { cache, loaded, queries, transactions, objects, disk, .. } = status;
    let settings = &node.holder.schema().settings;
    let of_disk_tier = disk.directories.iter().map(|directory| directory.index_bytes + directory.queued_bytes).sum();
    let used = [
        (["database_cache"], cache.bytes + loaded.bytes),
        (["query_cache"], queries.bytes),
        (["transactions"], transactions.bytes),
        (["object_buffer"], objects.buffer_bytes),
        (["calls"], node.load.bytes.load(Relaxed) as u64),
        (["disk_tier"], of_disk_tier),
    ];
    sheet.gauges("memory_bytes", "Memory that a part of the node holds", ["part"], used);
    let limits = [
        (["database_cache"], settings.db_cache_size),
        (["query_cache"], settings.query_cache_size),
        (["transactions"], settings.transaction_memory),
        (["calls"], settings.call_memory),
        (["object_buffer"], settings.objects.buffer_size as u64),
    ];
    sheet.gauges("memory_limit_bytes", "Memory that a part of the node may hold", ["part"], limits);
    sheet.gauges("resident_memory_bytes", "Memory that the process has resident", [], unlabelled(memory::resident()));
    sheet.gauge("resident_memory_limit_bytes", "Memory that the process keeps within", settings.memory_limit);
    sheet.gauge("machine_memory_bytes", "Memory of the machine or container", settings::available_memory());

    let evicted = node.holder.cache.evictions();
    let caches = [
        ("keys", cache.entries, evicted.entries),
        ("loaded_values", loaded.values, evicted.values),
        ("query_results", queries.results, evicted.results),
        ("disk", disk.entries(), disk.directories.iter().map(|directory| directory.evictions).sum()),
    ];
    sheet.gauges("entries", "Entries that a cache holds", ["cache"], caches.map(|(cache, held, _)| ([cache], held)));
    let evictions = caches.map(|(cache, _, evicted)| ([cache], evicted));
    sheet.counters("evictions", "Entries that a cache dropped for want of room", ["cache"], evictions);
}

fn disks(sheet: &mut Sheet, data_dir: &Path, NodeStatus { disk, .. }: &NodeStatus) {
    let volume = rustix::fs::statvfs(data_dir).ok();
    let (size, free) = volume.map(|it| (it.f_blocks * it.f_frsize, it.f_bavail * it.f_frsize)).unzip();
    sheet.gauges("data_disk_bytes", "Size of the file system that has the data directory", [], unlabelled(size));
    sheet.gauges("data_disk_free_bytes", "Room that is left on it", [], unlabelled(free));

    let each = |value: fn(&DirectoryStatus) -> u64| disk.directories.iter().map(move |it| ([&it.path], value(it)));
    let by = ["directory"];
    sheet.gauges("disk_tier_bytes", "Size of a directory of the disk tier", by, each(|it| it.bytes));
    sheet.gauges("disk_tier_limit_bytes", "Size that it may have", by, each(|it| it.capacity));
    let out = each(|it| (it.state == DirectoryState::Out).into());
    sheet.gauges("disk_tier_out", "Whether the disk tier does without a directory", by, out);
    sheet.counters("disk_tier_damaged", "Entries that could not be read back", by, each(|it| it.damaged));
    sheet.counter("disk_tier_dropped_fills", "Entries that the disk tier did not take", disk.dropped_fills);
}

fn raft(sheet: &mut Sheet, node: &Node, status: &NodeStatus) {
    let (version, cluster) = (env!("CARGO_PKG_VERSION"), status.cluster.map(|id| id.to_string()).unwrap_or_default());
    let labels = [version, &cluster, &status.id.to_string(), &status.address, &status.role.to_string()];
    sheet.gauges("node_info", "Always 1", ["version", "cluster_id", "id", "address", "role"], [(labels, true)]);
    sheet.gauge("position", "Last log index whose invalidations the node has carried out", status.position);

    let of_member = |value: u64| unlabelled(Some(value).filter(|_| status.role != Role::Edge));
    sheet.gauges("raft_term", "Term, which rises with each election", [], of_member(status.term));
    let leads = of_member((status.role == Role::Leader).into());
    sheet.gauges("raft_is_leader", "Whether the node believes that it leads", [], leads);
    let voters = status.members.iter().filter(|member| member.role != Role::Learner).count() as u64;
    sheet.gauges("raft_voters", "Members with a vote", [], of_member(voters));
    sheet.gauges("raft_checkpoint", "Last log index that is in the store's file", [], of_member(status.checkpoint));
    sheet.gauges("raft_log_bytes", "Size of the log's entries", [], of_member(status.log_bytes));
    let rounds = if let Source::Member(it) = &node.source { Some(it.consensus.confirmations.get()) } else { None };
    sheet.counters("raft_confirmations", "Times that it asked a quorum to confirm its lead", [], unlabelled(rounds));
    let lags = status.members.iter().filter_map(|member| Some(([&member.address], member.lag?)));
    sheet.gauges("raft_member_lag", "Log entries that a member is behind the leader", ["member"], lags);
    let answers = status.members.iter().filter_map(|member| Some(([&member.address], member.is_reachable?)));
    sheet.gauges("raft_member_up", "Whether a member has lately answered the leader", ["member"], answers);
}

fn streams(sheet: &mut Sheet, node: &Node, status: &NodeStatus) {
    let (schema, streams, now) = (node.holder.schema(), &node.holder.cache.freshness().streams, clock::now());
    let spaces = || schema.outline.spaces.iter().filter(|(_, space)| schema.streamed.contains(&space.id));
    let age = |id| streams.age_within(id, now, Duration::MAX).map_or(f64::INFINITY, |age| age.as_secs_f64());
    let ages = spaces().map(|(name, space)| ([name], age(space.id)));
    sheet.gauges("stream_age_seconds", "Age of the last heartbeat that came back from PostgreSQL", ["space"], ages);
    if let (Databases::Directly(postgres), Role::Leader) = (&node.databases, status.role) {
        let lags =
            spaces().map(|(name, space)| ([name], postgres.lag_bytes(space.id).map_or(f64::NAN, |it| it as f64)));
        sheet.gauges("slot_lag_bytes", "WAL that the space's slot has yet to confirm", ["space"], lags);
    }
}

fn origins(sheet: &mut Sheet, node: &Node, NodeStatus { objects, loaded, .. }: &NodeStatus) {
    let served = node.objects.blocks_served().map(|(tier, reads)| ([tier], reads));
    sheet.counters("block_reads", "Reads of objects' blocks, by the tier that served them", ["tier"], served);
    let requests = [(["read"], objects.origin_reads), (["write"], objects.origin_writes)];
    sheet.counters("origin_requests", "Blocks and pages read from or written to origins", ["kind"], requests);
    sheet.counter("origin_errors", "Requests to origins that failed, even if a retry did not", objects.origin_errors);
    sheet.gauge("staged_bytes", "Bytes of blocks that only this node's disk has", objects.staged_bytes);
    sheet.gauge("oldest_staged_seconds", "Age of the oldest of those", objects.oldest_staged.unwrap_or_default());
    sheet.gauge("loader_leases", "Loads and puts in progress, of the keys that are at home here", loaded.leases);
}

/// The rows of a metric that has no labels, and on some nodes no value.
fn unlabelled(value: Option<u64>) -> Option<([&'static str; 0], u64)> {
    value.map(|value| ([], value))
}
