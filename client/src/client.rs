//! Connecting, and the handle from which all others are made.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::cache::Occupancy;
use freshbound_protocol::message::{Admin, Command, Refusal, Reply, Request, Secret, TOKEN_BYTES};

use crate::driver::{Addresses, DEFAULT_TIMEOUT, Handle, Job};
use crate::error::Error;
use crate::near::Near;
use crate::recording;
use crate::socket::Credentials;
use crate::space::Space;

/// The options of a [`Client`].
///
#[doc = crate::example::start!(unconnected)]
/// use std::time::Duration;
///
/// use freshbound_client::Client;
///
/// let options = Client::builder().near_cache_bytes(16 << 20).timeout(Duration::from_secs(10));
/// let client = options.connect([address]).await?;
/// assert_eq!(client.near_cache().capacity, 16 << 20);
#[doc = crate::example::end!()]
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    near_cache_bytes: u64,
    timeout: Duration,
    discovery: bool,
    pub(crate) credentials: Credentials,
}

impl ClientBuilder {
    /// The size of the near cache, counting keys and overhead: 64 MiB by default, and 0 turns it off. An entry larger
    /// than about a tenth of it is not kept. Once it has kept a query's result, a quarter of it is for those.
    pub fn near_cache_bytes(self, near_cache_bytes: u64) -> Self {
        Self { near_cache_bytes, ..self }
    }

    /// How long connecting may take, and each call that sets no time of its own: 5 s by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Whether to fail over to members that the cluster names, beside the addresses given: on by default.
    pub fn discovery(self, discovery: bool) -> Self {
        Self { discovery, ..self }
    }

    /// The access token to show to each node. Without TLS it crosses the network as it is.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.credentials.token = Some(Secret::new(token));
        self
    }

    /// Speaks TLS to every node. It needs the crate's feature `tls`.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: crate::tls::Tls) -> Self {
        self.credentials.tls = Some(tls);
        self
    }

    /// Connects to the first of `addresses`, each a `HOST:PORT`, that answers.
    ///
    /// The client belongs to the Tokio runtime that this is awaited on, which must have I/O and time enabled. Programs
    /// without one use the [`blocking`](crate::blocking) client.
    pub async fn connect(self, addresses: impl IntoIterator<Item = impl Into<String>>) -> Result<Client, Error> {
        if tokio::runtime::Handle::try_current().is_err() {
            let misuse = "the async client needs a Tokio runtime: without one, use freshbound_client::blocking::Client";
            return Err(Refusal::Invalid(misuse.to_owned()).into());
        }
        let addresses = Addresses::new(addresses.into_iter().map(Into::into).collect(), self.discovery)?;
        TOKEN_BYTES.check(self.credentials.token.as_ref().map_or(0, |token| token.reveal().len()))?;
        let near = Arc::new(Near::new(self.near_cache_bytes, self.credentials));
        Ok(Client { handle: Arc::new(Handle::connect(near, addresses, self.timeout).await?) })
    }
}

/// A connection to a cluster, and a near cache. Clones share both; dropping the last one closes them.
#[derive(Clone)]
pub struct Client {
    pub(crate) handle: Arc<Handle>,
}

impl Client {
    /// The default options, to change before connecting.
    pub fn builder() -> ClientBuilder {
        ClientBuilder {
            near_cache_bytes: 64 << 20,
            timeout: DEFAULT_TIMEOUT,
            discovery: true,
            credentials: Credentials::default(),
        }
    }

    /// Connects with the default options. See [`ClientBuilder::connect`].
    pub async fn connect(addresses: impl IntoIterator<Item = impl Into<String>>) -> Result<Client, Error> {
        Self::builder().connect(addresses).await
    }

    /// A handle on the space called `name`, which is not looked for until it is used. The space `default` always
    /// exists, and [`Client::ensure_space`] makes others.
    pub fn space(&self, name: &str) -> Space {
        Space::new(self.handle.clone(), name)
    }

    /// How much the near cache holds, of keys and of query results.
    pub fn near_cache(&self) -> Occupancy {
        self.handle.near.occupancy()
    }

    pub(crate) async fn admin(&self, admin: Admin) -> Result<Reply, Error> {
        recording::spoil();
        self.handle.call(Job::Request(Request::Admin(admin)), self.handle.deadline(None)).await
    }

    pub(crate) async fn command(&self, command: Command) -> Result<(), Error> {
        self.handle.call(Job::Write(command), self.handle.deadline(None)).await.map(drop)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("cluster", &self.handle.near.cluster()).finish_non_exhaustive()
    }
}
