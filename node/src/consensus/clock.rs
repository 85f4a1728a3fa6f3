//! Log time, as the leader keeps it.
//!
//! It advances by the monotonic clock and is drawn towards the wall clock only slowly, so a wrong wall clock neither
//! ends a key's life nor extends it. Every node keeps a reading from the leader, from which it goes on if it is
//! elected. Only when no voter has one, after all of them stopped, does log time jump to the wall clock.

use std::time::{Duration, SystemTime};

use freshbound_protocol::time::{LogTime, Moment};

/// Log time runs fast or slow by at most one part in this.
const SLEW: u32 = 1024;

#[derive(Debug, Default)]
pub struct LogClock {
    /// The time since the Unix epoch, at a moment.
    anchor: Option<(Moment, Duration)>,
}

impl LogClock {
    /// Takes another node's reading, which arrived at `received`. It errs early by the time that it travelled.
    pub fn follow(&mut self, reading: LogTime, received: Moment) {
        self.anchor = Some((received, Duration::from_micros(reading.0)));
    }

    /// `None` if the clock has not been set since the node started.
    pub fn estimate(&self, now: Moment) -> Option<LogTime> {
        self.anchor.map(|(moment, time)| log_time(time + now.since(moment)))
    }

    /// The leader's reading, which is never before a time that has been `logged`.
    pub fn lead(&mut self, now: Moment, wall: SystemTime, logged: LogTime) -> LogTime {
        let wall = since_epoch(wall);
        let time = self.anchor.map_or(wall, |(moment, time)| {
            let elapsed = now.since(moment);
            wall.clamp(time + elapsed - elapsed / SLEW, time + elapsed + elapsed / SLEW)
        });
        let time = time.max(Duration::from_micros(logged.0));
        self.anchor = Some((now, time));
        log_time(time)
    }
}

pub fn wall_clock() -> SystemTime {
    #[cfg(feature = "faults")]
    if let Some(hooks) = crate::faults::installed() {
        return (hooks.wall_clock)();
    }
    SystemTime::now()
}

/// What log time is after a full stop.
pub fn wall_time() -> LogTime {
    log_time(since_epoch(wall_clock()))
}

fn since_epoch(wall: SystemTime) -> Duration {
    wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

fn log_time(since_epoch: Duration) -> LogTime {
    LogTime(since_epoch.as_micros().try_into().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use freshbound_protocol::time::{LogTime, Moment};

    use super::LogClock;

    fn lead(clock: &mut LogClock, now: u64, wall: u64, logged: u64) -> u64 {
        let (now, wall) = (Moment(0) + Duration::from_secs(now), SystemTime::UNIX_EPOCH + Duration::from_secs(wall));
        clock.lead(now, wall, LogTime(logged * 1_000_000)).0 / 1_000_000
    }

    #[test]
    fn a_jump_of_the_wall_clock_moves_log_time_by_one_part_in_1024() {
        let mut clock = LogClock::default();
        assert_eq!(lead(&mut clock, 0, 50_000, 0), 50_000);
        assert_eq!(lead(&mut clock, 1024, 9_000_000, 0), 50_000 + 1025);
        assert_eq!(lead(&mut clock, 2048, 0, 0), 50_000 + 1025 + 1023);
    }

    #[test]
    fn a_new_leader_goes_on_from_the_old_one_and_not_from_its_wall_clock() {
        let mut clock = LogClock::default();
        clock.follow(LogTime(700_000_000), Moment(0));
        assert_eq!(lead(&mut clock, 2, 9_000_000, 0), 702);
    }

    #[test]
    fn after_a_full_stop_it_never_goes_back() {
        let mut clock = LogClock::default();
        assert_eq!(lead(&mut clock, 0, 100, 5000), 5000);
        assert_eq!(lead(&mut clock, 1024, 1124, 5000), 5000 + 1023);
    }
}
