//! Object spaces against their four targets, as ratios within one run.
//!
//! Each measurement has a new cluster with default settings, on real disks, and one client on its leader. The origin is
//! a directory on the same disk. The sides of a comparison take turns, and a figure is the median of its rounds.
//!
//! - **Warm.** An object is read from the disk tier of a node that has been restarted, so that none of it is in the
//!   buffer. The same bytes are sent from a file over a loopback socket in two ways: read and written a MiB at a time,
//!   and by `sendfile`, which copies nothing and so could check nothing. The page cache holds both files.
//! - **Cold.** Each read is of an object that nobody has read, and must fetch each block once. The node waits 20 ms
//!   before each request to the origin. With `objects.readahead` at 0 the client still has its four calls in flight.
//! - **Writeback.** With the same 20 ms, objects of 4 KiB are written, each closed before the next is created. The
//!   uploads run meanwhile and compete for the disk. Those that are left end before the next round starts.
//! - **Memory.** The node's peak of resident memory while an object ten times its buffer is written, read cold and read
//!   again, less what it had after doing that with one small object.
//!
//! All that is written is read back and compared in full, outside the timing. A timed read checks its length and the
//! start of each chunk, as comparing everything would add the same time to both sides and flatter the slower.

mod content;
mod socket;

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use freshbound_client::{Client, Objects, SpaceOptions, Tier, Warming};
use freshbound_protocol::message::ObjectStatus;
use freshbound_protocol::object::BLOCK_BYTES;

use self::content::{Check, Content};
use self::socket::Sending;
use super::parse_setting;
use crate::cluster::{Builder, Cluster, Node};
use crate::wait::{PATIENCE, within};

const MIB: u64 = 1 << 20;
const ORIGIN_DELAY: Duration = Duration::from_millis(20);
const SMALL_OBJECT_BYTES: u64 = 4096;
const SPACE: &str = "measured";

#[derive(Clone, Debug, Parser)]
pub struct Options {
    /// Uses small sizes, which show that the measurements work and nothing else
    #[arg(long)]
    small: bool,

    /// Takes only this measurement
    #[arg(long)]
    only: Option<Measurement>,

    /// The voters of each cluster
    #[arg(long, default_value = "3")]
    nodes: NonZeroUsize,

    /// A setting for every node
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = parse_setting)]
    settings: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Measurement {
    Warm,
    Cold,
    Writeback,
    Memory,
}

struct Sizes {
    warm_bytes: u64,
    cold_bytes: u64,
    small_objects: u64,
    buffer_bytes: u64,
    read_rounds: u64,
    write_rounds: u64,
}

const FULL: Sizes = Sizes {
    warm_bytes: 1024 * MIB,
    cold_bytes: 256 * MIB,
    small_objects: 1000,
    buffer_bytes: 256 * MIB,
    read_rounds: 5,
    write_rounds: 3,
};

const SMALL: Sizes = Sizes {
    warm_bytes: 16 * MIB,
    cold_bytes: 16 * MIB,
    small_objects: 20,
    buffer_bytes: 16 * MIB,
    read_rounds: 1,
    write_rounds: 1,
};

pub async fn measure(options: &Options) -> Result<()> {
    let (sizes, mut builder) = (if options.small { &SMALL } else { &FULL }, Cluster::builder());
    if options.small {
        // It must pass on a disk that is nearly full.
        builder = builder.set("disk.free_space_ratio", "0");
    }
    let builder = options.settings.iter().fold(builder, |builder, (name, value)| builder.set(name, value));
    let builder = builder.nodes(options.nodes.get()).real_disks();
    for &measurement in options.only.as_ref().map_or(Measurement::value_variants(), std::slice::from_ref) {
        let builder = builder.clone();
        match measurement {
            Measurement::Warm => warm(builder, sizes).await,
            Measurement::Cold => cold(builder.origin_delay(ORIGIN_DELAY), sizes).await,
            Measurement::Writeback => writeback(builder.origin_delay(ORIGIN_DELAY), sizes).await,
            Measurement::Memory => memory(builder, sizes).await,
        }?;
    }
    Ok(())
}

async fn warm(builder: Builder, sizes: &Sizes) -> Result<()> {
    let (bench, content) = (Bench::start(builder).await?, Content::new(0, sizes.warm_bytes));
    let file = bench.cluster.directory().join("plain");
    content.save(&file).await?;
    content.put(&bench.objects, "warm").await?;
    let warmth = bench.objects.warm("warm", Warming::Fill).await?;
    ensure!(warmth.warm_bytes == sizes.warm_bytes, "the disk tier did not take the whole object: {warmth:?}");
    bench.node().restart().await;

    let from_node = async |check| {
        let mut reader = bench.objects.open("warm").await?;
        content.expect(&mut reader, check).await?;
        let tiers = reader.bytes_by_tier();
        ensure!(tiers.keys().eq([&Tier::Disk]), "the object did not come from the disk tier alone: {tiers:?}");
        Ok(())
    };
    let from_file = async |sending, check| socket::transfer(&file, sending, &content, check).await;
    from_node(Check::Everything).await?;
    from_file(Sending::Copies, Check::Everything).await?;
    from_file(Sending::Sendfile, Check::Everything).await?;

    let [mut object, mut copies, mut sendfile] = <[Times; 3]>::default();
    for _ in 0..sizes.read_rounds {
        object.take(from_node(Check::Samples)).await?;
        copies.take(from_file(Sending::Copies, Check::Samples)).await?;
        sendfile.take(from_file(Sending::Sendfile, Check::Samples)).await?;
    }
    let size = sizes.warm_bytes / MIB;
    println!("warm read of {size} MiB from the disk tier: {}", object.rate(size, "MiB"));
    for (way, times) in [("read and write", copies), ("sendfile", sendfile)] {
        let (rate, verdict) = (times.rate(size, "MiB"), object.against(&times, 0.5));
        println!("  a file over a socket by {way}: {rate}\n    {verdict}");
    }
    Ok(())
}

async fn cold(builder: Builder, sizes: &Sizes) -> Result<()> {
    let bench = Bench::start(builder).await?;
    let read = async |times: &mut Times, number: u64, readahead| {
        let (name, content) = (format!("cold-{number}"), Content::new(number, sizes.cold_bytes));
        content.put(&bench.objects, &name).await?;
        bench.set("objects.readahead", readahead).await?;
        let before = bench.status().await?.origin_reads;
        times.take(content.get(&bench.objects, &name, Check::Samples)).await?;
        let (fetched, blocks) = (bench.status().await?.origin_reads - before, sizes.cold_bytes / BLOCK_BYTES as u64);
        ensure!(fetched == blocks, "a cold read of {blocks} blocks fetched {fetched}");
        content.get(&bench.objects, &name, Check::Everything).await?;
        // The next round must not pay for this one's writes to the disk tier.
        bench.objects.warm(&name, Warming::Fill).await?;
        Ok(())
    };
    let [mut with, mut without] = <[Times; 2]>::default();
    for round in 0..sizes.read_rounds {
        read(&mut with, 2 * round, "64MiB").await?;
        read(&mut without, 2 * round + 1, "0").await?;
    }
    let size = sizes.cold_bytes / MIB;
    println!("cold read of {size} MiB, {ORIGIN_DELAY:?} from the origin, with readahead: {}", with.rate(size, "MiB"));
    println!("  without: {}\n    {}", without.rate(size, "MiB"), with.against(&without, 3.0));
    Ok(())
}

async fn writeback(builder: Builder, sizes: &Sizes) -> Result<()> {
    let (bench, count) = (Bench::start(builder).await?, sizes.small_objects);
    let write = async |times: &mut Times, batch: u64, writeback| {
        let object = |number| (format!("small-{number}"), Content::new(number, SMALL_OBJECT_BYTES));
        let objects: Vec<_> = (batch * count..(batch + 1) * count).map(object).collect();
        bench.set("objects.writeback", writeback).await?;
        let before = bench.status().await?.origin_writes;
        let one_by_one = async {
            for (name, content) in &objects {
                content.put(&bench.objects, name).await?;
            }
            Ok(())
        };
        times.take(one_by_one).await?;
        let is_uploaded = async || {
            let status = bench.status().await?;
            ensure!(status.staged_blocks == 0 && status.origin_writes - before >= count, "{status:?}");
            Ok(())
        };
        within(PATIENCE, "every block is at the origin", is_uploaded).await?;
        for (name, content) in &objects {
            content.get(&bench.objects, name, Check::Everything).await?;
        }
        anyhow::Ok(())
    };
    let [mut with, mut without] = <[Times; 2]>::default();
    for round in 0..sizes.write_rounds {
        write(&mut with, 2 * round, "on").await?;
        write(&mut without, 2 * round + 1, "off").await?;
    }
    println!(
        "{count} small objects, {ORIGIN_DELAY:?} from the origin, with writeback: {}",
        with.rate(count, "objects")
    );
    println!("  without: {}\n    {}", without.rate(count, "objects"), with.against(&without, 5.0));
    Ok(())
}

async fn memory(builder: Builder, sizes: &Sizes) -> Result<()> {
    let buffer = sizes.buffer_bytes / MIB;
    let bench = Bench::start(builder.set("objects.buffer_size", &format!("{buffer}MiB"))).await?;
    let write_and_read = async |name, bytes| {
        let content = Content::new(0, bytes);
        content.put(&bench.objects, name).await?;
        content.get(&bench.objects, name, Check::Everything).await?;
        content.get(&bench.objects, name, Check::Everything).await
    };
    write_and_read("small", SMALL_OBJECT_BYTES).await?;
    bench.node().reset_peak_memory();
    let rest = bench.node().resident_memory();
    write_and_read("large", 10 * sizes.buffer_bytes).await?;

    let growth = bench.node().peak_memory().saturating_sub(rest);
    let (share, verdict) = (growth as f64 / sizes.buffer_bytes as f64, verdict(growth <= sizes.buffer_bytes));
    let (size, growth, rest) = (10 * buffer, growth / MIB, rest / MIB);
    println!("writing and reading {size} MiB: the node's memory peaked {growth} MiB above its {rest} MiB at rest");
    println!("  its buffer: {buffer} MiB\n    ratio {share:.2}, target at most 1: {verdict}");
    Ok(())
}

/// A cluster with an object space, and a client of the node that led it at the start.
struct Bench {
    objects: Objects,
    client: Client,
    node: usize,
    cluster: Cluster,
}

impl Bench {
    async fn start(builder: Builder) -> Result<Self> {
        let cluster = builder.try_start().await?;
        let node = cluster.leader_within(PATIENCE).await?;
        let (client, origin) = (cluster.node(node).client().await, cluster.directory().join("origin"));
        let origin = origin.to_str().context("the temporary directory's path is not UTF-8")?;
        let objects = client.create_object_space(SPACE, origin, SpaceOptions::default()).await?;
        Ok(Self { objects, client, node, cluster })
    }

    fn node(&self) -> &Node {
        self.cluster.node(self.node)
    }

    async fn status(&self) -> Result<ObjectStatus> {
        Ok(self.client.status().await?.objects)
    }

    /// The node has the setting when this returns, as no reply overtakes the feed.
    async fn set(&self, name: &str, value: &str) -> Result<()> {
        self.client.set_setting(name, value).await?;
        Ok(())
    }
}

/// The seconds that each round of one side took, in ascending order.
#[derive(Default)]
struct Times(Vec<f64>);

impl Times {
    async fn take(&mut self, work: impl Future<Output = Result<()>>) -> Result<()> {
        let start = Instant::now();
        work.await?;
        self.0.push(start.elapsed().as_secs_f64());
        self.0.sort_by(f64::total_cmp);
        Ok(())
    }

    fn median(&self) -> f64 {
        self.0[self.0.len() / 2]
    }

    fn rate(&self, amount: u64, unit: &str) -> String {
        let [median, least, most] = [self.median(), self.0[self.0.len() - 1], self.0[0]].map(|it| amount as f64 / it);
        format!("{median:.0} {unit}/s ({least:.0} to {most:.0})")
    }

    fn against(&self, other: &Self, target: f64) -> String {
        let ratio = other.median() / self.median();
        format!("ratio {ratio:.2}, target at least {target}: {}", verdict(ratio >= target))
    }
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}
