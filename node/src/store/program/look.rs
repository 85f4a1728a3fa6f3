//! What each look sees.

use bytes::Bytes;
use freshbound_protocol::data::{Field, Found};
use freshbound_protocol::message::{About, Collection, Look, Misfit, Seen};
use freshbound_protocol::pattern;
use freshbound_protocol::range::{ByteRange, Slice};
use freshbound_protocol::time::LogTime;

use super::Budget;
use crate::store::catalog::{Catalog, Space};
use crate::store::draft::Stop;
use crate::store::layout::{Head, Prefix};
use crate::store::rows::Rows;

/// Matching a pattern counts as passing one more row for each of these steps that it may take.
const MATCHING_STEPS_IN_ROW: usize = 256;

pub(super) struct Looker<'a> {
    pub rows: &'a Rows,
    catalog: &'a Catalog,
    /// What times to live are counted from.
    now: LogTime,
    pub budget: &'a mut Budget,
    /// Of the keys that it has taken for live.
    pub first_deadline: Option<LogTime>,
}

/// The rows of a collection.
#[derive(Clone, Copy)]
pub(super) struct Shelved {
    pub prefix: Prefix,
    pub count: u64,
    are_keys: bool,
}

impl<'a> Looker<'a> {
    pub fn new(rows: &'a Rows, catalog: &'a Catalog, now: LogTime, budget: &'a mut Budget) -> Self {
        Self { rows, catalog, now, budget, first_deadline: None }
    }

    pub fn see(&mut self, name: &str, look: &Look) -> Result<Seen, Stop> {
        let space = self.catalog.spaces.contains_key(name).then(|| self.catalog.store_space(name)).transpose()?;
        match (look, look.slice()) {
            (Look::Keys(keys), _) => {
                let now = self.now;
                let about = |(_, head): (_, Head)| About {
                    version: head.version,
                    is_record: head.is_record(),
                    deadline: head.deadline,
                    now,
                };
                let all = keys.iter().map(|key| Ok(self.head(space, key)?.map(about)));
                Ok(Seen::Keys(all.collect::<Result<_, Stop>>()?))
            }
            (_, Some(slice)) => Ok(look.seen_in(self.read(space, look.keys(), &slice)?.into_iter(), self.now)),
            _ => self.see_collection(space, look),
        }
    }

    fn see_collection(&mut self, space: Option<&Space>, look: &Look) -> Result<Seen, Stop> {
        let shelved = match look.keys().first().map(|key| self.head(space, key)).transpose()? {
            None => space.map(|space| Shelved { prefix: space.shelf.heads(), count: space.keys, are_keys: true }),
            Some(None) => None,
            Some(Some((space, head))) => {
                let Some(record) = head.record() else { return Ok(Misfit::WrongKind.into()) };
                Some(Shelved { prefix: space.shelf.fields(record), count: record.count, are_keys: false })
            }
        };
        match (look, shelved) {
            (Look::Count(_), _) => Ok(Seen::Number(shelved.map_or(0, |shelved| shelved.count.cast_signed()))),
            (Look::Fields { names, .. }, _) => self.fields(shelved, names),
            (Look::List { of, from, most, pattern, is_record }, Some(shelved)) => {
                let range = ByteRange::prefix(pattern.as_deref().map_or(&[][..], pattern::prefix));
                let range = range.intersection(&ByteRange { start: from.clone(), end: None });
                self.list(shelved, &range, *most, pattern.as_deref(), is_record.filter(|_| *of == Collection::Keys))
            }
            (Look::Sample { count, may_repeat, seed, .. }, Some(shelved)) => {
                Ok(Seen::Items { items: self.sample(shelved, *count as usize, *may_repeat, *seed)?, next: None })
            }
            _ => Ok(Seen::Items { items: Vec::new(), next: None }),
        }
    }

    fn head<'s>(&mut self, space: Option<&'s Space>, key: &[u8]) -> Result<Option<(&'s Space, Head)>, Stop> {
        let Some(space) = space else { return Ok(None) };
        self.budget.pass(1)?;
        Ok(self.rows.head(space.shelf, key)?.filter(|head| self.is_live(head)).map(|head| (space, head)))
    }

    fn is_live(&mut self, head: &Head) -> bool {
        let is_live = head.is_live(self.catalog.time);
        self.first_deadline = self.first_deadline.into_iter().chain(head.deadline.filter(|_| is_live)).min();
        is_live
    }

    fn read(&mut self, space: Option<&Space>, keys: &[Bytes], slice: &Slice) -> Result<Vec<Option<Found>>, Stop> {
        let mut bytes = 0;
        let read = |key: &Bytes| {
            let Some((space, head)) = self.head(space, key)? else { return Ok(None) };
            let content = self.rows.content(space.shelf, &head, slice, self.budget.room())?;
            self.budget.load(content.weight())?;
            bytes += content.weight();
            self.budget.check_room(bytes)?;
            Ok(Some(Found { version: head.version, deadline: head.deadline, content }))
        };
        keys.iter().map(read).collect()
    }

    fn fields(&mut self, shelved: Option<Shelved>, names: &[Bytes]) -> Result<Seen, Stop> {
        let mut bytes = 0;
        self.budget.pass(names.len())?;
        let read = |name: &Bytes| {
            let value = shelved.map_or(Ok(None), |shelved| self.rows.get(&shelved.prefix.key(name)))?;
            bytes += value.as_ref().map_or(0, Bytes::len);
            self.budget.check_room(bytes)?;
            Ok(value)
        };
        Ok(Seen::Values(names.iter().map(read).collect::<Result<_, Stop>>()?))
    }

    fn list(
        &mut self,
        shelved: Shelved,
        range: &ByteRange,
        most: u32,
        pattern: Option<&[u8]>,
        is_record: Option<bool>,
    ) -> Result<Seen, Stop> {
        let (mut items, mut bytes) = (Vec::new(), 0);
        // A page that could go on leaves room for its next item.
        let page_bytes = if most == u32::MAX { usize::MAX } else { self.budget.room() / 2 };
        for (passed, row) in self.rows.range(shelved.prefix, range)?.enumerate() {
            let (name, row) = row?;
            if passed == most as usize || bytes > page_bytes {
                return Ok(Seen::Items { items, next: Some(name) });
            }
            self.budget.pass(name.len() * pattern.map_or(0, <[u8]>::len) / MATCHING_STEPS_IN_ROW)?;
            let is_wanted = pattern.is_none_or(|pattern| pattern::matches(pattern, &name));
            if let Some(item) = self.item(shelved, name, row, is_record)?.filter(|_| is_wanted) {
                bytes += item.weight();
                self.budget.check_room(bytes)?;
                items.push(item);
            }
        }
        Ok(Seen::Items { items, next: None })
    }

    /// `None` for a key that has expired, or is not of the kind that is wanted.
    pub fn item(
        &mut self,
        shelved: Shelved,
        name: Bytes,
        row: Bytes,
        is_record: Option<bool>,
    ) -> Result<Option<Field>, Stop> {
        self.budget.pass(1)?;
        self.budget.load(row.len())?;
        if !shelved.are_keys {
            return Ok(Some(Field { name, value: row }));
        }
        let head = Head::decode(&row)?;
        let is_wanted = is_record.is_none_or(|wanted| head.is_record() == wanted) && self.is_live(&head);
        Ok(is_wanted.then_some(Field { name, value: Bytes::new() }))
    }
}
