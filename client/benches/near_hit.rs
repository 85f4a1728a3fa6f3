//! A near-cache hit against a bare look-up in quick_cache and in moka, with the same keys, values and order of access.
//!
//! The client is the real one, and renews its proof while it is timed. Its node is a stand-in in this process, whose
//! data never changes. moka's hasher is set to ours, as its default is slower.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};
use foldhash::fast::RandomState;
use freshbound_client::wire::{Wire, WireError};
use freshbound_client::{Bytes, Client, ClusterId, NodeId, Space, SpaceId, Tier, Version};
use freshbound_protocol::data::{Content, Found};
use freshbound_protocol::frame;
use freshbound_protocol::id::Position;
use freshbound_protocol::message::{Answer, Answers, Call, FromNode, Greeting, Hello, Reply, Request, Welcome};
use freshbound_protocol::proof::Proof;
use freshbound_protocol::time::LogTime;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

const KEYS: usize = 100_000;
const VALUE_BYTES: usize = 100;
const MOST_THREADS: usize = 2;

/// A ratio is the median of this many rounds, each a pass over all keys in one cache after the other, so that a change
/// in the machine's speed weighs on all alike.
const ROUNDS: usize = 31;

type Key = [u8; 16];

fn key(number: usize) -> Key {
    format!("user:{number:011}").as_bytes().try_into().expect("the number is padded to fit")
}

fn value(key: &[u8]) -> Bytes {
    key.iter().copied().cycle().take(VALUE_BYTES).collect()
}

/// `Bytes` allocates its counter when it is first cloned. If that were left to the first timed pass, a cache's counters
/// would lie in the very order in which they are read, and the processor would fetch them ahead.
fn shared_value(key: &[u8]) -> Bytes {
    let value = value(key);
    black_box(value.clone())
}

struct Contest {
    /// One for each thread.
    orders: [Vec<Key>; MOST_THREADS],
    quick_cache: quick_cache::sync::Cache<Box<[u8]>, Bytes>,
    moka: moka::sync::Cache<Box<[u8]>, Bytes, RandomState>,
    near: Space,
    runtime: Runtime,
}

impl Contest {
    fn new() -> Self {
        let keys: Vec<Key> = (0..KEYS).map(key).collect();
        let quick_cache = quick_cache::sync::Cache::new(2 * KEYS);
        keys.iter().for_each(|key| quick_cache.insert(key[..].into(), shared_value(key)));
        let moka = moka::sync::Cache::builder().max_capacity(2 * KEYS as u64).build_with_hasher(RandomState::default());
        keys.iter().for_each(|key| moka.insert(key[..].into(), shared_value(key)));
        moka.run_pending_tasks();
        let runtime = Runtime::new().expect("a runtime starts");
        let near = runtime.block_on(filled_space(&keys));
        let mut rng = fastrand::Rng::with_seed(1);
        let orders = std::array::from_fn(|_| {
            let mut order = keys.clone();
            rng.shuffle(&mut order);
            order
        });
        Self { orders, quick_cache, moka, near, runtime }
    }

    /// How long the slowest thread takes to read every key, while all read at once.
    fn time(&self, threads: usize, read_all: impl Fn(&[Key]) + Sync) -> Duration {
        let start_line = Barrier::new(threads);
        let pass = |order: &[Key]| {
            start_line.wait();
            let start = Instant::now();
            read_all(order);
            start.elapsed()
        };
        std::thread::scope(|scope| {
            let readers: Vec<_> = self.orders[..threads].iter().map(|order| scope.spawn(|| pass(order))).collect();
            readers.into_iter().map(|reader| reader.join().expect("a reader ends")).max().unwrap_or_default()
        })
    }

    fn time_quick_cache(&self, threads: usize) -> Duration {
        self.time(threads, |order| {
            for key in order {
                black_box(&self.quick_cache.get(&key[..]).expect("every key is held"));
            }
        })
    }

    fn time_moka(&self, threads: usize) -> Duration {
        self.time(threads, |order| {
            for key in order {
                black_box(&self.moka.get(&key[..]).expect("every key is held"));
            }
        })
    }

    fn time_near(&self, threads: usize) -> Duration {
        self.time(threads, |order| {
            self.runtime.block_on(async {
                for key in order {
                    let entry = self.near.get(key).await.expect("the stand-in proves freshness");
                    assert_eq!(entry.tier(), Tier::Near);
                    black_box(&entry);
                }
            })
        })
    }

    fn print_ratios(&self, rounds: usize) {
        let caveat = if cfg!(debug_assertions) { " (unoptimised, so no measure)" } else { "" };
        println!("a near hit / another cache's at {KEYS} keys{caveat}");
        for threads in 1..=MOST_THREADS {
            let (mut with_quick_cache, mut with_moka) = (Vec::new(), Vec::new());
            for _ in 0..rounds {
                let near = self.time_near(threads);
                with_quick_cache.push((near, self.time_quick_cache(threads)));
                with_moka.push((near, self.time_moka(threads)));
            }
            println!(
                "  {threads} at once: quick_cache {} (target: at most 1.3); moka {} (target: at most 0.5)",
                median_ratio(with_quick_cache),
                median_ratio(with_moka)
            );
        }
    }
}

fn median_ratio(mut passes: Vec<(Duration, Duration)>) -> String {
    let ratio = |(near, other): &(Duration, Duration)| near.div_duration_f64(*other);
    passes.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    let median @ (near, other) = passes[passes.len() / 2];
    format!("{:?} / {:?} = {:.2}", near / KEYS as u32, other / KEYS as u32, ratio(&median))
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
            Request::Prove { .. } => Reply::Proof(Proof { age, log_time }, Vec::new()),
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
    let mut bench = |name, time: fn(&Contest, usize) -> Duration| {
        group
            .bench_function(name, |bencher| bencher.iter_custom(|passes| (0..passes).map(|_| time(&contest, 1)).sum()));
    };
    bench("quick_cache", Contest::time_quick_cache);
    bench("moka", Contest::time_moka);
    bench("space_get", Contest::time_near);
    group.finish();
    criterion.final_summary();
    // `cargo bench` passes this flag, and `cargo test` does not.
    contest.print_ratios(if std::env::args().any(|argument| argument == "--bench") { ROUNDS } else { 1 });
}
