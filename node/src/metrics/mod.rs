//! What a node counts, and the form in which Prometheus reads it.
//!
//! A count is one atomic addition. Whoever counts has the counter in hand: the node's are fields of [`Meters`], and a
//! space's come with the look-up of its name in the schema. Names and labels are put on only when they are read, by
//! `server/http/metrics.rs`. So a new metric is a line there, and a field here if nothing counts it yet.

mod sheet;
mod spaces;

use freshbound_protocol::message::{Failure, Request};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;

pub use self::sheet::Sheet;
pub use self::spaces::{Lookups, SpaceMeters, Spaces};

const LAG_SECONDS: [f64; 12] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

/// The counts of one node, since it started.
pub struct Meters {
    pub spaces: Spaces,
    pub calls: Calls,
    /// Reads that failed because their bound was not proven in time.
    pub refused_reads: Counter,
    /// Other calls that the node could not carry out.
    pub unavailable: Counter,
    /// Reads that were not strong, and still had to wait for a proof.
    pub proof_waits: Counter,
    pub invalidations: Counter,
    /// In seconds, for each log entry that invalidated something in a space.
    pub invalidation_lag: Histogram,
}

#[derive(Default)]
pub struct Calls {
    pub read: Counter,
    pub write: Counter,
    pub query: Counter,
    pub load: Counter,
    pub transaction: Counter,
}

impl Default for Meters {
    fn default() -> Self {
        let (spaces, calls, refused_reads, unavailable, proof_waits, invalidations) = Default::default();
        let invalidation_lag = Histogram::new(LAG_SECONDS);
        Self { spaces, calls, refused_reads, unavailable, proof_waits, invalidations, invalidation_lag }
    }
}

impl Meters {
    /// Counts a failure that is the node's, and not the caller's.
    pub fn count_failure(&self, failure: &Failure) {
        match failure {
            Failure::NotFresh(_) => self.refused_reads.inc(),
            Failure::Unavailable(_) => self.unavailable.inc(),
            _ => return,
        };
    }
}

impl Calls {
    /// Proofs, subscriptions and administration are not an application's work, and are left out.
    pub fn count(&self, request: &Request) {
        match request {
            Request::Read(_) | Request::Scan(_) | Request::Revalidate(_) => self.read.inc(),
            Request::Write(_) => self.write.inc(),
            Request::Query(_) | Request::NextBatch(_) => self.query.inc(),
            Request::Loader(_) => self.load.inc(),
            Request::InTransaction { .. } => self.transaction.inc(),
            _ => return,
        };
    }

    pub fn by_kind(&self) -> [(&'static str, u64); 5] {
        let Self { read, write, query, load, transaction } = self;
        [("read", read), ("write", write), ("query", query), ("load", load), ("transaction", transaction)]
            .map(|(kind, calls)| (kind, calls.get()))
    }
}
