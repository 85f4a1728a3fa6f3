//! Loading caches on a cluster: one load for all, and what may and may not be kept.

mod holds;
mod loads;
mod memoized;
mod writes;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cluster_tests::{Cluster, eventually};
use freshbound_client::{Cache, CacheBuilder, Client, InCluster, Tier, tag};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::watch;

const HOUR: Duration = Duration::from_secs(3600);

type Numbers = Cache<u32, u32, String>;

/// A database in which every key has the same number. Loads read it first, and then wait while it is held.
#[derive(Clone, Default)]
struct Origin {
    number: Arc<Mutex<u32>>,
    loads: Arc<AtomicUsize>,
    is_held: watch::Sender<bool>,
}

impl Origin {
    async fn cache(&self, builder: CacheBuilder<u32, u32, InCluster>) -> Numbers {
        let origin = self.clone();
        builder.build(move |key| origin.clone().load(key)).await.unwrap()
    }

    async fn load(self, key: u32) -> Result<u32, String> {
        let number = *self.number.lock();
        self.loads.fetch_add(1, SeqCst);
        tag(if key.is_multiple_of(2) { "even" } else { "odd" });
        self.is_held.subscribe().wait_for(|is_held| !is_held).await.unwrap();
        Ok(number)
    }

    fn set(&self, number: u32) {
        *self.number.lock() = number;
    }

    fn loads(&self) -> usize {
        self.loads.load(SeqCst)
    }

    async fn until_loads(&self, loads: usize) {
        eventually("the loads have begun", async || Ok(self.loads() == loads)).await;
    }

    /// A cache on each node. Every read is strong, so that what it gives shows what is kept, and not when.
    async fn on_each_node(&self, cluster: &Cluster) -> Vec<Numbers> {
        join_all(cluster.nodes().iter().map(async |node| self.cache(strong(&node.client().await)).await)).await
    }
}

fn strong(client: &Client) -> CacheBuilder<u32, u32, InCluster> {
    strong_in(client, "numbers")
}

fn strong_in(client: &Client, space: &str) -> CacheBuilder<u32, u32, InCluster> {
    client.cache(space).max_staleness(Duration::ZERO).patience(cluster_tests::PATIENCE)
}

async fn read(cache: &Numbers, key: u32) -> (u32, Tier) {
    let entry = cache.get_entry(&key).await.unwrap();
    (*entry.value, entry.tier)
}

fn spawn_get(cache: &Numbers, key: u32) -> tokio::task::JoinHandle<u32> {
    let cache = cache.clone();
    tokio::spawn(async move { *cache.get(&key).await.unwrap() })
}
