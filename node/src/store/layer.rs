//! Rows that are newer than a checkpoint, in a persistent map: a clone shares its nodes, and so is free.
//!
//! The price is that the first write to a node after a view was taken copies that node, with each key and value in it.
//! If each of those had a counter of its own, touching the counters would be most of a write's time. So a short key
//! lies in the node, and small values share a few large chunks.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::ops::Deref;

use bytes::{Bytes, BytesMut};

/// `None` is a deletion.
pub(super) type Layer = imbl::OrdMap<RowKey, Option<Bytes>>;

/// As much as fits in the room of the other variant.
const LONGEST_SHORT_KEY: usize = 38;

const LARGEST_PACKED_VALUE: usize = 1 << 10;
const CHUNK_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub(super) enum RowKey {
    Short { length: u8, bytes: [u8; LONGEST_SHORT_KEY] },
    Long(Bytes),
}

impl From<Bytes> for RowKey {
    fn from(key: Bytes) -> Self {
        let mut bytes = [0; LONGEST_SHORT_KEY];
        let Some(start) = bytes.get_mut(..key.len()) else { return Self::Long(key) };
        start.copy_from_slice(&key);
        Self::Short { length: key.len() as u8, bytes }
    }
}

impl RowKey {
    pub fn to_bytes(&self) -> Bytes {
        if let Self::Long(key) = self { key.clone() } else { Bytes::copy_from_slice(self) }
    }
}

impl Deref for RowKey {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Short { length, bytes } => &bytes[..usize::from(*length)],
            Self::Long(key) => key,
        }
    }
}

impl Borrow<[u8]> for RowKey {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Ord for RowKey {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self[..].cmp(other)
    }
}

impl PartialOrd for RowKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for RowKey {
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl Eq for RowKey {}

/// Lays small values side by side. One that is overwritten keeps its room, as it does in the write buffer's count.
#[derive(Default)]
pub(super) struct Packer {
    /// What is left of the latest chunk.
    room: BytesMut,
}

impl Packer {
    pub fn pack(&mut self, value: Bytes) -> Bytes {
        if value.is_empty() || value.len() > LARGEST_PACKED_VALUE {
            return value;
        }
        if self.room.capacity() < value.len() {
            self.room = BytesMut::with_capacity(CHUNK_BYTES);
        }
        self.room.extend_from_slice(&value);
        self.room.split().freeze()
    }
}

/// A row's value as it may leave its layer. A cache that held a packed one would keep its whole chunk alive.
pub(super) fn unpack(value: &Option<Bytes>) -> Option<Bytes> {
    value.as_ref().map(|value| if value.len() > LARGEST_PACKED_VALUE { value.clone() } else { value.to_vec().into() })
}

#[cfg(test)]
mod tests {
    use super::{Bytes, CHUNK_BYTES, LARGEST_PACKED_VALUE, LONGEST_SHORT_KEY, Packer, RowKey, unpack};

    #[test]
    fn short_and_long_keys_sort_as_their_bytes_do() {
        let lengths = [0, 1, LONGEST_SHORT_KEY, LONGEST_SHORT_KEY + 1];
        let keys = lengths.map(|length| [0, 1].map(|byte| Bytes::from(vec![byte; length]))).concat();
        for (one, other) in keys.iter().flat_map(|one| keys.iter().map(move |other| (one, other))) {
            assert_eq!(RowKey::from(one.clone()).cmp(&other.clone().into()), one.cmp(other));
            assert_eq!(RowKey::from(one.clone()).to_bytes(), one);
        }
    }

    #[test]
    fn a_value_leaves_its_layer_without_its_chunk() {
        let mut packer = Packer::default();
        let values: Vec<Bytes> = (0..=255).map(|byte| vec![byte; LARGEST_PACKED_VALUE - 1].into()).collect();
        let packed: Vec<_> = values.iter().map(|value| Some(packer.pack(value.clone()))).collect();
        let places: Vec<_> = packed.iter().flatten().map(|value| value.as_ptr_range()).collect();
        assert_eq!(
            places[CHUNK_BYTES / LARGEST_PACKED_VALUE - 2].end,
            places[CHUNK_BYTES / LARGEST_PACKED_VALUE - 1].start
        );
        for (value, packed) in values.iter().zip(&packed) {
            assert!(unpack(packed).is_some_and(|unpacked| unpacked == value && unpacked.is_unique()));
        }
    }
}
