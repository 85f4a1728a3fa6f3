//! What a cache knows of one key: that it is absent, its value, or some slices of its record.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::core::{ALLOCATION_OVERHEAD, Weigh};
use crate::codec::{self, DecodeError};
use crate::data::{Content, Field, Fields, Found};
use crate::feed::{Invalidation, Target};
use crate::id::Version;
use crate::range::{ByteRange, Slice, successor};
use crate::time::{LogTime, Moment};

/// The slices kept of one record. Past this, the oldest gives way.
const MOST_SEGMENTS: usize = 32;

#[derive(Clone, Debug)]
pub struct Held {
    /// A log index at which this was true. It has stayed true since, up to the holder's position.
    pub true_at: u64,
    /// When the oldest part of this was filled.
    pub filled: Moment,
    version: Version,
    deadline: Option<LogTime>,
    known: Known,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Known {
    Absent,
    Value(Bytes),
    Record(Arc<[Segment]>),
}

/// Every field that the record has in `range`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "(ByteRange, Fields)")]
struct Segment {
    range: ByteRange,
    fields: Fields,
    #[serde(skip)]
    heap_bytes: usize,
}

impl Segment {
    fn new(slice: &Slice, fields: &Fields) -> Self {
        let mut range = slice.range.clone();
        // A read that met its limit says nothing of what follows its last field.
        if fields.len() >= slice.most_fields() {
            range.end = Some(fields.last().map_or_else(|| range.start.clone(), |last| successor(&last.name)));
        }
        Self::from((range, fields.clone()))
    }

    fn answer(&self, slice: &Slice) -> Option<Fields> {
        if slice.range.start < self.range.start {
            return None;
        }
        let fields = self.fields.narrow(&slice.range, slice.most_fields());
        (self.range.covers(&slice.range) || fields.len() == slice.most_fields()).then_some(fields)
    }
}

impl From<(ByteRange, Fields)> for Segment {
    fn from((range, fields): (ByteRange, Fields)) -> Self {
        let per_field = size_of::<Field>() + 2 * ALLOCATION_OVERHEAD;
        let field_bytes: usize = fields.iter().map(|field| per_field + field.name.len() + field.value.len()).sum();
        let heap_bytes = size_of::<Self>() + 3 * ALLOCATION_OVERHEAD + range.weight() + field_bytes;
        Self { range, fields, heap_bytes }
    }
}

impl Held {
    pub fn new(slice: &Slice, found: Option<&Found>, true_at: u64, filled: Moment) -> Self {
        let known = match found.map(|found| &found.content) {
            None => Known::Absent,
            Some(Content::Value(value)) => Known::Value(value.clone()),
            Some(Content::Record(fields)) => Known::Record(Arc::new([Segment::new(slice, fields)])),
        };
        let (version, deadline) = found.map(|found| (found.version, found.deadline)).unwrap_or_default();
        Self { true_at, filled, version, deadline, known }
    }

    /// As the disk tier stores it.
    pub fn encode(&self) -> Bytes {
        codec::encode(&(self.version, self.deadline, &self.known)).into()
    }

    pub fn decode(bytes: &[u8], true_at: u64, filled: Moment) -> Result<Self, DecodeError> {
        codec::decode(bytes).map(|(version, deadline, known)| Self { true_at, filled, version, deadline, known })
    }

    #[inline]
    pub fn deadline(&self) -> Option<LogTime> {
        self.deadline
    }

    /// `None` if the key is known to be absent.
    pub fn version(&self) -> Option<Version> {
        (!matches!(self.known, Known::Absent)).then_some(self.version)
    }

    /// All that this says, as reads and what they find. Each read has room for one field more than it finds.
    pub fn claims(&self) -> Vec<(Slice, Option<Found>)> {
        let found = |content| Some(Found { version: self.version, deadline: self.deadline, content });
        let of_segment = |Segment { range, fields, .. }: &Segment| {
            (Slice::from(range.clone()).limit(fields.len() as u32 + 1), found(Content::Record(fields.clone())))
        };
        match &self.known {
            Known::Absent => vec![(Slice::ALL.limit(1), None)],
            Known::Value(value) => vec![(Slice::ALL.limit(1), found(Content::Value(value.clone())))],
            Known::Record(segments) => segments.iter().map(of_segment).collect(),
        }
    }

    /// What a read of `slice` finds, or `None` if too little is known to say.
    #[inline]
    pub fn answer(&self, slice: &Slice) -> Option<Option<Found>> {
        let content = match &self.known {
            Known::Absent => return Some(None),
            Known::Value(value) => Content::Value(value.clone()),
            Known::Record(segments) => Content::Record(segments.iter().find_map(|segment| segment.answer(slice))?),
        };
        Some(Some(Found { version: self.version, deadline: self.deadline, content }))
    }

    /// The plain value, or that the key is absent. `None` if it holds a record.
    #[inline]
    pub fn value(&self) -> Option<Option<&Bytes>> {
        match &self.known {
            Known::Absent => Some(None),
            Known::Value(value) => Some(Some(value)),
            Known::Record(_) => None,
        }
    }

    /// What is still true after an invalidation that touches this key, logged at or before `index`.
    pub fn surviving(self, invalidation: &Invalidation, index: u64) -> Option<Held> {
        let (Target::Fields { ranges, .. }, Known::Record(segments)) = (&invalidation.target, &self.known) else {
            return None;
        };
        let is_untouched = |segment: &&Segment| !ranges.iter().any(|range| range.overlaps(&segment.range));
        let untouched: Arc<[Segment]> = segments.iter().filter(is_untouched).cloned().collect();
        let version = self.version.max(invalidation.version);
        (!untouched.is_empty()).then(|| Held { true_at: index, version, known: Known::Record(untouched), ..self })
    }

    /// Adds the slices of `older` that this does not cover. Both must be true at the holder's position.
    pub fn with_slices_of(self, older: &Held) -> Held {
        let (Known::Record(new), Known::Record(old)) = (&self.known, &older.known) else { return self };
        let extra = old.iter().filter(|old| !new.iter().any(|new| new.range.covers(&old.range)));
        let segments: Arc<[Segment]> = new.iter().chain(extra).take(MOST_SEGMENTS).cloned().collect();
        if segments.len() == new.len() {
            return self;
        }
        let true_at = self.true_at.max(older.true_at);
        Held { true_at, filled: older.filled, known: Known::Record(segments), ..self }
    }
}

impl Weigh for Held {
    fn heap_bytes(&self) -> usize {
        match &self.known {
            Known::Absent => 0,
            Known::Value(value) => ALLOCATION_OVERHEAD + value.len(),
            Known::Record(segments) => segments.iter().map(|segment| segment.heap_bytes).sum(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Content, Field, Found, Held, LogTime, Moment, Slice, Version, Weigh};

    #[test]
    fn the_stored_form_is_pinned() {
        let found = |content| Some(Found { version: Version(6), deadline: Some(LogTime(9)), content });
        let record = Content::Record(vec![Field::new("f", "v")].into());
        for (found, stored) in [
            (None, &b"\0\0\0"[..]),
            (found(Content::Value("v".into())), b"\x06\x01\x09\x01\x01v"),
            (found(record), b"\x06\x01\x09\x02\x01\x01f\x01\x02f\0\x01\x01f\x01v"),
        ] {
            let held = Held::new(&Slice::field("f"), found.as_ref(), 1, Moment(0));
            assert_eq!(held.encode(), stored);
            let decoded = Held::decode(stored, 1, Moment(0)).unwrap();
            assert_eq!(decoded.heap_bytes(), held.heap_bytes());
            assert_eq!(decoded.answer(&Slice::field("f")), Some(found));
        }
    }
}
