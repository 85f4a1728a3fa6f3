//! One listening proxy, which carries each connection to its node as the state of the link allows.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use freshbound_protocol::frame;
use freshbound_protocol::message::{Caller, Hello};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::OwnedWriteHalf;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Flow, Flows, Party, Subnet};

const CHUNK_BYTES: usize = 32 << 10;

/// The chunks on their way in one direction. Past this the proxy stops reading, so the sender feels it.
const MOST_CHUNKS: usize = 256;

/// Small, so that a node soon notices a receiver that has stopped.
const RECEIVE_BUFFER: u32 = 64 << 10;

#[derive(Clone)]
pub(super) struct Proxy {
    pub subnet: Arc<Subnet>,
    pub flows: watch::Receiver<Flows>,
    /// `None` if each connection's hello says who made it.
    pub caller: Option<Party>,
    pub node: usize,
    /// Which of the node's ports it leads to.
    pub target: SocketAddr,
}

impl Proxy {
    /// Binds at once, and serves for as long as the future is polled.
    pub fn listen(self, address: SocketAddr) -> io::Result<impl Future<Output = ()>> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let listener = TcpListener::from_std(listener)?;
        Ok(async move {
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    accepted = listener.accept() => {
                        let (stream, _) = accepted.expect("the proxy has file descriptors to spare");
                        connections.spawn(self.clone().serve(stream));
                    }
                    Some(_) = connections.join_next() => {}
                }
            }
        })
    }

    async fn serve(self, mut inbound: TcpStream) -> io::Result<()> {
        inbound.set_nodelay(true)?;
        let (caller, opening) = match self.caller {
            Some(caller) => (caller, Vec::new()),
            None => self.identify(&mut inbound).await?,
        };
        let there = Direction { flows: self.flows.clone(), link: (caller, Party::Node(self.node)) };
        let back = Direction { flows: self.flows.clone(), link: (Party::Node(self.node), caller) };
        let resets = there.flow().resets;
        let relay = async {
            there.until(|flow| !flow.is_cut).await;
            let outbound = self.dial().await;
            if outbound.is_err() {
                // Even a refusal has to travel back.
                back.until(|flow| !flow.is_cut).await;
            }
            let ((from_caller, to_caller), (from_node, to_node)) = (inbound.into_split(), outbound?.into_split());
            let from_caller = AsyncReadExt::chain(&opening[..], from_caller);
            tokio::join!(there.carry(from_caller, to_node), back.carry(from_node, to_caller));
            Ok(())
        };
        tokio::select! {
            ended = relay => ended,
            () = there.until(|flow| flow.resets != resets) => Ok(()),
        }
    }

    async fn dial(&self) -> io::Result<TcpStream> {
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        let stream = socket.connect(self.target).await?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    /// Reads as far as the end of the hello, and returns its sender and all that was read.
    async fn identify(&self, inbound: &mut TcpStream) -> io::Result<(Party, Vec<u8>)> {
        let mut opening = Vec::new();
        while matches!(frame::first(&opening, frame::HELLO), Ok(None)) {
            if inbound.read_buf(&mut opening).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let hello = frame::first(&opening, frame::HELLO).ok().flatten().and_then(|hello| Hello::parse(hello).ok());
        let node = match hello.map(|hello| hello.caller) {
            Some(Caller::Peer { address, .. } | Caller::Edge { address, .. } | Caller::Scout { address }) => {
                self.subnet.node_behind(&address)
            }
            _ => None,
        };
        Ok((node.map_or(Party::Guest, Party::Node), opening))
    }
}

struct Direction {
    flows: watch::Receiver<Flows>,
    link: (Party, Party),
}

impl Direction {
    fn flow(&self) -> Flow {
        self.flows.borrow().get(&self.link).copied().unwrap_or_default()
    }

    async fn until(&self, holds: impl Fn(Flow) -> bool) {
        self.flows.clone().wait_for(|flows| holds(flows.get(&self.link).copied().unwrap_or_default())).await.ok();
    }

    /// Copies bytes until either side ends. The end travels like a byte: it is an empty chunk.
    async fn carry(&self, mut source: impl AsyncRead + Unpin, mut sink: OwnedWriteHalf) {
        let (sender, mut chunks) = mpsc::channel(MOST_CHUNKS);
        let read = async {
            let mut buffer = vec![0; CHUNK_BYTES];
            loop {
                self.until(|flow| !flow.is_cut).await;
                let length = source.read(&mut buffer).await.unwrap_or(0);
                if let Some(rate) = self.flow().bytes_per_second {
                    let travel = Duration::from_secs(length as u64) / rate;
                    timeout(travel, self.until(|flow| flow.bytes_per_second.is_none())).await.ok();
                }
                let due = Instant::now() + self.flow().delay;
                if sender.send((due, buffer[..length].to_vec())).await.is_err() || length == 0 {
                    return std::future::pending().await;
                }
            }
        };
        let write = async {
            while let Some((due, chunk)) = chunks.recv().await {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                self.until(|flow| !flow.is_cut).await;
                if chunk.is_empty() || sink.write_all(&chunk).await.is_err() {
                    return;
                }
            }
        };
        tokio::select! {
            () = read => {}
            () = write => {}
        }
    }
}
