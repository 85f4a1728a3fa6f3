//! Seeing a cluster: health checks, metrics, logs, the status page, `explain` and `audit`.

mod health;
