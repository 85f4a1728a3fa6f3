//! The feed: what each log entry changed, in log order, as keys without values.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::id::{Position, SpaceId, Version, WriterId};
use crate::range::ByteRange;
use crate::time::LogTime;

/// Past this weight, the keys of one log entry are reported as their whole spaces.
pub const HEAVIEST_CHANGES: usize = 4 << 20;

/// Says that something a holder may have cached is no longer true.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invalidation {
    pub space: SpaceId,
    pub target: Target,
    pub version: Version,
    /// Nobody, for an expiry or an eviction.
    pub writer: Option<WriterId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Target {
    Key {
        key: Bytes,
        cause: ChangeCause,
    },
    /// Some fields of a record that existed and still does, with the same deadline.
    Fields {
        key: Bytes,
        ranges: Vec<ByteRange>,
    },
    /// Any of the space's keys, hidden ones too: too many changed at once to be listed.
    AnyKey,
    Cleared,
    /// The space's settings, and none of its keys.
    Settings,
    Dropped,
    /// A key of the space's hidden keyspace, such as an index entry.
    Hidden {
        key: Bytes,
    },
    /// Every result that was computed from the space, and none of its keys.
    Results,
}

/// What happened to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ChangeCause {
    /// Its value, some of its fields or its time to live were written.
    Written,
    /// A write removed it.
    Deleted,
    /// Its time to live ran out.
    Expired,
    /// It made room in a space that was full.
    Evicted,
}

impl Invalidation {
    /// The one key of the space that this is about, if it is about one.
    pub fn key(&self) -> Option<&Bytes> {
        match &self.target {
            Target::Key { key, .. } | Target::Fields { key, .. } => Some(key),
            _ => None,
        }
    }

    /// Whether a read of `key` could come out differently after this.
    pub fn touches(&self, space: SpaceId, key: &[u8]) -> bool {
        self.space == space
            && match &self.target {
                Target::Key { key: own, .. } | Target::Fields { key: own, .. } => own == key,
                Target::AnyKey | Target::Cleared | Target::Dropped => true,
                Target::Settings | Target::Hidden { .. } | Target::Results => false,
            }
    }

    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        let rest = match &self.target {
            Target::Hidden { key } => key.len(),
            Target::Fields { ranges, .. } => ranges.iter().map(|range| size_of::<ByteRange>() + range.weight()).sum(),
            _ => 0,
        };
        size_of::<Self>() + self.key().map_or(0, Bytes::len) + rest
    }
}

/// All that changed after the previous position, up to and including `position`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    pub position: Position,
    /// The log time at `position`. Keys whose deadline it has reached are gone, even before they are invalidated.
    pub time: LogTime,
    pub invalidations: Vec<Invalidation>,
}

impl Changes {
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.invalidations.iter().map(Invalidation::weight).sum::<usize>()
    }

    /// Brings the weight under [`HEAVIEST_CHANGES`] by saying less precisely what changed.
    pub fn widen_if_heavy(&mut self) {
        if self.weight() <= HEAVIEST_CHANGES {
            return;
        }
        let mut latest = BTreeMap::new();
        let is_keyed = |it: &mut Invalidation| it.key().is_some() || matches!(it.target, Target::Hidden { .. });
        for keyed in self.invalidations.extract_if(.., is_keyed) {
            latest.insert(keyed.space, Invalidation { target: Target::AnyKey, ..keyed });
        }
        self.invalidations.extend(latest.into_values());
        self.invalidations.shrink_to_fit();
    }
}

/// The most recent changes, with no gap. Fills are checked against them, and subscribers read them at their own pace.
#[derive(Debug)]
pub struct History {
    /// Everything after this is kept.
    start: Position,
    kept: VecDeque<Arc<Changes>>,
    weight: usize,
    capacity: usize,
}

impl History {
    pub fn new(start: Position, capacity: usize) -> Self {
        Self { start, kept: VecDeque::new(), weight: 0, capacity }
    }

    /// Everything after this is known.
    pub fn start(&self) -> Position {
        self.start
    }

    pub fn position(&self) -> Position {
        self.kept.back().map_or(self.start, |changes| changes.position)
    }

    pub fn set_capacity(&mut self, capacity: usize) {
        if std::mem::replace(&mut self.capacity, capacity) != capacity {
            self.weight = self.kept.iter().map(|changes| self.counted(changes)).sum();
        }
    }

    pub fn restart(&mut self, start: Position) {
        *self = Self::new(start, self.capacity);
    }

    pub fn push(&mut self, changes: Arc<Changes>) {
        self.weight += self.counted(&changes);
        self.kept.push_back(changes);
        while self.weight > self.capacity && self.kept.len() > 1 {
            let Some(oldest) = self.kept.pop_front() else { break };
            self.weight -= self.counted(&oldest);
            self.start = oldest.position;
        }
    }

    /// At most half the room. Otherwise one heavy entry would reset subscribers that keep up, and those of other
    /// spaces, which are woken only now and then.
    fn counted(&self, changes: &Changes) -> usize {
        changes.weight().min(self.capacity / 2).max(1)
    }

    /// The changes after `index`, or `None` if they are not all known.
    pub fn after(&self, index: u64) -> Option<impl Iterator<Item = &Arc<Changes>>> {
        let known = self.start.index..=self.position().index;
        known.contains(&index).then(|| self.kept.range(self.count_up_to(index)..))
    }

    /// Whether this history, and not another of the same length, went through `position`.
    pub fn passed_through(&self, position: Position) -> bool {
        let last = self.count_up_to(position.index).checked_sub(1);
        last.map_or(self.start, |last| self.kept[last].position) == position
    }

    fn count_up_to(&self, index: u64) -> usize {
        let is_up_to = |changes: &Arc<Changes>| changes.position.index <= index;
        // A node keeps each entry by itself, so there this is right, and spares a search through cold memory.
        let guess = (self.kept.len() as u64).saturating_sub(self.position().index.saturating_sub(index)) as usize;
        let is_right =
            (guess == 0 || is_up_to(&self.kept[guess - 1])) && self.kept.get(guess).is_none_or(|next| !is_up_to(next));
        if is_right { guess } else { self.kept.partition_point(is_up_to) }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::{ChangeCause, Changes, HEAVIEST_CHANGES, History, Invalidation, Target};
    use crate::id::{Position, SpaceId, Version};

    fn at(index: u64) -> Position {
        Position { index, mark: 1 }
    }

    /// It starts at 10, and has room for two changes.
    fn history_through(indices: &[u64]) -> History {
        let mut history = History::new(at(10), 2 * Changes::default().weight());
        indices.iter().for_each(|&index| history.push(Arc::new(Changes { position: at(index), ..Changes::default() })));
        history
    }

    #[test]
    fn a_history_answers_only_where_it_has_no_gap() {
        let history = history_through(&[11, 14, 15]);
        let after = |index| history.after(index).map(|later| later.map(|each| each.position.index).collect::<Vec<_>>());
        assert_eq!(after(10), None);
        assert_eq!(after(11), Some(vec![14, 15]));
        assert_eq!(after(13), Some(vec![14, 15]));
        assert_eq!(after(15), Some(vec![]));
        assert_eq!(after(16), None);
    }

    #[test]
    fn a_heavy_entry_takes_only_half_the_room() {
        let mut history = history_through(&[11, 12]);
        let target = Target::Key { key: vec![0; 1 << 12].into(), cause: ChangeCause::Written };
        let invalidations = vec![Invalidation { space: SpaceId(1), target, version: Version(1), writer: None }];
        history.push(Arc::new(Changes { position: at(13), invalidations, ..Changes::default() }));
        assert_eq!(history.start(), at(11));
        history.push(Arc::new(Changes { position: at(14), ..Changes::default() }));
        assert_eq!(history.start(), at(12));
    }

    #[test]
    fn a_position_from_a_history_that_was_rolled_back_is_not_resumed() {
        let history = history_through(&[11, 12, 13]);
        assert_eq!(
            [10, 11, 12, 13, 14].map(|index| history.passed_through(at(index))),
            [false, true, true, true, false]
        );
        assert!(!history.passed_through(Position { mark: 2, ..at(12) }));
    }

    #[test]
    fn heavy_changes_are_widened_to_their_spaces() {
        let invalidation = |space, target, version| Invalidation {
            space: SpaceId(space),
            target,
            version: Version(version),
            writer: None,
        };
        let key = Target::Key { key: vec![0; HEAVIEST_CHANGES / 2].into(), cause: ChangeCause::Written };
        let light = vec![invalidation(1, key.clone(), 1), invalidation(2, Target::Dropped, 2)];
        let mut changes = Changes { invalidations: light.clone(), ..Changes::default() };
        changes.widen_if_heavy();
        assert!(changes.invalidations == light);

        changes.invalidations.push(invalidation(1, key, 3));
        changes.widen_if_heavy();
        assert_eq!(changes.invalidations, [invalidation(2, Target::Dropped, 2), invalidation(1, Target::AnyKey, 3)]);
    }
}
