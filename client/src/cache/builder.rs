//! Describing a loading cache.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cluster::{Cluster, Codec, Expiry, Options};
use super::{Cache, CacheKey, Inner, Loader, Shareable};
use crate::client::Client;
use crate::error::Error;
use crate::flights::Flights;
use crate::table::{Clock, Listener, MemoryPressure, Policy, Removal, Strength, SystemMemory, Table, WeakKey};

/// The options of a [`Cache`]. `Place` is [`InProcess`] or [`InCluster`].
#[must_use]
pub struct CacheBuilder<K, V, Place> {
    policy: Policy<K, V>,
    is_limited_in_bytes: bool,
    place: Place,
}

/// Marks a [`CacheBuilder`] whose cache needs no cluster.
#[derive(Debug)]
pub struct InProcess(());

/// Marks a [`CacheBuilder`] whose cache is coherent across a cluster.
#[derive(Debug)]
pub struct InCluster {
    client: Client,
    name: String,
    options: Options,
}

impl<K: CacheKey, V: Shareable, Place> CacheBuilder<K, V, Place> {
    /// The most values that this process holds. It takes the place of any other limit.
    pub fn max_entries(mut self, entries: u64) -> Self {
        (self.policy.max_weight, self.policy.weigher, self.is_limited_in_bytes) = (Some(entries), None, false);
        self
    }

    /// The most that the values in this process may weigh, by `weigher`. It takes the place of any other limit.
    pub fn max_weight(self, weight: u64, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.max_entries(weight).with(|policy| policy.weigher = Some(Box::new(weigher)))
    }

    /// A value ends this long after it was loaded or put, in whichever process that was.
    pub fn expire_after_write(self, time: Duration) -> Self {
        self.with(|policy| policy.expire_after_write = Some(time))
    }

    /// This process gives up a value that it has not read or written for this long.
    pub fn expire_after_access(self, time: Duration) -> Self {
        self.with(|policy| policy.expire_after_access = Some(time))
    }

    /// Like [`CacheBuilder::expire_after_write`], with a time for each value. The earliest of all deadlines counts.
    pub fn expire_after(self, time: impl Fn(&K, &V) -> Option<Duration> + Send + Sync + 'static) -> Self {
        self.with(|policy| policy.expire_after = Some(Box::new(time)))
    }

    /// A read of a value that is this old starts a [refresh](Cache::refresh) in the background, and gets the old value.
    /// Outside a Tokio runtime, it waits for the refresh first. In a cluster this logs nothing: each process
    /// replaces its own copy when that is due.
    pub fn refresh_after_write(self, time: Duration) -> Self {
        self.with(|policy| policy.refresh_after_write = Some(time))
    }

    /// The clock of expiry, refresh and load times in this process. Freshness never depends on it.
    pub fn clock(self, clock: impl Clock) -> Self {
        self.with(|policy| policy.clock = Some(Arc::new(clock)))
    }

    /// Keeps a value only while something else holds its `Arc`.
    pub fn weak_values(self) -> Self {
        self.with(|policy| policy.values = Strength::Weak)
    }

    /// Gives values up, least recently used first, when the machine or its cgroup runs short of memory:
    /// once under a tenth is available, and up to half of them at a time. Outside Linux that never shows.
    pub fn soft_values(self) -> Self {
        self.soft_values_under(SystemMemory::default())
    }

    /// Like [`CacheBuilder::soft_values`], with another measure of pressure.
    pub fn soft_values_under(self, pressure: impl MemoryPressure) -> Self {
        self.with(|policy| policy.values = Strength::Soft(Arc::new(pressure)))
    }

    /// Adds a listener, which is told of each removal from this process exactly once, under no lock. It runs in the
    /// call that made the removal or in a later one, or on a blocking thread for a change made elsewhere.
    pub fn on_removal(self, listener: impl Fn(Removal<K, V>) + Send + Sync + 'static) -> Self {
        self.with(|policy| policy.listeners.push(Listener::Sync(Box::new(listener))))
    }

    /// Like [`CacheBuilder::on_removal`], but its futures run one after another in a task, and no call waits for them.
    ///
    /// Once 65,536 are waiting, the oldest start out of turn. Once as many of those are stuck too, further ones are
    /// cancelled at their first wait.
    pub fn on_removal_async<F>(self, listener: impl Fn(Removal<K, V>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.with(|policy| policy.listeners.push(Listener::Async(Box::new(move |removal| listener(removal).boxed()))))
    }

    fn with(mut self, change: impl FnOnce(&mut Policy<K, V>)) -> Self {
        change(&mut self.policy);
        self
    }
}

impl<K: CacheKey, V: Shareable> CacheBuilder<K, V, InProcess> {
    pub(super) fn in_process() -> Self {
        Self { policy: Policy::default(), is_limited_in_bytes: false, place: InProcess(()) }
    }

    /// Makes the cache, with `load` as its loader.
    pub fn build<E: Shareable, F>(self, load: impl Fn(K) -> F + Send + Sync + 'static) -> Cache<K, V, E>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.build_with(Loader::new(load))
    }

    /// For a cache that is filled by `put`, or by `get_with` and futures that cannot fail. For those that can, build it
    /// with [`Loader::none`].
    pub fn build_without_loader(self) -> Cache<K, V, Infallible> {
        self.build_with(Loader::none())
    }

    /// Makes the cache, with a loader that may also load in bulk, or reload.
    pub fn build_with<E: Shareable>(self, loader: Loader<K, V, E>) -> Cache<K, V, E> {
        assemble(self.policy, loader, None)
    }
}

impl<T: Shareable, V: Shareable> CacheBuilder<WeakKey<T>, V, InProcess> {
    /// Drops an entry once nothing holds the `Arc` that its key was made from.
    pub fn weak_keys(self) -> Self {
        self.with(|policy| policy.is_key_collected = Some(WeakKey::is_collected))
    }
}

impl Client {
    /// Describes a loading cache that is shared through the loader space called `name`. Keys go to the cluster as JSON,
    /// and values as CBOR. Processes share a value, and the atomic calls on it, only if its key has the same `Hash` in
    /// each, so do not hash an address.
    ///
    #[doc = crate::example::start!()]
    /// async fn load_name(id: u64) -> Result<String, std::io::Error> {
    ///     Ok(format!("user {id}")) // in place of a database
    /// }
    ///
    /// let names = client.cache::<u64, String>("names").max_bytes(64 << 20).build(load_name).await?;
    /// assert_eq!(*names.get(&42).await?, "user 42"); // one load in the whole cluster
    /// names.invalidate(&42).await?; // gone from every process within the bound
    #[doc = crate::example::end!()]
    pub fn cache<K, V>(&self, name: &str) -> CacheBuilder<K, V, InCluster>
    where
        K: CacheKey + Serialize,
        V: Shareable + Serialize + DeserializeOwned,
    {
        let place = InCluster { client: self.clone(), name: name.to_owned(), options: Options::default() };
        CacheBuilder { policy: Policy::default(), is_limited_in_bytes: false, place }.max_bytes(64 << 20)
    }
}

impl<K: CacheKey + Serialize, V: Shareable + Serialize + DeserializeOwned> CacheBuilder<K, V, InCluster> {
    /// The most that this process holds, counting each value at its encoded size plus its key and overhead: 64 MiB by
    /// default. It takes the place of any other limit.
    pub fn max_bytes(self, bytes: u64) -> Self {
        Self { is_limited_in_bytes: true, ..self.max_entries(bytes) }
    }

    /// The bound of this cache's reads, in place of the space's. It becomes the space's too if that has to be made.
    pub fn max_staleness(mut self, bound: Duration) -> Self {
        self.place.options.max_staleness = Some(bound);
        self
    }

    /// The clean-up wait of the space, if that has to be made: for so long after an invalidation, a key is loaded but
    /// not kept. It is for origins whose replicas lag.
    pub fn clean_wait(mut self, wait: Duration) -> Self {
        self.place.options.clean_wait = Some(wait);
        self
    }

    /// While freshness cannot be proven, serves what this process holds instead of going to the loader.
    /// [`Cache::get_entry`] says when a value is stale, and how old it may be. The other reads do not.
    pub fn serve_stale(mut self, serve_stale: bool) -> Self {
        self.place.options.serves_stale = serve_stale;
        self
    }

    /// How long the first reads of an outage wait for a proof before they go to the loader: 500 ms by default. Later
    /// ones do not wait.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.place.options.patience = patience;
        self
    }

    /// How long other callers, in any process, wait for a load of this one before they take it over: 10 s by default.
    /// If the process dies, they wait 1.5 s at most.
    pub fn lease_time(mut self, time: Duration) -> Self {
        self.place.options.lease_time = time;
        self
    }

    /// The intent of an [`update`](Cache::update) is renewed while it runs, and lasts this long after its last
    /// renewal: 30 s by default, and at most 24 hours. It is renewed at a third of that.
    pub fn intent_time(mut self, time: Duration) -> Self {
        self.place.options.intent_time = time;
        self
    }

    /// Keeps this build's values apart from those of builds with another version. It is needed only if `V` has changed
    /// its meaning and not its name or its fields. Invalidations still reach both.
    pub fn version(mut self, version: &str) -> Self {
        self.place.options.version = version.to_owned();
        self
    }

    /// Lets the loader [tag](crate::tag_table) values with the tables of this PostgreSQL space. A hit then also needs
    /// that space's change stream to be within the bound.
    pub fn tables_of(mut self, space: &str) -> Self {
        self.place.options.tables_of = Some(space.to_owned());
        self
    }

    /// Makes the cache, with `load` as its loader, and the loader space if that does not exist.
    pub async fn build<E: Shareable, F>(
        self,
        load: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> Result<Cache<K, V, E>, Error>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.build_with(Loader::new(load)).await
    }

    /// Like `build`, with a loader that is [memoized](Loader::memoized).
    ///
    #[doc = crate::example::start!()]
    /// let roles = client.ensure_space("roles", Default::default()).await?;
    /// let read = roles.clone();
    /// let greet = move |user: String| {
    ///     let roles = read.clone();
    ///     async move { roles.get(&user).await.map(|role| format!("Hello, {}", role.text().unwrap_or("guest"))) }
    /// };
    /// let greetings = client.cache("greetings").memoize(greet).await?;
    ///
    /// assert_eq!(*greetings.get("grace").await?, "Hello, guest");
    /// roles.put("grace", "admin").await?;
    /// assert_eq!(*greetings.get("grace").await?, "Hello, admin");
    #[doc = crate::example::end!()]
    pub async fn memoize<E: Shareable, F>(
        self,
        compute: impl Fn(K) -> F + Send + Sync + 'static,
    ) -> Result<Cache<K, V, E>, Error>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        self.build_with(Loader::new(compute).memoized()).await
    }

    /// For a cache that is filled by `put`, or by `get_with` and futures that cannot fail. For those that can, build it
    /// with [`Loader::none`].
    pub async fn build_without_loader(self) -> Result<Cache<K, V, Infallible>, Error> {
        self.build_with(Loader::none()).await
    }

    /// Like `build`, with a loader that may also load in bulk, or reload.
    pub async fn build_with<E: Shareable>(self, loader: Loader<K, V, E>) -> Result<Cache<K, V, E>, Error> {
        let Self { mut policy, is_limited_in_bytes, place: InCluster { client, name, options } } = self;
        let expiry = Expiry {
            after_write: policy.expire_after_write,
            refresh_after: policy.refresh_after_write,
            of_value: policy.expire_after.take().map(Arc::from),
        };
        policy.expire_after =
            expiry.of_value.clone().map(|time| Box::new(move |key: &K, value: &V| time(key, value)) as _);
        let codec = Codec::new(&options.version, options.tables_of.as_deref());
        let cluster = Cluster::open(&client, &name, options, codec, expiry, is_limited_in_bytes).await?;
        let cache = assemble(policy, loader, Some(cluster));
        client.handle.near.followers.add(&cache.inner);
        Ok(cache)
    }
}

fn assemble<K: CacheKey, V: Shareable, E>(
    policy: Policy<K, V>,
    loader: Loader<K, V, E>,
    cluster: Option<Cluster<K, V>>,
) -> Cache<K, V, E> {
    let (refresh_after, table) = (policy.refresh_after_write, Table::new(policy));
    Cache { inner: Arc::new(Inner { table, flights: Flights::default(), loader, refresh_after, cluster }) }
}

impl<K, V, Place: fmt::Debug> fmt::Debug for CacheBuilder<K, V, Place> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder").field("place", &self.place).finish_non_exhaustive()
    }
}
