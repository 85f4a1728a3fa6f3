//! Calling a node's HTTP port.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

/// What a node answered.
#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    /// The status line and the headers, whose names a node writes in lower case.
    pub head: String,
    pub body: String,
}

/// Gets `path`, with no token and without TLS.
pub async fn get(address: SocketAddr, path: &str) -> Result<Response> {
    get_over(TcpStream::connect(address).await?, path, &[]).await
}

/// Gets `path` over a connection of the caller's, with these lines as further headers.
pub async fn get_over(mut stream: impl AsyncRead + AsyncWrite + Unpin, path: &str, lines: &[&str]) -> Result<Response> {
    let headers: String = lines.iter().map(|line| format!("{line}\r\n")).collect();
    stream.write_all(format!("GET {path} HTTP/1.0\r\n{headers}\r\n").as_bytes()).await?;
    let mut text = String::new();
    stream.read_to_string(&mut text).await?;
    let (head, body) = text.split_once("\r\n\r\n").with_context(|| format!("{text:?} is not HTTP"))?;
    let status = head.split(' ').nth(1).context("there is no status")?.parse()?;
    Ok(Response { status, head: head.to_owned(), body: body.to_owned() })
}
