//! Hits in a local loading cache against moka's, with the same keys, values and order of access; and how soon expired
//! entries are freed when nobody reads them.
//!
//! Every cache has a limit that it never reaches, and hands out an `Arc`. moka's hasher is set to ours, as its default
//! is slower. Ours also counts statistics, which moka does not.

use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use freshbound_client::{Cache, FakeClock};
use tokio::runtime::Builder;

const HOUR: Duration = Duration::from_secs(3600);

type Value = Arc<[u8; 100]>;

struct Scale {
    keys: u64,
    /// A ratio is the median of this many rounds, each a pass over all keys in one cache after another, so that a
    /// change in the machine's speed weighs on all alike.
    rounds: usize,
    expired_entries: u64,
}

const MEASURED: Scale = Scale { keys: 100_000, rounds: 31, expired_entries: 1_000_000 };
const TESTED: Scale = Scale { keys: 1000, rounds: 1, expired_entries: 10_000 };

#[derive(Clone, Copy)]
enum Expiry {
    Never,
    AfterWrite,
    AfterAccess,
}

impl Expiry {
    fn name(self) -> &'static str {
        match self {
            Expiry::Never => "no expiry",
            Expiry::AfterWrite => "expiry after write",
            Expiry::AfterAccess => "expiry after access",
        }
    }
}

struct Contest {
    /// One for each thread: the same keys, differently shuffled.
    orders: [Vec<u64>; 2],
    ours: Cache<u64, [u8; 100]>,
    moka_future: moka::future::Cache<u64, Value, RandomState>,
    moka_sync: moka::sync::Cache<u64, Value, RandomState>,
}

impl Contest {
    fn new(keys: u64, expiry: Expiry) -> Self {
        let ours = Cache::builder().max_entries(2 * keys);
        let future = moka::future::Cache::builder().max_capacity(2 * keys);
        let sync = moka::sync::Cache::builder().max_capacity(2 * keys);
        let (ours, future, sync) = match expiry {
            Expiry::Never => (ours, future, sync),
            Expiry::AfterWrite => (ours.expire_after_write(HOUR), future.time_to_live(HOUR), sync.time_to_live(HOUR)),
            Expiry::AfterAccess => (ours.expire_after_access(HOUR), future.time_to_idle(HOUR), sync.time_to_idle(HOUR)),
        };
        let contest = Self {
            orders: [1, 2].map(|seed| shuffled(keys, seed)),
            ours: ours.build_without_loader(),
            moka_future: future.build_with_hasher(RandomState::default()),
            moka_sync: sync.build_with_hasher(RandomState::default()),
        };
        block_on(contest.fill(keys));
        contest
    }

    /// One cache at a time, so that their memory is not interleaved.
    async fn fill(&self, keys: u64) {
        let value = |key: u64| Arc::new([key as u8; 100]);
        for key in 0..keys {
            self.ours.put(key, value(key)).await.expect("a local put cannot fail");
        }
        for key in 0..keys {
            self.moka_future.insert(key, value(key)).await;
        }
        self.moka_future.run_pending_tasks().await;
        (0..keys).for_each(|key| self.moka_sync.insert(key, value(key)));
        self.moka_sync.run_pending_tasks();
    }

    /// The nanoseconds that a hit takes the slowest thread, while all read at once.
    fn time(&self, threads: usize, get: impl AsyncFn(&u64) -> Option<Value> + Sync) -> f64 {
        let start_line = Barrier::new(threads);
        let pass = async |order: &[u64]| {
            start_line.wait();
            let start = Instant::now();
            for key in order {
                black_box(&get(key).await.expect("every key is held"));
            }
            start.elapsed().as_secs_f64() * 1e9 / order.len() as f64
        };
        std::thread::scope(|scope| {
            let readers: Vec<_> =
                self.orders[..threads].iter().map(|order| scope.spawn(|| block_on(pass(order)))).collect();
            readers.into_iter().map(|reader| reader.join().expect("a reader ends")).fold(0.0, f64::max)
        })
    }

    fn round(&self, threads: usize) -> Round {
        Round {
            ours: self.time(threads, async |key| self.ours.get(key).await.ok()),
            moka_future: self.time(threads, async |key| self.moka_future.get(key).await),
            moka_sync: self.time(threads, async |key| self.moka_sync.get(key)),
        }
    }
}

/// Nanoseconds for a hit.
struct Round {
    ours: f64,
    moka_future: f64,
    moka_sync: f64,
}

fn median_ratio(rounds: &[Round], moka: fn(&Round) -> f64) -> String {
    let mut pairs: Vec<(f64, f64)> = rounds.iter().map(|round| (round.ours, moka(round))).collect();
    pairs.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
    let (ours, moka) = pairs[pairs.len() / 2];
    format!("{ours:.0} ns / {moka:.0} ns = {:.2}", ours / moka)
}

fn compare_hits(scale: &Scale) {
    println!("our hit / moka's at {} keys; the target is below 1", scale.keys);
    for expiry in [Expiry::Never, Expiry::AfterWrite, Expiry::AfterAccess] {
        let contest = Contest::new(scale.keys, expiry);
        for (threads, name) in [(1, "one thread"), (2, "two threads")] {
            let rounds: Vec<Round> = (0..scale.rounds).map(|_| contest.round(threads)).collect();
            println!(
                "  {}, {name}: moka::future {}; moka::sync {}",
                expiry.name(),
                median_ratio(&rounds, |round| round.moka_future),
                median_ratio(&rounds, |round| round.moka_sync),
            );
        }
    }
}

/// A value that counts its own drop.
struct Counted(Arc<AtomicU64>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// The one entry that never expires.
const LASTING_KEY: u64 = u64::MAX;

/// A cache whose entries have all just expired but for [`LASTING_KEY`], and the count of the values that it has freed.
async fn just_expired(entries: u64) -> (Cache<u64, Counted>, Arc<AtomicU64>) {
    let (clock, drops) = (FakeClock::default(), Arc::new(AtomicU64::new(0)));
    let life = |key: &u64, _: &Counted| (*key != LASTING_KEY).then_some(HOUR);
    let cache = Cache::builder().clock(clock.clone()).expire_after(life).build_without_loader();
    for key in (0..entries).chain([LASTING_KEY]) {
        cache.put(key, Counted(drops.clone())).await.expect("a local put cannot fail");
    }
    clock.advance(HOUR);
    assert_eq!(drops.load(Relaxed), 0);
    (cache, drops)
}

async fn free_expired(entries: u64) {
    println!("{entries} expired entries, none of them read again");
    let (cache, drops) = just_expired(entries).await;
    let start = Instant::now();
    cache.clean_up();
    let took = start.elapsed();
    assert_eq!((drops.load(Relaxed), cache.len()), (entries, 1));
    println!("  {} dropped by one clean_up, in {took:.0?}", drops.load(Relaxed));

    let (cache, drops) = just_expired(entries).await;
    let (start, mut hits) = (Instant::now(), 0);
    while drops.load(Relaxed) < entries && hits < entries {
        cache.get(&LASTING_KEY).await.expect("it never expires");
        hits += 1;
    }
    let took = start.elapsed();
    assert_eq!((drops.load(Relaxed), cache.len()), (entries, 1));
    println!("  {} dropped in passing by {hits} hits on another key, in {took:.0?}", drops.load(Relaxed));
}

fn shuffled(keys: u64, seed: u64) -> Vec<u64> {
    let mut order: Vec<u64> = (0..keys).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut order);
    order
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    Builder::new_current_thread().build().expect("a runtime starts").block_on(work)
}

fn main() {
    // `cargo bench` passes this flag, and `cargo test` does not.
    let scale = if std::env::args().any(|argument| argument == "--bench") { MEASURED } else { TESTED };
    if cfg!(debug_assertions) {
        println!("This build is unoptimised, so its times measure nothing.");
    }
    compare_hits(&scale);
    block_on(free_expired(scale.expired_entries));
}
