//! From an invalidation to the results that depend on what it names, without passing over any that do not.

use std::collections::HashMap;
use std::hash::Hash;

use bytes::Bytes;
use foldhash::fast::RandomState;

use super::core::ALLOCATION_OVERHEAD;
use super::intervals::Intervals;
use crate::dependency::{Dependencies, Dependency, Part};
use crate::feed::{Invalidation, Target};
use crate::id::SpaceId;
use crate::range::ByteRange;

/// No field is in it, so only a change to a whole key finds what is filed under it.
static NO_FIELDS: ByteRange = ByteRange { start: Bytes::new(), end: Some(Bytes::new()) };

/// A keyspace is a space, and whether it is the hidden one.
pub struct Dependents<T>(HashMap<(SpaceId, bool), Keyspace<T>, RandomState>);

struct Keyspace<T> {
    /// For each single key, by the fields that were read of it.
    single: HashMap<Bytes, Intervals<T>, RandomState>,
    /// Ranges of keys, whatever was read of them.
    ranges: Intervals<T>,
    /// The same again where fields were read, by those fields.
    ranges_by_fields: HashMap<ByteRange, Intervals<T>, RandomState>,
    /// The keys of `ranges_by_fields`.
    fields: Intervals<()>,
}

impl<T> Default for Dependents<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T: Ord + Copy> Dependents<T> {
    /// The memory that `dependencies` take, in themselves and once they are filed here.
    pub fn weight(dependencies: &Dependencies) -> usize {
        // A range is filed twice at most, and a single key has a slot in a map instead.
        let filed = 2 * (Intervals::<T>::NODE_BYTES + ALLOCATION_OVERHEAD);
        let of_range = |range: &ByteRange| size_of::<ByteRange>() + 3 * ALLOCATION_OVERHEAD + range.weight() + filed;
        let of_dependency = |dependency: &Dependency| {
            let fields = if let Part::Fields(fields) = &dependency.part { of_range(fields) } else { 0 };
            size_of::<Dependency>() + fields + dependency.keys.iter().map(of_range).sum::<usize>()
        };
        dependencies.iter().map(of_dependency).sum()
    }

    pub fn add(&mut self, dependencies: &Dependencies, dependent: T) {
        self.edit(dependencies, |intervals, range| intervals.insert(range, dependent));
    }

    pub fn remove(&mut self, dependencies: &Dependencies, dependent: T) {
        self.edit(dependencies, |intervals, range| intervals.remove(range, dependent));
    }

    /// Reports those that an invalidation of one key touches, some of them more than once.
    pub fn find(&self, invalidation: &Invalidation, mut found: impl FnMut(T)) {
        let (key, fields, is_hidden) = match &invalidation.target {
            Target::Key { key, .. } => (key, None, false),
            Target::Fields { key, ranges } => (key, Some(ranges), false),
            Target::Hidden { key } => (key, None, true),
            _ => return,
        };
        let Some(keyspace) = self.0.get(&(invalidation.space, is_hidden)) else { return };
        let (single, only_key) = (keyspace.single.get(key), ByteRange::only(key));
        let found = &mut |_: &ByteRange, dependent| found(dependent);
        let Some(fields) = fields else {
            single.into_iter().for_each(|single| single.for_each(found));
            return keyspace.ranges.for_each_overlapping(&only_key, found);
        };
        for changed in fields {
            single.into_iter().for_each(|single| single.for_each_overlapping(changed, found));
            keyspace.fields.for_each_overlapping(changed, &mut |read, ()| {
                keyspace.ranges_by_fields[read].for_each_overlapping(&only_key, found);
            });
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Calls `edit` for each place where `dependencies` are filed, and then frees the places that are empty.
    fn edit(&mut self, dependencies: &Dependencies, edit: impl Fn(&mut Intervals<T>, &ByteRange)) {
        for Dependency { space, part, keys } in dependencies.iter() {
            let name = (*space, *part == Part::Hidden);
            let keyspace = self.0.entry(name).or_insert_with(Keyspace::new);
            let fields = if let Part::Fields(fields) = part { Some(fields) } else { None };
            for range in keys {
                if let Some(key) = range.single() {
                    edit_entry(&mut keyspace.single, key, |single| edit(single, fields.unwrap_or(&NO_FIELDS)));
                    continue;
                }
                edit(&mut keyspace.ranges, range);
                let Some(fields) = fields else { continue };
                let was_known = keyspace.ranges_by_fields.contains_key(fields);
                match (was_known, edit_entry(&mut keyspace.ranges_by_fields, fields, |ranges| edit(ranges, range))) {
                    (false, true) => keyspace.fields.insert(fields, ()),
                    (true, false) => keyspace.fields.remove(fields, ()),
                    _ => {}
                }
            }
            if keyspace.single.is_empty() && keyspace.ranges.is_empty() {
                self.0.remove(&name);
            }
        }
    }
}

impl<T> Keyspace<T> {
    fn new() -> Self {
        let (single, ranges, ranges_by_fields, fields) = Default::default();
        Self { single, ranges, ranges_by_fields, fields }
    }
}

/// Says whether the entry has any intervals afterwards. If not, it is removed.
fn edit_entry<K: Clone + Eq + Hash, T: Ord + Copy>(
    map: &mut HashMap<K, Intervals<T>, RandomState>,
    key: &K,
    edit: impl FnOnce(&mut Intervals<T>),
) -> bool {
    let intervals = map.entry(key.clone()).or_default();
    edit(intervals);
    let is_kept = !intervals.is_empty();
    if !is_kept {
        map.remove(key);
    }
    is_kept
}
