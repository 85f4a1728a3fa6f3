//! Connecting, and the calls that are about the cluster rather than about keys.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::cache::Occupancy;
use freshbound_protocol::message::{
    Admin, Command, EdgeStatus, Inspect, Inspected, Member, NodeStatus, Refusal, Reply, Request, Role, Secret, Setting,
    SpaceChanges, SpaceInfo, SpaceOptions, TOKEN_BYTES,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::cache::{CacheBuilder, CacheKey, InCluster, Shareable};
use crate::driver::{Addresses, DEFAULT_TIMEOUT, Handle, Job};
use crate::error::{Error, WRONG_REPLY};
use crate::near::Near;
use crate::recording;
use crate::socket::Credentials;
use crate::space::Space;
use crate::transaction::{Begin, Transaction};

/// The options of a [`Client`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    near_cache_bytes: u64,
    timeout: Duration,
    discovery: bool,
    credentials: Credentials,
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
    pub fn tls(mut self, tls: crate::Tls) -> Self {
        self.credentials.tls = Some(tls);
        self
    }

    /// For a node that calls another, and for the command line.
    #[doc(hidden)]
    pub fn credentials(self, credentials: Credentials) -> Self {
        Self { credentials, ..self }
    }

    /// Connects to the first of `addresses`, each a `HOST:PORT`, that answers. It needs a Tokio runtime.
    pub async fn connect(self, addresses: impl IntoIterator<Item = impl Into<String>>) -> Result<Client, Error> {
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

    /// A handle on the space called `name`. The space `default` always exists, and others have to be created.
    pub fn space(&self, name: &str) -> Space {
        Space::new(self.handle.clone(), name)
    }

    /// Describes a loading cache that is shared through the loader space called `name`. Keys go to the cluster as JSON,
    /// and values as CBOR.
    ///
    /// ```no_run
    /// # async fn example(client: freshbound_client::Client) -> Result<(), Box<dyn std::error::Error>> {
    /// async fn load_name(id: u64) -> Result<String, std::io::Error> {
    ///     std::fs::read_to_string(format!("names/{id}"))
    /// }
    ///
    /// let names = client.cache::<u64, String>("names").max_bytes(64 << 20).build(load_name).await?;
    /// let name = names.get(&42).await?; // one load in the whole cluster
    /// names.update(&42, async { std::fs::write("names/42", "new") }).await??; // gone everywhere within the bound
    /// # Ok(())
    /// # }
    /// ```
    pub fn cache<K, V>(&self, name: &str) -> CacheBuilder<K, V, InCluster>
    where
        K: CacheKey + Serialize,
        V: Shareable + Serialize + DeserializeOwned,
    {
        CacheBuilder::in_cluster(self.clone(), name)
    }

    /// For a node that passes a call on to another.
    #[doc(hidden)]
    pub async fn call(&self, request: Request) -> Result<Reply, Error> {
        self.handle.call(Job::Request(request), self.handle.deadline(None)).await
    }

    /// For `explain` and `audit`, which may take longer than connecting may.
    #[doc(hidden)]
    pub async fn inspect(&self, inspect: Inspect, timeout: Duration) -> Result<Inspected, Error> {
        let job = Job::Request(Request::Inspect(Box::new(inspect)));
        match self.handle.call(job, self.handle.deadline(Some(timeout))).await? {
            Reply::Inspected(inspected) => Ok(*inspected),
            _ => Err(wrong_reply()),
        }
    }

    /// Opens a transaction, once it is awaited.
    pub fn begin(&self) -> Begin {
        Begin::new(self.clone())
    }

    /// Runs `work` in a transaction and commits it, again on a conflict. See [`Begin::run`].
    ///
    /// An `async` closure may borrow what it uses, as below. To own it, clone it into an `async move` block instead.
    ///
    /// ```no_run
    /// # async fn example(client: freshbound_client::Client) -> Result<(), freshbound_client::Error> {
    /// let accounts = client.space("accounts");
    /// let is_paid = client
    ///     .transact(async |transaction| {
    ///         let balance: i64 = transaction.get(&accounts, "ada").await?.json()?.unwrap_or(0);
    ///         if balance >= 30 {
    ///             transaction.put_json(&accounts, "ada", &(balance - 30)).await?;
    ///             transaction.increment(&accounts, "bob", 30).await?;
    ///         }
    ///         Ok(balance >= 30)
    ///     })
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn transact<T, F>(&self, work: impl FnMut(Arc<Transaction>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        self.begin().run(work).await
    }

    /// How much the near cache holds, of keys and of query results.
    pub fn near_cache(&self) -> Occupancy {
        self.handle.near.occupancy()
    }

    pub async fn create_space(&self, name: &str, options: SpaceOptions) -> Result<Space, Error> {
        self.command(Command::CreateSpace { space: name.to_owned(), options }).await?;
        Ok(self.space(name))
    }

    pub async fn alter_space(&self, name: &str, changes: SpaceChanges) -> Result<(), Error> {
        self.command(Command::AlterSpace { space: name.to_owned(), changes }).await
    }

    /// Removes a space and all of its keys.
    pub async fn drop_space(&self, name: &str) -> Result<(), Error> {
        self.command(Command::DropSpace { space: name.to_owned() }).await
    }

    pub async fn spaces(&self) -> Result<Vec<SpaceInfo>, Error> {
        match self.admin(Admin::Spaces).await? {
            Reply::Spaces(spaces) => Ok(spaces),
            _ => Err(wrong_reply()),
        }
    }

    /// The settings of the node that this client is connected to.
    pub async fn settings(&self) -> Result<Vec<Setting>, Error> {
        match self.admin(Admin::Settings).await? {
            Reply::Settings(settings) => Ok(settings),
            _ => Err(wrong_reply()),
        }
    }

    /// Sets a setting on every node. It outlasts restarts, and wins over what a node was started with.
    pub async fn set_setting(&self, name: &str, value: &str) -> Result<(), Error> {
        self.command(Command::Configure { name: name.to_owned(), value: Some(value.to_owned()) }).await
    }

    /// Undoes [`Client::set_setting`].
    pub async fn unset_setting(&self, name: &str) -> Result<(), Error> {
        self.command(Command::Configure { name: name.to_owned(), value: None }).await
    }

    /// What the node that this client is connected to says of itself. It answers without a quorum too.
    pub async fn status(&self) -> Result<NodeStatus, Error> {
        match self.admin(Admin::Status).await? {
            Reply::Status(status) => Ok(*status),
            _ => Err(wrong_reply()),
        }
    }

    /// The members, as the leader sees them.
    pub async fn members(&self) -> Result<Vec<Member>, Error> {
        self.membership(Admin::Members).await
    }

    /// The edges that have reported to the leader in the last few seconds.
    pub async fn edges(&self) -> Result<Vec<EdgeStatus>, Error> {
        match self.admin(Admin::Edges).await? {
            Reply::Edges(edges) => Ok(edges),
            _ => Err(wrong_reply()),
        }
    }

    /// Adds the running node at `address` as a learner, which gets its vote once it has caught up.
    pub async fn add_member(&self, address: &str) -> Result<Vec<Member>, Error> {
        self.membership(Admin::AddMember { address: address.to_owned() }).await
    }

    /// Removes the member with this id or address, unless the rest could not form a quorum.
    pub async fn remove_member(&self, member: &str) -> Result<Vec<Member>, Error> {
        let deadline = self.handle.deadline(None);
        let remove = |member| self.membership_by(Admin::RemoveMember { member }, deadline);
        let members = self.membership_by(Admin::Members, deadline).await?;
        let is_named = |listed: &&Member| listed.address == member || member.parse() == Ok(listed.id);
        let [&Member { id, .. }] = members.iter().filter(is_named).collect::<Vec<_>>()[..] else {
            // The leader says what is wrong with the name.
            return remove(member.to_owned()).await;
        };
        // A request whose reply is lost is sent again, and is then refused because it has been carried out.
        match remove(id.to_string()).await {
            Err(refusal @ Error::Refused(_)) => {
                let members = self.membership_by(Admin::Members, deadline).await?;
                if members.iter().any(|listed| listed.id == id) { Err(refusal) } else { Ok(members) }
            }
            removed => removed,
        }
    }

    /// Hands leadership to the member with this id or address, or else to the one that is furthest ahead.
    pub async fn transfer_leader(&self, member: Option<&str>) -> Result<Vec<Member>, Error> {
        let deadline = self.handle.deadline(None);
        let transfer = |member| self.membership_by(Admin::TransferLeader { member: Some(member) }, deadline);
        if let Some(member) = member {
            return transfer(member.to_owned()).await;
        }
        // The heir is chosen here, so that a request that is sent again does not move leadership again.
        let mut heirs = self.membership_by(Admin::Members, deadline).await?;
        heirs.retain(|heir| heir.role == Role::Follower && heir.is_reachable != Some(false));
        heirs.sort_by_key(|heir| heir.lag);
        let mut result = Err(Refusal::Invalid("no other voter answers".to_owned()).into());
        for heir in heirs {
            result = transfer(heir.id.to_string()).await;
            if !matches!(result, Err(Error::Refused(_))) {
                break;
            }
        }
        result
    }

    async fn membership(&self, admin: Admin) -> Result<Vec<Member>, Error> {
        self.membership_by(admin, self.handle.deadline(None)).await
    }

    async fn membership_by(&self, admin: Admin, deadline: Instant) -> Result<Vec<Member>, Error> {
        match self.handle.call(Job::Request(Request::Admin(admin)), deadline).await? {
            Reply::Members(members) => Ok(members),
            _ => Err(wrong_reply()),
        }
    }

    pub(crate) async fn admin(&self, admin: Admin) -> Result<Reply, Error> {
        recording::spoil();
        self.call(Request::Admin(admin)).await
    }

    pub(crate) async fn command(&self, command: Command) -> Result<(), Error> {
        self.handle.call(Job::Write(command), self.handle.deadline(None)).await.map(drop)
    }
}

pub(crate) fn wrong_reply() -> Error {
    Error::Unavailable(WRONG_REPLY.to_owned())
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("cluster", &self.handle.near.cluster()).finish_non_exhaustive()
    }
}
