//! Connecting, and the calls about spaces.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::forward::{forward, options};
use super::runtime::{self, wait};
use super::{CacheBuilder, Call, Objects, Space, Transaction};
use crate::{
    Begin, CacheKey, Database, Error, InCluster, Occupancy, PostgresStatus, Shareable, SpaceChanges, SpaceInfo,
    SpaceOptions,
};

/// The options of a [`Client`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder(crate::ClientBuilder);

impl ClientBuilder {
    options! { ClientBuilder:
        fn near_cache_bytes(near_cache_bytes: u64);
        fn timeout(timeout: Duration);
        fn discovery(discovery: bool);
        fn token(token: impl Into<String>);
    }

    #[cfg(feature = "tls")]
    options! { ClientBuilder: fn tls(tls: crate::Tls); }

    /// Connects to the first of `addresses`, each a `HOST:PORT`, that answers.
    pub fn connect(self, addresses: impl IntoIterator<Item = impl Into<String>>) -> Result<Client, Error> {
        runtime::start().map_err(|cause| Error::Unavailable(format!("the client's thread did not start: {cause}")))?;
        wait(self.0.connect(addresses)).map(Client)
    }
}

/// A connection to a cluster, and a near cache. Clones share both, on any thread; dropping the last one closes them.
#[derive(Clone, Debug)]
pub struct Client(crate::Client);

impl Client {
    /// The default options, to change before connecting.
    pub fn builder() -> ClientBuilder {
        ClientBuilder(crate::Client::builder())
    }

    /// Connects with the default options. See [`ClientBuilder::connect`].
    pub fn connect(addresses: impl IntoIterator<Item = impl Into<String>>) -> Result<Self, Error> {
        Self::builder().connect(addresses)
    }

    forward! { Client, Space: fn space(name: &str) -> Space; }
    forward! { Client, Objects: fn objects(name: &str) -> Objects; }
    forward! { Client, Call: fn begin() -> Call<Begin>; }
    forward! { Client, std::convert::identity: fn near_cache() -> Occupancy; }

    /// Describes a loading cache that is shared through the loader space called `name`, with async caches too.
    pub fn cache<K, V>(&self, name: &str) -> CacheBuilder<K, V, InCluster>
    where
        K: CacheKey + Serialize,
        V: Shareable + Serialize + DeserializeOwned,
    {
        CacheBuilder(self.0.cache(name))
    }

    /// Runs `work` in a transaction and commits it, again on a conflict. `begin().run(work)` is the same with options.
    pub fn transact<T>(&self, work: impl FnMut(&Transaction) -> Result<T, Error>) -> Result<T, Error> {
        self.begin().run(work)
    }

    forward! { Client, wait_for_space:
        fn create_space(name: &str, options: SpaceOptions) -> Result<Space, Error>;
        fn ensure_space(name: &str, options: SpaceOptions) -> Result<Space, Error>;
    }

    /// See the async [`Client::create_object_space`](crate::Client::create_object_space).
    pub fn create_object_space(&self, name: &str, origin: &str, options: SpaceOptions) -> Result<Objects, Error> {
        wait(self.0.create_object_space(name, origin, options)).map(Objects)
    }

    forward! { Client, wait:
        fn alter_space(name: &str, changes: SpaceChanges) -> Result<(), Error>;
        fn drop_space(name: &str) -> Result<(), Error>;
        fn spaces() -> Result<Vec<SpaceInfo>, Error>;
        fn create_postgres_space(name: &str, database: Database, options: SpaceOptions)
            -> Result<PostgresStatus, Error>;
        fn reconnect_postgres_space(name: &str, database: Database) -> Result<PostgresStatus, Error>;
        fn postgres_status(name: &str) -> Result<PostgresStatus, Error>;
    }
}

fn wait_for_space(space: impl Future<Output = Result<crate::Space, Error>>) -> Result<Space, Error> {
    wait(space).map(Space)
}
