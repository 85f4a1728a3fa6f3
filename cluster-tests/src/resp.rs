//! A bare client of the Redis protocol, for tests that must see a reply's exact form.

use std::fmt;
use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use freshbound_client::internal::{Credentials, Socket};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use crate::wait::{PATIENCE, must};

/// A reply or a push, with the mark that starts it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Frame {
    /// A status, an error, a number, or any of the nulls.
    Line(char, String),
    Blob(char, Vec<u8>),
    /// A map has its keys and values in turn.
    List(char, Vec<Frame>),
}

/// As in `+OK`, `$value`, `$-1` or `*[:1 _]`.
impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Frame::Line(mark, text) => write!(f, "{mark}{text}"),
            Frame::Blob(mark, bytes) => write!(f, "{mark}{}", bytes.escape_ascii()),
            Frame::List(mark, items) => {
                write!(f, "{mark}[{}]", items.iter().map(|item| format!("{item:?}")).collect::<Vec<_>>().join(" "))
            }
        }
    }
}

pub struct RespClient(BufReader<Socket>);

/// The bytes of one command.
pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        request.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    request
}

impl RespClient {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        Self::connect_with(address, &Credentials::default()).await
    }

    /// Uses their TLS, and not their token.
    pub async fn connect_with(address: SocketAddr, credentials: &Credentials) -> Result<Self> {
        Ok(Self(BufReader::new(credentials.connect(&address.to_string()).await?)))
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        let send = async { self.0.write_all(bytes).await.and(self.0.flush().await) };
        Ok(timeout(PATIENCE, send).await.context("the server took nothing in time")??)
    }

    /// Says that no more will be sent.
    pub async fn finish_sending(&mut self) -> Result<()> {
        Ok(self.0.shutdown().await?)
    }

    pub async fn receive(&mut self) -> Result<Frame> {
        timeout(PATIENCE, self.frame()).await.context("the server sent nothing in time")?
    }

    pub async fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Frame> {
        self.send(&encode(words)).await?;
        self.receive().await
    }

    /// Sends inline commands, a line each and all at once, and prints as many frames, with a space between them.
    pub async fn ask(&mut self, lines: &str) -> String {
        must(self.send(format!("{lines}\r\n").as_bytes()).await);
        self.hear(lines.lines().count()).await
    }

    /// Prints the next frames.
    pub async fn hear(&mut self, count: usize) -> String {
        let mut frames = Vec::new();
        for _ in 0..count {
            frames.push(format!("{:?}", must(self.receive().await)));
        }
        frames.join(" ")
    }

    async fn frame(&mut self) -> Result<Frame> {
        let mut line = Vec::new();
        ensure!(self.0.read_until(b'\n', &mut line).await? > 0, "the server closed the connection");
        let Some([mark, text @ ..]) = line.strip_suffix(b"\r\n") else { bail!("a line is cut short") };
        let (mark, text) = (char::from(*mark), String::from_utf8_lossy(text).into_owned());
        match (mark, text.parse::<usize>()) {
            ('$' | '=' | '!', Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).await?;
                ensure!(bytes.split_off(length) == b"\r\n", "a string is not ended");
                Ok(Frame::Blob(mark, bytes))
            }
            ('*' | '~' | '>' | '%', Ok(count)) => {
                let mut items = Vec::new();
                for _ in 0..if mark == '%' { 2 * count } else { count } {
                    items.push(Box::pin(self.frame()).await?);
                }
                Ok(Frame::List(mark, items))
            }
            _ => Ok(Frame::Line(mark, text)),
        }
    }
}
