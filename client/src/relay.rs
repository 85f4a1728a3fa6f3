//! An edge's connection to its upstream: a client's driver, working on the edge's own cache.
//!
//! The driver finds an upstream, fails over and renews the proof as it does for any client. It follows every space, and
//! hands what the feed brings to the edge before any reply that came behind it.

use std::sync::Arc;

use freshbound_protocol::cache::Cache;
use freshbound_protocol::message::{Failure, Refusal, Reply, Request};
use tokio::time::Instant;

use crate::driver::{Addresses, Handle, Job};
use crate::error::Error;
use crate::near::{Downstream, Near, Proofs};
use crate::socket::Credentials;

/// Dropping it ends the driver.
pub struct Relay(Handle);

impl Relay {
    /// Starts to look for an upstream on the current runtime. It prefers the `given` addresses to the `known` ones and
    /// to the members', and goes back to one of them when it can.
    pub fn start(
        given: Vec<String>,
        known: Vec<String>,
        cache: Arc<Cache>,
        proofs: Arc<Proofs>,
        edge: Arc<dyn Downstream>,
        credentials: Credentials,
    ) -> Result<Self, Refusal> {
        let mut addresses = Addresses::new(given, true)?;
        addresses.discover(known);
        Ok(Self(Handle::start(Arc::new(Near::of_edge(cache, proofs, edge, credentials)), addresses)))
    }

    /// Passes a request on as it is, a write with its own writer's stamp. It is sent again after a failover.
    pub async fn call(&self, request: Request, deadline: Instant) -> Result<Reply, Failure> {
        let lapse = if request.is_read() { Failure::NotFresh } else { Failure::Unavailable };
        let answered = self.0.call_verbatim(Job::Request(request), deadline).await;
        answered.unwrap_or_else(|error| match error {
            Error::Refused(refusal) => Err(refusal.into()),
            _ => Err(lapse(format!("an edge got no answer from upstream: {}", self.trouble()))),
        })
    }

    /// Sends a request if there is room, and waits for nothing.
    pub fn notify(&self, request: Request) {
        self.0.notify(request);
    }

    /// For a cursor.
    pub fn new_id(&self) -> u64 {
        self.0.new_id()
    }

    /// Why calls are not being answered, if they are not.
    pub fn trouble(&self) -> String {
        self.0.near.trouble()
    }
}
