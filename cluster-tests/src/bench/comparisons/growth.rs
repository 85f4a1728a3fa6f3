//! What a read and a write cost a node at two sizes, one ten times the other.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use freshbound_client::{Query, Slice, Space, SpaceOptions};
use futures_util::future::try_join_all;

use crate::bench::data::{batches, fill_near_cache, key, preload, preload_and_warm, value};
use crate::bench::figures::{Row, Target};
use crate::bench::peers;
use crate::bench::scale::Scale;
use crate::cluster::Cluster;

/// None of these jobs needs more than a deeper tree and colder memory. A cost that followed the size would give 10.
const MOST_GROWTH: f64 = 2.0;

/// They share one connection, unless connections are what grows.
const CALLERS: usize = 32;

/// Where their number is not what grows.
const FEW_KEYS: usize = 1000;

const RECORD: &str = "record";

#[derive(Clone, Copy, PartialEq)]
enum Dimension {
    Keys,
    Fields,
    Connections,
    Bystanders,
    Results,
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Read,
    Write,
}

/// A node that holds `size` of something.
struct Stage {
    dimension: Dimension,
    /// The keys, fields or results that calls choose from.
    size: usize,
    cluster: Cluster,
    /// One for each connection that calls.
    spaces: Vec<Space>,
    _bystanders: Vec<Space>,
}

pub async fn measure(scale: Scale) -> Result<Vec<Row>> {
    // Ten comparisons would otherwise take minutes.
    let (scale, mut rows) = (Scale { turn: scale.turn / 2, ..scale }, Vec::new());
    for (dimension, size, of) in [
        (Dimension::Keys, 5 * scale.keys, "keys"),
        (Dimension::Fields, scale.keys, "fields in its record"),
        (Dimension::Connections, scale.subscribers, "connections that all call"),
        (Dimension::Bystanders, scale.subscribers, "subscribers to another space"),
        (Dimension::Results, scale.keys / 5, "cached results"),
    ] {
        let stages = [Stage::set_up(dimension, size).await?, Stage::set_up(dimension, size / 10).await?];
        for (call, name) in [(Call::Read, "read"), (Call::Write, "write")] {
            let sides = stages.each_ref().map(Some);
            let [large, small] = scale.take_turns(sides, async |stage| stage.cost(call, scale.turn).await).await?;
            let row = Row::new(format!("A node's CPU for a {name}, with {size} {of}"), "µs", large);
            rows.push(row.beside("with a tenth", small).target(Target::TimesAtMost(MOST_GROWTH)));
        }
    }
    Ok(rows)
}

impl Stage {
    async fn set_up(dimension: Dimension, mut size: usize) -> Result<Self> {
        let cluster = peers::freshbound(1).await?;
        let node = cluster.node(0);
        let (client, mut bystanders) = (node.uncached_client().await, Vec::new());
        let space = client.space("default");
        let mut spaces = vec![space.clone()];
        match dimension {
            Dimension::Keys => preload_and_warm(node.resp_address(), size).await?,
            Dimension::Fields => {
                for names in batches(size) {
                    space.set_fields(RECORD, names.iter().map(|name| (name, value(name)))).await?;
                }
            }
            Dimension::Connections => {
                while spaces.len() < size {
                    spaces.push(node.uncached_client().await.space("default"));
                }
                size = FEW_KEYS;
                preload_and_warm(node.resp_address(), size).await?;
            }
            Dimension::Bystanders => {
                client.create_space("other", SpaceOptions::default()).await?.put(key(0), "").await?;
                for _ in 0..size {
                    fill_near_cache(bystanders.push_mut(node.client().await.space("other")), 1).await?;
                }
                size = FEW_KEYS;
                preload_and_warm(node.resp_address(), size).await?;
            }
            Dimension::Results => {
                preload(node.resp_address(), size).await?;
                for keys in batches(size) {
                    let queries = keys.iter().map(|key| space.query(&Query::key(&key[..])).cache(true).into_future());
                    try_join_all(queries).await?;
                }
            }
        }
        Ok(Self { dimension, size, cluster, spaces, _bystanders: bystanders })
    }

    /// In microseconds.
    async fn cost(&self, call: Call, turn: Duration) -> Result<f64> {
        let (node, end) = (self.cluster.node(0), Instant::now() + turn);
        let call_until_the_end = async |_| {
            let mut calls = 0;
            while calls == 0 || Instant::now() < end {
                self.call(call).await?;
                calls += 1;
            }
            anyhow::Ok(calls)
        };
        let before = node.cpu_time();
        let calls: u32 = try_join_all((0..CALLERS).map(call_until_the_end)).await?.into_iter().sum();
        Ok((node.cpu_time() - before).as_secs_f64() * 1e6 / f64::from(calls))
    }

    async fn call(&self, call: Call) -> Result<()> {
        let (space, number) = (&self.spaces[fastrand::usize(..self.spaces.len())], fastrand::usize(..self.size));
        let name = key(number);
        match (call, self.dimension) {
            (Call::Read, Dimension::Fields) => {
                let entry = space.get(RECORD).slice(Slice::field(name)).await?;
                ensure!(entry.field(name) == Some(&value(&name)), "a field has a wrong value");
            }
            (Call::Read, Dimension::Results) => {
                ensure!(space.query(&Query::key(&name[..])).cache(true).await?.is_cached(), "a result was not kept");
            }
            (Call::Read, _) => ensure!(space.get(name).await?.value() == Some(&value(&name)), "a value is wrong"),
            (Call::Write, Dimension::Fields) => drop(space.set_fields(RECORD, [(name, value(&name))]).await?),
            // No result depends on these, so all of them stay.
            (Call::Write, Dimension::Results) => drop(space.put(key(self.size + number), value(&name)).await?),
            (Call::Write, _) => drop(space.put(name, value(&name)).await?),
        }
        Ok(())
    }
}
