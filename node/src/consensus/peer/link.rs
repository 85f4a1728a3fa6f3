//! A connection to another member, dialled when it is needed.
//!
//! Every future here may be dropped. The link keeps its connection, or its attempt at one, and later skips the
//! replies that nobody waits for. So a caller's short timeout does not cost a handshake.

use std::collections::VecDeque;
use std::time::Duration;

use freshbound_client::internal::{Credentials, Wire, WireError};
use freshbound_protocol::message::Caller;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Reply, Request};

const DIAL_TIMEOUT: Duration = Duration::from_secs(2);

/// A request is given time to travel at this rate, beside the link's patience.
const SLOWEST_BYTES_PER_SECOND: f64 = 1e6;

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("{0}")]
    Wire(#[from] WireError),
    #[error("no answer")]
    Silent,
    #[error("{0}")]
    Failed(String),
    #[error("the reply does not match the request")]
    WrongReply,
}

pub struct Link {
    pub address: String,
    caller: Caller,
    credentials: Credentials,
    pub patience: Duration,
    // The mutex is never locked: it only makes the future shareable, which openraft asks of a network.
    dialling: Option<Mutex<BoxFuture<'static, Result<Wire, LinkError>>>>,
    wire: Option<Wire>,
    /// The time that each unanswered request may take, once it is the oldest.
    unanswered: VecDeque<Duration>,
    /// How many of those nobody waits for.
    abandoned: usize,
    waiting_since: Instant,
}

impl Link {
    /// The connection is given up when a reply takes longer than `patience`.
    pub fn new(address: String, caller: Caller, credentials: Credentials, patience: Duration) -> Self {
        let (unanswered, waiting_since) = (VecDeque::new(), Instant::now());
        Self {
            address,
            caller,
            credentials,
            patience,
            dialling: None,
            wire: None,
            unanswered,
            abandoned: 0,
            waiting_since,
        }
    }

    pub async fn call(&mut self, request: &Request) -> Result<Reply, LinkError> {
        self.begin().await?;
        self.send(request);
        self.receive().await
    }

    /// Connects if need be, and abandons the requests that were sent before.
    pub async fn begin(&mut self) -> Result<(), LinkError> {
        self.abandoned = self.unanswered.len();
        if self.wire.is_none() {
            let attempt = || dial(self.address.clone(), self.caller.clone(), self.credentials.clone());
            let dialling = self.dialling.get_or_insert_with(|| Mutex::new(Box::pin(attempt())));
            let dialled = dialling.get_mut().await;
            self.dialling = None;
            self.wire = Some(dialled?);
        }
        Ok(())
    }

    /// Queues a request. It is sent during [`Link::receive`].
    pub fn send(&mut self, request: &Request) {
        let Some(wire) = &mut self.wire else { return };
        let backlog = wire.backlog();
        wire.queue(request);
        if self.unanswered.is_empty() {
            self.waiting_since = Instant::now();
        }
        let travel = Duration::from_secs_f64((wire.backlog() - backlog) as f64 / SLOWEST_BYTES_PER_SECOND);
        self.unanswered.push_back(self.patience + travel);
    }

    /// The requests whose replies are still to be received.
    pub fn awaited(&self) -> usize {
        self.unanswered.len() - self.abandoned
    }

    pub fn backlog(&self) -> usize {
        self.wire.as_ref().map_or(0, Wire::backlog)
    }

    pub async fn receive(&mut self) -> Result<Reply, LinkError> {
        loop {
            let (Some(wire), Some(&allowed)) = (&mut self.wire, self.unanswered.front()) else {
                return Err(WireError::Closed.into());
            };
            let reply = match timeout_at(self.waiting_since + allowed, wire.receive()).await {
                Ok(Ok(reply)) => reply,
                Ok(Err(error)) => return Err(self.hang_up(error.into())),
                Err(_) => return Err(self.hang_up(LinkError::Silent)),
            };
            self.unanswered.pop_front();
            self.waiting_since = Instant::now();
            match (self.abandoned.checked_sub(1), reply) {
                (Some(fewer), _) => self.abandoned = fewer,
                (None, Reply::Failed(cause)) => return Err(LinkError::Failed(cause)),
                (None, reply) => return Ok(reply),
            }
        }
    }

    fn hang_up(&mut self, error: LinkError) -> LinkError {
        (self.wire, self.abandoned) = (None, 0);
        self.unanswered.clear();
        error
    }
}

async fn dial(address: String, caller: Caller, credentials: Credentials) -> Result<Wire, LinkError> {
    let dialled = timeout(DIAL_TIMEOUT, Wire::dial(&address, caller, &credentials)).await;
    Ok(dialled.map_err(|_| LinkError::Silent)??.0)
}
