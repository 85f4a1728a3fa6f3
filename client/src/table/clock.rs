//! The time by which entries expire.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

/// A source of time for a cache. The default is the system's monotonic clock, which counts through a suspend.
pub trait Clock: Send + Sync + 'static {
    /// The time since any fixed moment. It must never go back, and must not use the cache, which may be locked.
    fn now(&self) -> Duration;
}

/// A clock for tests, which moves only when told to. Its clones show the same time.
#[derive(Clone, Debug, Default)]
pub struct FakeClock(Arc<Mutex<Duration>>);

impl FakeClock {
    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        let mut now = self.0.lock();
        *now = now.saturating_add(by);
    }
}

impl Clock for FakeClock {
    fn now(&self) -> Duration {
        *self.0.lock()
    }
}

/// A reading of a clock, in a form that fits an atomic. It lasts for 584 years.
pub(super) type Nanos = u64;

pub(super) const NEVER: Nanos = Nanos::MAX;

/// Readings stop here, so that [`NEVER`] does not come.
pub(super) const LATEST: Nanos = NEVER - 1;

#[inline]
pub(super) fn to_nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

#[inline]
pub(super) fn after(now: Nanos, period: Option<Duration>) -> Nanos {
    period.map_or(NEVER, |period| now.saturating_add(to_nanos(period)))
}

#[inline]
pub(super) fn system_now() -> Nanos {
    crate::clock::now().0.try_into().unwrap_or(0)
}
