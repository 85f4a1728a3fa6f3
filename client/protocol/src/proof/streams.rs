//! The further age of the spaces whose truth is behind a change stream.
//!
//! The leader reads its clock, writes a heartbeat at the origin, and waits until that has come back on the stream and
//! all before it is in the log. The reading then dates the space. Dates go down the tree with the proofs, as ages.

use std::time::Duration;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{age_of, date_of};
use crate::id::SpaceId;
use crate::limits::POSTGRES_SPACES;
use crate::planted::Bug;
use crate::time::Moment;

/// Those of dropped spaces stay until they are the oldest of this many.
const MOST_DATES: usize = 2 * POSTGRES_SPACES.most as usize;

/// The sender had carried out every commit of the space's origin that was this old when it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamAge {
    pub space: SpaceId,
    pub age: Duration,
}

/// For each such space, a moment before which no commit is missing.
#[derive(Debug, Default)]
pub struct Streams(RwLock<Vec<(SpaceId, Moment)>>);

impl Streams {
    /// With no date, it is the earliest moment.
    #[inline]
    pub fn as_of(&self, space: SpaceId) -> Moment {
        self.0.read().iter().find(|(dated, _)| *dated == space).map_or(Moment(super::NEVER), |&(_, as_of)| as_of)
    }

    /// The age of the space for a read that started at `start`, if that is within `bound`. The read looks afterwards.
    #[inline]
    pub fn age_within(&self, space: SpaceId, start: Moment, bound: Duration) -> Option<Duration> {
        let as_of = if Bug::StreamAgeIgnored.is_planted() { start } else { self.as_of(space) };
        age_of(as_of, start).filter(|age| *age <= bound)
    }

    /// For an ask that arrived at `arrived`. They must reach the asker behind all that has been carried out by now.
    pub fn ages(&self, arrived: Moment) -> Vec<StreamAge> {
        let dates = self.0.read();
        dates.iter().filter_map(|&(space, as_of)| Some(StreamAge { space, age: age_of(as_of, arrived)? })).collect()
    }

    /// Takes upstream's answer to what was asked at `asked`. All that came ahead of it must have been carried out.
    pub fn accept(&self, asked: Moment, ages: &[StreamAge]) {
        ages.iter().for_each(|&StreamAge { space, age }| self.date(space, date_of(asked, age)));
    }

    pub fn date(&self, space: SpaceId, as_of: Moment) {
        let mut dates = self.0.write();
        match dates.iter_mut().find(|(dated, _)| *dated == space) {
            Some((_, known)) => *known = as_of.max(*known),
            None => {
                dates.push((space, as_of));
                dates.sort_unstable_by_key(|&(_, as_of)| std::cmp::Reverse(as_of));
                dates.truncate(MOST_DATES);
            }
        }
    }

    pub(super) fn revoke(&self) {
        self.0.write().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::{Duration, MOST_DATES, Moment, SpaceId, Streams};

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn an_age_only_grows_on_its_way_down() {
        let (leader, follower, space) = (Streams::default(), Streams::default(), SpaceId(7));
        leader.date(space, Moment(0) + 100 * MS);
        // The follower's clock has nothing to do with the leader's.
        let asked = Moment(0) + 9000 * MS;
        follower.accept(asked, &leader.ages(Moment(0) + 400 * MS));

        let age = follower.age_within(space, asked + 200 * MS, Duration::MAX).unwrap();
        assert!(500 * MS < age && age < 503 * MS, "{age:?}");
        assert_eq!(follower.age_within(space, asked + 200 * MS, 500 * MS), None);
        assert_eq!(follower.age_within(SpaceId(8), asked, Duration::MAX), None);
    }

    #[test]
    fn the_oldest_dates_make_room() {
        let streams = Streams::default();
        (0..=MOST_DATES as u64).for_each(|space| streams.date(SpaceId(space), Moment(space as i64)));
        streams.date(SpaceId(1), Moment(-5));
        assert_eq!(streams.age_within(SpaceId(0), Moment(0), Duration::MAX), None);
        assert_eq!(streams.as_of(SpaceId(1)), Moment(1));
    }
}
