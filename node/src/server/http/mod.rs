//! HTTP, on a port of its own: health checks, metrics and the status page.
//!
//! It has a thread of its own too, so that it answers while clients keep the others busy.

mod connections;
mod guard;
mod health;
mod metrics;
mod page;
mod status;
mod trend;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use actix::Arbiter;
use axum::Router;
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{from_fn, from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::get;
use tokio::net::TcpListener;

use self::trend::Trend;
use super::node::Node;
use crate::cache::Turns;

const METRICS: &str = "/metrics";

/// The threads that may be gathering metrics, or looking through the query cache.
const THREADS: usize = 2;

/// What the requests share.
struct Server {
    node: Arc<Node>,
    data_dir: PathBuf,
    trend: Trend,
    threads: Turns,
}

struct Routes {
    all: Router,
    /// For a caller without TLS on a node that speaks it. A probe has no certificate to show, and learns no secret.
    for_probes: Router,
}

/// Accepts on the current thread, until its runtime ends. A node whose main thread hangs thus fails its health check.
pub(super) fn start(listener: std::net::TcpListener, node: Arc<Node>, data_dir: PathBuf) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let server = Arc::new(Server { node, data_dir, trend: Trend::default(), threads: Turns::new(THREADS) });
    let (thread, watched) = (Arbiter::new(), server.clone());
    thread.spawn(async move { watched.trend.follow(&watched.node.holder).await });
    actix::spawn(connections::accept_all(TcpListener::from_std(listener)?, thread, server));
    Ok(())
}

impl Server {
    /// For work that may block, and so would hold up the health checks.
    async fn on_thread<T: Send + 'static>(self: &Arc<Self>, work: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let this = self.clone();
        self.threads.on_thread(move || work(&this)).await
    }
}

impl Routes {
    /// A layer applies to the routes above it.
    fn new(server: &Arc<Server>) -> Self {
        let health = Router::new().route("/healthz", get(health::alive)).route("/readyz", get(health::ready));
        let all = Router::new()
            .route(METRICS, get(metrics::serve))
            .route("/cluster.json", get(status::cluster))
            .route_layer(from_fn(guard::require_reading_all))
            .route("/contents.json", get(status::contents))
            .merge(page::routes())
            .route_layer(from_fn_with_state(server.clone(), guard::authenticate))
            .merge(health.clone());
        let for_probes = health.fallback((StatusCode::BAD_REQUEST, "this node speaks TLS: use https\n"));
        let finish = |routes: Router<Arc<Server>>| routes.layer(map_response(add_headers)).with_state(server.clone());
        Self { all: finish(all), for_probes: finish(for_probes) }
    }
}

async fn add_headers(mut response: Response) -> Response {
    let headers = [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
