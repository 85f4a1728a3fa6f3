//! The bytes of replies that the client has yet to take.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::{Display, Write};
use std::future::poll_fn;
use std::io::{self, IoSlice};

use bytes::{Buf, Bytes, BytesMut};
use freshbound_client::internal::Socket;
use itoa::Buffer;

/// A value of this size is sent from where it is, and not copied.
pub(super) const CHUNK_BYTES: usize = 16 << 10;
const CHUNKS_AT_ONCE: usize = 64;

const CRLF: &[u8] = b"\r\n";

#[derive(Default)]
pub(super) struct Outbox {
    chunks: VecDeque<Bytes>,
    chunk_bytes: usize,
    /// Follows the chunks.
    tail: BytesMut,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.chunk_bytes + self.tail.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn line(&mut self, mark: char, text: impl Display) {
        self.seal_if_full();
        write!(self.tail, "{mark}{text}\r\n").expect("the buffer grows");
    }

    pub fn bulk(&mut self, mark: char, bytes: Bytes) {
        if bytes.len() < CHUNK_BYTES {
            return self.copy([&[mark as u8], digits(bytes.len(), &mut Buffer::new()), CRLF, &bytes, CRLF]);
        }
        self.line(mark, bytes.len());
        self.seal();
        self.push(bytes);
        self.tail.extend_from_slice(CRLF);
    }

    /// The same for bytes that are only lent.
    #[inline]
    pub fn copy_bulk(&mut self, bytes: &[u8]) {
        self.copy([b"$", digits(bytes.len(), &mut Buffer::new()), CRLF, bytes, CRLF]);
    }

    pub fn status(&mut self, status: &str) {
        self.copy([b"+", status.as_bytes(), CRLF]);
    }

    /// Waits until the socket has taken some. Dropping the future loses nothing.
    pub async fn send(&mut self, socket: &RefCell<Socket>) -> io::Result<()> {
        if self.chunks.is_empty() {
            // The usual case, in which the buffer is used again.
            let sent = poll_fn(|context| socket.borrow_mut().poll_send(context, &[IoSlice::new(&self.tail)])).await?;
            self.tail.advance(sent);
            return Ok(());
        }
        self.seal();
        let slices: Vec<IoSlice<'_>> =
            self.chunks.iter().take(CHUNKS_AT_ONCE).map(|chunk| IoSlice::new(chunk)).collect();
        let mut sent = poll_fn(|context| socket.borrow_mut().poll_send(context, &slices)).await?;
        self.chunk_bytes -= sent;
        while let Some(chunk) = self.chunks.pop_front_if(|chunk| chunk.len() <= sent) {
            sent -= chunk.len();
        }
        self.chunks.front_mut().into_iter().for_each(|chunk| chunk.advance(sent));
        Ok(())
    }

    #[inline]
    fn copy<const N: usize>(&mut self, parts: [&[u8]; N]) {
        self.seal_if_full();
        parts.into_iter().for_each(|part| self.tail.extend_from_slice(part));
    }

    fn seal_if_full(&mut self) {
        if self.tail.len() >= CHUNK_BYTES {
            self.seal();
        }
    }

    fn seal(&mut self) {
        if !self.tail.is_empty() {
            let chunk = self.tail.split().freeze();
            self.push(chunk);
        }
    }

    fn push(&mut self, chunk: Bytes) {
        self.chunk_bytes += chunk.len();
        self.chunks.push_back(chunk);
    }
}

fn digits(number: usize, buffer: &mut Buffer) -> &[u8] {
    buffer.format(number).as_bytes()
}
