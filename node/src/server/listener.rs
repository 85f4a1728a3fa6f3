//! Accepting connections, and deciding from the handshake who serves each.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::num::NonZero;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::Arbiter;
use freshbound_client::internal::{Socket, Wire, WireError};
use freshbound_protocol::message::{Caller, Greeting, Hello, Right};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::connection::{Connection, say_last_words};
use super::node::Node;
use crate::access::{Denial, Pass};
use crate::consensus::Consensus;
use crate::source::Source;

/// Further connections wait in the operating system's queue.
pub(super) const MOST_HANDSHAKES: usize = 1024;
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// What a handshake of TLS starts with. That of the Freshbound protocol starts with a zero.
pub(super) const TLS_HANDSHAKE: u8 = 22;

/// Members have a ceiling of their own, so that clients cannot crowd them out.
const MOST_PEER_CONNECTIONS: usize = 512;

/// After accepting failed, as it does when the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

struct Door {
    node: Arc<Node>,
    arbiters: Rc<Arbiters>,
    peers: Arc<Semaphore>,
}

enum Guest {
    Client { place: TaskTrackerToken, is_edge: bool },
    Blocks(TaskTrackerToken),
    Scout,
    Peer(Arc<Consensus>, OwnedSemaphorePermit),
}

/// Accepts on the current thread, until its runtime ends.
pub(super) fn start(listener: std::net::TcpListener, node: Arc<Node>, arbiters: Rc<Arbiters>) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let door = Rc::new(Door { node, arbiters, peers: Arc::new(Semaphore::new(MOST_PEER_CONNECTIONS)) });
    let handshakes = Arc::new(Semaphore::new(MOST_HANDSHAKES));
    actix::spawn(async move {
        while let Ok(handshake) = handshakes.clone().acquire_owned().await {
            let ((stream, from), door) = (accept(&listener).await, door.clone());
            actix::spawn(async move {
                if let Err(error) = door.receive(stream, handshake).await {
                    tracing::debug!(%from, %error, "a connection ended");
                }
            });
        }
    });
    Ok(())
}

pub(super) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// The threads that serve clients, one for each core.
pub(super) struct Arbiters {
    all: Vec<Arbiter>,
    dealt: Cell<usize>,
}

impl Arbiters {
    pub fn start() -> Rc<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Rc::new(Self { all: (0..cores).map(|_| Arbiter::new()).collect(), dealt: 0.into() })
    }

    /// Serves a connection on the next of them.
    pub fn spawn<F: Future<Output = ()> + 'static>(&self, serve: impl FnOnce() -> F + Send + 'static) {
        let rank = self.dealt.replace(self.dealt.get().wrapping_add(1));
        self.all[rank % self.all.len()].spawn_fn(move || drop(actix::spawn(serve())));
    }
}

impl Door {
    async fn receive(&self, stream: TcpStream, handshake: OwnedSemaphorePermit) -> Result<(), WireError> {
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        let (socket, lacks_tls) =
            timeout_at(deadline, self.secure(stream, deadline)).await.map_err(io::Error::from)??;
        let mut wire = Wire::new(socket)?;
        let hello = match lacks_tls {
            true => Err("this node speaks TLS, and the caller does not".to_owned()),
            false => {
                timeout_at(deadline, hello(&mut wire)).await.unwrap_or_else(|_| Err("no handshake came".to_owned()))
            }
        };
        let admitted = async {
            let hello = hello.map_err(Greeting::Refused)?;
            let (pass, welcome) = (self.authenticate(&hello).await?, self.node.source.welcome());
            Ok((pass, self.admit(hello.caller, welcome.level).await.map_err(Greeting::Refused)?, welcome))
        };
        let (pass, guest, welcome) = match admitted.await {
            Ok(admitted) => admitted,
            Err::<_, Greeting>(refusal) => {
                say_last_words(wire, &refusal).await;
                return Err(WireError::Refused(format!("{refusal:?}")));
            }
        };
        // Admitting a peer can put this node in its cluster.
        let welcome = if matches!(guest, Guest::Peer(..)) { self.node.source.welcome() } else { welcome };
        let cluster = welcome.cluster;
        wire.queue(&Greeting::Welcome(welcome));
        match guest {
            Guest::Scout => wire.flush().await,
            Guest::Blocks(place) => {
                wire.flush().await?;
                self.node.objects.serve(wire, pass, self.node.stopping.clone(), place);
                Ok(())
            }
            Guest::Peer(consensus, _place) => {
                drop(handshake);
                tokio::select! {
                    biased;
                    denial = pass.lapse() => Err(WireError::Denied(denial.to_string())),
                    ended = consensus.serve_peer(wire) => ended.map_err(|error| WireError::Refused(error.to_string())),
                }
            }
            Guest::Client { place, is_edge } => {
                let node = self.node.clone();
                self.arbiters.spawn(move || async move {
                    if wire.move_here().is_ok() {
                        Connection::new(&node, &pass, wire, cluster, is_edge).serve().await;
                    }
                    drop(place);
                });
                Ok(())
            }
        }
    }

    /// Also says whether the caller lacks the TLS that it needs, so that it can be told.
    async fn secure(&self, stream: TcpStream, deadline: Instant) -> io::Result<(Socket, bool)> {
        let (doorkeeper, mut first) = (&self.node.doorkeeper, [0]);
        if !doorkeeper.speaks_tls() || stream.peek(&mut first).await.map(|_| first != [TLS_HANDSHAKE])? {
            return Ok((stream.into(), doorkeeper.speaks_tls()));
        }
        // On this thread, the signatures of many handshakes would hold up Raft.
        let (secured, (done, result)) = (timeout_at(deadline, doorkeeper.secure(stream)), oneshot::channel());
        self.arbiters.spawn(move || async move { drop(done.send(secured.await)) });
        Ok((result.await.map_err(io::Error::other)???, false))
    }

    async fn authenticate(&self, Hello { caller, token, .. }: &Hello) -> Result<Pass, Greeting> {
        let (doorkeeper, token) = (&self.node.doorkeeper, token.as_ref().map(|token| token.reveal().as_bytes()));
        let (pass, is_node) = match caller {
            Caller::Client | Caller::Blocks => (doorkeeper.authenticate(token).await, false),
            Caller::Edge { .. } => (doorkeeper.authenticate(token).await, true),
            Caller::Scout { .. } | Caller::Peer { .. } => (doorkeeper.authenticate_unproven(token), true),
        };
        let pass = pass.map_err(|denial| match denial {
            Denial::Unconfirmed => Greeting::Refused(denial.to_string()),
            Denial::NoToken | Denial::WrongToken | Denial::Revoked => Greeting::Denied(denial.to_string()),
        })?;
        if is_node && let Err(refusal) = pass.rights.require_everywhere(Right::Admin) {
            return Err(Greeting::Denied(refusal.to_string()));
        }
        Ok(pass)
    }

    async fn admit(&self, caller: Caller, level: u32) -> Result<Guest, String> {
        let Node { source, holder, clients, .. } = &*self.node;
        match (caller, source) {
            (Caller::Scout { .. }, _) => Ok(Guest::Scout),
            (Caller::Peer { .. }, Source::Edge(_)) => Err("this node is an edge, and no member".to_owned()),
            (Caller::Peer { cluster, to, .. }, Source::Member(replica)) => {
                replica.consensus.accept_peer(cluster, to).await?;
                let full = |_| format!("this node has its limit of {MOST_PEER_CONNECTIONS} connections from members");
                Ok(Guest::Peer(replica.consensus.clone(), self.peers.clone().try_acquire_owned().map_err(full)?))
            }
            _ if clients.is_closed() => Err("this node is stopping".to_owned()),
            (Caller::Edge { .. }, _) if level == u32::MAX => Err("this edge has found no upstream yet".to_owned()),
            (Caller::Edge { level: Some(theirs), .. }, _) if theirs <= level => Err(format!(
                "this edge is at level {level}, and one at level {theirs} that followed it could make a loop"
            )),
            (caller, _) => match holder.schema().settings.max_connections {
                most if clients.len() >= most => Err(format!("this node has server.max_connections clients, {most}")),
                _ if caller == Caller::Blocks => Ok(Guest::Blocks(clients.token())),
                _ => Ok(Guest::Client { place: clients.token(), is_edge: caller != Caller::Client }),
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
