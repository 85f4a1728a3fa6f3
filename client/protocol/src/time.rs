//! The two kinds of time. Neither is ever compared between machines' own clocks.

use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A reading of this machine's monotonic clock, in nanoseconds. It means nothing on another machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub i64);

impl Moment {
    /// The time from `earlier` to this moment, or zero if it is in fact later.
    #[inline]
    pub fn since(self, earlier: Moment) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0).unsigned_abs())
    }
}

fn nanos(span: Duration) -> i64 {
    i64::try_from(span.as_nanos()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Moment {
    type Output = Moment;

    fn add(self, span: Duration) -> Moment {
        Moment(self.0.saturating_add(nanos(span)))
    }
}

impl Sub<Duration> for Moment {
    type Output = Moment;

    fn sub(self, span: Duration) -> Moment {
        Moment(self.0.saturating_sub(nanos(span)))
    }
}

/// The time that deadlines are set in: microseconds, close to Unix time, as the leaders wrote them in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogTime(pub u64);

impl LogTime {
    /// From here on, some 285,000 years from now, a unit is a millisecond. So any deadline that Redis takes fits.
    pub(crate) const COARSE_FROM: u64 = 1000 << 53;

    pub fn from_millis(millis: i64) -> Self {
        let millis = millis.max(0).unsigned_abs();
        let fine = millis.min(Self::COARSE_FROM / 1000);
        Self(fine * 1000 + (millis - fine))
    }

    pub fn millis(self) -> i64 {
        let fine = self.0.min(Self::COARSE_FROM);
        (fine / 1000 + (self.0 - fine)).try_into().unwrap_or(i64::MAX)
    }

    /// The time from `earlier` to this time, or zero if it is in fact later.
    pub fn since(self, earlier: LogTime) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for LogTime {
    type Output = LogTime;

    /// Rounds up, so that the shortest time to live still ends after it starts.
    fn add(self, span: Duration) -> LogTime {
        LogTime(self.0.saturating_add(nanos(span).unsigned_abs().div_ceil(1000)))
    }
}
