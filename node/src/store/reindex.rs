//! Keeping indexes true as records change, and building one on the records that were there before.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::feed::Target;
use freshbound_protocol::id::{Version, WriterId};
use freshbound_protocol::limits::INDEXES;
use freshbound_protocol::message::{Action, Failure, IndexDefinition, Refusal};
use freshbound_protocol::range::ByteRange;

use super::catalog::SPACES_KEY;
use super::draft::{Data, Draft, Stop};
use super::index::{Index, Progress, split_entry};
use super::layout::Head;
use crate::disk::Fault;

/// The keys that one tick adds to an index. Writes go between ticks. Replicas must agree, so it is part of the format.
const KEYS_IN_BUILD_STEP: usize = 500;

/// The places of some indexes, and what a key has in the field of each.
pub(super) type IndexedValues = Vec<(usize, Option<Bytes>)>;

impl Data {
    pub fn create_index(
        &mut self,
        space: &str,
        definition: IndexDefinition,
        writer: WriterId,
    ) -> Result<Version, Refusal> {
        self.catalog.writable_space(space)?;
        let mut draft = self.draft(space, writer)?;
        let indexes = Arc::make_mut(&mut draft.space.indexes);
        indexes.retain(|index| !(index.definition.name == definition.name && index.has_failed()));
        if indexes.iter().any(|index| index.definition.name == definition.name) {
            return Err(Refusal::IndexExists(definition.name));
        }
        INDEXES.check(indexes.len() + 1)?;
        let (number, definition) = (draft.data.catalog.new_number(), Arc::new(definition));
        indexes.push(Index { number, definition, entries: 0, progress: Progress::Building(Bytes::new()) });
        Ok(draft.commit(space))
    }

    pub fn drop_index(&mut self, space: &str, name: String, writer: WriterId) -> Result<Version, Refusal> {
        let mut draft = self.draft(space, writer)?;
        let at = draft.space.indexes.iter().position(|index| index.definition.name == name);
        let index = Arc::make_mut(&mut draft.space.indexes).remove(at.ok_or(Refusal::NoSuchIndex(name))?);
        draft.discard(draft.space.shelf.index_entries().number(index.number));
        draft.invalidate(Target::Hidden { key: index.own_name() });
        Ok(draft.commit(space))
    }

    /// Takes the next step in building an index, if one is being built.
    pub fn build_index(&mut self) -> Result<(), Fault> {
        let building = self.catalog.spaces.iter().find_map(|(name, space)| {
            Some((name.clone(), space.clone(), space.indexes.iter().position(Index::is_building)?))
        });
        let Some((name, space, at)) = building else { return Ok(()) };
        let mut draft = Draft::new(self, space, None);
        let progress = match draft.build_step(at) {
            Ok(progress) => progress,
            Err(Stop::Failed(Failure::Refused(refusal))) => {
                draft.discard(draft.space.shelf.index_entries().number(draft.space.indexes[at].number));
                draft.index_mut(at).entries = 0;
                Progress::Failed(refusal)
            }
            Err(Stop::Failed(other)) => unreachable!("a build has no conditions, and failed with {other:?}"),
            Err(Stop::Disk(fault)) => return Err(fault),
        };
        let is_over = !matches!(progress, Progress::Building(_));
        draft.index_mut(at).progress = progress;
        draft.commit(&name);
        if is_over {
            self.invalidate_system(SPACES_KEY);
            self.catalog.update_due();
        }
        Ok(())
    }
}

impl Draft<'_> {
    /// The values that `action` may change, which are to be read before it does. With no action, all of them.
    pub fn indexed_values(&self, head: Option<&Head>, action: Option<&Action>) -> Result<IndexedValues, Fault> {
        let may_change = |name: &Bytes| match action {
            Some(Action::SetFields(fields)) => fields.iter().any(|field| field.name == name),
            Some(Action::DeleteFields(names)) => names.contains(name),
            Some(Action::Increment { field, .. }) => field.as_ref() == Some(name),
            Some(Action::Expire) => false,
            Some(Action::Put(_) | Action::PutRecord(_) | Action::Delete) | None => true,
        };
        let indexes = self.space.indexes.iter().enumerate();
        let affected = indexes.filter(|(_, index)| !index.has_failed() && may_change(&index.definition.field));
        affected.map(|(at, _)| Ok((at, self.indexed_value(at, head)?))).collect()
    }

    fn indexed_value(&self, at: usize, head: Option<&Head>) -> Result<Option<Bytes>, Fault> {
        let name = &self.space.indexes[at].definition.field;
        head.map_or(Ok(None), |head| self.data.rows.field(self.space.shelf, head, name))
    }

    /// Moves a key's entries to the values that it has under `new`. If it had expired, they are new even where the
    /// values are not: look-ups did not see them.
    pub fn reindex(&mut self, key: &[u8], old: IndexedValues, new: Option<&Head>, was_live: bool) -> Result<(), Stop> {
        for (at, old) in old {
            let new = self.indexed_value(at, new)?;
            if old == new && was_live {
                continue;
            }
            self.remove_entry(at, key, old)?;
            if let Some(name) = new.map(|new| self.space.indexes[at].entry_name(&new, key)).transpose()?.flatten() {
                self.set_entry(at, name, Some(self.version))?;
            }
        }
        Ok(())
    }

    pub fn unindex(&mut self, key: &[u8], head: &Head) -> Result<(), Fault> {
        self.indexed_values(Some(head), None)?.into_iter().try_for_each(|(at, old)| self.remove_entry(at, key, old))
    }

    /// Comes after all of a command's mutations, so that they may swap values.
    pub fn check_unique(&mut self) -> Result<(), Stop> {
        for (at, value) in std::mem::take(&mut self.unique_values) {
            let same_value = ByteRange::prefix(value);
            let mut keys = Vec::new();
            for entry in self.data.rows.index_entries(self.space.shelf, &same_value)? {
                let key = entry?.key;
                if self.data.rows.is_live(&self.space, &key, self.data.catalog.time)? {
                    keys.push(key);
                }
                if let [first, second] = &keys[..] {
                    let index = self.space.indexes[at].definition.name.clone();
                    return Err(Refusal::Duplicate { index, keys: Box::new((first.clone(), second.clone())) }.into());
                }
            }
        }
        Ok(())
    }

    fn build_step(&mut self, at: usize) -> Result<Progress, Stop> {
        let index = self.space.indexes[at].clone();
        let Progress::Building(start) = index.progress.clone() else { return Ok(index.progress) };
        let heads = self.data.rows.heads(self.space.shelf, &ByteRange { start, end: None })?;
        let mut heads = heads.take(KEYS_IN_BUILD_STEP + 1).collect::<Result<Vec<_>, _>>()?;
        let next = heads.split_off(heads.len().min(KEYS_IN_BUILD_STEP)).pop();
        for (key, head) in heads {
            let value = self.data.rows.field(self.space.shelf, &head, &index.definition.field)?;
            if let Some(value) = value.filter(|_| head.is_live(self.data.catalog.time))
                && let Some(name) = index.entry_name(&value, &key)?
            {
                self.set_entry(at, name, Some(head.version))?;
            }
        }
        self.check_unique()?;
        Ok(next.map_or(Progress::ReadySince(self.version), |(key, _)| Progress::Building(key)))
    }

    fn remove_entry(&mut self, at: usize, key: &[u8], value: Option<Bytes>) -> Result<(), Fault> {
        // A value that is too long was written before the index, and never had an entry.
        let name = value.and_then(|value| self.space.indexes[at].entry_name(&value, key).ok()?);
        name.map_or(Ok(()), |name| self.set_entry(at, name, None))
    }

    fn set_entry(&mut self, at: usize, name: Bytes, version: Option<Version>) -> Result<(), Fault> {
        let row = self.space.shelf.index_entries().key(&name);
        let existed = self.data.rows.get(&row)?.is_some();
        match version {
            Some(version) => self.set_row(row, Some(codec::encode(&version).into())),
            None => self.erase_row(row)?,
        }
        let index = self.index_mut(at);
        index.entries = index.entries + u64::from(version.is_some()) - u64::from(existed);
        let (is_unique, is_ready) = (index.definition.is_unique, index.ready_since().is_some());
        if is_unique && version.is_some() {
            self.unique_values.insert((at, split_entry(&name)?.0));
        }
        if is_ready {
            self.invalidate(Target::Hidden { key: name });
        }
        Ok(())
    }

    fn index_mut(&mut self, at: usize) -> &mut Index {
        &mut Arc::make_mut(&mut self.space.indexes)[at]
    }
}
