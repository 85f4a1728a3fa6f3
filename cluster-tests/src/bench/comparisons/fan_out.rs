//! Whether many subscribed clients keep their proofs, and what an idle cluster spends with and without them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use freshbound_client::{Space, Tier};
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::bench::data::{fill_near_cache, key, preload};
use crate::bench::figures::{Row, Target};
use crate::bench::peers;
use crate::bench::scale::Scale;
use crate::cluster::{Cluster, Node};
use crate::metrics::Metrics;

/// The default of `cache.max_staleness`.
const BOUND_MS: f64 = 1000.0;

/// A window cuts through each node's period of renewal, so equal rates do not give equal counts.
const ROUNDS_NOISE: f64 = 1.1;

const BETWEEN_LOOKS: Duration = Duration::from_millis(100);

pub async fn measure(scale: Scale) -> Result<Vec<Row>> {
    let cluster = peers::freshbound(3).await?;
    // What is left of founding the cluster is not idleness.
    sleep(scale.turn).await;
    // The kernel counts CPU time in steps of 10 ms, so there is one long window and no rounds.
    let window = scale.turn * scale.rounds as u32;
    let (alone, ()) = spending_during(&cluster, sleep(window)).await;

    preload(cluster.node(0).resp_address(), 1).await?;
    let mut subscribers = Vec::new();
    for node in cluster.nodes().iter().cycle().take(scale.subscribers) {
        let space = node.client().await.space("default");
        fill_near_cache(&space, 1).await?;
        subscribers.push(space);
    }
    let (subscribed, oldest) = spending_during(&cluster, oldest_proof(&subscribers, window)).await;

    let clients = format!("{} subscribed clients", scale.subscribers);
    let cpu = |with: &str, share: f64| {
        Row::new(format!("CPU of the busiest idle node, with {with}"), "per cent", vec![100.0 * share])
            .target(Target::Under(3.0))
    };
    Ok(vec![
        Row::new(format!("Oldest proof among {clients}"), "ms", vec![oldest?.as_secs_f64() * 1000.0])
            .target(Target::Under(BOUND_MS)),
        cpu("no client", alone.cpu),
        cpu(&clients, subscribed.cpu),
        Row::new(format!("Quorum rounds for proofs, with {clients}"), "a second", vec![subscribed.rounds])
            .beside("with no client", vec![alone.rounds])
            .target(Target::TimesAtMost(ROUNDS_NOISE)),
    ])
}

struct Spending {
    /// The busiest node's share of a core.
    cpu: f64,
    /// Of quorums, a second.
    rounds: f64,
}

async fn spending_during<T>(cluster: &Cluster, work: impl Future<Output = T>) -> (Spending, T) {
    let rounds = async || -> f64 {
        let all = join_all(cluster.nodes().iter().map(Metrics::of)).await;
        all.iter().map(|metrics| metrics.value("raft_confirmations_total")).sum()
    };
    let rounds_before = rounds().await;
    let (start, before) = (Instant::now(), cluster.nodes().iter().map(Node::cpu_time).collect::<Vec<_>>());
    let outcome = work.await;
    let spent = cluster.nodes().iter().zip(before).map(|(node, before)| node.cpu_time() - before);
    let cpu = spent.max().unwrap_or_default().div_duration_f64(start.elapsed());
    (Spending { cpu, rounds: (rounds().await - rounds_before) / start.elapsed().as_secs_f64() }, outcome)
}

/// A read that allows any age asks for no proof, so this sees only those that clients renew by themselves.
async fn oldest_proof(subscribers: &[Space], window: Duration) -> Result<Duration> {
    let (start, key, mut oldest) = (Instant::now(), key(0), Duration::ZERO);
    while start.elapsed() < window {
        sleep(BETWEEN_LOOKS).await;
        for space in subscribers {
            let entry = space.get(key).allow_stale().await?;
            ensure!(entry.tier() == Tier::Near, "a subscriber lost its near cache");
            oldest = oldest.max(entry.age());
        }
    }
    Ok(oldest)
}
