//! Restoring a backup through the log.
//!
//! Its rows go onto new shelves that no space refers to, and the last step swaps the catalog. So the cluster is empty
//! up to one log entry and whole from it on, and giving up only marks those shelves as garbage. The shelves have to be
//! new: an old number may be marked already, and replicas remove garbage at different times.
//!
//! Rows are copied as they are, but for the versions that this cluster has handed out before. Somebody may hold one of
//! those for other content, so they are replaced by one that no cluster has used.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::feed::{Invalidation, Target};
use freshbound_protocol::id::{ClusterId, CopyId, SpaceId, Version};
use freshbound_protocol::limits::SPACES;
use freshbound_protocol::message::{BackupHeader, Command, Refusal, Restore, RestoreStep, ShelfRows};
use freshbound_protocol::time::LogTime;
use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, DEFAULT_SPACE, SPACES_KEY, Space};
use super::draft::Data;
use super::index::Progress;
use super::layout::{Head, Shelf};
use super::machine::VERSIONS_SKIPPED_IN_RECOVERY;
use super::postgres::PostgresSpace;
use super::tokens::merge_tokens;
use crate::disk::{FORMAT, Fault};

// Replicas must agree on these, so they are part of the format.
/// A restore that has taken no step for this long gives way to the next write.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// They are all named in each handshake.
const MOST_PREDECESSORS: usize = 64;
/// A counter or a time that starts below this cannot overflow.
const HIGHEST_COUNT: u64 = 1 << 62;

/// A restore that has begun.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Restoring {
    id: CopyId,
    source: ClusterId,
    /// The backup's, still encoded.
    catalog: Bytes,
    /// By their shelves' numbers in the backup.
    spaces: BTreeMap<u64, Arriving>,
    restamp: Restamp,
    rows: u64,
    last_step: LogTime,
}

/// What it takes to place the rows of one space.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Arriving {
    shelf: Shelf,
    queue: Option<u64>,
    /// An object repeats its version in a field. Its writers are kept out by their leases, which name the space's id.
    keeps_versions: bool,
}

/// Versions up to `used` become `unused`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Restamp {
    used: Version,
    unused: Version,
}

impl Data {
    /// Refuses a command that would have to be undone, or be lost, when the restore that is under way finishes.
    pub fn make_way_for(&mut self, command: &Command) -> Result<(), Refusal> {
        let Some(restoring) = &self.catalog.restoring else { return Ok(()) };
        match command {
            Command::Restore(_) | Command::Configure { .. } | Command::RevokeToken { .. } => {}
            _ if self.catalog.time < restoring.last_step + LONGEST_PAUSE => return Err(Refusal::Restoring),
            _ => self.abandon_restore(),
        }
        Ok(())
    }

    /// Only the last step takes a version, so a restore that is run again finds the cluster as the first one did.
    pub fn restore(&mut self, Restore { id, step }: Restore) -> Result<Version, Refusal> {
        let own = self.catalog.restoring.clone().filter(|restoring| restoring.id == id);
        match (step, own) {
            (RestoreStep::Begin(header), _) => self.begin_restore(id, header)?,
            (RestoreStep::Add(rows), Some(restoring)) => self.add_rows(&restoring, rows)?,
            (RestoreStep::Finish { rows }, Some(restoring)) => self.finish_restore(&restoring, rows)?,
            (RestoreStep::Abandon, Some(_)) => self.abandon_restore(),
            (RestoreStep::Abandon, None) => {}
            (RestoreStep::Add(_) | RestoreStep::Finish { .. }, None) => {
                let cause = "this restore is over: another has begun, or it paused so long that a write ended it";
                return Err(Refusal::Invalid(cause.to_owned()));
            }
        }
        Ok(self.catalog.last_version)
    }

    fn begin_restore(&mut self, id: CopyId, header: BackupHeader) -> Result<(), Refusal> {
        if header.format != FORMAT {
            let found = header.format;
            return Err(Refusal::Invalid(format!("the backup has data format {found}, and this cluster {FORMAT}")));
        }
        let backup = decode_catalog(&header.catalog)?;
        check_empty(&self.catalog)?;
        self.abandon_restore();

        let catalog = &mut self.catalog;
        // The source went on after its backup. The time keeps two restores of one backup apart.
        let skipped = VERSIONS_SKIPPED_IN_RECOVERY + catalog.time.0.saturating_sub(backup.time.0);
        let unused = Version(backup.last_version.0 + skipped).max(catalog.next_version());
        catalog.last_number = catalog.last_number.max(backup.last_number);
        let arriving = |space: &Space| {
            let (shelf, queue) = (Shelf(catalog.new_number()), space.queue.as_ref().map(|queue| queue.number));
            (space.shelf.0, Arriving { shelf, queue, keeps_versions: space.objects.is_some() })
        };
        let spaces = backup.spaces.values().map(arriving).collect();
        catalog.restoring = Some(Arc::new(Restoring {
            id,
            source: header.cluster,
            catalog: header.catalog,
            spaces,
            restamp: Restamp { used: catalog.last_version, unused },
            rows: 0,
            last_step: catalog.time,
        }));
        Ok(())
    }

    fn add_rows(&mut self, restoring: &Restoring, ShelfRows { shelf, rows }: ShelfRows) -> Result<(), Refusal> {
        let space = restoring.spaces.get(&shelf).ok_or_else(|| malformed("it has rows of no space"))?;
        let (count, mut placed) = (rows.len() as u64, Vec::with_capacity(rows.len()));
        for (name, value) in rows {
            space.place(&name, value, restoring.restamp, &mut placed).map_err(|_| malformed("a row cannot be read"))?;
        }
        for (key, value) in placed {
            self.set_row(key, Some(value));
        }
        let (rows, last_step) = (restoring.rows + count, self.catalog.time);
        self.catalog.restoring = Some(Arc::new(Restoring { rows, last_step, ..restoring.clone() }));
        Ok(())
    }

    fn finish_restore(&mut self, restoring: &Restoring, rows: u64) -> Result<(), Refusal> {
        if rows != restoring.rows {
            return Err(Refusal::Invalid(format!("{} of the backup's {rows} rows have arrived", restoring.rows)));
        }
        let (backup, own) = (decode_catalog(&restoring.catalog)?, self.catalog.clone());
        let (default, version) = (own.space(DEFAULT_SPACE)?, restoring.restamp.unused.max(own.next_version()));
        self.mark_as_garbage(default.shelf.all());

        let (mut spaces, mut postgres) = (imbl::OrdMap::new(), own.postgres.clone());
        for (name, mut space) in backup.spaces.clone() {
            let database = backup.postgres.get(&space.id).map(|it| it.database.clone());
            space.shelf = restoring.spaces[&space.shelf.0].shelf;
            // Holders can have something of the default space alone. Loads name theirs, which may have been here once.
            space.id = if name == DEFAULT_SPACE { default.id } else { SpaceId(space.shelf.0) };
            // The source's slot is not this cluster's to read or to remove, so the stream starts afresh.
            postgres.extend(database.map(|database| (space.id, PostgresSpace::new(name.clone(), database))));
            let of_space = |target| Invalidation { space: space.id, target, version, writer: None };
            self.invalidations.extend([Target::AnyKey, Target::Settings].map(of_space));
            for index in Arc::make_mut(&mut space.indexes) {
                if let Progress::ReadySince(since) = &mut index.progress {
                    *since = restoring.restamp.applied_to(*since);
                }
            }
            spaces.insert(name, space);
        }
        let settings = own.settings.iter().chain(&*backup.settings).map(|(name, value)| (name.clone(), value.clone()));
        let mut predecessors: Vec<_> = own.predecessors.iter().copied().filter(|&it| it != restoring.source).collect();
        predecessors.push(restoring.source);
        predecessors.drain(..predecessors.len().saturating_sub(MOST_PREDECESSORS));

        self.catalog = Catalog {
            position: own.position,
            // What had expired must not return, however slow this cluster's clock is.
            time: own.time.max(backup.time),
            last_version: version,
            last_number: own.last_number,
            spaces,
            settings: Arc::new(settings.collect()),
            predecessors: Arc::new(predecessors),
            members: own.members.clone(),
            edges: own.edges.clone(),
            restoring: None,
            tokens: merge_tokens(&own, &backup),
            postgres,
            ..backup
        };
        self.catalog.update_due();
        self.invalidate_system(SPACES_KEY);
        Ok(())
    }

    fn abandon_restore(&mut self) {
        if let Some(restoring) = self.catalog.restoring.take() {
            restoring.spaces.values().for_each(|space| self.mark_as_garbage(space.shelf.all()));
        }
    }
}

impl Arriving {
    /// Adds to `placed` the rows that one of the backup becomes.
    fn place(self, name: &[u8], value: Bytes, restamp: Restamp, placed: &mut Vec<(Bytes, Bytes)>) -> Result<(), Fault> {
        let (row, queue) = (self.shelf.all().key(name), self.queue.map(|number| self.shelf.queue(number)));
        if let Some(key) = row.strip_prefix(self.shelf.heads().as_ref()) {
            let head = Head::decode(&value)?;
            if head.version <= restamp.used && !self.keeps_versions {
                placed.extend(queue.map(|queue| (queue.number(restamp.unused.0).key(key), Bytes::new())));
                placed.push((row, Head { version: restamp.unused, ..head }.encode()));
                return Ok(());
            }
        } else if row.starts_with(self.shelf.index_entries().as_ref()) {
            placed.push((row, codec::encode(&restamp.applied_to(codec::decode(&value)?)).into()));
            return Ok(());
        } else if queue.is_some_and(|it| row.starts_with(it.as_ref()) && *row < *it.number(restamp.used.0 + 1).as_ref())
        {
            // Its key's head brings the row that takes its place.
            return Ok(());
        }
        placed.push((row, value));
        Ok(())
    }
}

impl Restamp {
    fn applied_to(self, version: Version) -> Version {
        if version <= self.used { self.unused } else { version }
    }
}

fn decode_catalog(bytes: &[u8]) -> Result<Catalog, Refusal> {
    let catalog: Catalog = codec::decode(bytes).map_err(|_| malformed("its catalog cannot be read"))?;
    SPACES.check(catalog.spaces.len())?;
    if catalog.last_version.0.max(catalog.last_number).max(catalog.time.0) > HIGHEST_COUNT {
        return Err(malformed("its counters are too high"));
    }
    catalog.writable_space(DEFAULT_SPACE).map_err(|_| malformed("it has no default space"))?;
    Ok(catalog)
}

fn check_empty(catalog: &Catalog) -> Result<(), Refusal> {
    let content = match catalog.spaces.iter().find(|(name, space)| *name != DEFAULT_SPACE || space.keys > 0) {
        Some((name, _)) if name == DEFAULT_SPACE => format!("the space {name:?} has keys"),
        Some((name, _)) => format!("it has the space {name:?}"),
        None => return Ok(()),
    };
    Err(Refusal::Invalid(format!("a restore needs an empty cluster, and this one is not: {content}")))
}

fn malformed(cause: &str) -> Refusal {
    Refusal::Invalid(format!("the backup is malformed: {cause}"))
}
