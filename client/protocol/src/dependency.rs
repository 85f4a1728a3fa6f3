//! What a computed result was read from, and so which invalidations end it.
//!
//! Beside its keys, each space has a hidden keyspace, where index entries and the like are keys too.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;

use bytes::Bytes;
use foldhash::fast::RandomState;
use serde::{Deserialize, Serialize};

use crate::codec::counted;
use crate::feed::{Invalidation, Target};
use crate::id::SpaceId;
use crate::limits::ITEM_OVERHEAD;
use crate::range::ByteRange;

/// The dependencies of a cached result are widened to this many ranges.
pub const MOST_RANGES: usize = 4096;

/// What was read of some keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Part {
    /// Whether they exist, their deadlines and their plain values.
    Presence,
    /// That, and these fields.
    Fields(ByteRange),
    /// The keys are in the hidden keyspace.
    Hidden,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dependency {
    pub space: SpaceId,
    pub part: Part,
    /// In order, and apart from each other.
    #[serde(deserialize_with = "counted")]
    pub keys: Vec<ByteRange>,
}

impl Dependency {
    fn is_touched_by(&self, target: &Target) -> bool {
        let key = match (target, &self.part) {
            (Target::AnyKey | Target::Cleared | Target::Dropped | Target::Results, _) => return true,
            (Target::Key { key, .. }, Part::Presence | Part::Fields(_)) | (Target::Hidden { key }, Part::Hidden) => key,
            (Target::Fields { key, ranges }, Part::Fields(read)) if ranges.iter().any(|it| it.overlaps(read)) => key,
            (Target::Key { .. } | Target::Fields { .. } | Target::Hidden { .. } | Target::Settings, _) => return false,
        };
        let first_to_end_after = self.keys.partition_point(|range| !range.ends_after(key));
        self.keys.get(first_to_end_after).is_some_and(|range| range.contains(key))
    }
}

/// All that a result depends on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dependencies(#[serde(deserialize_with = "counted")] Vec<Dependency>);

impl Dependencies {
    pub fn iter(&self) -> impl Iterator<Item = &Dependency> {
        self.0.iter()
    }

    /// What they count for in a request.
    pub fn weight(&self) -> usize {
        let fields = self.iter().filter_map(|it| if let Part::Fields(fields) = &it.part { Some(fields) } else { None });
        self.iter().flat_map(|it| &it.keys).chain(fields).map(|range| ITEM_OVERHEAD + range.weight()).sum()
    }

    /// All that either depends on.
    #[must_use]
    pub fn union(&self, other: &Dependencies) -> Dependencies {
        let mut both = Tracker::new([], MOST_RANGES);
        [self, other].into_iter().for_each(|each| both.add_all(each));
        both.finish()
    }

    /// Each space once.
    pub fn spaces(&self) -> Vec<SpaceId> {
        let mut spaces: Vec<SpaceId> = self.iter().map(|dependency| dependency.space).collect();
        spaces.sort_unstable();
        spaces.dedup();
        spaces
    }

    /// Whether the result could come out differently after this.
    pub fn is_touched_by(&self, invalidation: &Invalidation) -> bool {
        self.iter().any(|it| it.space == invalidation.space && it.is_touched_by(&invalidation.target))
    }
}

/// Ranges that are apart from each other, by their starts.
type Ranges = BTreeMap<Bytes, Option<Bytes>>;

/// Collects dependencies as they are read. Past its ceilings it widens them, and never drops one.
pub struct Tracker {
    read: HashMap<(SpaceId, Part), Ranges, RandomState>,
    ranges: usize,
    bytes: usize,
    most_ranges: usize,
}

/// Past this many different parts, any other fields count as the whole record.
const MOST_FIELD_RANGES: usize = 512;

/// Long keys are widened sooner, once they average this over the ceiling on ranges.
const BYTES_PER_RANGE: usize = 256;

impl Tracker {
    /// The result depends on each of `spaces` as a whole, even if it reads no key there.
    pub fn new(spaces: impl IntoIterator<Item = SpaceId>, most_ranges: usize) -> Self {
        let read = spaces.into_iter().map(|space| ((space, Part::Presence), Ranges::new())).collect();
        Self { read, ranges: 0, bytes: 0, most_ranges }
    }

    pub fn add(&mut self, space: SpaceId, part: Part, keys: ByteRange) {
        if keys.is_empty() {
            return;
        }
        let mut group = (space, part);
        if self.read.len() >= MOST_FIELD_RANGES && matches!(group.1, Part::Fields(_)) && !self.read.contains_key(&group)
        {
            group.1 = Part::Fields(ByteRange::ALL);
        }
        let ranges = self.read.entry(group).or_default();
        let ByteRange { mut start, mut end } = keys;
        // Those that it overlaps or touches become part of it, from the last to the first.
        while let Some((other_start, other_end)) = ranges
            .range::<Bytes, _>((Bound::Unbounded, end.as_ref().map_or(Bound::Unbounded, Bound::Included)))
            .next_back()
            && other_end.as_ref().is_none_or(|other_end| *other_end >= start)
        {
            let widest = end.as_ref().zip(other_end.as_ref()).map(|(end, other)| end.max(other).clone());
            if *other_start <= start && widest == *other_end {
                return;
            }
            let other_start = other_start.clone();
            self.bytes -= weight(&other_start, other_end);
            self.ranges -= 1;
            ranges.remove(&other_start);
            (start, end) = (start.min(other_start), widest);
        }
        self.bytes += weight(&start, &end);
        self.ranges += 1;
        ranges.insert(start, end);
        while (self.ranges > self.most_ranges || self.bytes > self.most_ranges * BYTES_PER_RANGE) && self.widen() {}
    }

    /// Depends on all that another result does.
    pub fn add_all(&mut self, dependencies: &Dependencies) {
        for Dependency { space, part, keys } in dependencies.iter() {
            self.read.entry((*space, Part::Presence)).or_default();
            keys.iter().for_each(|keys| self.add(*space, part.clone(), keys.clone()));
        }
    }

    /// The ranges get memory of their own: a key may be a slice of something far larger.
    pub fn finish(self) -> Dependencies {
        let own = |bytes: Bytes| Bytes::copy_from_slice(&bytes);
        let dependency = |((space, part), ranges): (_, Ranges)| {
            let keys = ranges.into_iter().map(|(start, end)| ByteRange { start: own(start), end: end.map(own) });
            Dependency { space, part, keys: without_spare_room(keys) }
        };
        Dependencies(without_spare_room(self.read.into_iter().map(dependency)))
    }

    /// Joins the ranges of the largest dependency in pairs. False if there are none to join.
    fn widen(&mut self) -> bool {
        let largest = self.read.values_mut().filter(|ranges| ranges.len() > 1).max_by_key(|ranges| ranges.len());
        let Some(ranges) = largest else { return false };
        let mut narrow = std::mem::take(ranges).into_iter();
        while let Some((start, mut end)) = narrow.next() {
            if let Some((next_start, next_end)) = narrow.next() {
                self.bytes -= weight(&next_start, &std::mem::replace(&mut end, next_end));
                self.ranges -= 1;
            }
            ranges.insert(start, end);
        }
        true
    }
}

/// `collect` makes room for at least four, and most of these lists have one.
fn without_spare_room<T>(items: impl ExactSizeIterator<Item = T>) -> Vec<T> {
    let mut list = Vec::with_capacity(items.len());
    list.extend(items);
    list
}

fn weight(start: &Bytes, end: &Option<Bytes>) -> usize {
    start.len() + end.as_ref().map_or(0, Bytes::len)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::{Part, Tracker};
    use crate::feed::{ChangeCause, Invalidation, Target};
    use crate::id::{SpaceId, Version};
    use crate::range::ByteRange;

    const SPACE: SpaceId = SpaceId(1);

    fn change(target: Target) -> Invalidation {
        Invalidation { space: SPACE, target, version: Version(1), writer: None }
    }

    #[test]
    fn exactly_what_was_read_is_depended_on_until_it_is_widened_and_then_no_less() {
        for seed in 0..300 {
            let random = &mut Rng::with_seed(seed);
            let range = |random: &mut Rng, start: u8| match random.u8(..20) {
                0 => ByteRange::starting_at([start.max(200)]),
                1..8 => ByteRange::between([start], [start.saturating_add(random.u8(..20))]),
                _ => ByteRange::only([start]),
            };
            let read: Vec<ByteRange> = (0..30)
                .map(|_| random.u8(..))
                .collect::<Vec<_>>()
                .into_iter()
                .map(|start| range(random, start))
                .collect();
            for most in [3, 100] {
                let mut tracker = Tracker::new([], most);
                read.iter().for_each(|range| tracker.add(SPACE, Part::Presence, range.clone()));
                let dependencies = tracker.finish();
                assert!(dependencies.iter().map(|it| it.keys.len()).sum::<usize>() <= most);
                for key in (0..=255).flat_map(|byte| [vec![byte], vec![byte, 0]]) {
                    let was_read = read.iter().any(|range| range.contains(&key));
                    let is_touched = dependencies
                        .is_touched_by(&change(Target::Key { key: key.into(), cause: ChangeCause::Written }));
                    assert!(is_touched == was_read || (is_touched && most == 3), "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn each_part_is_touched_only_by_what_could_change_it() {
        let fields = |name| Target::Fields { key: "k".into(), ranges: vec![ByteRange::only(name)] };
        let whole = Target::Key { key: "k".into(), cause: ChangeCause::Expired };
        let targets =
            [whole, fields("a/1"), fields("b"), Target::Hidden { key: "k".into() }, Target::Settings, Target::Cleared];
        for (part, expected) in [
            (Part::Presence, [true, false, false, false, false, true]),
            (Part::Fields(ByteRange::prefix("a/")), [true, true, false, false, false, true]),
            (Part::Hidden, [false, false, false, true, false, true]),
        ] {
            let mut tracker = Tracker::new([], 10);
            tracker.add(SPACE, part, ByteRange::only("k"));
            let dependencies = tracker.finish();
            assert_eq!(targets.clone().map(|target| dependencies.is_touched_by(&change(target))), expected);
        }
    }
}
