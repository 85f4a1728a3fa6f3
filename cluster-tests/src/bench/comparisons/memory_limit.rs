//! The most that nodes have resident, against `memory.limit`, while many times that is written and read back.

use anyhow::Result;
use tokio::time::Instant;

use crate::bench::figures::{Row, Target};
use crate::bench::scale::Scale;
use crate::cluster::Cluster;
use crate::mixed::MixedLoad;

const LIMIT_MIB: u64 = 128;
const TARGET: Target = Target::Under(1.15);

pub async fn measure(scale: Scale) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (name, members, edges) in [("one node", 1, 0), ("three nodes", 3, 0), ("a node behind an edge", 1, 1)] {
        let builder = Cluster::builder().nodes(members).real_disks().set("memory.limit", &format!("{LIMIT_MIB}MiB"));
        let mut cluster = builder.try_start().await?;
        for _ in 0..edges {
            cluster.add_edge(&[0]).await;
        }
        let called: Vec<_> = cluster.nodes().iter().filter(|node| node.is_edge() == (edges > 0)).collect();
        let (load, start) = (MixedLoad::new(scale.mixed_mib << 20), Instant::now());
        load.run(&called).await?;

        let peaks: Vec<u64> = cluster.nodes().iter().map(|node| node.peak_memory() >> 20).collect();
        let (values, seconds, refusals) = (load.values(), start.elapsed().as_secs(), load.refusals());
        println!("{name}: {values} values in {seconds} s, with {refusals} calls refused; peaks of {peaks:?} MiB");
        let highest = cluster.nodes().iter().map(|node| node.peak_memory()).max().unwrap_or_default();
        let work = format!("Highest resident memory, {name}, {} MiB through a limit of {LIMIT_MIB}", scale.mixed_mib);
        rows.push(Row::new(work, "times the limit", vec![highest as f64 / (LIMIT_MIB << 20) as f64]).target(TARGET));
    }
    Ok(rows)
}
