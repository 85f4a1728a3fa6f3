//! Ranges that may overlap, searched by overlap in a time that follows the number found.
//!
//! It is a treap in the order of starts, in which each node knows the furthest end beneath it.

use std::cmp::Ordering;

use bytes::Bytes;

use crate::range::ByteRange;

pub(super) struct Intervals<T> {
    root: Tree<T>,
}

type Tree<T> = Option<Box<Node<T>>>;

struct Node<T> {
    range: ByteRange,
    value: T,
    /// `None` is no end at all.
    furthest_end: Option<Bytes>,
    priority: u32,
    left: Tree<T>,
    right: Tree<T>,
}

impl<T> Default for Intervals<T> {
    fn default() -> Self {
        Self { root: None }
    }
}

impl<T: Ord + Copy> Intervals<T> {
    /// What an interval takes in memory, beside the bytes of its bounds.
    pub const NODE_BYTES: usize = size_of::<Node<T>>();

    pub fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    /// The same range and value may be inserted again, and must then be removed again.
    pub fn insert(&mut self, range: &ByteRange, value: T) {
        let (range, furthest_end, priority) = (range.clone(), range.end.clone(), fastrand::u32(..));
        let (before, rest) = split(self.root.take(), &range, value);
        let node = Node { range, value, furthest_end, priority, left: None, right: None };
        self.root = join(join(before, Some(Box::new(node))), rest);
    }

    pub fn remove(&mut self, range: &ByteRange, value: T) {
        remove(&mut self.root, range, value);
    }

    pub fn for_each(&self, found: &mut impl FnMut(&ByteRange, T)) {
        visit(&self.root, None, found);
    }

    pub fn for_each_overlapping(&self, range: &ByteRange, found: &mut impl FnMut(&ByteRange, T)) {
        visit(&self.root, Some(range), found);
    }
}

impl<T: Ord + Copy> Node<T> {
    fn compare(&self, range: &ByteRange, value: T) -> Ordering {
        (&self.range.start, &self.range.end, self.value).cmp(&(&range.start, &range.end, value))
    }

    fn update(&mut self) {
        let mut ends = [&self.left, &self.right].into_iter().flatten().map(|child| child.furthest_end.as_ref());
        let furthest = self.range.end.as_ref().and_then(|own| ends.try_fold(own, |most, end| Some(most.max(end?))));
        if furthest != self.furthest_end.as_ref() {
            self.furthest_end = furthest.cloned();
        }
    }
}

/// The nodes that sort before this interval, and the rest.
fn split<T: Ord + Copy>(tree: Tree<T>, range: &ByteRange, value: T) -> (Tree<T>, Tree<T>) {
    let Some(mut node) = tree else { return (None, None) };
    if node.compare(range, value).is_lt() {
        let rest;
        (node.right, rest) = split(node.right.take(), range, value);
        node.update();
        (Some(node), rest)
    } else {
        let before;
        (before, node.left) = split(node.left.take(), range, value);
        node.update();
        (before, Some(node))
    }
}

fn join<T: Ord + Copy>(before: Tree<T>, after: Tree<T>) -> Tree<T> {
    let mut top = match (before, after) {
        (None, only) | (only, None) => return only,
        (Some(mut before), Some(after)) if before.priority > after.priority => {
            before.right = join(before.right.take(), Some(after));
            before
        }
        (before, Some(mut after)) => {
            after.left = join(before, after.left.take());
            after
        }
    };
    top.update();
    Some(top)
}

fn remove<T: Ord + Copy>(tree: &mut Tree<T>, range: &ByteRange, value: T) {
    let Some(node) = tree else { return };
    match node.compare(range, value) {
        Ordering::Greater => remove(&mut node.left, range, value),
        Ordering::Less => remove(&mut node.right, range, value),
        Ordering::Equal => return *tree = join(node.left.take(), node.right.take()),
    }
    node.update();
}

fn visit<T: Copy>(tree: &Tree<T>, sought: Option<&ByteRange>, found: &mut impl FnMut(&ByteRange, T)) {
    let Some(node) = tree else { return };
    if sought.zip(node.furthest_end.as_ref()).is_some_and(|(sought, end)| *end <= sought.start) {
        return;
    }
    visit(&node.left, sought, found);
    if sought.is_none_or(|sought| sought.ends_after(&node.range.start)) {
        if sought.is_none_or(|sought| node.range.ends_after(&sought.start)) {
            found(&node.range, node.value);
        }
        visit(&node.right, sought, found);
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::Intervals;
    use crate::range::ByteRange;

    fn range(random: &mut Rng) -> ByteRange {
        let start = random.u8(..40);
        if random.u8(..20) == 0 {
            ByteRange::starting_at([start])
        } else {
            ByteRange::between([start], [start + random.u8(1..9)])
        }
    }

    #[test]
    fn it_finds_what_a_list_finds() {
        let random = &mut Rng::with_seed(1);
        let (mut intervals, mut list) = (Intervals::default(), Vec::new());
        for _ in 0..3000 {
            if random.usize(..100) < list.len() {
                let (range, value) = list.swap_remove(random.usize(..list.len()));
                intervals.remove(&range, value);
            } else {
                let (range, value) = (range(random), random.u8(..3));
                intervals.insert(&range, value);
                list.push((range, value));
            }
            let (sought, mut found) = (range(random), Vec::new());
            intervals.for_each_overlapping(&sought, &mut |range, value| found.push((range.clone(), value)));
            list.sort_by_key(|(range, value)| (range.start.clone(), range.end.clone(), *value));
            assert_eq!(found, list.iter().filter(|(range, _)| range.overlaps(&sought)).cloned().collect::<Vec<_>>());
        }
        list.iter().for_each(|(range, value)| intervals.remove(range, *value));
        assert!(intervals.is_empty());
    }
}
