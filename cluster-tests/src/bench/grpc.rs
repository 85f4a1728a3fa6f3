//! etcd's `Put` and `Range` over gRPC. Two flat messages need no code generator.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use freshbound_client::Bytes;
use h2::client::SendRequest;
use http::{HeaderMap, Request, Uri};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::wait::PATIENCE;

/// Field 4 of a `RangeResponse`, which follows the value of its last pair.
const COUNT_OF_ONE: &[u8] = &[4 << 3, 1];

/// One HTTP/2 connection, which clones share.
#[derive(Clone)]
pub struct EtcdClient {
    requests: SendRequest<Bytes>,
    put: Uri,
    range: Uri,
}

impl EtcdClient {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (requests, connection) = h2::client::handshake(stream).await?;
        tokio::spawn(connection);
        let method = |name: &str| format!("http://{address}/etcdserverpb.KV/{name}").parse::<Uri>();
        Ok(Self { requests, put: method("Put")?, range: method("Range")? })
    }

    pub async fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.call(&self.put, &[key, value]).await.map(drop)
    }

    /// Whether `key` has `value`. A `Range` is linearizable unless it asks not to be.
    pub async fn holds(&self, key: &[u8], value: &[u8]) -> Result<bool> {
        let reply = self.call(&self.range, &[key]).await?;
        Ok(reply.strip_suffix(COUNT_OF_ONE).is_some_and(|pairs| pairs.ends_with(value)))
    }

    async fn call(&self, method: &Uri, fields: &[&[u8]]) -> Result<Vec<u8>> {
        timeout(PATIENCE, self.exchange(method, frame(fields))).await.context("etcd did not answer in time")?
    }

    async fn exchange(&self, method: &Uri, message: Bytes) -> Result<Vec<u8>> {
        let head = Request::post(method.clone()).header("content-type", "application/grpc").header("te", "trailers");
        let (response, mut sending) = self.requests.clone().ready().await?.send_request(head.body(())?, false)?;
        sending.send_data(message, true)?;
        let (head, mut body) = response.await?.into_parts();
        let mut reply = Vec::new();
        while let Some(chunk) = body.data().await.transpose()? {
            body.flow_control().release_capacity(chunk.len())?;
            reply.extend_from_slice(&chunk);
        }
        // A call that fails at once has its status among the headers.
        check_status(&body.trailers().await?.unwrap_or(head.headers)).map(|()| reply)
    }
}

fn check_status(headers: &HeaderMap) -> Result<()> {
    ensure!(headers.get("grpc-status").is_some_and(|status| status == "0"), "etcd answered {headers:?}");
    Ok(())
}

/// An uncompressed gRPC message whose fields, numbered from 1, are these strings of bytes.
fn frame(fields: &[&[u8]]) -> Bytes {
    const LENGTH_DELIMITED: u8 = 2;
    let mut message = Vec::new();
    for (number, field) in (1u8..).zip(fields) {
        assert!(field.len() < 0x80, "a longer field's length takes more than one byte");
        message.extend([(number << 3) | LENGTH_DELIMITED, field.len() as u8]);
        message.extend_from_slice(field);
    }
    [&[0u8][..], &(message.len() as u32).to_be_bytes()[..], &message[..]].concat().into()
}
