//! Making a new cluster from one survivor, when a majority is gone for good.
//!
//! The survivor keeps all of its log, even entries that were never committed, and so loses only what it never
//! received. It gets new ids, so that none of the old members can talk to it if they do come back.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use freshbound_protocol::id::{ClusterId, NodeId};

use super::Files;
use super::clock::wall_time;
use super::format::{Ballot, Body, Entry, EntryId, Proposal, Roster};
use super::local::draw_id;
use super::log::{Change, Identity};
use super::machine::bookmark_of;
use crate::disk::{Directory, DiskError};
use crate::settings::Startup;
use crate::store::Record;

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("{} holds no data of a cluster, so there is nothing to recover", .0.display())]
    Empty(PathBuf),
}

/// What a survivor has. Its data directory stays locked while this exists.
pub struct Recovery {
    pub cluster: ClusterId,
    pub address: String,
    pub other_members: Vec<String>,
    pub last_index: u64,
    /// Writes that were acknowledged after this may be lost.
    pub last_write: Option<SystemTime>,
    last: EntryId,
    files: Files,
    _directory: Directory,
}

impl Recovery {
    pub fn plan(data_dir: &Path) -> Result<Self, RecoveryError> {
        let empty = || RecoveryError::Empty(data_dir.to_owned());
        if !Directory::was_used(data_dir) {
            return Err(empty());
        }
        let directory = Directory::claim(data_dir)?;
        let files = Files::open(&directory, Startup::default())?;
        let (view, identity) = (files.store.view(), files.log.identity());
        let bookmark = bookmark_of(view.checkpoint())?;
        let (mut roster, mut last_proposal) = (bookmark.roster, None);
        files.log.for_each(|entry| match entry.body {
            _ if Some(entry.id) <= bookmark.applied => {}
            Body::Roster(later) => roster = later,
            Body::Proposal(later) => last_proposal = Some(later),
            Body::Blank => {}
        })?;
        let time = match last_proposal.and_then(|proposal| proposal.record().ok()) {
            Some(Record::Writes { time, .. } | Record::Recovered { time, .. }) => time,
            Some(Record::Edges(_) | Record::Members(_)) | None => view.catalog.time,
        };
        let (cluster, last) = identity.cluster.zip(files.log.last().max(bookmark.applied)).ok_or_else(empty)?;
        Ok(Self {
            cluster,
            address: roster.addresses.remove(&identity.node).unwrap_or_default(),
            other_members: roster.addresses.into_values().collect(),
            last_index: last.index,
            last_write: (time.0 > 0).then(|| SystemTime::UNIX_EPOCH + Duration::from_micros(time.0)),
            last,
            files,
            _directory: directory,
        })
    }

    /// Makes the survivor the only member of a new cluster, in one commit. Returns its address there.
    pub fn carry_out(self, advertise: Option<String>) -> Result<String, RecoveryError> {
        let (log, address) = (&self.files.log, advertise.unwrap_or(self.address));
        let node = NodeId(draw_id());
        let term = 1 + self.last.term.max(log.vote().map_or(0, |vote| vote.term));
        let roster = Roster { voters: vec![[node].into()], addresses: BTreeMap::from([(node, address.clone())]) };
        let record = Record::Recovered { time: wall_time(), mark: fastrand::u64(..), predecessor: self.cluster };
        let bodies = [Body::Proposal(Proposal::new(&record)), Body::Roster(roster)];
        let entries = (self.last.index + 1..).zip(bodies);

        let mut changes = Vec::new();
        if log.last() < Some(self.last) {
            changes.push(Change::Purge(self.last));
        }
        changes.extend([
            Change::Append(
                entries.map(|(index, body)| Entry { id: EntryId { term, leader: node, index }, body }).collect(),
            ),
            Change::Vote(Ballot { term, candidate: node, has_won: false }),
            Change::Identity(Identity {
                node,
                cluster: Some(ClusterId(draw_id())),
                was_admitted: true,
                founders: None,
            }),
        ]);
        actix::System::new().block_on(log.commit(changes));
        Ok(address)
    }
}
