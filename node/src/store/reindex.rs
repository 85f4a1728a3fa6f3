//! Keeping indexes true as records change, and building one on the records that were there before.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::feed::Target;
use freshbound_protocol::id::{Version, WriterId};
use freshbound_protocol::limits::INDEXES;
use freshbound_protocol::message::{Failure, IndexDefinition, Refusal};
use freshbound_protocol::range::ByteRange;

use super::catalog::SPACES_KEY;
use super::draft::{Data, Draft, Stop};
use super::index::{Index, Progress, split_entry};
use super::layout::Head;
use crate::disk::Fault;

/// The keys that one tick adds to an index. Writes go between ticks. Replicas must agree, so it is part of the format.
const KEYS_IN_BUILD_STEP: usize = 500;

/// What a key has in the field of each index, in their order.
pub(super) type IndexedValues = Vec<Option<Bytes>>;

impl Data {
    pub fn create_index(
        &mut self,
        space: &str,
        definition: IndexDefinition,
        writer: WriterId,
    ) -> Result<Version, Refusal> {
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
    /// To be read before the key's fields change.
    pub fn indexed_values(&self, head: Option<&Head>) -> Result<IndexedValues, Fault> {
        let field = |index: &Index| match head.filter(|_| !index.has_failed()) {
            Some(head) => self.data.rows.field(self.space.shelf, head, &index.definition.field),
            None => Ok(None),
        };
        self.space.indexes.iter().map(field).collect()
    }

    /// Moves a key's entries to the values that it has under `new`. If it had expired, they are new even where the
    /// values are not: look-ups did not see them.
    pub fn reindex(&mut self, key: &[u8], old: IndexedValues, new: Option<&Head>, was_live: bool) -> Result<(), Stop> {
        for (at, (old, new)) in old.into_iter().zip(self.indexed_values(new)?).enumerate() {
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
        self.indexed_values(Some(head))?
            .into_iter()
            .enumerate()
            .try_for_each(|(at, old)| self.remove_entry(at, key, old))
    }

    /// Comes after all of a command's mutations, so that they may swap values.
    pub fn check_unique(&mut self) -> Result<(), Stop> {
        for (at, name) in std::mem::take(&mut self.unique_entries) {
            let same_value = ByteRange::prefix(split_entry(&name)?.0);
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
        self.set_row(row, version.map(|version| codec::encode(&version).into()));
        let index = self.index_mut(at);
        index.entries = index.entries + u64::from(version.is_some()) - u64::from(existed);
        let (is_unique, is_ready) = (index.definition.is_unique, index.ready_since().is_some());
        if is_unique && version.is_some() {
            self.unique_entries.push((at, name.clone()));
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
