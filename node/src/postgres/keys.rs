//! The hidden keys that results depend on and that the stream invalidates. Disk tiers keep them, so they are a format.

use std::hash::Hasher;

use bytes::Bytes;
use siphasher::sip::SipHasher13;

/// A primary key, by a hash: the feed carries no value of the user's, and a collision only costs a hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowId(u64);

impl RowId {
    /// From each column's name and text. A partition may have its columns in another order than its parent.
    pub fn new(mut columns: Vec<(&str, &[u8])>) -> Self {
        columns.sort_unstable();
        let mut hasher = SipHasher13::new();
        for (_, value) in columns {
            hasher.write(value);
            hasher.write(&[0]);
        }
        Self(hasher.finish())
    }
}

/// Invalidated by any change to the table.
pub fn table(table: u32) -> Bytes {
    [&b"t"[..], &table.to_be_bytes()].concat().into()
}

/// Invalidated by a change to rows that are not named one by one.
pub fn any_row(table: u32) -> Bytes {
    [&b"w"[..], &table.to_be_bytes()].concat().into()
}

pub fn row(table: u32, row: RowId) -> Bytes {
    [&b"r"[..], &table.to_be_bytes(), &row.0.to_be_bytes()].concat().into()
}

#[cfg(test)]
mod tests {
    use super::{RowId, any_row, row, table};

    #[test]
    fn the_keys_are_pinned() {
        let id = RowId::new(vec![("b", b"2"), ("a", b"1")]);
        assert_eq!(id, RowId::new(vec![("a", b"1"), ("b", b"2")]));
        assert_ne!(id, RowId::new(vec![("a", b"12"), ("b", b"")]));
        let keys = [table(258), any_row(258), row(258, id)].map(|key| crate::hex(&key));
        assert_eq!(keys, ["7400000102", "7700000102", "72000001024fd2e821cb62cea9"]);
    }
}
