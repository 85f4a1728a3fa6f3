//! Connections. Each carries one request, and has little time and memory for it.
//!
//! So there is no idle connection to count, and none that outlives a token or a certificate.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use actix::Arbiter;
use freshbound_client::internal::Socket;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::{Routes, Server};
use crate::server::listener::{HANDSHAKE_TIMEOUT, TLS_HANDSHAKE, accept};

/// One more ends the oldest. If it waited, callers who send nothing could keep a node from its health check.
const MOST_CONNECTIONS: usize = 256;

/// Of a request's line and headers. No route reads a body.
const MOST_REQUEST_BYTES: usize = 16 << 10;

const LONGEST_CONNECTION: Duration = Duration::from_secs(15);

/// Accepts on the current thread, and serves on `thread`.
pub(super) async fn accept_all(listener: TcpListener, thread: Arbiter, server: Arc<Server>) {
    let (routes, places) = (Arc::new(Routes::new(&server)), Arc::new(Semaphore::new(MOST_CONNECTIONS)));
    let mut open = VecDeque::<CancellationToken>::new();
    loop {
        let (stream, from) = accept(&listener).await;
        open.retain(|end| !end.is_cancelled());
        if open.len() == MOST_CONNECTIONS {
            open.pop_front().inspect(|oldest| oldest.cancel());
        }
        let place = places.clone().acquire_owned().await.expect("it is never closed");
        let (end, stream, server, routes) =
            (CancellationToken::new(), stream.into_std(), server.clone(), routes.clone());
        open.push_back(end.clone());
        thread.spawn(async move {
            let served =
                async { timeout(LONGEST_CONNECTION, serve(TcpStream::from_std(stream?)?, &server, &routes)).await? };
            if let Some(Err(error)) = end.run_until_cancelled(served).await {
                tracing::debug!(%from, %error, "an HTTP connection ended");
            }
            end.cancel();
            drop(place);
        });
    }
}

async fn serve(stream: TcpStream, server: &Server, routes: &Routes) -> io::Result<()> {
    let (doorkeeper, deadline, mut first) = (&server.node.doorkeeper, Instant::now() + HANDSHAKE_TIMEOUT, [0]);
    let open = async {
        if doorkeeper.speaks_tls() && stream.peek(&mut first).await.map(|_| first != [TLS_HANDSHAKE])? {
            return Ok((Socket::from(stream), &routes.for_probes));
        }
        io::Result::Ok((doorkeeper.secure(stream).await?, &routes.all))
    };
    let (socket, routes) = timeout_at(deadline, open).await??;
    let mut http = http1::Builder::new();
    http.keep_alive(false).max_buf_size(MOST_REQUEST_BYTES);
    http.timer(TokioTimer::new()).header_read_timeout(deadline.saturating_duration_since(Instant::now()));
    http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes.clone()))
        .await
        .map_err(io::Error::other)
}
