//! Small and large values, written and read back by several clients at once, to put a node's memory under strain.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use freshbound_client::{Bytes, Client, Error, Space};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use crate::cluster::Node;
use crate::wait::PATIENCE;

const KIB: usize = 1 << 10;
pub const LARGEST_VALUE: usize = 4096 * KIB;

/// The sizes of each kind of value, and the percentage of all the bytes that are in such values.
const KINDS: [(usize, usize, u64); 4] =
    [(16, KIB, 5), (KIB, 64 * KIB, 25), (64 * KIB, 1024 * KIB, 35), (1024 * KIB, LARGEST_VALUE, 35)];

pub const CLIENTS: usize = 4;
pub const CALLS_PER_CLIENT: usize = 64;

const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(10);

pub struct MixedLoad {
    /// Of each value, in the order of their numbers.
    sizes: Vec<usize>,
    /// Each value is a part of this that starts at a place of its own.
    noise: Bytes,
    refusals: AtomicU64,
}

impl MixedLoad {
    /// With values of about `bytes` in all.
    pub fn new(bytes: u64) -> Self {
        let (mut random, mut sizes) = (fastrand::Rng::with_seed(1), Vec::new());
        for (least, most, percent) in KINDS {
            let mut left = (bytes * percent / 100) as usize;
            while left > 0 {
                let size = random.usize(least..=most);
                sizes.push(size);
                left = left.saturating_sub(size);
            }
        }
        random.shuffle(&mut sizes);
        let mut noise = vec![0; 2 * LARGEST_VALUE];
        random.fill(&mut noise);
        Self { sizes, noise: noise.into(), refusals: 0.into() }
    }

    pub fn values(&self) -> usize {
        self.sizes.len()
    }

    /// The calls that a node has refused as overloaded, and that were made again.
    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    /// Writes the first half, and the second while it reads the first, so that writes meet full caches. Then it reads
    /// the second. The clients are dealt out to `nodes`, and each value is read through another than wrote it.
    pub async fn run(&self, nodes: &[&Node]) -> Result<()> {
        let mut clients = Vec::new();
        for node in nodes.iter().cycle().take(CLIENTS) {
            clients.push(node.uncached_client().await);
        }
        let half = self.values() / 2;
        let write_and_read = (0..half).flat_map(|number| [Call::Write(half + number), Call::Read(number)]);
        let odd_one = (2 * half..self.values()).map(Call::Write);
        self.make(&clients, (0..half).map(Call::Write)).await?;
        self.make(&clients, write_and_read.chain(odd_one)).await?;
        self.make(&clients, (half..self.values()).map(Call::Read)).await
    }

    async fn make(&self, clients: &[Client], calls: impl Iterator<Item = Call> + Clone) -> Result<()> {
        let of_client = async |(rank, client): (usize, &Client)| {
            let (space, own) = (client.space("default"), calls.clone().filter(|call| call.client() == rank));
            stream::iter(own).map(Ok).try_for_each_concurrent(CALLS_PER_CLIENT, |call| self.insist(&space, call)).await
        };
        try_join_all(clients.iter().enumerate().map(of_client)).await.map(drop)
    }

    async fn insist(&self, space: &Space, call: Call) -> Result<()> {
        let (Call::Write(number) | Call::Read(number)) = call;
        let start = number.wrapping_mul(7919) % LARGEST_VALUE;
        // Keys that are written together are far apart, as hashed ones are.
        let key = format!("{:08x}", (number as u32).reverse_bits());
        let (value, deadline) = (self.noise.slice(start..start + self.sizes[number]), Instant::now() + PATIENCE);
        loop {
            let is_right = match call {
                Call::Write(_) => space.put(&key, &value).timeout(PATIENCE).await.map(|_| true),
                Call::Read(_) => {
                    let entry = space.get(&key).strong().timeout(PATIENCE).await;
                    entry.map(|entry| entry.value() == Some(&value))
                }
            };
            match is_right {
                Err(Error::Overloaded(_) | Error::OutcomeUnknown(_)) if Instant::now() < deadline => {
                    self.refusals.fetch_add(1, Relaxed);
                    sleep(PAUSE_AFTER_REFUSAL).await;
                }
                is_right => {
                    ensure!(is_right.with_context(|| format!("{call:?} failed"))?, "{key} is not what was written");
                    return Ok(());
                }
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Write(usize),
    Read(usize),
}

impl Call {
    fn client(self) -> usize {
        match self {
            Call::Write(number) => number % CLIENTS,
            Call::Read(number) => (number + 1) % CLIENTS,
        }
    }
}
