//! Reads. A hit is served in `get`, without a message or an allocation. Everything else goes through `fetch`.

mod entry;
mod fetch;
mod get;
mod scan;

use std::time::Duration;

use freshbound_protocol::message::Demand;

pub use self::entry::Entry;
pub use self::get::{Get, GetFuture, GetMany};
pub use self::scan::{Page, Scan, ScanRow};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    pub demand: Demand,
    pub timeout: Option<Duration>,
}

/// The methods that every read has, for a builder with a field `options`, or with the fields given that lead to one.
macro_rules! read_options {
    ($($field:ident).*) => {
        /// Reflects every write acknowledged more than this long before the read starts, in place of the space's bound.
        #[inline]
        pub fn max_staleness(mut self, bound: std::time::Duration) -> Self {
            self$(.$field)*.options.demand.max_staleness = Some(bound);
            self
        }

        /// Reflects every write acknowledged before the read starts: it is linearizable.
        pub fn strong(self) -> Self {
            self.max_staleness(std::time::Duration::ZERO)
        }

        /// Takes an answer of any age rather than fail. The answer still says how old it may be.
        pub fn allow_stale(self) -> Self {
            self.max_staleness(std::time::Duration::MAX)
        }

        /// Also reflects the write that gave this receipt. A client's own writes need none.
        pub fn at_least(mut self, receipt: freshbound_protocol::id::Receipt) -> Self {
            self$(.$field)*.options.demand.at_least = Some(receipt);
            self
        }

        /// How long it may take with its retries, in place of the client's time limit.
        pub fn timeout(mut self, timeout: std::time::Duration) -> Self {
            self$(.$field)*.options.timeout = Some(timeout);
            self
        }
    };
}
pub(crate) use read_options;
