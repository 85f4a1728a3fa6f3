//! A transaction's writes to one key, merged into one change that reads can see through.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::data::{Content, Field, Found};
use freshbound_protocol::id::Version;
use freshbound_protocol::limits::ITEM_OVERHEAD;
use freshbound_protocol::message::{Action, Condition, Mutation, Refusal};
use freshbound_protocol::range::{ByteRange, Slice};
use freshbound_protocol::time::LogTime;

use crate::store::add_to_counter;

#[derive(Default)]
pub(super) struct Pending {
    /// Whether nothing that is stored shows through. With no value and no field, the key is deleted.
    pub is_replaced: bool,
    /// Whether it is replaced only because the key was read and found absent, so that the reading has to stand.
    pub rests_on_absence: bool,
    value: Option<Change>,
    fields: BTreeMap<Bytes, Change>,
    /// The new time to live, if it changes.
    ttl: Option<Option<Duration>>,
    field_bytes: usize,
}

#[derive(Clone)]
pub(super) enum Change {
    Set(Bytes),
    Remove,
    Add(i64),
}

impl Change {
    fn applied_to(&self, stored: Option<&Bytes>) -> Result<Option<Bytes>, Refusal> {
        Ok(match self {
            Change::Set(value) => Some(value.clone()),
            Change::Remove => None,
            Change::Add(by) => Some(add_to_counter(stored.map(|it| &it[..]), *by)?.to_string().into()),
        })
    }

    fn weight(&self) -> usize {
        ITEM_OVERHEAD + if let Change::Set(value) = self { value.len() } else { 0 }
    }
}

impl Pending {
    /// About what it counts for against the limit on a request's bytes, without its key.
    pub fn weight(&self) -> usize {
        ITEM_OVERHEAD + self.field_bytes + self.value.as_ref().map_or(0, Change::weight)
    }

    pub fn items(&self) -> usize {
        1 + self.fields.len()
    }

    /// What becomes of a field. `None` if it stays as it is stored.
    pub fn field(&self, name: &[u8]) -> Option<&Change> {
        self.fields.get(name).or(self.is_replaced.then_some(&Change::Remove))
    }

    /// Adds a write. One that is refused changes nothing.
    pub fn add(&mut self, action: Action, ttl: Option<Duration>) -> Result<(), Refusal> {
        let of_fields =
            matches!(action, Action::SetFields(_) | Action::DeleteFields(_) | Action::Increment { field: Some(_), .. });
        if of_fields && self.value.is_some() {
            return Err(Refusal::NotARecord);
        }
        let replaced = Self { is_replaced: true, ..Self::default() };
        match action {
            Action::Put(value) => *self = Self { value: Some(Change::Set(value)), ..replaced },
            Action::Delete => *self = replaced,
            Action::PutRecord(fields) => {
                *self = replaced;
                self.set_fields(fields);
            }
            Action::SetFields(fields) => self.set_fields(fields),
            Action::DeleteFields(names) => names.into_iter().for_each(|name| self.change_field(name, Change::Remove)),
            Action::Increment { field: Some(name), by } => {
                let change = incremented(self.field(&name), by)?;
                self.change_field(name, change);
            }
            Action::Increment { field: None, .. } if !self.fields.is_empty() => return Err(Refusal::NotAValue),
            Action::Increment { field: None, by } => {
                let change = self.value.as_ref().or(self.is_replaced.then_some(&Change::Remove));
                self.value = Some(incremented(change, by)?);
            }
            Action::Expire => self.ttl = Some(None),
        }
        self.ttl = if self.is_deleted() { None } else { ttl.map(Some).or(self.ttl) };
        Ok(())
    }

    /// What to read of the stored key, so that `slice` is still full after the fields that are removed.
    pub fn widen(&self, slice: &Slice) -> Slice {
        let removed = || self.fields_in(&slice.range).filter(|(_, change)| matches!(change, Change::Remove)).count();
        Slice { range: slice.range.clone(), limit: slice.limit.map(|limit| limit.saturating_add(removed() as u32)) }
    }

    /// Whether it only removes fields, and so deletes the key if they are its last.
    pub fn only_removes(&self) -> bool {
        !self.fields.is_empty() && self.fields.values().all(|change| matches!(change, Change::Remove))
    }

    /// Whether the key may be absent under it, although it is not known to be deleted.
    pub fn may_be_absent(&self) -> bool {
        self.only_removes() || (!self.is_replaced && self.value.is_none() && self.fields.is_empty())
    }

    /// What a read of `slice` finds, if the widened slice of the stored key is `stored`. A record may be left empty.
    pub fn over(&self, stored: Option<Found>, slice: &Slice, now: LogTime) -> Result<Option<Found>, Refusal> {
        let (deadline, stored) = stored.map_or((None, None), |found| (found.deadline, Some(found.content)));
        let content = match (&self.value, stored) {
            (Some(_), Some(Content::Record(_))) => return Err(Refusal::NotAValue),
            (Some(change), Some(Content::Value(value))) => change.applied_to(Some(&value))?.map(Content::Value),
            (Some(change), None) => change.applied_to(None)?.map(Content::Value),
            (None, stored) if self.fields.is_empty() => stored,
            (None, Some(Content::Value(_))) => return Err(Refusal::NotARecord),
            (None, Some(Content::Record(fields))) => Some(self.record_over(&fields, slice)?),
            (None, None) if self.only_removes() => None,
            (None, None) => Some(self.record_over(&[], slice)?),
        };
        let deadline = self.ttl.map_or(deadline, |ttl| ttl.map(|ttl| now + ttl));
        Ok(content.map(|content| Found { version: Version::default(), deadline, content }))
    }

    /// The mutations that make the change. Fields are set before others are removed, so that the key lives on.
    pub fn mutations(&self, key: &Bytes) -> Vec<Mutation> {
        let (mut set, mut removed, mut actions) = (Vec::new(), Vec::new(), Vec::new());
        for (name, change) in self.fields.iter().map(|(name, change)| (name.clone(), change.clone())) {
            match change {
                Change::Set(value) => set.push(Field { name, value }),
                Change::Remove => removed.push(name),
                Change::Add(by) => actions.push(Action::Increment { field: Some(name), by }),
            }
        }
        actions.extend(match self.value.clone() {
            Some(Change::Set(value)) => Some(Action::Put(value)),
            Some(Change::Add(by)) => Some(Action::Increment { field: None, by }),
            _ if set.is_empty() => self.is_replaced.then_some(Action::Delete),
            _ => Some(if self.is_replaced { Action::PutRecord(set) } else { Action::SetFields(set) }),
        });
        actions.extend((!removed.is_empty()).then_some(Action::DeleteFields(removed)));
        let mutation = |action, ttl| Mutation { key: key.clone(), condition: Condition::Always, ttl, action };
        let expiry = self.ttl.map(|ttl| mutation(Action::Expire, ttl));
        actions.into_iter().map(|action| mutation(action, None)).chain(expiry).collect()
    }

    fn is_deleted(&self) -> bool {
        self.is_replaced && self.value.is_none() && self.fields.is_empty()
    }

    fn fields_in<'a>(&'a self, range: &'a ByteRange) -> impl Iterator<Item = (&'a Bytes, &'a Change)> {
        self.fields.range(range.start.clone()..).take_while(|(name, _)| range.ends_after(name))
    }

    fn record_over(&self, stored: &[Field], slice: &Slice) -> Result<Content, Refusal> {
        let (mut stored, mut merged) = (stored.iter().peekable(), Vec::new());
        for (name, change) in self.fields_in(&slice.range) {
            merged.extend(std::iter::from_fn(|| stored.next_if(|field| field.name < name).cloned()));
            if merged.len() >= slice.most_fields() {
                break;
            }
            let old = stored.next_if(|field| field.name == name).map(|field| &field.value);
            merged.extend(change.applied_to(old)?.map(|value| Field { name: name.clone(), value }));
        }
        merged.extend(stored.cloned());
        merged.truncate(slice.most_fields());
        Ok(Content::Record(merged.into()))
    }

    fn set_fields(&mut self, fields: Vec<Field>) {
        fields.into_iter().for_each(|Field { name, value }| self.change_field(name, Change::Set(value)));
    }

    fn change_field(&mut self, name: Bytes, change: Change) {
        self.field_bytes -= self.fields.remove(&name).map_or(0, |old| name.len() + old.weight());
        if !(self.is_replaced && matches!(change, Change::Remove)) {
            self.field_bytes += name.len() + change.weight();
            self.fields.insert(name, change);
        }
    }
}

fn incremented(change: Option<&Change>, by: i64) -> Result<Change, Refusal> {
    match change {
        None => Ok(Change::Add(by)),
        Some(Change::Add(sum)) => sum.checked_add(by).map(Change::Add).ok_or(Refusal::CounterOverflow),
        Some(known) => Ok(Change::Set(add_to_counter(known.applied_to(None)?.as_deref(), by)?.to_string().into())),
    }
}
