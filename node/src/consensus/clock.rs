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
    /// The most that the anchor can be early by, for the time that its reading travelled.
    slack: Duration,
}

impl LogClock {
    /// Takes a reading that the leader made between `asked` and `received`. It errs early by the time that it
    /// travelled, so one that was held up does not set the clock back.
    pub fn follow(&mut self, reading: LogTime, asked: Moment, received: Moment) {
        let earliest = Duration::from_micros(reading.0);
        let latest = earliest + received.since(asked);
        let time = self.anchor.map_or(earliest, |(moment, time)| {
            let elapsed = received.since(moment);
            (time + elapsed - elapsed / SLEW).clamp(earliest, latest)
        });
        (self.anchor, self.slack) = (Some((received, time)), latest - time);
    }

    /// Takes a voter's estimate, as far as it makes up for this clock's slack. A voter that has been cut off for long
    /// may have drifted ahead by any amount.
    pub fn consult(&mut self, estimate: LogTime, now: Moment) {
        let theirs = Duration::from_micros(estimate.0);
        let (moment, time) = self.anchor.get_or_insert((now, theirs));
        let gain = theirs.saturating_sub(*time + now.since(*moment)).min(self.slack);
        *time += gain;
        self.slack -= gain;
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
        (self.anchor, self.slack) = (Some((now, time)), Duration::ZERO);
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
        let (now, wall) = (at(now), SystemTime::UNIX_EPOCH + Duration::from_secs(wall));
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
        clock.follow(LogTime(700_000_000), Moment(0), Moment(0));
        assert_eq!(lead(&mut clock, 2, 9_000_000, 0), 702);
    }

    fn at(seconds: u64) -> Moment {
        Moment(0) + Duration::from_secs(seconds)
    }

    #[test]
    fn a_reading_that_was_held_up_does_not_set_the_clock_back_and_a_prompt_one_does() {
        let mut clock = LogClock::default();
        clock.follow(LogTime(700_000_000), at(0), at(0));
        clock.follow(LogTime(701_000_000), at(1), at(1024));
        assert_eq!(clock.estimate(at(1024)), Some(LogTime(1_723_000_000)));
        clock.follow(LogTime(900_000_000), at(1025), at(1025));
        assert_eq!(clock.estimate(at(1025)), Some(LogTime(900_000_000)));
    }

    #[test]
    fn voters_make_up_for_a_reading_that_was_held_up_and_for_no_more() {
        let mut clock = LogClock::default();
        clock.follow(LogTime(700_000_000), at(0), at(5));
        for (theirs, expected) in [(600, 701), (704, 704), (9000, 706), (9000, 706)] {
            clock.consult(LogTime(theirs * 1_000_000), at(6));
            assert_eq!(clock.estimate(at(6)), Some(LogTime(expected * 1_000_000)));
        }
    }

    #[test]
    fn a_node_with_no_reading_takes_a_voters() {
        let mut clock = LogClock::default();
        clock.consult(LogTime(700_000_000), at(0));
        assert_eq!(lead(&mut clock, 2, 9_000_000, 0), 702);
    }

    #[test]
    fn after_a_full_stop_it_never_goes_back() {
        let mut clock = LogClock::default();
        assert_eq!(lead(&mut clock, 0, 100, 5000), 5000);
        assert_eq!(lead(&mut clock, 1024, 1124, 5000), 5000 + 1023);
    }
}
