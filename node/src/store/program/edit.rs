//! What each edit does.

use bytes::Bytes;
use freshbound_protocol::data::Field;
use freshbound_protocol::feed::{ChangeCause, Target};
use freshbound_protocol::limits::VALUE_BYTES;
use freshbound_protocol::message::{Action, Edit, Life, Misfit, Seen};
use freshbound_protocol::range::ByteRange;
use freshbound_protocol::resp::integer;
use freshbound_protocol::time::LogTime;

use super::{Budget, CHANGED_BYTES, float};
use crate::store::draft::{Draft, Stop};
use crate::store::layout::Head;

/// A key as an edit found it.
struct Slot<'a> {
    key: &'a Bytes,
    /// Even if it has expired.
    stored: Option<Head>,
    is_live: bool,
}

impl Slot<'_> {
    fn live(&self) -> Option<&Head> {
        self.stored.as_ref().filter(|_| self.is_live)
    }

    fn deadline(&self) -> Option<LogTime> {
        self.live()?.deadline
    }

    fn is_other_than(&self, is_record: bool) -> bool {
        self.live().is_some_and(|head| head.is_record() != is_record)
    }

    fn field_count(&self) -> i64 {
        self.live().and_then(Head::record).map_or(0, |record| record.count.cast_signed())
    }
}

impl Draft<'_> {
    /// It meets any misfit before it changes something.
    pub(super) fn make(&mut self, edit: &Edit, budget: &mut Budget) -> Result<Seen, Stop> {
        match edit {
            Edit::Set { key, value, only_if_exists, life, sees_old } => {
                let slot = self.slot(key)?;
                if *sees_old && slot.is_other_than(false) {
                    return Ok(Misfit::WrongKind.into());
                }
                let is_due = only_if_exists.is_none_or(|exists| exists == slot.is_live);
                let seen = if *sees_old { Seen::Value(self.content(&slot, None, budget)?) } else { is_due.into() };
                if is_due {
                    self.change(&slot, Action::Put(value.clone()), *life)?;
                    // Nothing is stored past its deadline, but to a client that watches the key it was written.
                    if matches!(life, Life::Until(_)) && !slot.is_live && !self.slot(key)?.is_live {
                        self.invalidate(Target::Key { key: key.clone(), cause: ChangeCause::Written });
                    }
                }
                Ok(seen)
            }
            Edit::SetAll { pairs, only_if_all_absent } => self.set_all(pairs, *only_if_all_absent),
            Edit::Renew { key, life } => self.on_kind(key, false, |draft, slot| {
                let value = draft.content(slot, None, budget)?;
                if *life != Life::Endless || slot.deadline().is_some() {
                    draft.change(slot, Action::Expire, *life)?;
                }
                Ok(Seen::Value(value))
            }),
            Edit::Splice { key, offset, bytes } => {
                self.on_kind(key, false, |draft, slot| draft.splice(slot, *offset, bytes, budget))
            }
            Edit::Add { key, field, by } => self.add(key, field.as_ref(), budget, |old| {
                let old = old.map_or(Some(0), integer).ok_or(Misfit::NotAnInteger)?;
                let sum = old.checked_add(*by).ok_or(Misfit::Overflow)?;
                Ok((sum.to_string().into(), Seen::Number(sum)))
            }),
            Edit::AddFloat { key, field, by } => {
                let mut cost = 0;
                let seen = self.add(key, field.as_ref(), budget, |old| {
                    let old = old.unwrap_or(b"0");
                    cost = float::cost_in_rows(old) + float::cost_in_rows(by);
                    float::add(old, by).map(|sum| (sum.clone(), Seen::Value(Some(sum))))
                })?;
                Ok(budget.pass(cost).map(|()| seen)?)
            }
            Edit::SetFields { key, fields, only_if_absent } => self.on_kind(key, true, |draft, slot| {
                let mut due = Vec::with_capacity(fields.len());
                for field in fields {
                    if !only_if_absent || draft.content(slot, Some(&field.name), budget)?.is_none() {
                        due.push(field.clone());
                    }
                }
                if !due.is_empty() {
                    draft.change(slot, Action::SetFields(due), Life::Unchanged)?;
                }
                Ok(Seen::Number(draft.slot(key)?.field_count() - slot.field_count()))
            }),
            Edit::DeleteFields { key, names } => self.on_kind(key, true, |draft, slot| {
                draft.change(slot, Action::DeleteFields(names.clone()), Life::Unchanged)?;
                Ok(Seen::Number(slot.field_count() - draft.slot(key)?.field_count()))
            }),
            Edit::Delete(keys) => {
                let mut deleted = 0;
                for key in keys {
                    let slot = self.slot(key)?;
                    deleted += i64::from(slot.is_live);
                    self.change(&slot, Action::Delete, Life::Unchanged)?;
                }
                Ok(Seen::Number(deleted))
            }
            Edit::Expire { key, life, only_if_expiring, only_if_later } => {
                self.set_life(key, *life, *only_if_expiring, *only_if_later)
            }
            Edit::Rename { source, key, replaces } => self.rename(source, key, *replaces),
            Edit::Copy { source_space, source, key, replaces } => self.copy(source_space, source, key, *replaces),
            Edit::Clear { .. } => unreachable!("clearing takes no draft of its own"),
        }
    }

    fn slot<'k>(&self, key: &'k Bytes) -> Result<Slot<'k>, Stop> {
        let stored = self.head(key)?;
        Ok(Slot { key, is_live: stored.as_ref().is_some_and(|head| head.is_live(self.data.catalog.time)), stored })
    }

    /// Edits a key that is absent or of the right kind.
    fn on_kind(
        &mut self,
        key: &Bytes,
        is_record: bool,
        edit: impl FnOnce(&mut Self, &Slot<'_>) -> Result<Seen, Stop>,
    ) -> Result<Seen, Stop> {
        let slot = self.slot(key)?;
        if slot.is_other_than(is_record) { Ok(Misfit::WrongKind.into()) } else { edit(self, &slot) }
    }

    /// The plain value, or that of a field.
    fn content(&self, slot: &Slot<'_>, field: Option<&Bytes>, budget: &mut Budget) -> Result<Option<Bytes>, Stop> {
        let (rows, shelf) = (&self.data.rows, self.space.shelf);
        let content = match (slot.live(), field) {
            (None, _) => None,
            (Some(head), None) => rows.value(shelf, head)?,
            (Some(head), Some(name)) => rows.field(shelf, head, name)?,
        };
        budget.load(content.as_ref().map_or(0, Bytes::len))?;
        Ok(content)
    }

    fn change(&mut self, slot: &Slot<'_>, action: Action, life: Life) -> Result<(), Stop> {
        let deadline = life.deadline(slot.deadline(), self.data.catalog.time);
        self.change_until(slot, action, deadline)
    }

    fn change_until(&mut self, slot: &Slot<'_>, action: Action, deadline: Option<LogTime>) -> Result<(), Stop> {
        let has_passed = deadline.is_some_and(|deadline| deadline <= self.data.catalog.time);
        let action = if has_passed { Action::Delete } else { action };
        self.write(slot.key.clone(), slot.stored.as_ref(), action, deadline).map(drop)
    }

    fn set_all(&mut self, pairs: &[Field], only_if_all_absent: bool) -> Result<Seen, Stop> {
        for pair in pairs.iter().filter(|_| only_if_all_absent) {
            if self.slot(&pair.name)?.is_live {
                return Ok(false.into());
            }
        }
        for Field { name, value } in pairs {
            self.change(&self.slot(name)?, Action::Put(value.clone()), Life::Endless)?;
        }
        Ok(true.into())
    }

    fn splice(
        &mut self,
        slot: &Slot<'_>,
        offset: Option<u64>,
        bytes: &[u8],
        budget: &mut Budget,
    ) -> Result<Seen, Stop> {
        let old_length = slot.live().map_or(0, Head::bytes);
        if offset.is_some() && bytes.is_empty() {
            return Ok(Seen::Number(old_length.cast_signed()));
        }
        let start = usize::try_from(offset.unwrap_or(old_length)).unwrap_or(usize::MAX);
        let end = start.saturating_add(bytes.len());
        VALUE_BYTES.check(end)?;
        let old = self.content(slot, None, budget)?.unwrap_or_default();
        let mut value = vec![0; end.max(old.len())];
        value[..old.len()].copy_from_slice(&old);
        value[start..end].copy_from_slice(bytes);
        let length = value.len() as i64;
        self.change(slot, Action::Put(value.into()), Life::Unchanged)?;
        Ok(Seen::Number(length))
    }

    /// `sum` gives the new value and what the edit sees.
    fn add(
        &mut self,
        key: &Bytes,
        field: Option<&Bytes>,
        budget: &mut Budget,
        sum: impl FnOnce(Option<&[u8]>) -> Result<(Bytes, Seen), Misfit>,
    ) -> Result<Seen, Stop> {
        self.on_kind(key, field.is_some(), |draft, slot| {
            let (value, seen) = match sum(draft.content(slot, field, budget)?.as_deref()) {
                Ok(sum) => sum,
                Err(misfit) => return Ok(misfit.into()),
            };
            let action = match field {
                Some(name) => Action::SetFields(vec![Field { name: name.clone(), value }]),
                None => Action::Put(value),
            };
            draft.change(slot, action, Life::Unchanged).map(|()| seen)
        })
    }

    fn set_life(&mut self, key: &Bytes, life: Life, expiring: Option<bool>, later: Option<bool>) -> Result<Seen, Stop> {
        let slot = self.slot(key)?;
        let (old, new) = (slot.deadline(), life.deadline(slot.deadline(), self.data.catalog.time));
        let [old_rank, new_rank] = [old, new].map(|deadline| (deadline.is_none(), deadline.map(LogTime::millis)));
        let is_due = slot.is_live
            && expiring.is_none_or(|expiring| expiring == old.is_some())
            && later.is_none_or(|later| if later { new_rank > old_rank } else { new_rank < old_rank });
        if is_due {
            self.change_until(&slot, Action::Expire, new)?;
        }
        Ok(is_due.into())
    }

    fn rename(&mut self, source: &Bytes, key: &Bytes, replaces: bool) -> Result<Seen, Stop> {
        let (from, to) = (self.slot(source)?, self.slot(key)?);
        let Some(head) = from.live() else { return Ok(Misfit::NoSuchKey.into()) };
        if source == key || (to.is_live && !replaces) {
            return Ok(false.into());
        }
        self.unindex(source, head)?;
        self.lift(source, head);
        self.set_row(self.space.shelf.heads().key(source), None);
        self.invalidate(Target::Key { key: source.clone(), cause: ChangeCause::Deleted });

        let (indexed, moved) =
            (self.indexed_values(to.stored.as_ref(), None)?, Head { version: self.version, ..head.clone() });
        self.replace(key, to.stored.as_ref(), Some(&moved));
        self.reindex(key, indexed, Some(&moved), to.is_live)?;
        self.invalidate(Target::Key { key: key.clone(), cause: ChangeCause::Written });
        Ok(true.into())
    }

    fn copy(&mut self, space: &str, source: &Bytes, key: &Bytes, replaces: bool) -> Result<Seen, Stop> {
        let (to, catalog, rows) = (self.slot(key)?, &self.data.catalog, &self.data.rows);
        if !catalog.spaces.contains_key(space) || (to.is_live && !replaces) {
            return Ok(false.into());
        }
        let shelf = catalog.writable_space(space)?.shelf;
        let Some(head) = rows.head(shelf, source)?.filter(|head| head.is_live(catalog.time)) else {
            return Ok(false.into());
        };
        let action = match head.record() {
            None => Action::Put(rows.value(shelf, &head)?.unwrap_or_default()),
            Some(record) => {
                CHANGED_BYTES.check(record.dirty_bytes().try_into().unwrap_or(usize::MAX))?;
                let fields = rows.range(shelf.fields(record), &ByteRange::ALL)?;
                let fields = fields.map(|row| row.map(|(name, value)| Field { name, value }));
                Action::PutRecord(fields.collect::<Result<_, _>>()?)
            }
        };
        self.change_until(&to, action, head.deadline).map(|()| true.into())
    }
}
