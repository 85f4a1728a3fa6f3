//! What needs a quorum, on three nodes and on three members of etcd.

use anyhow::Result;

use crate::bench::connection::Endpoint;
use crate::bench::figures::{Row, Target};
use crate::bench::load::{Callers, Mix};
use crate::bench::peers::{self, Etcd};
use crate::bench::scale::Scale;

const MEMBERS: usize = 3;

/// Each has its own connection, and one call in flight.
const CLIENTS: usize = 64;

pub async fn compare_writes(scale: Scale) -> Result<Vec<Row>> {
    Ok(vec![compare(scale, "Writes", 1.0).await?.target(Target::TimesAtLeast(5.0))])
}

pub async fn compare_reads(scale: Scale) -> Result<Vec<Row>> {
    Ok(vec![compare(scale, "Strong reads", 0.0).await?.target(Target::TimesAtLeast(3.0))])
}

async fn compare(scale: Scale, work: &str, write_share: f64) -> Result<Row> {
    // With all of them, loading etcd would take longer than measuring it.
    let keys = scale.keys / 10;
    let (cluster, etcd) = (peers::freshbound(MEMBERS).await?, Etcd::start(MEMBERS).await?);
    let nodes: Vec<Endpoint> = cluster.nodes().iter().map(Endpoint::strong).collect();
    let mut sides = [Some(Callers::connect(&nodes, CLIENTS, 1).await?), None];
    if let Some(etcd) = &etcd {
        sides[1] = Some(Callers::connect(&etcd.endpoints(), CLIENTS, 1).await?);
    }
    for callers in sides.iter().flatten() {
        callers.write_all(keys).await?;
    }
    let mix = Mix::uniform(keys, write_share);
    let [ours, theirs] =
        scale.take_turns(sides, async |callers| Ok(callers.run(&mix, scale.turn).await?.calls)).await?;
    Ok(Row::new(format!("{work} on three nodes, {CLIENTS} clients"), "a second", ours).beside("etcd", theirs))
}
