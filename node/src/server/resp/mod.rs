//! The Redis protocol, on a port of its own.
//!
//! A command becomes a step of a program, and a way to shape what that sees into a reply. A program that only looks is
//! a read like any other. The rest are writes, with the connection as their writer. So nothing here decides what is
//! fresh, or what a key holds.

mod clients;
mod commands;
mod connection;
mod cursors;
mod identity;
mod job;
mod outbox;
mod pipeline;
mod reply;
mod session;
mod tracked;
mod tracking;
mod transaction;

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use self::clients::Clients;
use self::connection::Connection;
use self::cursors::Cursors;
use super::listener::{Arbiters, HANDSHAKE_TIMEOUT, MOST_HANDSHAKES, accept};
use super::node::Node;

/// The space of each of the databases that Redis has by default.
const SPACES: [&str; 16] = [
    "default", "db1", "db2", "db3", "db4", "db5", "db6", "db7", "db8", "db9", "db10", "db11", "db12", "db13", "db14",
    "db15",
];

/// What the connections share.
struct Server {
    node: Arc<Node>,
    clients: Clients,
    cursors: Arc<Cursors>,
    port: u16,
    started: Instant,
}

/// Accepts on the current thread, until its runtime ends.
pub(super) fn start(listener: std::net::TcpListener, node: Arc<Node>, arbiters: Rc<Arbiters>) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let (port, listener) = (listener.local_addr()?.port(), TcpListener::from_std(listener)?);
    let (clients, cursors) = (Clients::default(), Arc::new(Cursors::new(node.holder.schema().settings.buffers.table)));
    let server = Arc::new(Server { node, clients, cursors, port, started: Instant::now() });
    let handshakes = Arc::new(Semaphore::new(MOST_HANDSHAKES));
    actix::spawn(async move {
        while let Ok(handshake) = handshakes.clone().acquire_owned().await {
            let (stream, from) = accept(&listener).await;
            if let Err(error) = admit(stream, handshake, &server, &arbiters) {
                tracing::debug!(%from, %error, "a Redis client was not admitted");
            }
        }
    });
    Ok(())
}

fn admit(
    stream: TcpStream,
    handshake: OwnedSemaphorePermit,
    server: &Arc<Server>,
    arbiters: &Arbiters,
) -> io::Result<()> {
    let (mut stream, Node { clients, holder, .. }) = (stream.into_std()?, &*server.node);
    if clients.is_closed() {
        return Ok(());
    }
    if clients.len() >= holder.schema().settings.max_connections {
        return io::Write::write_all(&mut stream, b"-ERR max number of clients reached\r\n");
    }
    // A Redis client may stay silent for ever, so nothing else would notice that its machine is gone.
    rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
    let (addresses, place, server) = ((stream.peer_addr()?, stream.local_addr()?), clients.token(), server.clone());
    arbiters.spawn(move || async move {
        let secured = async { server.node.doorkeeper.secure(TcpStream::from_std(stream)?).await };
        match timeout(HANDSHAKE_TIMEOUT, secured).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(socket) => Connection::new(&server, &RefCell::new(socket), addresses, handshake).serve().await,
            Err(error) => tracing::debug!(from = %addresses.0, %error, "a Redis client was not admitted"),
        }
        drop(place);
    });
    Ok(())
}
