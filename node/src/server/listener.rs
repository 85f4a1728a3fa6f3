//! Accepting connections, and deciding from the handshake who serves each.

use std::cell::Cell;
use std::io;
use std::num::NonZero;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::Arbiter;
use freshbound_client::wire::{Wire, WireError};
use freshbound_protocol::message::{Caller, Greeting, Hello, Welcome};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::connection::{Connection, say_last_words};
use super::node::Node;

/// Further connections wait in the operating system's queue.
const MOST_HANDSHAKES: usize = 1024;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// Members have a ceiling of their own, so that clients cannot crowd them out.
const MOST_PEER_CONNECTIONS: usize = 512;

/// After accepting failed, as it does when the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

struct Door {
    node: Arc<Node>,
    arbiters: Vec<Arbiter>,
    clients_admitted: Cell<usize>,
    peers: Arc<Semaphore>,
}

enum Guest {
    Client(TaskTrackerToken),
    Scout,
    Peer(OwnedSemaphorePermit),
}

/// Accepts on the current thread, until its runtime ends.
pub(super) fn start(listener: std::net::TcpListener, node: Arc<Node>) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let arbiters = (0..cores).map(|_| Arbiter::new()).collect();
    let peers = Arc::new(Semaphore::new(MOST_PEER_CONNECTIONS));
    let door = Rc::new(Door { node, arbiters, clients_admitted: 0.into(), peers });
    let handshakes = Arc::new(Semaphore::new(MOST_HANDSHAKES));
    actix::spawn(async move {
        while let Ok(handshake) = handshakes.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, from)) => {
                    let door = door.clone();
                    actix::spawn(async move {
                        if let Err(error) = door.receive(stream, handshake).await {
                            tracing::debug!(%from, %error, "a connection ended");
                        }
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    });
    Ok(())
}

impl Door {
    async fn receive(&self, stream: TcpStream, handshake: OwnedSemaphorePermit) -> Result<(), WireError> {
        let mut wire = Wire::new(stream)?;
        let hello = timeout(HANDSHAKE_TIMEOUT, hello(&mut wire)).await;
        let guest = match hello.unwrap_or_else(|_| Err("no handshake came".to_owned())) {
            Ok(hello) => self.admit(hello.caller).await,
            Err(cause) => Err(cause),
        };
        let guest = match guest {
            Ok(guest) => guest,
            Err(cause) => {
                say_last_words(wire, &Greeting::Refused(cause.clone())).await;
                return Err(WireError::Refused(cause));
            }
        };
        let Node { consensus, store, .. } = &*self.node;
        let (cluster, predecessors) = (consensus.cluster(), store.view().catalog.predecessors.to_vec());
        wire.queue(&Greeting::Welcome(Welcome { node: consensus.id(), cluster, predecessors }));
        match guest {
            Guest::Scout => wire.flush().await,
            Guest::Peer(_place) => {
                drop(handshake);
                consensus.clone().serve_peer(wire).await.map_err(|error| WireError::Refused(error.to_string()))
            }
            Guest::Client(place) => {
                let (attach, node) = (wire.detach()?, self.node.clone());
                let rank = self.clients_admitted.replace(self.clients_admitted.get().wrapping_add(1));
                self.arbiters[rank % self.arbiters.len()].spawn_fn(move || {
                    let Ok(wire) = attach() else { return };
                    actix::spawn(async move {
                        Connection::new(&node, wire, cluster).serve().await;
                        drop(place);
                    });
                });
                Ok(())
            }
        }
    }

    async fn admit(&self, caller: Caller) -> Result<Guest, String> {
        let Node { consensus, store, clients, .. } = &*self.node;
        match caller {
            Caller::Scout { .. } => Ok(Guest::Scout),
            Caller::Peer { cluster, to, .. } => {
                consensus.accept_peer(cluster, to).await?;
                let full = |_| format!("this node has its limit of {MOST_PEER_CONNECTIONS} connections from members");
                self.peers.clone().try_acquire_owned().map(Guest::Peer).map_err(full)
            }
            Caller::Client if clients.is_closed() => Err("this node is stopping".to_owned()),
            Caller::Client => match store.view().settings.max_connections {
                most if clients.len() >= most => Err(format!("this node has server.max_connections clients, {most}")),
                _ => Ok(Guest::Client(clients.token())),
            },
        }
    }
}

/// Reads the handshake, or says what to tell its sender.
async fn hello(wire: &mut Wire) -> Result<Hello, String> {
    loop {
        match wire.take_with(|message| Ok(Hello::parse(message))) {
            Ok(Some(hello)) => return hello,
            Ok(None) => wire.exchange(true).await.map_err(|error| error.to_string())?,
            // The first bytes of another protocol read as a huge length.
            Err(_) => return Hello::parse(&[]),
        }
    }
}
