//! Calls about blocks. They go to whichever node the client is using, and can all be repeated on another.

use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::message::{BlockCall, BlockFailure, BlockReply, Refusal};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout_at};

use super::Handle;
use crate::error::Error;
use crate::link::Link;
use crate::socket::Credentials;
use crate::wire::WireError;

/// Further calls of a client wait their turn.
const MOST_LINKS: usize = 32;

const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Links {
    /// Each with the address of its node.
    idle: Mutex<Vec<(String, Link)>>,
    turns: Semaphore,
}

impl Default for Links {
    fn default() -> Self {
        Self { idle: Mutex::default(), turns: Semaphore::new(MOST_LINKS) }
    }
}

type Answered = Result<(BlockReply, Bytes), BlockFailure>;

impl Handle {
    /// Tries until the deadline, unless the failure is one that lasts.
    pub(crate) async fn call_on_block(
        &self,
        call: &BlockCall,
        bytes: &[u8],
        deadline: Instant,
    ) -> Result<(BlockReply, Bytes), Error> {
        call.check()?;
        let (mut node, mut cause) = (self.near.node.subscribe(), None);
        let credentials = &self.near.credentials;
        let persist = async {
            let _turn = self.links.turns.acquire().await;
            let mut pause = SHORTEST_PAUSE;
            loop {
                let address = node.borrow_and_update().clone();
                // The driver notices a node that hangs, and moves on.
                let attempt = tokio::select! {
                    attempt = self.links.attempt(&address, credentials, call, bytes), if !address.is_empty() => attempt,
                    _ = node.changed() => continue,
                };
                cause = Some(match attempt {
                    Ok(Ok(answer)) => return Ok(answer),
                    Ok(Err(BlockFailure::Refused(refusal))) => return Err(refusal.into()),
                    Ok(Err(BlockFailure::Missing(cause))) => return Err(Error::BlockMissing(cause)),
                    Ok(Err(BlockFailure::Unavailable(cause))) => cause,
                    Err(WireError::Denied(cause)) => return Err(Refusal::Unauthenticated(cause).into()),
                    Err(error) => format!("{address}: {error}"),
                });
                sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                pause = LONGEST_PAUSE.min(pause * 2);
            }
        };
        let result = timeout_at(deadline, persist).await;
        let silence = || format!("{} or the origin behind it did not answer in time", *self.near.node.borrow());
        result.unwrap_or_else(|_| Err(Error::Unavailable(cause.unwrap_or_else(silence))))
    }
}

impl Links {
    async fn attempt(
        &self,
        address: &str,
        credentials: &Credentials,
        call: &BlockCall,
        bytes: &[u8],
    ) -> Result<Answered, WireError> {
        let idle = std::iter::from_fn(|| self.idle.lock().pop()).find(|(to, _)| to == address);
        let mut link = match idle {
            Some((_, link)) => link,
            None => Link::dial(address, credentials).await?,
        };
        // If one has been closed, for its silence or by a restart, so have the others.
        let answered = link.call(call, bytes).await.inspect_err(|_| self.idle.lock().clear())?;
        self.idle.lock().push((address.to_owned(), link));
        Ok(answered)
    }
}
