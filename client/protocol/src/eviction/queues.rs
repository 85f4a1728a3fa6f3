//! The window and the main queue: two linked lists in one table, from which any entry can be taken by its id.

use super::Id;
use crate::dense::Dense;

/// The link of a node that has no neighbour on that side.
const NONE: u32 = u32::MAX;

type Nodes<S> = Dense<Node<S>, 64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    Window,
    Main,
}

#[derive(Clone, Copy)]
struct Node<S> {
    id: Id<S>,
    weight: u64,
    queue: Queue,
    ahead: u32,
    behind: u32,
}

#[derive(Clone, Copy)]
struct List {
    front: u32,
    back: u32,
    len: usize,
    /// Wide enough for any weights.
    weight: u128,
}

pub(super) struct Queues<S> {
    nodes: Nodes<S>,
    lists: [List; 2],
}

impl<S> Default for Queues<S> {
    fn default() -> Self {
        Self { nodes: Dense::default(), lists: [List { front: NONE, back: NONE, len: 0, weight: 0 }; 2] }
    }
}

impl<S: Copy + Eq> Queues<S> {
    pub const BYTES_PER_ENTRY: usize = Nodes::<S>::BYTES_PER_ITEM;

    pub fn len(&self, queue: Queue) -> usize {
        self.lists[queue as usize].len
    }

    pub fn weight(&self, queue: Queue) -> u128 {
        self.lists[queue as usize].weight
    }

    pub fn front(&self, queue: Queue) -> Option<Id<S>> {
        let front = self.lists[queue as usize].front;
        (front != NONE).then(|| self.nodes[front].id)
    }

    pub fn push(&mut self, queue: Queue, id: Id<S>, weight: u64) {
        let place = self.nodes.push(Node { id, weight, queue, ahead: NONE, behind: NONE }, |node| node.id.hash);
        self.link_at_back(queue, place);
    }

    /// Moves the front of one queue, which must have one, to the back of the main queue.
    pub fn send_to_back_of_main(&mut self, from: Queue) {
        let place = self.lists[from as usize].front;
        self.unlink(place);
        self.link_at_back(Queue::Main, place);
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, id: Id<S>) -> bool {
        let Some(place) = self.nodes.find(id.hash, |node| node.id == id) else { return false };
        self.unlink(place);
        self.nodes.swap_remove(place, |node| node.id.hash);
        if let Some(&moved) = self.nodes.items().get(place as usize) {
            self.join(moved.queue, moved.ahead, place);
            self.join(moved.queue, place, moved.behind);
        }
        true
    }

    fn link_at_back(&mut self, queue: Queue, place: u32) {
        self.nodes[place].queue = queue;
        self.join(queue, self.lists[queue as usize].back, place);
        self.join(queue, place, NONE);
        let list = &mut self.lists[queue as usize];
        list.len += 1;
        list.weight += u128::from(self.nodes[place].weight);
    }

    fn unlink(&mut self, place: u32) {
        let node = self.nodes[place];
        self.join(node.queue, node.ahead, node.behind);
        let list = &mut self.lists[node.queue as usize];
        list.len -= 1;
        list.weight -= u128::from(node.weight);
    }

    /// Makes neighbours of two nodes, or of a node and an end of its queue.
    fn join(&mut self, queue: Queue, ahead: u32, behind: u32) {
        let list = &mut self.lists[queue as usize];
        *if ahead == NONE { &mut list.front } else { &mut self.nodes[ahead].behind } = behind;
        *if behind == NONE { &mut list.back } else { &mut self.nodes[behind].ahead } = ahead;
    }

    /// Checks the links and the totals, and returns the entries with their weights.
    #[cfg(test)]
    pub fn audit(&self) -> Vec<(Id<S>, u64)> {
        self.nodes.audit(|node| node.id.hash);
        for (queue, list) in [Queue::Window, Queue::Main].into_iter().zip(self.lists) {
            let (mut ahead, mut place, mut weight) = (NONE, list.front, 0);
            for _ in 0..list.len {
                let node = self.nodes[place];
                assert_eq!((node.queue, node.ahead), (queue, ahead));
                (ahead, place, weight) = (place, node.behind, weight + u128::from(node.weight));
            }
            assert_eq!((ahead, place, weight), (list.back, NONE, list.weight));
        }
        assert_eq!(self.len(Queue::Window) + self.len(Queue::Main), self.nodes.items().len());
        self.nodes.items().iter().map(|node| (node.id, node.weight)).collect()
    }
}
