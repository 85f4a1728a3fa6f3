//! One task's connection over the Redis protocol. It never sends a command again, so any doubling is the product's.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::Session;
use crate::chaos::history::{Call, Operation, Outcome, Who};
use crate::chaos::workload::redis::DATABASE;
use crate::resp::{Frame, RespClient};

/// Longer than the nodes' own limit, so that it is mostly they who give up.
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
pub struct Redis {
    addresses: Vec<SocketAddr>,
    idle: Arc<Mutex<Option<(RespClient, u32)>>>,
}

impl Redis {
    pub fn at(addresses: Vec<SocketAddr>) -> Self {
        Self { addresses, idle: Arc::default() }
    }
}

/// An inline command, and whether it can change a key.
pub struct Request {
    pub line: String,
    pub writes: bool,
}

impl Request {
    pub fn plain(line: impl Into<String>) -> Self {
        Self { line: line.into(), writes: false }
    }

    pub fn write(line: impl Into<String>) -> Self {
        Self { line: line.into(), writes: true }
    }
}

/// One turn with a connection. Unless it broke, dropping this keeps it for the task's next turn.
pub struct Exchange<'a> {
    pub session: &'a mut Session,
    client: Option<RespClient>,
    number: u32,
    was_put_off: bool,
}

impl Session {
    /// `None` if it had no connection, and the node that it drew gave it none.
    pub async fn exchange(&mut self) -> Option<Exchange<'_>> {
        let idle = self.redis.idle.lock().take();
        let (client, number) = match idle {
            Some(idle) => idle,
            None => {
                let address = *self.random.choice(&self.redis.addresses)?;
                (timeout(CONNECT_TIMEOUT, connect(address)).await.ok()?.ok()?, self.random.u32(..))
            }
        };
        Some(Exchange { session: self, client: Some(client), number, was_put_off: false })
    }
}

async fn connect(address: SocketAddr) -> Result<RespClient> {
    let mut client = RespClient::connect(address).await?;
    ensure!(matches!(client.call(&["SELECT", DATABASE]).await?, Frame::Line('+', _)), "no database was selected");
    Ok(client)
}

impl Exchange<'_> {
    /// Sends a pipeline. Gives each request's reply, or how it failed, and when that was known.
    pub async fn send(&mut self, requests: &[Request]) -> Vec<(Result<Frame, Outcome>, Duration)> {
        let text: String = requests.iter().flat_map(|request| [&request.line, "\r\n"]).collect();
        if let Some(client) = &mut self.client
            && client.send(text.as_bytes()).await.is_err()
        {
            self.client = None;
        }
        let mut replies = Vec::new();
        for request in requests {
            replies.push((self.receive(request.writes).await, self.session.stopwatch.now()));
        }
        replies
    }

    pub fn record(&self, space: &str, key: &str, start: Duration, end: Duration, call: Call, outcome: Outcome) {
        let Who::Client(client) = self.session.who else { unreachable!("only clients connect") };
        let (who, space, key) = (Who::Connection(client, self.number), space.to_owned(), key.to_owned());
        self.session.journal.lock().push(Operation { who, space, key, start, end, call, outcome, is_audit: false });
    }

    async fn receive(&mut self, writes: bool) -> Result<Frame, Outcome> {
        let reply = match &mut self.client {
            Some(client) => timeout(REPLY_TIMEOUT, client.receive()).await.ok().and_then(Result::ok),
            None => None,
        };
        match reply {
            None => {
                self.client = None;
                Err(if writes { Outcome::Unknown } else { Outcome::NotFresh })
            }
            Some(Frame::Line('-', error)) => {
                self.was_put_off = true;
                Err(match error.split(' ').next() {
                    Some("TRYAGAIN") if writes => Outcome::NotApplied,
                    Some("TRYAGAIN") => Outcome::NotFresh,
                    Some("UNKNOWN") if writes => Outcome::Unknown,
                    _ => Outcome::Unexpected(error),
                })
            }
            Some(frame) => Ok(frame),
        }
    }
}

impl Drop for Exchange<'_> {
    /// Most connections outlive an error. Some move, since their node may have been removed for good.
    fn drop(&mut self) {
        if !self.session.one_in(if self.was_put_off { 3 } else { 100 }) {
            *self.session.redis.idle.lock() = self.client.take().map(|client| (client, self.number));
        }
    }
}
