//! The store as openraft sees it. A snapshot is the store's latest checkpoint, so making one costs nothing.

use std::io;
use std::sync::Arc;

use freshbound_protocol::codec;
use freshbound_protocol::feed::Changes;
use futures_util::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{RaftSnapshotBuilder, Snapshot};
use tokio::sync::OwnedMutexGuard;

use super::format::{Body, Bookmark, Entry, Roster, Types};
use crate::blocking::blocking;
use crate::disk::{DiskError, InFile};
use crate::halt::halt;
use crate::store::{Catalog, Checkpoint, Chunks, Incoming, Member, Record, Store};

/// The entries that go to the store in one call.
const ENTRIES_IN_CALL: usize = 64;

/// What the store has done, for the tiers above it. They get these in order, and the next waits for their answer.
/// Each comes with the catalog that it led to.
pub enum Progress {
    Applied(Vec<Changes>, Catalog),
    /// A snapshot has replaced everything, so there is a gap.
    Installed(Catalog),
}

impl actix::Message for Progress {
    type Result = ();
}

pub enum SnapshotData {
    Stored(Arc<Checkpoint>),
    /// The guard is the right to the file's name.
    Received(Incoming, OwnedMutexGuard<()>),
}

pub struct StateMachine {
    store: Arc<Store>,
    bookmark: Bookmark,
    tiers: actix::Recipient<Progress>,
}

impl StateMachine {
    pub fn new(store: Arc<Store>, tiers: actix::Recipient<Progress>) -> Result<Self, DiskError> {
        Ok(Self { bookmark: bookmark_of(store.view().checkpoint())?, store, tiers })
    }

    async fn report(&self, progress: Progress) -> io::Result<()> {
        self.tiers.send(progress).await.map_err(|_| io::Error::other("the database cache has stopped"))
    }
}

pub fn bookmark_of(checkpoint: &Checkpoint) -> Result<Bookmark, DiskError> {
    Bookmark::parse(&checkpoint.bookmark).in_file(&checkpoint.path)
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Snapshots;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok((self.bookmark.applied.map(Into::into), self.bookmark.membership()))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut calls = entries.ready_chunks(ENTRIES_IN_CALL);
        while let Some(entries) = calls.next().await {
            let (mut bodies, mut responders) = (Vec::new(), Vec::new());
            for entry in entries {
                let (entry, responder) = entry?;
                let Entry { id, body } = entry.into();
                self.bookmark.applied = Some(id);
                if let Body::Roster(roster) = &body {
                    (self.bookmark.roster_entry, self.bookmark.roster) = (Some(id), roster.clone());
                }
                bodies.push((id.index, body));
                responders.push(responder);
            }

            let (store, bookmark) = (self.store.clone(), codec::encode(&self.bookmark).into());
            let applied = blocking(move || {
                let records: Vec<_> = bodies.into_iter().map(|(index, body)| (index, record(index, body))).collect();
                store.apply(records, bookmark)
            });
            let (changes, outcomes): (_, Vec<_>) =
                applied.await.into_iter().map(|applied| (applied.changes, applied.outcomes)).unzip();
            self.report(Progress::Applied(changes, self.store.view().catalog.clone())).await?;
            for (responder, outcomes) in responders.into_iter().zip(outcomes) {
                if let Some(responder) = responder {
                    responder.send(outcomes);
                }
            }
        }
        Ok(())
    }

    async fn try_create_snapshot_builder(&mut self, must_be_current: bool) -> Option<Snapshots> {
        if must_be_current {
            let store = self.store.clone();
            blocking(move || store.checkpoint_now()).await;
        }
        Some(self.get_snapshot_builder().await)
    }

    async fn get_snapshot_builder(&mut self) -> Snapshots {
        Snapshots(self.store.view().checkpoint().clone())
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, data: SnapshotData) -> io::Result<()> {
        let store = self.store.clone();
        let install = move || {
            match data {
                SnapshotData::Received(incoming, _name) => store.install(incoming),
                SnapshotData::Stored(checkpoint) => {
                    let mut incoming = store.receive();
                    Chunks::new(checkpoint).try_for_each(|chunk| incoming.add(&chunk)).map_err(io::Error::other)?;
                    store.install(incoming);
                }
            }
            bookmark_of(store.view().checkpoint()).map_err(io::Error::other)
        };
        self.bookmark = blocking(install).await?;
        self.report(Progress::Installed(self.store.view().catalog.clone())).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        let snapshot = self.get_snapshot_builder().await.build_snapshot().await?;
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

/// Passing over an entry that the other members apply would make this replica differ, so the node stops instead.
fn record(index: u64, body: Body) -> Option<Record> {
    match body {
        Body::Blank => None,
        Body::Proposal(proposal) => Some(proposal.record().unwrap_or_else(|cause| {
            halt(format_args!(
                "log entry {index} is from a newer release ({cause}). Start this node with that release, on the same \
                 data directory"
            ))
        })),
        Body::Roster(Roster { voters, addresses }) => {
            let member = |(id, address)| Member { id, address, is_voter: voters.iter().any(|set| set.contains(&id)) };
            Some(Record::Members(addresses.into_iter().map(member).collect()))
        }
    }
}

pub struct Snapshots(Arc<Checkpoint>);

impl RaftSnapshotBuilder<Types> for Snapshots {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        let meta = bookmark_of(&self.0).map_err(io::Error::other)?.snapshot_meta();
        Ok(Snapshot { meta, snapshot: SnapshotData::Stored(self.0.clone()) })
    }
}
