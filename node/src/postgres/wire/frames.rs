//! PostgreSQL's messages on a socket, in bounded memory.

use bytes::{Buf, Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use freshbound_protocol::limits::REPLY_BYTES;
use postgres_protocol::message::backend::{ErrorResponseBody, Header, Message};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::dial::Socket;
use crate::postgres::Error;

/// Of a longer message, only the start is kept. A row can have a gigabyte.
const LONGEST_MESSAGE: usize = REPLY_BYTES.most as usize;
const KEPT_OF_LONGER: usize = 64;

const READ_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 5;
const LONGEST_ERROR: usize = 2048;

/// The tag of the message that starts a replication stream, which the codec does not know.
const COPY_BOTH: u8 = b'W';

pub enum Frame {
    Whole(Message),
    StreamStarted,
    /// The start of the body of a message that was too long, and its length.
    Cut(Bytes, usize),
}

pub struct Frames {
    socket: Box<dyn Socket>,
    /// What the next [`Frames::flush`] sends.
    pub unsent: BytesMut,
    unread: BytesMut,
    /// The bytes still to come of a message that was cut.
    to_skip: usize,
}

impl Frames {
    pub(super) fn new(socket: Box<dyn Socket>) -> Self {
        Self { socket, unsent: BytesMut::new(), unread: BytesMut::new(), to_skip: 0 }
    }

    pub async fn flush(&mut self) -> Result<(), Error> {
        self.socket.write_all(&std::mem::take(&mut self.unsent)).await?;
        Ok(self.socket.flush().await?)
    }

    /// The next message but for notices, with the server's errors as errors. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Frame, Error> {
        loop {
            match self.take()? {
                Some(Frame::Whole(Message::ErrorResponse(body))) => return Err(server_error(&body)?),
                Some(Frame::Whole(
                    Message::NoticeResponse(_) | Message::ParameterStatus(_) | Message::NotificationResponse(_),
                )) => {}
                Some(frame) => return Ok(frame),
                None => {
                    // An idle connection does not hold on to the room that one large row took.
                    if self.unread.is_empty() {
                        self.unread = BytesMut::new();
                    }
                    self.unread.reserve(READ_BYTES);
                    if self.socket.read_buf(&mut self.unread).await? == 0 {
                        return Err(Error::Broken("PostgreSQL has closed the connection".to_owned()));
                    }
                }
            }
        }
    }

    fn take(&mut self) -> Result<Option<Frame>, Error> {
        let skipped = self.to_skip.min(self.unread.len());
        self.unread.advance(skipped);
        self.to_skip -= skipped;
        let Some(header) = Header::parse(&self.unread)? else { return Ok(None) };
        let length = 1 + header.len().unsigned_abs() as usize;
        if length > LONGEST_MESSAGE {
            let start = self.unread.get(HEADER_BYTES..KEPT_OF_LONGER).map(Bytes::copy_from_slice);
            self.to_skip = if start.is_some() { length } else { 0 };
            return Ok(start.map(|start| Frame::Cut(start, length)));
        }
        if header.tag() == COPY_BOTH {
            self.to_skip = length;
            return Ok(Some(Frame::StreamStarted));
        }
        Ok(Message::parse(&mut self.unread)?.map(Frame::Whole))
    }
}

fn server_error(body: &ErrorResponseBody) -> Result<Error, Error> {
    let (mut fields, mut code, mut parts) = (body.fields(), String::new(), Vec::new());
    while let Some(field) = fields.next()? {
        let value = field.value_bytes();
        let value = String::from_utf8_lossy(&value[..value.len().min(LONGEST_ERROR)]).into_owned();
        match field.type_() {
            b'C' => code = value,
            // The message, its detail and its hint.
            b'M' | b'D' | b'H' => parts.push(value.trim_end_matches('.').to_owned()),
            _ => {}
        }
    }
    Ok(Error::Server { code, message: parts.join(". ") })
}
