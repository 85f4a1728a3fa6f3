//! A near-cache hit against a bare quick_cache look-up, with the same keys, values and order of access.
//!
//! The client is the real one, and renews its proof while it is timed. Its node is a stand-in in this process, whose
//! data never changes.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};
use freshbound_client::wire::{Wire, WireError};
use freshbound_client::{Bytes, Client, ClusterId, NodeId, Space, SpaceId, Tier, Version};
use freshbound_protocol::data::{Content, Found};
use freshbound_protocol::frame;
use freshbound_protocol::id::Position;
use freshbound_protocol::message::{Answer, Answers, Call, FromNode, Greeting, Hello, Reply, Request, Welcome};
use freshbound_protocol::proof::Proof;
use freshbound_protocol::time::LogTime;
use quick_cache::sync::Cache;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

const KEYS: usize = 100_000;
const VALUE_BYTES: usize = 100;
const TARGET_RATIO: f64 = 2.0;

/// The ratio is the median of this many rounds, each a pass over all keys in one cache and then in the other, so
/// that a change in the machine's speed weighs on both alike.
const ROUNDS: usize = 31;

type Key = [u8; 16];

fn key(number: usize) -> Key {
    format!("user:{number:011}").as_bytes().try_into().expect("the number is padded to fit")
}

fn value(key: &[u8]) -> Bytes {
    key.iter().copied().cycle().take(VALUE_BYTES).collect()
}

struct Contest {
    order: Vec<Key>,
    bare: Cache<Box<[u8]>, Bytes>,
    near: Space,
    runtime: Runtime,
}

impl Contest {
    fn new() -> Self {
        let mut order: Vec<Key> = (0..KEYS).map(key).collect();
        let bare = Cache::new(2 * KEYS);
        order.iter().for_each(|key| bare.insert(key[..].into(), value(key)));
        let runtime = Runtime::new().expect("a runtime starts");
        let near = runtime.block_on(filled_space(&order));
        fastrand::Rng::with_seed(1).shuffle(&mut order);
        Self { order, bare, near, runtime }
    }

    fn time_bare(&self, reads: usize) -> Duration {
        let start = Instant::now();
        for key in self.order.iter().cycle().take(reads) {
            black_box(&self.bare.get(&key[..]).expect("every key is held"));
        }
        start.elapsed()
    }

    fn time_near(&self, reads: usize) -> Duration {
        self.runtime.block_on(async {
            let start = Instant::now();
            for key in self.order.iter().cycle().take(reads) {
                let entry = self.near.get(key).await.expect("the stand-in proves freshness");
                assert_eq!(entry.tier(), Tier::Near);
                black_box(&entry);
            }
            start.elapsed()
        })
    }

    fn print_ratio(&self, rounds: usize) {
        let per_read = |pass: Duration| pass.as_secs_f64() * 1e9 / KEYS as f64;
        let mut rounds: Vec<(f64, f64)> =
            (0..rounds).map(|_| (per_read(self.time_near(KEYS)), per_read(self.time_bare(KEYS)))).collect();
        rounds.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
        let (near, bare) = rounds[rounds.len() / 2];
        let caveat = if cfg!(debug_assertions) { " (unoptimised, so no measure of it)" } else { "" };
        println!(
            "near hit {near:.0} ns / quick_cache {bare:.0} ns = {:.2} at {KEYS} keys; the target is at most \
             {TARGET_RATIO}{caveat}",
            near / bare
        );
    }
}

async fn filled_space(keys: &[Key]) -> Space {
    let listener = TcpListener::bind("127.0.0.1:0").await.expect("loopback has a free port");
    let address = listener.local_addr().expect("the listener is bound").to_string();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(async { stand_in_for_a_node(Wire::new(stream)?).await });
        }
    });
    let space = Client::connect([address]).await.expect("the stand-in greets").space("default");
    for batch in keys.chunks(1000) {
        space.get_many(batch).await.expect("the stand-in answers");
    }
    for key in keys {
        let entry = space.get(key).await.expect("the stand-in proves freshness");
        assert_eq!((entry.tier(), entry.value()), (Tier::Near, Some(&value(key))));
    }
    space
}

async fn stand_in_for_a_node(mut wire: Wire) -> Result<(), WireError> {
    let (space, position, log_time, age) = (SpaceId(1), Position { index: 1, mark: 1 }, LogTime(1), Duration::ZERO);
    let answer = |key: &Bytes| {
        let found = Found { version: Version(1), deadline: None, content: Content::Value(value(key)) };
        Answer { found: Some(found), tier: Tier::Store, true_at: position.index }
    };
    wire.receive::<Hello>().await?;
    wire.queue(&Greeting::Welcome(Welcome {
        node: NodeId(1),
        cluster: Some(ClusterId(1)),
        predecessors: Vec::new(),
        level: 0,
    }));
    wire.allow(frame::REQUEST);
    loop {
        let Call { id, request, .. } = wire.receive().await?;
        let reply = match request {
            Request::Follow { resume, .. } => {
                if resume != Some(position) {
                    wire.queue(&FromNode::Reset { position, time: log_time });
                }
                Reply::Done
            }
            Request::Subscribe { .. } => Reply::Subscribed { space, max_staleness: Duration::from_secs(1) },
            Request::Prove { .. } => Reply::Proof(Proof { age, log_time }),
            Request::Read(read) => {
                Reply::Answers(Answers { space, age, log_time, answers: read.keys.iter().map(answer).collect() })
            }
            other => panic!("the benchmark only reads, but its client sent {other:?}"),
        };
        wire.queue(&FromNode::Reply { id, result: Ok(reply) });
    }
}

fn main() {
    let contest = Contest::new();
    let mut criterion = Criterion::default().configure_from_args();
    // An iteration is a whole pass, or short samples would read only the first keys, from the CPU's cache.
    let mut group = criterion.benchmark_group("near_hit");
    group.sample_size(20).sampling_mode(SamplingMode::Flat).throughput(Throughput::Elements(KEYS as u64));
    group.bench_function("quick_cache", |bencher| {
        bencher.iter_custom(|passes| contest.time_bare(passes as usize * KEYS))
    });
    group
        .bench_function("space_get", |bencher| bencher.iter_custom(|passes| contest.time_near(passes as usize * KEYS)));
    group.finish();
    criterion.final_summary();
    // `cargo bench` passes this flag, and `cargo test` does not.
    contest.print_ratio(if std::env::args().any(|argument| argument == "--bench") { ROUNDS } else { 1 });
}
