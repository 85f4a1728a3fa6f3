//! The memory of the block service.
//!
//! Whatever is fetched, sent or uploaded takes room first, and gives it back when its last user lets go. Blocks that
//! have been read stay until their room is wanted, but in only half of the buffer. If they filled it, what the
//! allocator holds back and the threads' own memory would always take the process past it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use freshbound_protocol::object::BLOCK_BYTES;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

/// A block that was read ahead and is not asked for within this time no longer counts as expected.
const LONGEST_EXPECTATION: Duration = Duration::from_secs(10);

/// Freed blocks are used again: the allocator would keep each in the arena of the thread that had made it.
const MOST_SPARES: usize = 16;

/// A stream takes a spare far sooner. Blocks that came from a disk or a peer leave spares that nobody takes.
const LONGEST_SPARE: Duration = Duration::from_secs(2);

/// About what keeping a block takes beside its bytes, which is most of what a tiny one takes.
const ENTRY_BYTES: usize = 384;

/// A semaphore whose size is given with each use, because settings change.
#[derive(Default)]
pub(super) struct Meter {
    used: watch::Sender<usize>,
    /// Keeps small shares from starving a large one.
    line: tokio::sync::Mutex<()>,
}

pub(super) struct Share {
    used: watch::Sender<usize>,
    amount: usize,
}

impl Meter {
    /// An amount over the limit is granted when nothing else is.
    pub fn try_take(&self, amount: usize, limit: usize) -> Option<Share> {
        let mut fits = false;
        self.used.send_if_modified(|used| {
            fits = *used == 0 || *used + amount <= limit;
            *used += if fits { amount } else { 0 };
            false
        });
        fits.then(|| Share { used: self.used.clone(), amount })
    }

    pub async fn take(&self, amount: usize, limit: usize) -> Share {
        self.take_freeing(amount, limit, || false).await
    }

    /// Calls `free` while there is no room, and waits when that has nothing more to give up.
    async fn take_freeing(&self, amount: usize, limit: usize, free: impl Fn() -> bool) -> Share {
        let (_turn, mut changes) = (self.line.lock().await, self.used.subscribe());
        loop {
            if let Some(share) = self.try_take(amount, limit) {
                return share;
            }
            if !free() {
                changes.changed().await.expect("the sender is a field of self");
            }
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.used.send_modify(|used| *used -= self.amount);
    }
}

#[derive(Default)]
pub(super) struct Buffer {
    meter: Meter,
    contents: Mutex<Contents>,
    spares: Arc<Mutex<Spares>>,
}

/// Empty blocks, each with the time at which it was freed. The newest is last, and is taken first.
#[derive(Default)]
struct Spares(Vec<(Instant, Vec<u8>)>);

impl Spares {
    fn add(&mut self, mut block: Vec<u8>, now: Instant) {
        if self.0.len() < MOST_SPARES {
            block.clear();
            self.0.push((now, block));
        }
    }

    fn take(&mut self) -> Option<Vec<u8>> {
        self.0.pop().map(|(_, block)| block)
    }

    fn trim(&mut self, most: usize, now: Instant) {
        let unwanted = self.0.partition_point(|(since, _)| now.duration_since(*since) > LONGEST_SPARE);
        self.0.drain(..unwanted.max(self.0.len().saturating_sub(most)));
    }
}

#[derive(Default)]
struct Contents {
    /// The least recently used come first.
    blocks: LinkedHashMap<Bytes, Arc<Held>>,
    /// The weight of `blocks`.
    kept_bytes: usize,
    /// Those that are being read ahead, or have been and are not yet asked for, with their sizes. The oldest come
    /// first.
    expected: LinkedHashMap<Bytes, (Instant, usize)>,
}

/// Bytes, and the room that they take.
pub(super) struct Held {
    pub bytes: Bytes,
    spares: Arc<Mutex<Spares>>,
    _room: Share,
}

impl Buffer {
    pub fn used(&self) -> usize {
        *self.meter.used.borrow()
    }

    pub async fn room_for(&self, bytes: usize, capacity: usize) -> Share {
        let room = self.meter.take_freeing(bytes, capacity, || self.evict()).await;
        // Spares may have only the room that is unused, or that the caller will want one for.
        let unused = capacity.saturating_sub(self.used()) / BLOCK_BYTES;
        self.spares.lock().trim(unused + usize::from(bytes == BLOCK_BYTES), Instant::now());
        room
    }

    /// An empty vector for this many bytes.
    pub fn vacant(&self, bytes: usize) -> Vec<u8> {
        (bytes == BLOCK_BYTES).then(|| self.spares.lock().take()).flatten().unwrap_or_else(|| Vec::with_capacity(bytes))
    }

    pub fn hold(&self, bytes: Bytes, room: Share) -> Arc<Held> {
        Arc::new(Held { bytes, spares: self.spares.clone(), _room: room })
    }

    pub fn get(&self, name: &Bytes) -> Option<Arc<Held>> {
        self.contents.lock().blocks.to_back(name).cloned()
    }

    pub fn keep(&self, name: Bytes, held: Arc<Held>, capacity: usize) {
        let mut contents = self.contents.lock();
        contents.kept_bytes += held.bytes.len() + ENTRY_BYTES;
        let mut dropped = Vec::from_iter(contents.remove(&name));
        contents.blocks.insert(name, held);
        // One block is added, so that the weight of entries does not cost the smallest buffer half of its two.
        let limit = capacity / 2 + BLOCK_BYTES + contents.expected_bytes();
        while contents.kept_bytes > limit
            && let Some(evicted) = contents.evict()
        {
            dropped.push(evicted);
        }
        drop((contents, dropped));
        // Whoever waits for room now has something to evict.
        self.meter.used.send_modify(|_| {});
    }

    /// Whether to read a block ahead: not if it is here or on its way, or would take all such past `limit` bytes.
    pub fn expect(&self, name: &Bytes, bytes: usize, limit: usize) -> bool {
        let mut contents = self.contents.lock();
        let Contents { blocks, expected, .. } = &mut *contents;
        if blocks.contains_key(name) || expected.contains_key(name) {
            return false;
        }
        while expected.front().is_some_and(|(_, (since, _))| since.elapsed() > LONGEST_EXPECTATION) {
            expected.pop_front();
        }
        let fits = contents.expected_bytes() + bytes <= limit;
        fits && contents.expected.insert(name.clone(), (Instant::now(), bytes)).is_none()
    }

    pub fn stop_expecting(&self, name: &Bytes) {
        self.contents.lock().expected.remove(name);
    }

    fn evict(&self) -> bool {
        let evicted = self.contents.lock().evict();
        evicted.is_some()
    }
}

impl Contents {
    fn expected_bytes(&self) -> usize {
        self.expected.values().map(|(_, bytes)| bytes).sum()
    }

    fn evict(&mut self) -> Option<Arc<Held>> {
        let Self { blocks, expected, .. } = self;
        let name = blocks.keys().find(|name| !expected.contains_key(*name)).or(blocks.keys().next())?.clone();
        expected.remove(&name);
        self.remove(&name)
    }

    fn remove(&mut self, name: &Bytes) -> Option<Arc<Held>> {
        self.blocks.remove(name).inspect(|held| self.kept_bytes -= held.bytes.len() + ENTRY_BYTES)
    }
}

impl Held {
    /// Its bytes, which keep their room and `share` for as long as anyone has them.
    pub fn lend(self: &Arc<Self>, share: Share) -> Bytes {
        struct Loan {
            held: Arc<Held>,
            _share: Share,
        }

        impl AsRef<[u8]> for Loan {
            fn as_ref(&self) -> &[u8] {
                &self.held.bytes
            }
        }

        Bytes::from_owner(Loan { held: self.clone(), _share: share })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.bytes.len() == BLOCK_BYTES && self.bytes.is_unique() {
            let spare = Vec::from(std::mem::take(&mut self.bytes));
            self.spares.lock().add(spare, Instant::now());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use bytes::Bytes;
    use freshbound_protocol::object::BLOCK_BYTES;

    use super::{Buffer, ENTRY_BYTES, LONGEST_SPARE, Spares};

    const CAPACITY: usize = 8 * BLOCK_BYTES;

    fn name(number: usize) -> Bytes {
        number.to_string().into()
    }

    async fn keep(buffer: &Buffer, number: usize, length: usize) {
        let held = buffer.hold(vec![0; length].into(), buffer.room_for(length, CAPACITY).await);
        buffer.keep(name(number), held, CAPACITY);
    }

    #[tokio::test]
    async fn blocks_that_were_read_keep_half_of_the_buffer_beside_those_that_are_expected() {
        let buffer = Buffer::default();
        assert!(buffer.expect(&name(0), BLOCK_BYTES, CAPACITY));
        for number in (0..12).chain([11]) {
            keep(&buffer, number, BLOCK_BYTES).await;
        }
        let kept: Vec<_> = (0..12).filter(|&number| buffer.get(&name(number)).is_some()).collect();
        assert_eq!((kept, buffer.used()), (vec![0, 8, 9, 10, 11], 5 * BLOCK_BYTES));
    }

    #[test]
    fn spares_that_nobody_takes_do_not_pile_up() {
        let (mut spares, start) = (Spares::default(), Instant::now());
        let counts = (0..6).map(|turn| {
            let now = start + LONGEST_SPARE * turn;
            spares.add(vec![1], now);
            spares.trim(8, now);
            spares.0.len()
        });
        assert_eq!(Vec::from_iter(counts), [1, 2, 2, 2, 2, 2]);
        spares.trim(1, start + LONGEST_SPARE * 5);
        assert_eq!([spares.take(), spares.take()], [Some(Vec::new()), None]);
    }

    #[tokio::test]
    async fn tiny_blocks_count_for_their_entries() {
        let (buffer, count) = (Buffer::default(), CAPACITY / ENTRY_BYTES);
        for number in 0..count {
            keep(&buffer, number, 1).await;
        }
        assert!(buffer.get(&name(0)).is_none() && buffer.get(&name(count / 2)).is_some());
    }
}
