//! Framed messages over TCP, for clients and nodes alike.
//!
//! Messages are queued and taken without waiting. [`Wire::exchange`] moves the bytes, both ways at once, so neither
//! side can block the other by writing. Every future here may be dropped without losing a byte.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::task::{Context, Poll};

use bytes::{Buf, BytesMut};
use freshbound_protocol::codec::{self, DecodeError};
use freshbound_protocol::frame;
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{Caller, Greeting, Hello, Refusal, Welcome};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::AsyncWriteExt;

use crate::socket::{Credentials, Socket};

/// A buffer that grew past this is given back once it is empty.
const LARGEST_IDLE_BUFFER: usize = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the connection was closed")]
    Closed,
    #[error("a frame is too large: {0}")]
    Oversized(Refusal),
    #[error("a frame is malformed: {0}")]
    Malformed(#[from] DecodeError),
    #[error("it does not speak the Freshbound protocol")]
    Foreign,
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Denied(String),
}

pub struct Wire {
    socket: Socket,
    inbox: BytesMut,
    outbox: BytesMut,
    limit: Limit,
    /// The most that the inbox and the outbox have held since they were last given back.
    peaks: [usize; 2],
    /// What is still to come of a message that was discarded.
    unwanted: usize,
}

impl Wire {
    /// It takes only frames the size of a handshake, until [`Wire::allow`] is called.
    pub fn new(socket: impl Into<Socket>) -> io::Result<Self> {
        let (mut socket, (inbox, outbox, peaks, unwanted)) = (socket.into(), Default::default());
        socket.tcp().set_nodelay(true)?;
        Ok(Self { socket, inbox, outbox, limit: frame::HELLO, peaks, unwanted })
    }

    /// Resolves the host's name anew, connects and shakes hands.
    pub async fn dial(address: &str, caller: Caller, credentials: &Credentials) -> Result<(Self, Welcome), WireError> {
        let (mut wire, mut hello) = (Self::new(credentials.connect(address).await?)?, Hello::new(caller));
        hello.token.clone_from(&credentials.token);
        wire.queue(&hello);
        match wire.receive().await {
            Ok(Greeting::Welcome(welcome)) => {
                wire.allow(frame::FROM_NODE);
                Ok((wire, welcome))
            }
            Ok(Greeting::Refused(cause)) => Err(WireError::Refused(cause)),
            Ok(Greeting::Denied(cause)) => Err(WireError::Denied(cause)),
            Err(WireError::Oversized(_) | WireError::Malformed(_)) => Err(WireError::Foreign),
            Err(error) => Err(error),
        }
    }

    /// See [`Socket::move_here`].
    pub fn move_here(&mut self) -> io::Result<()> {
        self.socket.move_here()
    }

    /// Whatever is queued, or has arrived and was not taken, is dropped.
    pub fn into_socket(self) -> Socket {
        self.socket
    }

    pub fn allow(&mut self, limit: Limit) {
        self.limit = limit;
    }

    pub fn queue<T: Serialize>(&mut self, message: &T) {
        frame::put(message, &mut self.outbox);
    }

    /// The bytes that are queued and not yet sent.
    pub fn backlog(&self) -> usize {
        self.outbox.len()
    }

    /// The bytes that have arrived and are not yet taken.
    pub fn unread(&self) -> usize {
        self.inbox.len()
    }

    /// About the memory of its buffers, leaving out what an idle connection may keep.
    pub fn footprint(&mut self) -> usize {
        self.release_idle_buffers();
        let held = [self.inbox.len(), self.outbox.len()].into_iter().zip(self.peaks);
        held.map(|(now, peak)| if peak > LARGEST_IDLE_BUFFER { peak } else { now }).sum()
    }

    /// The next message, if it has arrived.
    pub fn take<T: DeserializeOwned>(&mut self) -> Result<Option<T>, WireError> {
        self.take_with(|message| Ok(codec::decode(message)?))
    }

    pub fn take_with<T>(&mut self, parse: impl FnOnce(&[u8]) -> Result<T, WireError>) -> Result<Option<T>, WireError> {
        let Some(message) = frame::first(&self.inbox, self.limit).map_err(WireError::Oversized)? else {
            return Ok(None);
        };
        let (parsed, length) = (parse(message)?, message.len());
        self.inbox.advance(frame::HEADER_BYTES + length);
        Ok(Some(parsed))
    }

    /// What has come of the next message, if that is not all of it.
    pub fn unfinished(&self) -> Option<&[u8]> {
        self.inbox.get(frame::HEADER_BYTES..).filter(|_| matches!(frame::first(&self.inbox, self.limit), Ok(None)))
    }

    /// Frees what has come of an [unfinished](Wire::unfinished) message, and passes over the rest as it comes.
    pub fn discard_unfinished(&mut self) {
        if let Some(come) = self.unfinished().map(<[u8]>::len) {
            self.unwanted = std::mem::take(&mut self.inbox).get_u32() as usize - come;
            self.peaks[0] = 0;
        }
    }

    /// Waits for the next message, sending meanwhile.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, WireError> {
        loop {
            if let Some(message) = self.take()? {
                return Ok(message);
            }
            self.exchange(true).await?;
        }
    }

    pub async fn flush(&mut self) -> Result<(), WireError> {
        while !self.outbox.is_empty() {
            self.exchange(false).await?;
        }
        Ok(())
    }

    /// Sends what is queued, and then discards what arrives until the other side closes too.
    pub async fn close(mut self) -> Result<(), WireError> {
        self.flush().await?;
        self.socket.shutdown().await?;
        tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await?;
        Ok(())
    }

    /// Waits until some bytes have been sent or, if `may_read`, received. With neither to do it waits for ever.
    pub async fn exchange(&mut self, may_read: bool) -> Result<(), WireError> {
        // A busy connection is always ready, and must still let the thread's other tasks run.
        tokio::task::coop::consume_budget().await;
        self.release_idle_buffers();
        poll_fn(|context| {
            // Reading comes first, so that the other side's last words are heard even if writing fails.
            if may_read && self.poll_read(context)?.is_ready() {
                drop(self.poll_write(context));
                return Poll::Ready(Ok(()));
            }
            self.poll_write(context)
        })
        .await
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<Result<(), WireError>> {
        self.socket.poll_receive(context, &mut self.inbox).map(|received| {
            if received? == 0 {
                return Err(WireError::Closed);
            }
            let passed = self.unwanted.min(self.inbox.len());
            self.inbox.advance(passed);
            self.unwanted -= passed;
            Ok(())
        })
    }

    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<Result<(), WireError>> {
        if self.outbox.is_empty() {
            return Poll::Pending;
        }
        let sent = self.socket.poll_send(context, &[IoSlice::new(&self.outbox)])?;
        sent.map(|sent| self.outbox.advance(sent)).map(Ok)
    }

    fn release_idle_buffers(&mut self) {
        self.peaks = [self.peaks[0].max(self.inbox.len()), self.peaks[1].max(self.outbox.len())];
        if self.peaks.iter().any(|&peak| peak > LARGEST_IDLE_BUFFER) && self.inbox.is_empty() && self.outbox.is_empty()
        {
            (self.inbox, self.outbox, self.peaks) = Default::default();
        }
    }
}
