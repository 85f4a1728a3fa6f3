//! The clock that proofs are dated by, in clients and nodes alike.

use freshbound_protocol::time::Moment;
use rustix::time::{ClockId, clock_gettime};

/// It must keep counting while the machine sleeps, or a proof would wake up as fresh as it went to sleep.
#[cfg(any(target_os = "linux", target_os = "android"))]
const CLOCK: ClockId = ClockId::Boottime;

/// On macOS this one counts through sleep.
#[cfg(not(any(target_os = "linux", target_os = "android")))]
const CLOCK: ClockId = ClockId::Monotonic;

#[inline]
pub fn now() -> Moment {
    let reading = clock_gettime(CLOCK);
    Moment(reading.tv_sec * 1_000_000_000 + reading.tv_nsec)
}
