//! The two routes for probes. Anybody may call them, so they say nothing of the cluster.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use freshbound_client::internal::clock;
use tokio::time::timeout;

use super::Server;

/// Proofs are renewed several times in this, whatever the bounds are.
pub(super) const OLDEST_PROOF: Duration = Duration::from_secs(1);

/// How long to wait for a newer one. Kubernetes gives a probe one second by default.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) async fn alive() -> &'static str {
    "alive\n"
}

pub(super) async fn ready(State(server): State<Arc<Server>>) -> (StatusCode, &'static str) {
    let node = &server.node;
    if node.clients.is_closed() {
        return (StatusCode::SERVICE_UNAVAILABLE, "stopping\n");
    }
    match timeout(PATIENCE, node.holder.prove(clock::now(), OLDEST_PROOF)).await {
        Ok(_) => (StatusCode::OK, "ready\n"),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "cannot prove freshness\n"),
    }
}
