//! A connection for blocks, for clients and nodes alike.
//!
//! It carries one call at a time, and a block's bytes follow their frame as they are. So they are never copied into a
//! message, and they delay no feed and no proof. Dropping a future here leaves the link unusable.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use freshbound_protocol::message::{BLOCK_FRAME, BlockCall, BlockFailure, BlockReply, Caller};
use freshbound_protocol::{codec, frame};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};

use crate::socket::{Credentials, Socket};
use crate::wire::{Wire, WireError};

/// Room for most frames. Longer reads pass it by.
const READ_BUFFER: usize = 1 << 10;

pub struct Link(BufReader<Socket>);

impl Link {
    /// Takes over a connection whose handshake has been sent in full.
    pub fn new(wire: Wire) -> Self {
        Self(BufReader::with_capacity(READ_BUFFER, wire.into_socket()))
    }

    pub async fn dial(address: &str, credentials: &Credentials) -> Result<Self, WireError> {
        Ok(Self::new(Wire::dial(address, Caller::Blocks, credentials).await?.0))
    }

    /// Returns the reply, and the bytes that follow it.
    pub async fn call(
        &mut self,
        call: &BlockCall,
        bytes: &[u8],
    ) -> Result<Result<(BlockReply, Bytes), BlockFailure>, WireError> {
        self.send(call, bytes).await?;
        let reply: Result<BlockReply, BlockFailure> = self.receive().await?;
        let length = match (call, &reply) {
            (BlockCall::Read { range, .. } | BlockCall::ReadStaged { range, .. }, Ok(BlockReply::Bytes(_))) => {
                range.len()
            }
            _ => 0,
        };
        let bytes = self.receive_bytes(length, Vec::with_capacity(length)).await?;
        Ok(reply.map(|reply| (reply, bytes)))
    }

    pub async fn send(&mut self, message: &impl Serialize, bytes: &[u8]) -> Result<(), WireError> {
        let mut framed = BytesMut::new();
        frame::put(message, &mut framed);
        self.0.get_mut().write_all_buf(&mut Buf::chain(framed, bytes)).await?;
        Ok(self.0.get_mut().flush().await?)
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, WireError> {
        let length = self.0.read_u32().await? as usize;
        BLOCK_FRAME.check(length).map_err(WireError::Oversized)?;
        Ok(codec::decode_request(&self.receive_bytes(length, Vec::with_capacity(length)).await?)?)
    }

    pub async fn skip_bytes(&mut self, length: u32) -> Result<(), WireError> {
        tokio::io::copy(&mut (&mut self.0).take(length.into()), &mut tokio::io::sink()).await?;
        Ok(())
    }

    /// `into` must be empty.
    pub async fn receive_bytes(&mut self, length: usize, into: Vec<u8>) -> Result<Bytes, WireError> {
        let mut into = into.limit(length);
        while into.has_remaining_mut() {
            if self.0.read_buf(&mut into).await? == 0 {
                return Err(WireError::Closed);
            }
        }
        Ok(into.into_inner().into())
    }
}
