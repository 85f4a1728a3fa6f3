//! Ranges of keys and of fields, in the order of their bytes.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A range of keys or of field names, in the order of their bytes. The default is everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ByteRange {
    /// The first key or field name that is in it.
    pub start: Bytes,
    /// The first that is not. `None` if it has no end.
    pub end: Option<Bytes>,
}

impl ByteRange {
    /// Everything.
    pub const ALL: ByteRange = ByteRange { start: Bytes::new(), end: None };

    /// From `start`, up to but not including `end`.
    pub fn between(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        Self { end: Some(Bytes::copy_from_slice(end.as_ref())), ..Self::starting_at(start) }
    }

    /// `start`, and everything that sorts after it.
    pub fn starting_at(start: impl AsRef<[u8]>) -> Self {
        Self { start: Bytes::copy_from_slice(start.as_ref()), end: None }
    }

    /// Everything that sorts after `name`.
    pub fn after(name: impl AsRef<[u8]>) -> Self {
        Self { start: successor(name.as_ref()), end: None }
    }

    /// `name` alone.
    pub fn only(name: impl AsRef<[u8]>) -> Self {
        Self { end: Some(successor(name.as_ref())), ..Self::starting_at(name) }
    }

    /// Everything that starts with `prefix`.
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
    #[doc(hidden)]
    pub fn single(&self) -> Option<&Bytes> {
        (self.end.as_ref()?.strip_prefix(&self.start[..])? == [0]).then_some(&self.start)
    }

    /// Whether it ends at its start, or before.
    pub fn is_empty(&self) -> bool {
        !self.ends_after(&self.start)
    }

    #[doc(hidden)]
    pub fn ends_after(&self, name: &[u8]) -> bool {
        self.end.as_deref().is_none_or(|end| name < end)
    }

    /// Whether `name` is in it.
    pub fn contains(&self, name: &[u8]) -> bool {
        *self.start <= *name && self.ends_after(name)
    }

    #[doc(hidden)]
    pub fn overlaps(&self, other: &ByteRange) -> bool {
        self.ends_after(&other.start) && other.ends_after(&self.start)
    }

    /// What is in both. It may be empty.
    #[doc(hidden)]
    pub fn intersection(&self, other: &ByteRange) -> ByteRange {
        let end = self.end.iter().chain(&other.end).min().cloned();
        ByteRange { start: self.start.clone().max(other.start.clone()), end }
    }

    #[doc(hidden)]
    pub fn covers(&self, other: &ByteRange) -> bool {
        let reaches_end = self.end.as_ref().is_none_or(|end| other.end.as_ref().is_some_and(|other| other <= end));
        self.start <= other.start && reaches_end
    }

    /// The bytes in both bounds.
    #[doc(hidden)]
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
#[cfg_attr(not(feature = "exhaustive"), non_exhaustive)]
pub struct Slice {
    /// The names of the fields.
    pub range: ByteRange,
    /// The most fields to read, from the start of the range.
    pub limit: Option<u32>,
}

impl Slice {
    /// The whole record.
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

    #[doc(hidden)]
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
