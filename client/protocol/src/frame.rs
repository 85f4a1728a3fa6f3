//! Frames: a four-byte big-endian length, then one encoded message.

use bytes::{BufMut, BytesMut};
use serde::Serialize;

use crate::codec;
use crate::limits::{Limit, REQUEST_BYTES};
use crate::refusal::Refusal;

pub const HEADER_BYTES: usize = 4;

/// What a connection may send before it has said who it is.
pub const HELLO: Limit = Limit { name: "bytes in a handshake", most: 4096 };

/// A request at its limit, with room for the options and lengths around its keys and values.
pub const REQUEST: Limit = Limit { name: "bytes in the frame of a request", most: REQUEST_BYTES.most + (8 << 20) };

/// What a node may send, to a client or to a peer.
pub const FROM_NODE: Limit = Limit { name: "bytes in a frame", most: 64 << 20 };

pub fn put<T: Serialize>(message: &T, buffer: &mut BytesMut) {
    let start = buffer.len();
    buffer.put_u32(0);
    codec::encode_into(message, buffer);
    let length = u32::try_from(buffer.len() - start - HEADER_BYTES).expect("every message has a ceiling");
    buffer[start..][..HEADER_BYTES].copy_from_slice(&length.to_be_bytes());
}

/// The message of the first frame, once all of it is there. A length past `limit` is refused from the header alone.
pub fn first(buffer: &[u8], limit: Limit) -> Result<Option<&[u8]>, Refusal> {
    let Some((header, rest)) = buffer.split_first_chunk::<HEADER_BYTES>() else { return Ok(None) };
    let length = u32::from_be_bytes(*header) as usize;
    limit.check(length)?;
    Ok(rest.get(..length))
}
