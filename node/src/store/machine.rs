//! The state machine: it applies one log entry after another, and says what each changed.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::feed::{Changes, Invalidation, Target};
use freshbound_protocol::id::{ClusterId, Version};
use freshbound_protocol::message::{Command, Committed, Failure, Write};
use freshbound_protocol::time::LogTime;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, EDGES_KEY, Edge, MEMBERS_KEY, Member};
use super::checkpoint::Checkpoint;
use super::draft::{Data, Stop};
use super::layer::Layer;
use super::layout::{BOOKMARK, CATALOG, WRITERS};
use super::rows::Rows;
use super::view::View;
use super::writers::Writers;
use crate::disk::Fault;
use crate::settings::{QUERY_CACHE_SETTINGS, Settings, Startup};

/// More versions than a lost part of the log can have used.
pub(super) const VERSIONS_SKIPPED_IN_RECOVERY: u64 = 1 << 40;

/// What an entry adds to the write buffer even if it changes nothing, so that the log is purged behind those too.
const ENTRY_OVERHEAD: u64 = 64;

/// Once the programs of an entry have cost this much, the others wait for a later one. That bounds the memory and the
/// time that an entry takes, and the reply that carries its outcomes. Replicas must agree, so it is part of the format.
const COST_OF_PROGRAMS: u64 = 8 << 20;

/// What a log entry asks of the store.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Record {
    /// With no writes this is a tick, which moves log time on, and an index that is being built.
    Writes { time: LogTime, mark: u64, writes: Arc<Vec<Write>> },
    /// The log goes on in a new cluster, and may have lost some of its predecessor's writes.
    Recovered { time: LogTime, mark: u64, predecessor: ClusterId },
    /// All the edges that there are now.
    Edges(Vec<Edge>),
    /// This is never logged: it stands for an entry of Raft's own.
    #[serde(skip)]
    Members(Vec<Member>),
}

pub type Outcome = Result<Committed, Failure>;

/// What applying one entry did.
pub struct Applied {
    pub changes: Changes,
    /// One for each write.
    pub outcomes: Vec<Outcome>,
}

pub(super) struct Machine {
    data: Data,
    writers: Writers,
    settings: Arc<Settings>,
    pub bookmark: Bytes,
}

impl Machine {
    /// The rows of a store that has applied nothing.
    pub fn first_rows() -> [(Bytes, Bytes); 3] {
        own_rows(&Bytes::new(), &Catalog::new(), &Writers::default())
    }

    pub fn load(checkpoint: Arc<Checkpoint>, startup: &Startup) -> Result<Self, Fault> {
        let (catalog, writers): (Catalog, _) = (own_row(&checkpoint, CATALOG)?, own_row(&checkpoint, WRITERS)?);
        let (settings, bookmark) = (Arc::new(startup.resolve(&catalog.settings)), checkpoint.bookmark.clone());
        let rows = Rows { active: Layer::new(), frozen: Layer::new(), checkpoint };
        Ok(Self { data: Data::new(rows, catalog), writers, settings, bookmark })
    }

    pub fn view(&self) -> View {
        View { rows: self.data.rows.clone(), catalog: self.data.catalog.clone(), settings: self.settings.clone() }
    }

    pub fn checkpoint(&self) -> &Arc<Checkpoint> {
        &self.data.rows.checkpoint
    }

    /// What has been written since the last checkpoint began.
    pub fn dirty_bytes(&self) -> u64 {
        self.data.dirty_bytes
    }

    pub fn is_full(&self) -> bool {
        self.data.dirty_bytes >= self.settings.write_buffer
    }

    /// Sets aside the layer for the next checkpoint. It stays readable until [`Machine::thaw`].
    pub fn freeze(&mut self) -> Layer {
        let rows = &mut self.data.rows;
        rows.frozen = std::mem::take(&mut rows.active);
        for (key, value) in own_rows(&self.bookmark, &self.data.catalog, &self.writers) {
            rows.frozen.insert(key.into(), Some(value));
        }
        self.data.dirty_bytes = 0;
        rows.frozen.clone()
    }

    pub fn thaw(&mut self, checkpoint: Arc<Checkpoint>) {
        (self.data.rows.frozen, self.data.rows.checkpoint) = (Layer::new(), checkpoint);
    }

    /// A blank entry has no record.
    pub fn apply(&mut self, index: u64, record: Option<Record>, startup: &Startup) -> Result<Applied, Fault> {
        let cluster_settings = self.data.catalog.settings.clone();
        self.data.catalog.position.index = index;
        self.data.dirty_bytes += ENTRY_OVERHEAD;
        self.data.cost_of_programs = 0;
        let mut outcomes = Vec::new();
        match record {
            Some(Record::Writes { time, mark, writes }) => {
                self.advance(time, mark)?;
                if writes.is_empty() {
                    self.data.build_index()?;
                }
                for write in Arc::unwrap_or_clone(writes) {
                    outcomes.push(self.write(write, index)?);
                }
            }
            Some(Record::Recovered { time, mark, predecessor }) => {
                // The time keeps two recoveries from one copy apart.
                let catalog = &mut self.data.catalog;
                catalog.last_version = Version(catalog.last_version.0 + VERSIONS_SKIPPED_IN_RECOVERY + time.0);
                Arc::make_mut(&mut catalog.predecessors).push(predecessor);
                self.advance(time, mark)?;
                self.data.end_all_leases()?;
            }
            Some(Record::Edges(edges)) => {
                self.data.catalog.edges = Arc::new(edges);
                self.data.invalidate_system(EDGES_KEY);
            }
            Some(Record::Members(members)) => {
                self.data.catalog.members = Arc::new(members);
                self.data.invalidate_system(MEMBERS_KEY);
            }
            None => {}
        }
        let Data { catalog, invalidations, .. } = &mut self.data;
        if !Arc::ptr_eq(&cluster_settings, &catalog.settings) {
            self.settings = Arc::new(startup.resolve(&catalog.settings));
            // The bound of any space may have changed, and so may the results that can be kept.
            let keeps_results =
                QUERY_CACHE_SETTINGS.iter().all(|&it| cluster_settings.get(it) == catalog.settings.get(it));
            let version = catalog.last_version;
            for target in [Target::Settings].into_iter().chain((!keeps_results).then_some(Target::Results)) {
                let of_space = |space| Invalidation { space, target: target.clone(), version, writer: None };
                invalidations.extend(catalog.spaces.values().map(|space| of_space(space.id)));
            }
        }
        let invalidations = std::mem::take(invalidations);
        let mut changes = Changes { position: catalog.position, time: catalog.time, invalidations };
        changes.widen_if_heavy();
        Ok(Applied { changes, outcomes })
    }

    fn advance(&mut self, time: LogTime, mark: u64) -> Result<(), Fault> {
        self.data.catalog.time = self.data.catalog.time.max(time);
        self.data.catalog.position.mark = mark;
        self.data.remove_due()
    }

    fn write(&mut self, write: Write, index: u64) -> Result<Outcome, Fault> {
        let (writer, dirty_before, weight) = (write.writer, self.data.dirty_bytes, write.command.weight() as u64);
        let outcome = if matches!(write.command, Command::Run(_)) && self.data.cost_of_programs >= COST_OF_PROGRAMS {
            Ok(Err(Failure::OutOfOrder))
        } else {
            self.writers.decide(write, index, |command| match self.data.carry_out(command, writer) {
                Ok(committed) => Ok(Ok(committed)),
                Err(Stop::Failed(failure)) => Ok(Err(failure)),
                Err(Stop::Disk(fault)) => Err(fault),
            })
        };
        self.data.dirty_bytes = self.data.dirty_bytes.max(dirty_before + weight + ENTRY_OVERHEAD);
        outcome
    }
}

fn own_rows(bookmark: &Bytes, catalog: &Catalog, writers: &Writers) -> [(Bytes, Bytes); 3] {
    [
        (BOOKMARK.into(), bookmark.clone()),
        (CATALOG.into(), codec::encode(catalog).into()),
        (WRITERS.into(), codec::encode(writers).into()),
    ]
}

fn own_row<T: DeserializeOwned>(checkpoint: &Checkpoint, key: &[u8]) -> Result<T, Fault> {
    Ok(codec::decode(&checkpoint.get(key)?.ok_or_else(|| Fault::damaged("it has lost its catalog"))?)?)
}
