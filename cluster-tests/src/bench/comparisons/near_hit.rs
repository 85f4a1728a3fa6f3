//! A near-cache hit against a bare look-up in quick_cache and in moka, with the same keys, values and order of access.
//!
//! The client renews its proof with a real node while it is timed. moka's hasher is set to ours, as its default is
//! slower.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use foldhash::fast::RandomState;
use freshbound_client::{Bytes, Space, Tier};
use tokio::runtime::Handle;

use crate::bench::data::{Key, fill_near_cache, key, preload, value};
use crate::bench::figures::{Row, Target};
use crate::bench::peers;
use crate::bench::scale::Scale;

const MOST_THREADS: usize = 2;

/// A turn is one pass over the keys, which is short, so there are this many times as many.
const MORE_ROUNDS: usize = 5;

enum Cache {
    Near(Space, Handle),
    Quick(Box<quick_cache::sync::Cache<Box<[u8]>, Bytes>>),
    Moka(moka::sync::Cache<Box<[u8]>, Bytes, RandomState>),
}

pub async fn compare(scale: Scale) -> Result<Vec<Row>> {
    let cluster = peers::freshbound(1).await?;
    preload(cluster.node(0).resp_address(), scale.keys).await?;
    let keys: Vec<Key> = (0..scale.keys).map(key).collect();
    let caches = [Cache::near(cluster.client().await.space("default"), &keys).await?, quick(&keys), moka(&keys)];
    let mut rng = fastrand::Rng::with_seed(1);
    let mut orders = vec![keys; MOST_THREADS];
    orders.iter_mut().for_each(|order| rng.shuffle(order));

    let (scale, mut rows) = (Scale { rounds: MORE_ROUNDS * scale.rounds, ..scale }, Vec::new());
    for threads in 1..=MOST_THREADS {
        let sides = caches.each_ref().map(Some);
        let [near, quick, moka] = scale.take_turns(sides, async |cache| cache.time(&orders[..threads])).await?;
        let each = |pass: &Duration| pass.as_secs_f64() / scale.keys as f64;
        let times = |passes: &[Duration]| passes.iter().map(|pass| each(pass) * 1e9).collect::<Vec<_>>();
        let rates = |passes: &[Duration]| passes.iter().map(|pass| threads as f64 / each(pass)).collect::<Vec<_>>();
        let on = if threads == 1 { "1 thread".to_owned() } else { format!("{threads} threads") };
        rows.extend([
            Row::new(format!("Time of a near hit, {on}"), "ns", times(&near))
                .beside("quick_cache", times(&quick))
                .target(Target::TimesAtMost(1.3)),
            Row::new(format!("Rate of near hits, {on}"), "a second", rates(&near))
                .beside("moka", rates(&moka))
                .target(Target::TimesAtLeast(2.0)),
        ]);
    }
    Ok(rows)
}

/// `Bytes` allocates its counter when it is first cloned. If that were left to the first timed pass, a cache's counters
/// would lie in the very order in which they are read, and the processor would fetch them ahead.
fn shared_value(key: &[u8]) -> Bytes {
    let value = value(key);
    black_box(value.clone())
}

fn quick(keys: &[Key]) -> Cache {
    let cache = quick_cache::sync::Cache::new(2 * keys.len());
    keys.iter().for_each(|key| cache.insert(key[..].into(), shared_value(key)));
    Cache::Quick(Box::new(cache))
}

fn moka(keys: &[Key]) -> Cache {
    let builder = moka::sync::Cache::builder().max_capacity(2 * keys.len() as u64);
    let cache = builder.build_with_hasher(RandomState::default());
    keys.iter().for_each(|key| cache.insert(key[..].into(), shared_value(key)));
    cache.run_pending_tasks();
    Cache::Moka(cache)
}

impl Cache {
    async fn near(space: Space, keys: &[Key]) -> Result<Self> {
        fill_near_cache(&space, keys.len()).await?;
        // In the keys' order, for the same reason as `shared_value`.
        for key in keys {
            ensure!(space.get(key).await?.value() == Some(&value(key)), "the near cache has a wrong value");
        }
        Ok(Self::Near(space, Handle::current()))
    }

    /// How long the slowest thread takes to read every key in its order, while all read at once.
    fn time(&self, orders: &[Vec<Key>]) -> Result<Duration> {
        let start_line = Barrier::new(orders.len());
        let pass = |order: &[Key]| {
            start_line.wait();
            let start = Instant::now();
            self.read_all(order).map(|()| start.elapsed())
        };
        std::thread::scope(|scope| {
            let readers: Vec<_> = orders.iter().map(|order| scope.spawn(|| pass(order))).collect();
            let mut passes = readers.into_iter().map(|reader| reader.join().expect("a reader ends"));
            passes.try_fold(Duration::ZERO, |slowest, pass| Ok(slowest.max(pass?)))
        })
    }

    fn read_all(&self, order: &[Key]) -> Result<()> {
        match self {
            Self::Near(space, runtime) => runtime.block_on(async {
                for key in order {
                    let entry = space.get(key).await?;
                    ensure!(entry.tier() == Tier::Near, "the near cache lost a key");
                    black_box(&entry);
                }
                anyhow::Ok(())
            })?,
            Self::Quick(cache) => {
                for key in order {
                    black_box(&cache.get(&key[..]).context("quick_cache lost a key")?);
                }
            }
            Self::Moka(cache) => {
                for key in order {
                    black_box(&cache.get(&key[..]).context("moka lost a key")?);
                }
            }
        }
        Ok(())
    }
}
