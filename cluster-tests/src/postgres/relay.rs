//! A proxy in front of PostgreSQL that can silence replication streams, and lets all other connections be.

use std::io;
use std::net::SocketAddr;

use anyhow::Result;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::Postgres;

const LONGEST_STARTUP: usize = 10_000;

/// It runs on the caller's runtime, and ends when it is dropped.
pub struct Relay {
    address: SocketAddr,
    is_cut: watch::Sender<bool>,
    _task: JoinSet<()>,
}

impl Relay {
    pub(super) fn start(address: SocketAddr, server: SocketAddr) -> Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let (listener, (is_cut, cuts), mut task) =
            (TcpListener::from_std(listener)?, watch::channel(false), JoinSet::new());
        task.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(carry(caller, server, cuts.clone()));
            }
        });
        Ok(Self { address, is_cut, _task: task })
    }

    /// The superuser's, through the relay. It has no TLS, which would hide what kind of connection each is.
    pub fn url(&self) -> String {
        Postgres::url_at(self.address) + "?sslmode=disable"
    }

    /// Streams carry nothing more and are never closed, as when packets are dropped. So do those that start meanwhile.
    pub fn cut_streams(&self) {
        self.is_cut.send_replace(true);
    }

    /// Lets new streams through. Those that were cut stay dead, and still hold their slots.
    pub fn heal(&self) {
        self.is_cut.send_replace(false);
    }
}

async fn carry(mut caller: TcpStream, server: SocketAddr, mut cuts: watch::Receiver<bool>) -> io::Result<()> {
    let length = caller.read_u32().await?;
    let mut startup = vec![0; (length as usize).clamp(4, LONGEST_STARTUP) - 4];
    caller.read_exact(&mut startup).await?;
    let is_stream = startup.split(|&byte| byte == 0).any(|word| word == b"replication");
    let mut server = TcpStream::connect(server).await?;
    caller.set_nodelay(true).and(server.set_nodelay(true))?;
    server.write_all(&[&length.to_be_bytes()[..], &startup].concat()).await?;
    tokio::select! {
        biased;
        _ = cuts.wait_for(|&is_cut| is_cut), if is_stream => {}
        copied = copy_bidirectional(&mut caller, &mut server) => return copied.map(drop),
    }
    // It ends when PostgreSQL does, so that dead streams do not pile up.
    tokio::io::copy(&mut server, &mut tokio::io::sink()).await?;
    tokio::io::copy(&mut caller, &mut tokio::io::sink()).await.map(drop)
}
