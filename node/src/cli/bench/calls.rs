//! Durable writes by one writer and by many, and reads from each tier.

use bytes::Bytes;
use freshbound_client::{ClientBuilder, Error as ClientError, Space, Tier};
use freshbound_protocol::message::Action;
use serde_json::json;

use super::data::{self, CHUNK_BYTES, CHUNK_KEYS, key, mutation};
use super::measure::{HEADINGS, Measurement, Until};
use super::{Bench, Report};
use crate::cli::Failure;
use crate::cli::output::{self, counted, rough_size};

const NEAR_CACHE_BYTES: u64 = 256 << 20;

pub(super) async fn run(
    bench: &Bench,
    space: &Space,
    builder: ClientBuilder,
    nodes: &[String],
) -> Result<Report, Failure> {
    let workload = Workload {
        keys: bench.keys.into(),
        value: bench.value(),
        until: Until { time: bench.duration, calls: u64::MAX },
    };
    data::load(space, (0..workload.keys).map(|number| mutation(key(number), Action::Put(workload.value.clone()))))
        .await?;

    let connections = bench.connections(space, &builder, nodes).await?;
    let one = workload.write(&connections, 1).await?;
    let many = workload.write(&connections, bench.writers.into()).await?;

    // The first read of a key comes from the store, and leaves it in the node's memory for the later ones.
    let once_each = Until { calls: workload.keys, ..workload.until };
    let store = read(space, Kind::From(Tier::Store), workload.keys, once_each).await?;
    let memory = read(space, Kind::From(Tier::Memory), store.made, workload.until).await?;
    let strong = read(space, Kind::Strong, store.made, workload.until).await?;
    let cached = builder.near_cache_bytes(NEAR_CACHE_BYTES).connect(nodes).await?.space(space.name());
    for chunk in workload.chunks(store.made) {
        cached.get_many(chunk).await?;
    }
    let near = read(&cached, Kind::From(Tier::Near), store.made, workload.until).await?;
    Ok(Results { one, many, near, memory, store, strong }.report(bench, connections.len()))
}

struct Workload {
    keys: u64,
    value: Bytes,
    until: Until,
}

impl Workload {
    fn chunks(&self, keys: u64) -> impl Iterator<Item = impl Iterator<Item = String>> {
        let size = (CHUNK_BYTES / (1 + self.value.len())).clamp(1, CHUNK_KEYS);
        (0..keys).step_by(size).map(move |start| (start..keys.min(start + size as u64)).map(key))
    }

    async fn write(&self, connections: &[Space], writers: usize) -> Result<Measurement, ClientError> {
        let writer = |space: &Space| {
            let (space, value, keys) = (space.clone(), self.value.clone(), self.keys);
            move |_| {
                let put = space.put(key(fastrand::u64(..keys)), &value);
                async { put.await.map(|_| true) }
            }
        };
        Measurement::take(self.until, connections.iter().cycle().take(writers).map(writer)).await
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// A read within the space's bound, which counts if this tier served it.
    From(Tier),
    Strong,
}

async fn read(space: &Space, kind: Kind, keys: u64, until: Until) -> Result<Measurement, ClientError> {
    let space = space.clone();
    let reader = move |call| {
        let (space, key) = (space.clone(), key(call % keys));
        async move {
            match kind {
                Kind::From(tier) => space.get(&key).await.map(|entry| entry.tier() == tier),
                Kind::Strong => space.get(&key).strong().await.map(|_| true),
            }
        }
    };
    Measurement::take(until, [reader]).await
}

struct Results {
    one: Measurement,
    many: Measurement,
    near: Measurement,
    memory: Measurement,
    store: Measurement,
    strong: Measurement,
}

impl Results {
    fn report(&self, bench: &Bench, connections: usize) -> Report {
        let gain = self.many.per_second() / self.one.per_second();
        let over_near =
            |other: &Measurement| Some(other.counted()?.median().div_duration_f64(self.near.counted()?.median()));
        let others = [("memory", &self.memory), ("store", &self.store), ("strong", &self.strong)];
        let reads = || [("near", &self.near)].into_iter().chain(others);

        let mut document = json!({
            "keys": bench.keys,
            "value_bytes": bench.value_size,
            "writers": bench.writers,
            "connections": connections,
            "writes": { "one": self.one.document(), "many": self.many.document() },
            "reads": {},
            "ratios": { "many_writers_to_one": gain },
        });
        for (name, measurement) in reads() {
            document["reads"][name] = json!(measurement.counted().map(Measurement::document));
        }
        let writes = [self.one.row("write, 1 writer"), self.many.row(&format!("write, {} writers", bench.writers))];
        let rows = writes.into_iter().chain(reads().map(|(name, read)| read.row(&format!("read, {name}"))));
        let mut text = format!(
            "{} of {}; one reader; writers on {}\n\n{}\n\n{} writers get {gain:.1} times the durable throughput of one",
            counted(bench.keys.into(), "value"),
            rough_size(bench.value_size as u64),
            counted(connections as u64, "connection"),
            output::table(&HEADINGS, rows),
            bench.writers,
        );
        for (name, measurement) in others {
            let ratio = over_near(measurement);
            document["ratios"][format!("{name}_to_near")] = json!(ratio);
            text.extend(ratio.map(|ratio| format!("\nthe median {name} read takes {ratio:.0} times a near hit")));
        }
        Report { document, text }
    }
}
