//! Framed messages over TCP, for clients and nodes alike.
//!
//! Messages are queued and taken without waiting. [`Wire::exchange`] moves the bytes, both ways at once, so neither
//! side can block the other by writing. Every future here may be dropped without losing a byte.

use std::io;

use bytes::{Buf, BytesMut};
use freshbound_protocol::codec::{self, DecodeError};
use freshbound_protocol::frame;
use freshbound_protocol::limits::Limit;
use freshbound_protocol::message::{Caller, Greeting, Hello, Refusal, Welcome};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::TcpStream;

const READ_CHUNK: usize = 16 << 10;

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
}

pub struct Wire {
    stream: TcpStream,
    inbox: BytesMut,
    outbox: BytesMut,
    limit: Limit,
    has_grown: bool,
}

impl Wire {
    /// It takes only frames the size of a handshake, until [`Wire::allow`] is called.
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self { stream, inbox: BytesMut::new(), outbox: BytesMut::new(), limit: frame::HELLO, has_grown: false })
    }

    /// Resolves the host's name anew, connects and shakes hands.
    pub async fn dial(address: &str, caller: Caller) -> Result<(Self, Welcome), WireError> {
        let mut wire = Self::new(TcpStream::connect(address).await?)?;
        wire.queue(&Hello::new(caller));
        match wire.receive().await {
            Ok(Greeting::Welcome(welcome)) => {
                wire.allow(frame::FROM_NODE);
                Ok((wire, welcome))
            }
            Ok(Greeting::Refused(cause)) => Err(WireError::Refused(cause)),
            Err(WireError::Oversized(_) | WireError::Malformed(_)) => Err(WireError::Foreign),
            Err(error) => Err(error),
        }
    }

    /// Takes the connection off this runtime. Calling the result puts it on the caller's.
    pub fn detach(self) -> io::Result<impl FnOnce() -> io::Result<Self> + Send + use<>> {
        let Self { stream, inbox, outbox, limit, has_grown } = self;
        let stream = stream.into_std()?;
        Ok(move || Ok(Self { stream: TcpStream::from_std(stream)?, inbox, outbox, limit, has_grown }))
    }

    /// Whatever is queued, or has arrived and was not taken, is dropped.
    pub fn into_stream(self) -> TcpStream {
        self.stream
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
        self.stream.shutdown().await?;
        tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await?;
        Ok(())
    }

    /// Waits until some bytes have been sent or, if `may_read`, received. With neither to do it waits for ever.
    pub async fn exchange(&mut self, may_read: bool) -> Result<(), WireError> {
        // A busy connection is always ready, and must still let the thread's other tasks run.
        tokio::task::coop::consume_budget().await;
        self.release_idle_buffers();
        let interest = match (may_read, self.outbox.is_empty()) {
            (true, true) => Interest::READABLE,
            (true, false) => Interest::READABLE | Interest::WRITABLE,
            (false, false) => Interest::WRITABLE,
            (false, true) => return std::future::pending().await,
        };
        loop {
            self.stream.ready(interest).await?;
            // Reading comes first, so that the other side's last words are heard even if writing fails.
            if may_read && self.read()? {
                self.write().ok();
                return Ok(());
            }
            if self.write()? {
                return Ok(());
            }
        }
    }

    fn read(&mut self) -> Result<bool, WireError> {
        // The buffer grows with the bytes that arrive, never with the length that a header claims.
        self.inbox.reserve(READ_CHUNK);
        match self.stream.try_read_buf(&mut self.inbox) {
            Ok(0) => Err(WireError::Closed),
            Ok(_) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn write(&mut self) -> io::Result<bool> {
        if self.outbox.is_empty() {
            return Ok(false);
        }
        match self.stream.try_write(&self.outbox) {
            Ok(sent) => {
                self.outbox.advance(sent);
                Ok(true)
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn release_idle_buffers(&mut self) {
        self.has_grown |= self.inbox.len().max(self.outbox.len()) > LARGEST_IDLE_BUFFER;
        if self.has_grown && self.inbox.is_empty() && self.outbox.is_empty() {
            (self.inbox, self.outbox, self.has_grown) = Default::default();
        }
    }
}
