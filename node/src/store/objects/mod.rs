//! Object spaces in the store: the records of objects, and the ledger that says when a block may be deleted.
//!
//! A block is committed once, under the lease that it was written under, so one field of one record names it. When that
//! field goes, the block goes into a *grave*, with the version at which it died. A lease covers the graves that are dug
//! after it was taken, and whoever reads an object takes a lease first. So a grave that no lease covers will never be
//! covered again, and its blocks can be deleted on the word of any replica, however far behind.
//!
//! The ledger is on shelf 0, so it outlives a space that is cleared or dropped.

mod ledger;
mod survey;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use freshbound_protocol::data::Field;
use freshbound_protocol::feed::{ChangeCause, Target};
use freshbound_protocol::id::{Version, WriterId};
use freshbound_protocol::limits::SPACES;
use freshbound_protocol::message::{
    Action, Base, Condition, Failure, Mutation, ObjectCommand, ObjectCommit, Refusal, SpaceOptions, SpaceSource,
};
use freshbound_protocol::object::{Attributes, Block, BlockId};
use serde::{Deserialize, Serialize};

pub use self::ledger::Grave;
pub use self::survey::{Survey, Sweep};
use super::catalog::SPACES_KEY;
use super::draft::{Data, Draft, Stop};
use super::layout::{Fields, Head, Shelf};
use super::rows::Rows;
use crate::disk::Fault;

/// What the catalog has of an object space, beside what it has of any.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectSpace {
    pub origin: std::sync::Arc<str>,
    /// The sizes of its objects, summed.
    pub bytes: u64,
}

/// An object as it is stored.
struct Stored {
    head: Head,
    record: Fields,
    attributes: Attributes,
}

impl Data {
    pub(super) fn carry_out_on_objects(&mut self, command: ObjectCommand, writer: WriterId) -> Result<Version, Stop> {
        match command {
            ObjectCommand::CreateSpace { space: name, options, origin } => {
                if self.catalog.spaces.contains_key(&name) {
                    return Err(Refusal::SpaceExists(name).into());
                }
                SPACES.check(self.catalog.spaces.len() + 1)?;
                let mut space = self.catalog.new_space(SpaceOptions { source: SpaceSource::Objects, ..options });
                space.objects = Some(ObjectSpace { origin: origin.into(), bytes: 0 });
                let version = Draft::new(self, space, Some(writer)).commit(&name);
                self.invalidate_system(SPACES_KEY);
                return Ok(version);
            }
            ObjectCommand::Commit(commit) => return self.commit_object(commit, writer),
            ObjectCommand::Rename { space, from, to } => return self.rename_object(&space, from, to, writer),
            ObjectCommand::Delete { space, name } => return self.delete_object(&space, name, writer),
            ObjectCommand::TakeLease { space, nonce, time } => self.take_lease(&space, nonce, time)?,
            ObjectCommand::RenewLease { lease, time, narrowing } => self.renew_lease(lease, time, narrowing)?,
            ObjectCommand::ReleaseLease { lease, has_written } => self.end_lease(lease, has_written)?,
            ObjectCommand::Tidy(chores) => self.tidy(chores)?,
        }
        self.catalog.last_version = self.catalog.next_version();
        Ok(self.catalog.last_version)
    }

    fn commit_object(&mut self, commit: ObjectCommit, writer: WriterId) -> Result<Version, Stop> {
        let ObjectCommit { space: space_name, name, lease, base, size, blocks } = commit;
        let (space, key) = (self.catalog.object_space(&space_name)?.0.clone(), Bytes::from(name));
        if self.live_lease(lease)?.space != space.id {
            return Err(Refusal::LeaseLapsed.into());
        }
        let old = self.rows.object(space.shelf, &key)?;
        let current = old.as_ref().map(|old| old.head.version);
        let kept = match (base, &old) {
            (Base::Anything, _) | (Base::Absent, None) => None,
            (Base::Version(version), Some(old)) if Some(version) == current => Some(old),
            _ => return Err(Stop::Failed(Failure::Conflict { key, current })),
        };
        if kept.is_some_and(|kept| size < kept.attributes.size) {
            return Err(Refusal::Invalid("a write cannot make an object shorter".to_owned()).into());
        }
        let born: Vec<BlockId> = blocks.iter().map(|(_, block)| block.id).collect();
        self.check_unborn(&born)?;
        let dead = match (kept, &old) {
            (Some(kept), _) => self.rows.blocks_at(space.shelf, kept.record, blocks.iter().map(|(place, _)| *place))?,
            (None, Some(old)) => self.rows.blocks(space.shelf, old.record)?,
            (None, None) => Vec::new(),
        };

        let (modified, version) = (self.catalog.time, self.catalog.next_version());
        let mut fields =
            Attributes { id: kept.map_or(version, |it| it.attributes.id), modified, size, version }.fields();
        fields.extend(blocks.iter().map(|(place, block)| block.field(*place)));
        let mut draft = Draft::new(self, space.clone(), Some(writer));
        draft.act(key, if kept.is_some() { Action::SetFields(fields) } else { Action::PutRecord(fields) })?;
        draft.count_content(old.as_ref(), size);
        draft.commit(&space_name);
        self.enter_blocks(&born);
        if let Some(old) = old {
            self.bury(&space, old.attributes.id, version, &dead);
        }
        Ok(version)
    }

    fn delete_object(&mut self, space_name: &str, name: String, writer: WriterId) -> Result<Version, Stop> {
        let space = self.catalog.object_space(space_name)?.0.clone();
        let Some(old) = self.rows.object(space.shelf, name.as_bytes())? else {
            return Err(Refusal::NoSuchObject(name).into());
        };
        let dead = self.rows.blocks(space.shelf, old.record)?;
        let mut draft = Draft::new(self, space.clone(), Some(writer));
        draft.act(name.into(), Action::Delete)?;
        draft.count_content(Some(&old), 0);
        let version = draft.commit(space_name);
        self.bury(&space, old.attributes.id, version, &dead);
        Ok(version)
    }

    /// Only the head moves, so this takes the same time at any size.
    fn rename_object(&mut self, space_name: &str, from: String, to: String, writer: WriterId) -> Result<Version, Stop> {
        let space = self.catalog.object_space(space_name)?.0.clone();
        let Some(moved) = self.rows.object(space.shelf, from.as_bytes())? else {
            return Err(Refusal::NoSuchObject(from).into());
        };
        let (from, to) = (Bytes::from(from), Bytes::from(to));
        let mut draft = Draft::new(self, space.clone(), Some(writer));
        if from == to {
            return Ok(draft.commit(space_name));
        }
        let replaced = draft.data.rows.object(space.shelf, &to)?;
        let dead = replaced.as_ref().map(|old| draft.data.rows.blocks(space.shelf, old.record)).transpose()?;

        // `replace` would take the fields for garbage.
        draft.set_row(space.shelf.heads().key(&from), None);
        draft.space.keys -= 1;
        draft.space.bytes -= from.len() as u64 + moved.head.bytes();
        draft.invalidate(Target::Key { key: from, cause: ChangeCause::Deleted });
        draft.replace(&to, replaced.as_ref().map(|old| &old.head), Some(&moved.head));
        draft.invalidate(Target::Key { key: to.clone(), cause: ChangeCause::Written });
        draft.act(to, Action::SetFields(Attributes { version: draft.version, ..moved.attributes }.fields()))?;
        draft.count_content(replaced.as_ref(), 0);
        let version = draft.commit(space_name);
        if let Some((old, dead)) = replaced.zip(dead) {
            self.bury(&space, old.attributes.id, version, &dead);
        }
        Ok(version)
    }
}

impl Draft<'_> {
    fn act(&mut self, key: Bytes, action: Action) -> Result<(), Stop> {
        self.mutate(Mutation { key, condition: Condition::Always, ttl: None, action }).map(drop)
    }

    fn count_content(&mut self, old: Option<&Stored>, size: u64) {
        if let Some(objects) = &mut self.space.objects {
            // Objects with holes can add up to any number.
            objects.bytes = objects.bytes.wrapping_add(size).wrapping_sub(old.map_or(0, |old| old.attributes.size));
        }
    }
}

impl Rows {
    fn object(&self, shelf: Shelf, key: &[u8]) -> Result<Option<Stored>, Fault> {
        self.head(shelf, key)?.map(|head| self.object_under(shelf, head)).transpose()
    }

    fn object_under(&self, shelf: Shelf, head: Head) -> Result<Stored, Fault> {
        let record = head.record().ok_or_else(malformed)?;
        let fields = self.range(shelf.fields(record), &Attributes::field_names())?;
        let fields = fields.map(|row| row.map(|(name, value)| Field { name, value })).collect::<Result<Vec<_>, _>>()?;
        Ok(Stored { head, record, attributes: Attributes::from_fields(&fields.into()).ok_or_else(malformed)? })
    }

    fn blocks(&self, shelf: Shelf, record: Fields) -> Result<Vec<BlockId>, Fault> {
        let fields = self.range(shelf.fields(record), &Block::field_names())?;
        fields.map(|row| row.and_then(|(name, value)| id_in_field(&name, &value))).collect()
    }

    fn blocks_at(
        &self,
        shelf: Shelf,
        record: Fields,
        places: impl Iterator<Item = u16>,
    ) -> Result<Vec<BlockId>, Fault> {
        let mut blocks = Vec::new();
        for name in places.map(Block::field_name) {
            if let Some(value) = self.get(&shelf.fields(record).key(&name))? {
                blocks.push(id_in_field(&name, &value)?);
            }
        }
        Ok(blocks)
    }
}

fn id_in_field(name: &[u8], value: &[u8]) -> Result<BlockId, Fault> {
    Block::from_field(name, value).map(|(_, block)| block.id).ok_or_else(malformed)
}

fn malformed() -> Fault {
    Fault::damaged("the record of an object is malformed")
}
