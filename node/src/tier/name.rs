//! The names of entries, and the digests that stand for them in memory.

use std::hash::Hasher;

use bytes::Bytes;
use freshbound_protocol::id::SpaceId;
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Name {
    /// Any invalidation that touches the key drops it. After a gap it is kept, but unverified.
    Key(SpaceId, Bytes),
    /// A loaded value or a query's result. It is dropped by what touches its dependencies, and at a gap.
    Computed(Bytes),
    /// Immutable bytes. Nothing invalidates them, and a gap leaves them alone.
    Block(Bytes),
}

/// Names that collide share a slot in the index. That only costs misses: an invalidation of either empties the slot,
/// and a read compares the whole name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) struct Digest(pub u64);

const KEY: u8 = 0;
const COMPUTED: u8 = 1;
const BLOCK: u8 = 2;

/// The kind of a name, and its space or zero.
pub(super) type Head = [u8; 9];

impl Name {
    pub(super) fn digest(&self) -> Digest {
        let (head, rest) = self.parts();
        Digest::of(head, rest)
    }

    /// It is stored as the two, one after the other.
    pub(super) fn parts(&self) -> (Head, &[u8]) {
        match self {
            Name::Key(space, key) => (head(KEY, space.0), key),
            Name::Computed(name) => (head(COMPUTED, 0), name),
            Name::Block(name) => (head(BLOCK, 0), name),
        }
    }

    pub(super) fn stored_size(&self) -> usize {
        size_of::<Head>() + self.parts().1.len()
    }

    pub(super) fn is_stored_as(&self, stored: &[u8]) -> bool {
        let (head, rest) = self.parts();
        stored.strip_prefix(&head) == Some(rest)
    }
}

impl Digest {
    pub fn of_key(space: SpaceId, key: &[u8]) -> Self {
        Self::of(head(KEY, space.0), key)
    }

    /// The function is part of the format: another would miss the removal of what is already on disk.
    fn of(head: Head, rest: &[u8]) -> Self {
        let mut hasher = SipHasher13::new();
        hasher.write(&head);
        hasher.write(rest);
        Self(hasher.finish())
    }
}

fn head(kind: u8, space: u64) -> Head {
    let mut head = [kind; 9];
    head[1..].copy_from_slice(&space.to_be_bytes());
    head
}
