//! The memory of the block service.
//!
//! Whatever is fetched, sent or uploaded takes room first, and gives it back when its last user lets go. Blocks stay in
//! the buffer until their room is wanted.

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
const MOST_SPARES: usize = 4;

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
    spares: Arc<Mutex<Vec<Vec<u8>>>>,
}

#[derive(Default)]
struct Contents {
    /// The least recently used come first.
    blocks: LinkedHashMap<Bytes, Arc<Held>>,
    /// Those that are being read ahead, or have been and are not yet asked for, with their sizes. The oldest come
    /// first.
    expected: LinkedHashMap<Bytes, (Instant, usize)>,
}

/// Bytes, and the room that they take.
pub(super) struct Held {
    pub bytes: Bytes,
    spares: Arc<Mutex<Vec<Vec<u8>>>>,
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
        self.spares.lock().truncate(unused + usize::from(bytes == BLOCK_BYTES));
        room
    }

    /// An empty vector for this many bytes.
    pub fn vacant(&self, bytes: usize) -> Vec<u8> {
        (bytes == BLOCK_BYTES).then(|| self.spares.lock().pop()).flatten().unwrap_or_else(|| Vec::with_capacity(bytes))
    }

    pub fn hold(&self, bytes: Bytes, room: Share) -> Arc<Held> {
        Arc::new(Held { bytes, spares: self.spares.clone(), _room: room })
    }

    pub fn get(&self, name: &Bytes) -> Option<Arc<Held>> {
        self.contents.lock().blocks.to_back(name).cloned()
    }

    pub fn keep(&self, name: Bytes, held: Arc<Held>) {
        self.contents.lock().blocks.insert(name, held);
        // Whoever waits for room now has something to evict.
        self.meter.used.send_modify(|_| {});
    }

    /// Whether to read a block ahead: not if it is here or on its way, or would take all such past `limit` bytes.
    pub fn expect(&self, name: &Bytes, bytes: usize, limit: usize) -> bool {
        let Contents { blocks, expected } = &mut *self.contents.lock();
        if blocks.contains_key(name) || expected.contains_key(name) {
            return false;
        }
        while expected.front().is_some_and(|(_, (since, _))| since.elapsed() > LONGEST_EXPECTATION) {
            expected.pop_front();
        }
        let fits = expected.values().map(|(_, bytes)| bytes).sum::<usize>() + bytes <= limit;
        fits && expected.insert(name.clone(), (Instant::now(), bytes)).is_none()
    }

    pub fn stop_expecting(&self, name: &Bytes) {
        self.contents.lock().expected.remove(name);
    }

    fn evict(&self) -> bool {
        let evicted = {
            let Contents { blocks, expected } = &mut *self.contents.lock();
            let name = blocks.keys().find(|name| !expected.contains_key(*name)).or(blocks.keys().next()).cloned();
            name.and_then(|name| {
                expected.remove(&name);
                blocks.remove(&name)
            })
        };
        evicted.is_some()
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
            let mut spare = Vec::from(std::mem::take(&mut self.bytes));
            spare.clear();
            let mut spares = self.spares.lock();
            if spares.len() < MOST_SPARES {
                spares.push(spare);
            }
        }
    }
}
