//! HTTP, on a port of its own: health checks, metrics and the status page.
//!
//! It has a thread of its own too, so that it answers while clients keep the others busy. A connection carries one
//! request, and has a fixed time for it. So there is no idle connection to count, and none that outlives a token.

mod health;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use actix::Arbiter;
use axum::Router;
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::listener::accept;
use super::node::Node;

/// Further connections wait in the operating system's queue.
const MOST_CONNECTIONS: usize = 256;

/// The memory and the time that a request's line and headers get. No route reads a body.
const MOST_REQUEST_BYTES: usize = 16 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

const LONGEST_CONNECTION: Duration = Duration::from_secs(15);

/// Accepts on the current thread, until its runtime ends. A node whose main thread hangs thus fails its health check.
pub(super) fn start(listener: std::net::TcpListener, node: Arc<Node>) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let (routes, thread, places) = (routes(node), Arbiter::new(), Arc::new(Semaphore::new(MOST_CONNECTIONS)));
    actix::spawn(async move {
        while let Ok(place) = places.clone().acquire_owned().await {
            let ((stream, from), routes) = (accept(&listener).await, routes.clone());
            let stream = stream.into_std();
            thread.spawn(async move {
                let served = timeout(LONGEST_CONNECTION, async { serve(TcpStream::from_std(stream?)?, routes).await });
                if let Err(error) = served.await.unwrap_or_else(|late| Err(late.into())) {
                    tracing::debug!(%from, %error, "an HTTP connection ended");
                }
                drop(place);
            });
        }
    });
    Ok(())
}

fn routes(node: Arc<Node>) -> Router {
    Router::new().route("/healthz", get(health::alive)).route("/readyz", get(health::ready)).with_state(node)
}

async fn serve(stream: TcpStream, routes: Router) -> io::Result<()> {
    let mut http = http1::Builder::new();
    http.keep_alive(false).max_buf_size(MOST_REQUEST_BYTES);
    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT);
    http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await.map_err(io::Error::other)
}
