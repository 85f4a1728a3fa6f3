//! A hash table whose items lie side by side, so that its memory follows their number closely in both directions.

use std::ops::{Index, IndexMut};

use hashbrown::HashTable;

/// What the index takes for an item: five bytes a bucket, with fewer than half of them in use at worst.
const INDEX_BYTES: usize = 12;

/// Picks one of `parts` by the middle bits of a hash, because a table uses those at both ends.
#[inline]
pub fn part_of(hash: u64, parts: usize) -> usize {
    (hash >> 32) as usize % parts
}

/// The index is in `PARTS` that grow one at a time, so that no call pays for rehashing a large table.
pub struct Dense<T, const PARTS: usize> {
    items: Vec<T>,
    index: [HashTable<u32>; PARTS],
}

impl<T, const PARTS: usize> Default for Dense<T, PARTS> {
    fn default() -> Self {
        Self { items: Vec::new(), index: std::array::from_fn(|_| HashTable::new()) }
    }
}

impl<T, const PARTS: usize> Dense<T, PARTS> {
    /// With its share of the index and of the spare room.
    pub const BYTES_PER_ITEM: usize = size_of::<T>() * 9 / 8 + INDEX_BYTES;

    pub fn items(&self) -> &[T] {
        &self.items
    }

    /// Returns the item's place, which is good until the next removal.
    #[inline]
    pub fn find(&self, hash: u64, is_wanted: impl Fn(&T) -> bool) -> Option<u32> {
        self.index[part_of(hash, PARTS)].find(hash, |&place| is_wanted(&self[place])).copied()
    }

    pub fn push(&mut self, item: T, hash_of: impl Fn(&T) -> u64) -> u32 {
        let (len, hash) = (self.items.len(), hash_of(&item));
        let place = u32::try_from(len).expect("four billion entries do not fit in memory");
        if len == self.items.capacity() {
            self.items.reserve_exact(spare_room(len));
        }
        self.items.push(item);
        self.index[part_of(hash, PARTS)].insert_unique(hash, place, |&place| hash_of(&self.items[place as usize]));
        place
    }

    /// The last item moves into the gap.
    pub fn swap_remove(&mut self, place: u32, hash_of: impl Fn(&T) -> u64) -> T {
        let item = self.items.swap_remove(place as usize);
        let (len, hash) = (self.items.len(), hash_of(&item));
        let part = part_of(hash, PARTS);
        self.index[part].find_entry(hash, |&each| each == place).expect("every item is indexed").remove();
        if let Some(hash) = self.items.get(place as usize).map(&hash_of) {
            let moved = self.index[part_of(hash, PARTS)].find_mut(hash, |&each| each as usize == len);
            *moved.expect("every item is indexed") = place;
        }

        if self.items.capacity() > len + 2 * spare_room(len) {
            self.items.shrink_to(len + spare_room(len));
        }
        let index = &mut self.index[part];
        if index.capacity() > 4 * index.len() + 8 {
            index.shrink_to(2 * index.len(), |&place| hash_of(&self.items[place as usize]));
        }
        item
    }

    #[cfg(test)]
    pub fn audit(&self, hash_of: impl Fn(&T) -> u64) {
        assert_eq!(self.index.iter().map(HashTable::len).sum::<usize>(), self.items.len());
        for (place, item) in (0..).zip(&self.items) {
            assert_eq!(self.find(hash_of(item), |each| std::ptr::eq(each, item)), Some(place));
        }
    }
}

fn spare_room(len: usize) -> usize {
    len / 8 + 1
}

impl<T, const PARTS: usize> Index<u32> for Dense<T, PARTS> {
    type Output = T;

    #[inline]
    fn index(&self, place: u32) -> &T {
        &self.items[place as usize]
    }
}

impl<T, const PARTS: usize> IndexMut<u32> for Dense<T, PARTS> {
    fn index_mut(&mut self, place: u32) -> &mut T {
        &mut self.items[place as usize]
    }
}
