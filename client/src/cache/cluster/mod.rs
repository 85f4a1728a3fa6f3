//! A loading cache's place in its cluster: its proof, its dealings with home nodes, and its share of the feed.

mod backlog;
mod codec;
mod follower;
mod home;
mod lease;
mod standing;
mod tables;
mod writes;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use freshbound_protocol::limits::LONGEST_HOLD;
use freshbound_protocol::message::{Refusal, SpaceOptions, SpaceSource};
use tokio::runtime;

use self::backlog::Backlog;
pub(super) use self::codec::Codec;
pub(super) use self::follower::Registration;
use self::follower::Registry;
pub(super) use self::home::Claim;
pub(super) use self::lease::Lease;
pub(super) use self::standing::Standing;
pub(super) use self::tables::without_tables;
pub(super) use self::writes::{Put, WRITE_ATTEMPTS};
use super::{CacheKey, Shareable};
use crate::client::Client;
use crate::error::Error;
use crate::space::Space;

#[derive(Debug)]
pub(super) struct Options {
    pub max_staleness: Option<Duration>,
    pub clean_wait: Option<Duration>,
    pub serves_stale: bool,
    pub patience: Duration,
    pub lease_time: Duration,
    pub intent_time: Duration,
    pub version: String,
    pub tables_of: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_staleness: None,
            clean_wait: None,
            serves_stale: false,
            patience: Duration::from_millis(500),
            lease_time: Duration::from_secs(10),
            intent_time: Duration::from_secs(30),
            version: String::new(),
            tables_of: None,
        }
    }
}

type TimeToLive<K, V> = dyn Fn(&K, &V) -> Option<Duration> + Send + Sync;

/// The expiry that holds for a value in every process.
pub(super) struct Expiry<K, V> {
    pub after_write: Option<Duration>,
    pub refresh_after: Option<Duration>,
    pub of_value: Option<Arc<TimeToLive<K, V>>>,
}

pub(super) struct Cluster<K, V> {
    pub space: Space,
    /// The PostgreSQL space whose tables its values may depend on.
    tables: Option<Space>,
    options: Options,
    codec: Codec<K, V>,
    expiry: Expiry<K, V>,
    is_limited_in_bytes: bool,
    registry: Arc<Registry<K>>,
    backlog: Arc<Backlog>,
    /// The client's. A cache may be used, and dropped, outside it.
    runtime: runtime::Handle,
    /// Whether a wait for a proof has run out, and none has come since.
    has_lost_patience: AtomicBool,
    /// Whether a thread is on its way to tell the listeners of what the feed removed.
    is_delivering: AtomicBool,
}

impl<K: CacheKey, V: Shareable> Cluster<K, V> {
    pub async fn open(
        client: &Client,
        name: &str,
        options: Options,
        codec: Codec<K, V>,
        expiry: Expiry<K, V>,
        is_limited_in_bytes: bool,
    ) -> Result<Self, Error> {
        if !(writes::SHORTEST_INTENT..=LONGEST_HOLD).contains(&options.intent_time) {
            return Err(Refusal::Invalid(format!(
                "an intent lasts at least {:?}, and at most 24 hours",
                writes::SHORTEST_INTENT
            ))
            .into());
        }
        let tables = match &options.tables_of {
            Some(space) => Some(tables::open(client, space).await?),
            None => None,
        };
        let Options { max_staleness, clean_wait, .. } = options;
        let mut wanted = SpaceOptions::default().source(SpaceSource::Loader);
        (wanted.max_staleness, wanted.clean_wait) = (max_staleness, clean_wait);
        let found = client.find_or_create_space(name, wanted).await?;
        if clean_wait.is_some() && found.clean_wait != clean_wait {
            tracing::warn!(space = name, "the space exists, and keeps its own clean-up wait");
        }
        let (space, runtime) = (client.space(name), runtime::Handle::current());
        space.follow(space.handle.deadline(None)).await?;
        Ok(Self {
            backlog: Arc::new(Backlog::new(&space, runtime.clone())),
            space,
            tables,
            options,
            codec,
            expiry,
            is_limited_in_bytes,
            registry: Arc::default(),
            runtime,
            has_lost_patience: false.into(),
            is_delivering: false.into(),
        })
    }

    /// A position of the client's that all of its caches reflect.
    pub fn index(&self) -> u64 {
        let near = &self.space.handle.near;
        near.followers.index(&near.cache)
    }

    pub fn lease_time(&self) -> Duration {
        self.options.lease_time
    }
}
