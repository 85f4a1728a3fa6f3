//! Listing the map's keys, for an audit.

use super::Core;

/// The keys that are visited while changes to their shard wait.
const KEYS_AT_ONCE: usize = 1024;

impl<V> Core<V> {
    /// Changes go on meanwhile, so an entry may be left out, or come twice.
    pub fn for_each_key(&self, mut visit: impl FnMut(u64, &[u8])) {
        for shard in self.shards.iter() {
            let slots = shard.read().items().len();
            for first in (0..slots).step_by(KEYS_AT_ONCE) {
                let shard = shard.read();
                shard.items().iter().skip(first).take(KEYS_AT_ONCE).for_each(|slot| visit(slot.generation, &slot.key));
            }
        }
    }
}
