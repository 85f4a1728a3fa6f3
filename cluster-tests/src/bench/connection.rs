//! The same two calls on each kind of server, so that one load generator drives them all.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use freshbound_client::{Client, Space, Tier};
use redis::AsyncConnectionConfig;
use redis::aio::MultiplexedConnection;
use serde::{Deserialize, Serialize};

use super::data::{Key, value};
use super::grpc::EtcdClient;
use crate::cluster::Node;
use crate::wait::PATIENCE;

/// A server, and how it is to be read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Endpoint {
    /// A node, through a near cache with the default bound.
    Near(String),
    /// A node, with strong reads and no near cache.
    Strong(String),
    Redis(SocketAddr),
    Etcd(SocketAddr),
}

impl Endpoint {
    pub fn near(node: &Node) -> Self {
        Self::Near(node.listen_address().to_owned())
    }

    pub fn strong(node: &Node) -> Self {
        Self::Strong(node.listen_address().to_owned())
    }

    pub async fn connect(&self) -> Result<Connection> {
        let ours = Client::builder().discovery(false).timeout(PATIENCE);
        Ok(match self {
            Self::Near(address) => Connection::Near(ours.connect([address]).await?.space("default")),
            Self::Strong(address) => {
                Connection::Strong(ours.near_cache_bytes(0).connect([address]).await?.space("default"))
            }
            Self::Redis(address) => {
                let client = redis::Client::open(format!("redis://{address}"))?;
                let config = AsyncConnectionConfig::new()
                    .set_connection_timeout(Some(PATIENCE))
                    .set_response_timeout(Some(PATIENCE));
                Connection::Redis(client.get_multiplexed_async_connection_with_config(&config).await?)
            }
            Self::Etcd(address) => Connection::Etcd(EtcdClient::connect(*address).await?),
        })
    }
}

/// Clones share one socket, on which their calls are pipelined.
#[derive(Clone)]
pub enum Connection {
    Near(Space),
    Strong(Space),
    Redis(MultiplexedConnection),
    Etcd(EtcdClient),
}

impl Connection {
    pub async fn write(&mut self, key: &Key) -> Result<()> {
        let value = value(key);
        match self {
            Self::Near(space) | Self::Strong(space) => drop(space.put(key, &value).await?),
            Self::Redis(redis) => redis::cmd("SET").arg(&key[..]).arg(&value[..]).exec_async(redis).await?,
            Self::Etcd(etcd) => etcd.put(key, &value).await?,
        }
        Ok(())
    }

    /// Fails unless the key has `expected`. Says whether this process had it.
    pub async fn read(&mut self, key: &Key, expected: &[u8]) -> Result<bool> {
        let judge = |entry: freshbound_client::Entry| {
            (entry.value().is_some_and(|found| found[..] == *expected), entry.tier() == Tier::Near)
        };
        let (is_right, is_near) = match self {
            Self::Near(space) => judge(space.get(key).await?),
            Self::Strong(space) => judge(space.get(key).strong().await?),
            Self::Redis(redis) => {
                let found: Option<Vec<u8>> = redis::cmd("GET").arg(&key[..]).query_async(redis).await?;
                (found.as_deref() == Some(expected), false)
            }
            Self::Etcd(etcd) => (etcd.holds(key, expected).await?, false),
        };
        ensure!(is_right, "{} does not have the value that was written", key.escape_ascii());
        Ok(is_near)
    }
}
