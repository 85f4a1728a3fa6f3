//! The keys that a tracking client may have kept, within a ceiling of its own and one for all such clients.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use hashlink::LinkedHashSet;

use crate::server::load::{ALLOWANCE, restate};
use crate::settings::Settings;

pub(super) const KEY_OVERHEAD: usize = 80;

/// All clients' keys together take one part in this many of `memory.limit`, beside each one's allowance.
const PARTS_OF_LIMIT: u64 = 32;

pub(super) struct Tracked<'a> {
    /// In the order of their last reads.
    keys: LinkedHashSet<Bytes>,
    bytes: usize,
    of_all: &'a AtomicUsize,
    /// Its part of `of_all`, which is rounded down so that few reads write to that.
    declared: usize,
}

impl<'a> Tracked<'a> {
    pub fn new(of_all: &'a AtomicUsize) -> Self {
        Self { keys: LinkedHashSet::new(), bytes: 0, of_all, declared: 0 }
    }

    pub fn insert(&mut self, key: &Bytes) {
        if self.keys.insert(key.clone()) {
            self.weigh(self.bytes + KEY_OVERHEAD + key.len());
        }
    }

    pub fn remove(&mut self, key: &Bytes) -> bool {
        let was_there = self.keys.remove(key);
        if was_there {
            self.weigh(self.bytes - KEY_OVERHEAD - key.len());
        }
        was_there
    }

    /// Gives up the key that was read longest ago, if a ceiling is passed.
    pub fn shed(&mut self, settings: &Settings) -> Option<Bytes> {
        let is_crowded = self.declared > 0 && self.of_all.load(Relaxed) as u64 > settings.memory_limit / PARTS_OF_LIMIT;
        let oldest = self.keys.front().filter(|_| is_crowded || self.bytes > settings.buffers.table)?.clone();
        self.remove(&oldest);
        Some(oldest)
    }

    pub fn clear(&mut self) {
        self.keys = LinkedHashSet::new();
        self.weigh(0);
    }

    fn weigh(&mut self, bytes: usize) {
        self.bytes = bytes;
        restate(self.of_all, &mut self.declared, bytes - bytes % ALLOWANCE);
    }
}

impl Drop for Tracked<'_> {
    fn drop(&mut self) {
        self.weigh(0);
    }
}

#[cfg(test)]
mod tests {
    use super::{ALLOWANCE, AtomicUsize, Bytes, Relaxed, Settings, Tracked};

    #[test]
    fn clients_keep_to_one_ceiling_together_and_each_keeps_its_allowance() {
        let (of_all, mut settings) = (AtomicUsize::new(0), Settings::default());
        (settings.memory_limit, settings.buffers.table) = (32 << 20, 768 << 10);
        let mut clients = [(); 3].map(|()| Tracked::new(&of_all));
        for client in &mut clients {
            for key in 0..20_000_u32 {
                client.insert(&Bytes::copy_from_slice(&key.to_be_bytes()));
                while client.shed(&settings).is_some() {}
            }
        }
        assert_eq!(clients.each_ref().map(|client| client.bytes.div_ceil(ALLOWANCE)), [12, 6, 1]);
        drop(clients);
        assert_eq!(of_all.load(Relaxed), 0);
    }
}
