//! One ordered map of bytes, made of layers in memory over a checkpoint.

use std::iter::Peekable;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::data::{Content, Field};
use freshbound_protocol::range::{ByteRange, Slice};
use freshbound_protocol::time::LogTime;

use super::catalog::Space;
use super::checkpoint::Checkpoint;
use super::index::{IndexEntry, split_entry};
use super::layer::{Layer, RowKey, unpack};
use super::layout::{Body, Head, Prefix, Shelf};
use crate::disk::Fault;

#[derive(Clone)]
pub(super) struct Rows {
    pub active: Layer,
    /// What the checkpoint in progress is writing.
    pub frozen: Layer,
    pub checkpoint: Arc<Checkpoint>,
}

type Source<'a> = Peekable<Box<dyn Iterator<Item = Result<(Bytes, Option<Bytes>), Fault>> + 'a>>;

impl Rows {
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.active.get(key).map_or_else(|| self.get_beneath_active(key), |value| Ok(unpack(value)))
    }

    /// `None` if only the checkpoint can say.
    pub fn get_in_memory(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.active.get(key).or_else(|| self.frozen.get(key)).map(unpack)
    }

    pub fn get_beneath_active(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        self.frozen.get(key).map_or_else(|| self.checkpoint.get(key), |value| Ok(unpack(value)))
    }

    pub fn head(&self, shelf: Shelf, key: &[u8]) -> Result<Option<Head>, Fault> {
        self.get(&shelf.heads().key(key))?.as_ref().map(Head::decode).transpose()
    }

    /// The keys in a range, those that have expired included.
    pub fn heads(
        &self,
        shelf: Shelf,
        keys: &ByteRange,
    ) -> Result<impl Iterator<Item = Result<(Bytes, Head), Fault>> + use<'_>, Fault> {
        Ok(self.range(shelf.heads(), keys)?.map(|row| row.and_then(|(key, head)| Ok((key, Head::decode(&head)?)))))
    }

    /// Whether a key that is stored has yet to expire.
    pub fn is_live(&self, space: &Space, key: &[u8], time: LogTime) -> Result<bool, Fault> {
        Ok(space.first_deadline().is_none_or(|first| time < first)
            || self.head(space.shelf, key)?.is_some_and(|head| head.is_live(time)))
    }

    pub fn field(&self, shelf: Shelf, head: &Head, name: &[u8]) -> Result<Option<Bytes>, Fault> {
        head.record().map_or(Ok(None), |record| self.get(&shelf.fields(record).key(name)))
    }

    /// The entries whose names are in a range, which must be within one index that exists.
    pub fn index_entries(
        &self,
        shelf: Shelf,
        names: &ByteRange,
    ) -> Result<impl Iterator<Item = Result<IndexEntry, Fault>> + use<'_>, Fault> {
        Ok(self.range(shelf.index_entries(), names)?.map(|row| {
            let (name, version) = row?;
            Ok(IndexEntry { key: split_entry(&name)?.1, name, version: codec::decode(&version)? })
        }))
    }

    /// The plain value under a head. `None` if it is a record's.
    pub fn value(&self, shelf: Shelf, head: &Head) -> Result<Option<Bytes>, Fault> {
        match &head.body {
            Body::Value(value) => Ok(Some(value.clone())),
            Body::LargeValue { number, .. } => {
                self.get(&shelf.large_value(*number))?.map(Some).ok_or_else(|| Fault::damaged("it has lost a value"))
            }
            Body::Record(_) => Ok(None),
        }
    }

    /// The plain value or a slice of the record, which stops at the field that takes it past `most_bytes`.
    pub fn content(&self, shelf: Shelf, head: &Head, slice: &Slice, most_bytes: usize) -> Result<Content, Fault> {
        let Some(record) = head.record() else {
            return Ok(Content::Value(self.value(shelf, head)?.unwrap_or_default()));
        };
        let (mut fields, mut bytes) = (Vec::new(), 0);
        for row in self.range(shelf.fields(record), &slice.range)?.take(slice.most_fields()) {
            let (name, value) = row?;
            let field = Field { name, value };
            bytes += field.weight();
            fields.push(field);
            if bytes > most_bytes {
                break;
            }
        }
        Ok(Content::Record(fields.into()))
    }

    /// The rows under `prefix` whose names, which are their keys without it, are in `names`.
    pub fn range(
        &self,
        prefix: Prefix,
        names: &ByteRange,
    ) -> Result<impl Iterator<Item = Result<(Bytes, Bytes), Fault>> + use<'_>, Fault> {
        let start = prefix.key(&names.start);
        let end = names.end.as_ref().map(|end| prefix.key(end)).or_else(|| ByteRange::prefix(prefix).end);
        let end = end.expect("no shelf has the highest number").max(start.clone());

        let mut sources: Vec<Source<'_>> = Vec::with_capacity(3);
        for layer in [&self.active, &self.frozen].into_iter().filter(|layer| !layer.is_empty()) {
            let rows = layer.range::<_, RowKey>((
                Bound::Included(RowKey::from(start.clone())),
                Bound::Excluded(end.clone().into()),
            ));
            sources.push(source(rows.map(|(key, value)| Ok((key.to_bytes(), unpack(value))))));
        }
        let stored = self.checkpoint.range(&ByteRange { start, end: Some(end) })?;
        sources.push(source(stored.map(|row| row.map(|(key, value)| (key, Some(value))))));

        let rows = std::iter::from_fn(move || next_row(&mut sources).transpose());
        Ok(rows.map(move |row| row.map(|(key, value)| (key.slice(prefix.as_ref().len()..), value))))
    }
}

fn source<'a>(rows: impl Iterator<Item = Result<(Bytes, Option<Bytes>), Fault>> + 'a) -> Source<'a> {
    (Box::new(rows) as Box<dyn Iterator<Item = _>>).peekable()
}

/// Merges sorted sources. Of those that have a key, the first hides the rest.
fn next_row(sources: &mut [Source<'_>]) -> Result<Option<(Bytes, Bytes)>, Fault> {
    loop {
        // An error sorts before every key, so it comes out at once.
        let heads = sources.iter_mut().enumerate().filter_map(|(rank, source)| Some((source.peek()?, rank)));
        let lowest = heads.map(|(row, rank)| (row.as_ref().ok().map(|(key, _)| key), rank)).min();
        let Some((_, rank)) = lowest else { return Ok(None) };
        let (key, value) = sources[rank].next().expect("it was peeked")?;
        for older in &mut sources[rank + 1..] {
            older.next_if(|row| row.as_ref().is_ok_and(|(hidden, _)| *hidden == key));
        }
        if let Some(value) = value {
            return Ok(Some((key, value)));
        }
    }
}
