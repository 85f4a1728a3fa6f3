//! A row on its way through a query. Its fields are read only when a step asks for them.

use std::collections::BTreeMap;

use bytes::Bytes;
use freshbound_protocol::data::{Content, Field};
use freshbound_protocol::limits::REPLY_BYTES;
use freshbound_protocol::message::Refusal;
use freshbound_protocol::query::{Place, Term};
use freshbound_protocol::range::{ByteRange, Slice};

use super::run::{Item, Run};

/// Stands between an alias and the name of a joined field.
const DOT: &[u8] = b".";

#[derive(Clone)]
pub(super) struct Row {
    pub own: Item,
    /// Each with its alias. A later one hides the fields that go by its names.
    pub joined: Vec<(Bytes, Item)>,
}

/// What a row has for a term.
pub(super) struct Reading {
    pub as_written: Bytes,
    pub sort_key: Bytes,
}

impl From<Item> for Row {
    fn from(own: Item) -> Self {
        Self { own, joined: Vec::new() }
    }
}

impl Row {
    /// The memory that it takes while it is held.
    pub fn weight(&self) -> usize {
        self.own.weight() + self.joined.iter().map(|(_, item)| item.weight()).sum::<usize>()
    }

    /// The record that a field of the row belongs to, and its name there. No name means the plain value.
    pub fn locate<'a>(&self, name: &'a [u8]) -> (&Item, Option<&'a [u8]>) {
        let mut under_aliases = self.joined.iter().rev().filter_map(|(alias, item)| Some((item, under(alias, name)?)));
        let joined = under_aliases.find(|(item, field)| field.is_some() || !item.is_record());
        joined.unwrap_or((&self.own, Some(name)))
    }

    pub fn field(&self, name: &[u8], run: &mut Run) -> Result<Option<Bytes>, Refusal> {
        match self.locate(name) {
            (item, Some(name)) => run.field(item, name),
            (item, None) => run.value(item),
        }
    }

    pub fn read(&self, term: &Term, run: &mut Run) -> Result<Option<Reading>, Refusal> {
        let as_written = match &term.place {
            Place::Key => Some(self.own.key.clone()),
            Place::Value => run.value(&self.own)?,
            Place::Field(name) => self.field(name, run)?,
        };
        let Some(as_written) = as_written else { return Ok(None) };
        let sort_key = term.kind.sort_key(&as_written);
        if sort_key.is_none() && !as_written.is_empty() {
            let key = self.own.key.escape_ascii();
            run.warn(term.to_string(), |term| format!("{term} is not a number in some rows, such as \"{key}\""));
        }
        Ok(sort_key.map(|sort_key| Reading { as_written, sort_key }))
    }

    /// All that the row holds.
    pub fn content(&self, run: &mut Run) -> Result<Content, Refusal> {
        let own = whole(&self.own, run)?;
        let (Content::Record(fields), false) = (&own, self.joined.is_empty()) else { return Ok(own) };
        let mut all: BTreeMap<Bytes, Bytes> = fields.iter().map(|it| (it.name.clone(), it.value.clone())).collect();
        let mut bytes = own.weight();
        for (alias, item) in &self.joined {
            all.retain(|name, _| under(alias, name).flatten().is_none());
            let content = whole(item, run)?;
            bytes += content.weight();
            match content {
                Content::Value(value) => drop(all.insert(alias.clone(), value)),
                Content::Record(fields) => {
                    bytes += fields.len() * (alias.len() + DOT.len());
                    REPLY_BYTES.check(bytes)?;
                    all.extend(fields.iter().map(|it| ([alias, DOT, &it.name].concat().into(), it.value.clone())));
                }
            }
            REPLY_BYTES.check(bytes)?;
        }
        Ok(Content::Record(all.into_iter().map(|(name, value)| Field { name, value }).collect::<Vec<_>>().into()))
    }
}

/// What `name` means under `alias`, if it is under it: a field, or with `None` the plain value.
fn under<'a>(alias: &[u8], name: &'a [u8]) -> Option<Option<&'a [u8]>> {
    match name.strip_prefix(alias)? {
        [] => Some(None),
        rest => rest.strip_prefix(DOT).map(Some),
    }
}

fn whole(item: &Item, run: &mut Run) -> Result<Content, Refusal> {
    run.depend_on_fields(item, || ByteRange::ALL);
    let content = run.content(item, &Slice::ALL, REPLY_BYTES.most as usize)?;
    REPLY_BYTES.check(content.weight()).map(|()| content)
}
