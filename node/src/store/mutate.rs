//! What each mutation does to its key.

use bytes::Bytes;
use freshbound_protocol::data::Field;
use freshbound_protocol::feed::{ChangeCause, Target};
use freshbound_protocol::message::{Action, Condition, Effect, Failure, Mutation, Refusal};
use freshbound_protocol::range::{ByteRange, successor};
use freshbound_protocol::time::LogTime;

use super::draft::{Draft, Stop};
use super::layout::{Body, Fields, Head, LARGEST_INLINE_VALUE};
use crate::disk::Fault;

/// A write to more fields than this invalidates one range that spans them.
const MOST_RANGES: usize = 16;

/// What an action makes of a key.
struct Edit {
    /// `None` deletes the key.
    body: Option<Body>,
    effect: Effect,
    /// The fields that changed, if the rest of the record is as it was.
    fields: Option<Vec<ByteRange>>,
}

impl Edit {
    fn whole(body: Option<Body>) -> Self {
        Self { body, effect: Effect::Changed, fields: None }
    }

    fn of_fields<'a>(record: Fields, names: impl ExactSizeIterator<Item = &'a Bytes> + Clone) -> Self {
        let ranges = match names.clone().min().zip(names.clone().max()) {
            Some((first, last)) if names.len() > MOST_RANGES => vec![ByteRange::between(first, successor(last))],
            _ => names.map(ByteRange::only).collect(),
        };
        Self { fields: Some(ranges), ..Self::whole((record.count > 0).then_some(Body::Record(record))) }
    }
}

impl Draft<'_> {
    pub fn mutate(&mut self, Mutation { key, condition, ttl, action }: Mutation) -> Result<Effect, Stop> {
        let time = self.data.catalog.time;
        let stored = self.head(&key)?;
        let live = stored.as_ref().filter(|head| head.is_live(time));

        let current = live.map(|head| head.version);
        let holds = match condition {
            Condition::Always => true,
            Condition::Absent => current.is_none(),
            Condition::Version(version) => current == Some(version),
        };
        if !holds {
            return Err(Stop::Failed(Failure::Conflict { key, current }));
        }

        let keeps_deadline = !matches!(action, Action::Put(_) | Action::PutRecord(_) | Action::Expire);
        let deadline = ttl.map(|ttl| time + ttl).or(live.filter(|_| keeps_deadline).and_then(|head| head.deadline));
        self.write(key, stored.as_ref(), action, deadline)
    }

    /// Carries out an action on a key that has `stored`, which may have expired.
    pub fn write(
        &mut self,
        key: Bytes,
        stored: Option<&Head>,
        action: Action,
        deadline: Option<LogTime>,
    ) -> Result<Effect, Stop> {
        let live = stored.filter(|head| head.is_live(self.data.catalog.time));
        let indexed = self.indexed_values(stored, live.and(Some(&action)))?;
        let Some(edit) = self.edit(live, action)? else { return Ok(Effect::Unchanged) };
        let new = edit.body.map(|body| Head { version: self.version, deadline, body });
        self.replace(&key, stored, new.as_ref());
        self.reindex(&key, indexed, new.as_ref(), live.is_some())?;
        self.invalidate(match (new, edit.fields) {
            (None, _) => Target::Key { key, cause: ChangeCause::Deleted },
            (_, Some(ranges)) if live.is_some_and(|head| head.deadline == deadline) => Target::Fields { key, ranges },
            _ => Target::Key { key, cause: ChangeCause::Written },
        });
        self.check_size()?;
        Ok(edit.effect)
    }

    /// Writes the fields that the action changes, and leaves the head to the caller. `None` is nothing to do.
    fn edit(&mut self, live: Option<&Head>, action: Action) -> Result<Option<Edit>, Stop> {
        Ok(match action {
            Action::Put(value) => Some(Edit::whole(Some(self.put_value(value)))),
            Action::PutRecord(fields) => Some(Edit { fields: None, ..self.set_fields(None, &fields)? }),
            Action::SetFields(fields) => Some(self.set_fields(live, &fields)?),
            Action::DeleteFields(names) => {
                let mut record = self.record(live)?;
                let before = record.count;
                names.iter().try_for_each(|name| self.delete_field(&mut record, name))?;
                (record.count < before).then(|| Edit::of_fields(record, names.iter()))
            }
            Action::Delete => live.map(|_| Edit::whole(None)),
            Action::Expire => live.map(|head| Edit::whole(Some(head.body.clone()))),
            Action::Increment { field: None, by } => {
                let sum = match live.map(|head| &head.body) {
                    Some(Body::Record(_)) => return Err(Refusal::NotAValue.into()),
                    Some(Body::LargeValue { .. }) => return Err(Refusal::NotACounter.into()),
                    Some(Body::Value(value)) => add_to_counter(Some(value), by)?,
                    None => by,
                };
                Some(Edit { effect: Effect::Counter(sum), ..Edit::whole(Some(Body::Value(sum.to_string().into()))) })
            }
            Action::Increment { field: Some(name), by } => {
                let record = self.record(live)?;
                let sum =
                    add_to_counter(self.data.rows.get(&self.space.shelf.fields(record).key(&name))?.as_deref(), by)?;
                let edit = self.set_fields(live, &[Field { name, value: sum.to_string().into() }])?;
                Some(Edit { effect: Effect::Counter(sum), ..edit })
            }
        })
    }

    fn put_value(&mut self, value: Bytes) -> Body {
        if value.len() <= LARGEST_INLINE_VALUE {
            return Body::Value(value);
        }
        let (number, bytes) = (self.data.catalog.new_number(), value.len() as u64);
        self.set_row(self.space.shelf.large_value(number), Some(value));
        Body::LargeValue { number, bytes }
    }

    /// The record that a key holds, or a new one if it is absent.
    fn record(&mut self, live: Option<&Head>) -> Result<Fields, Refusal> {
        match live {
            Some(head) => head.record().ok_or(Refusal::NotARecord),
            None => Ok(Fields { number: self.data.catalog.new_number(), count: 0, bytes: 0 }),
        }
    }

    fn set_fields(&mut self, live: Option<&Head>, fields: &[Field]) -> Result<Edit, Stop> {
        let mut record = self.record(live)?;
        for Field { name, value } in fields {
            let row = self.space.shelf.fields(record).key(name);
            let old = match self.swap_row(row.clone(), Some(value.clone())) {
                Some(old) => old,
                // A new record has a new number, so the file need not be searched.
                None if live.is_none() => None,
                None => self.data.rows.get_beneath_active(&row)?,
            };
            record.count += u64::from(old.is_none());
            record.bytes += (name.len() + value.len()) as u64;
            record.bytes -= old.map_or(0, |old| name.len() + old.len()) as u64;
        }
        Ok(Edit::of_fields(record, fields.iter().map(|field| &field.name)))
    }

    fn delete_field(&mut self, record: &mut Fields, name: &[u8]) -> Result<(), Fault> {
        let row = self.space.shelf.fields(*record).key(name);
        if let Some(old) = self.data.rows.get(&row)? {
            record.count -= 1;
            record.bytes -= (name.len() + old.len()) as u64;
            self.set_row(row, None);
        }
        Ok(())
    }
}

/// A counter that is absent counts as zero.
pub fn add_to_counter(counter: Option<&[u8]>, by: i64) -> Result<i64, Refusal> {
    let Some(counter) = counter else { return Ok(by) };
    let counter: i64 = str::from_utf8(counter).ok().and_then(|text| text.parse().ok()).ok_or(Refusal::NotACounter)?;
    counter.checked_add(by).ok_or(Refusal::CounterOverflow)
}
