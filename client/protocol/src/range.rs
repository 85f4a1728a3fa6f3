//! Ranges of keys and of fields, in the order of their bytes.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// From `start`, up to but not including `end`. The default is everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ByteRange {
    pub start: Bytes,
    pub end: Option<Bytes>,
}

impl ByteRange {
    pub const ALL: ByteRange = ByteRange { start: Bytes::new(), end: None };

    /// From `start`, up to but not including `end`.
    pub fn between(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        Self { end: Some(Bytes::copy_from_slice(end.as_ref())), ..Self::starting_at(start) }
    }

    pub fn starting_at(start: impl AsRef<[u8]>) -> Self {
        Self { start: Bytes::copy_from_slice(start.as_ref()), end: None }
    }

    /// Everything that sorts after `name`.
    pub fn after(name: impl AsRef<[u8]>) -> Self {
        Self { start: successor(name.as_ref()), end: None }
    }

    pub fn only(name: impl AsRef<[u8]>) -> Self {
        Self { end: Some(successor(name.as_ref())), ..Self::starting_at(name) }
    }

    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let end = prefix.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            Bytes::from(end)
        });
        Self { end, ..Self::starting_at(prefix) }
    }

    /// The one name in the range, if it was made by [`ByteRange::only`].
    pub fn single(&self) -> Option<&Bytes> {
        (self.end.as_ref()?.strip_prefix(&self.start[..])? == [0]).then_some(&self.start)
    }

    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    pub fn ends_after(&self, name: &[u8]) -> bool {
        self.end.as_deref().is_none_or(|end| name < end)
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        *self.start <= *name && self.ends_after(name)
    }

    pub fn overlaps(&self, other: &ByteRange) -> bool {
        self.ends_after(&other.start) && other.ends_after(&self.start)
    }

    /// What is in both. It may be empty.
    pub fn intersection(&self, other: &ByteRange) -> ByteRange {
        let end = self.end.iter().chain(&other.end).min().cloned();
        ByteRange { start: self.start.clone().max(other.start.clone()), end }
    }

    pub fn covers(&self, other: &ByteRange) -> bool {
        let reaches_end = self.end.as_ref().is_none_or(|end| other.end.as_ref().is_some_and(|other| other <= end));
        self.start <= other.start && reaches_end
    }

    /// The bytes in both bounds.
    pub fn weight(&self) -> usize {
        self.start.len() + self.end.as_ref().map_or(0, Bytes::len)
    }
}

/// The first name that sorts after `name`.
pub fn successor(name: &[u8]) -> Bytes {
    [name, &[0]].concat().into()
}

/// The part of a record to read: the fields in a range, up to a limit. The default is the whole record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Slice {
    pub range: ByteRange,
    pub limit: Option<u32>,
}

impl Slice {
    pub const ALL: Slice = Slice { range: ByteRange::ALL, limit: None };

    /// One field.
    pub fn field(name: impl AsRef<[u8]>) -> Self {
        ByteRange::only(name).into()
    }

    /// The fields whose names start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        ByteRange::prefix(prefix).into()
    }

    /// Only the first `limit` of the fields.
    #[must_use]
    pub fn limit(self, limit: u32) -> Self {
        Self { limit: Some(limit), ..self }
    }

    pub fn most_fields(&self) -> usize {
        self.limit.map_or(usize::MAX, |limit| limit as usize)
    }
}

impl From<ByteRange> for Slice {
    fn from(range: ByteRange) -> Self {
        Self { range, limit: None }
    }
}

#[cfg(test)]
mod tests {
    use super::ByteRange;

    #[test]
    fn a_prefix_holds_exactly_the_names_that_start_with_it() {
        let names: [&[u8]; 9] = [b"", b"a", b"a\0", b"a\xff", b"a\xff\xff", b"ab", b"b", b"\xff", b"\xff\xff"];
        for prefix in names {
            for name in names {
                assert_eq!(ByteRange::prefix(prefix).contains(name), name.starts_with(prefix), "{prefix:?} {name:?}");
            }
        }
    }

    #[test]
    fn ranges_that_only_touch_do_not_overlap() {
        assert!(!ByteRange::between("a", "b").overlaps(&ByteRange::only("b")));
        assert!(ByteRange::between("a", "b").overlaps(&ByteRange::only("a")));
        assert!(!ByteRange::only("a").overlaps(&ByteRange::after("a")));
    }
}
