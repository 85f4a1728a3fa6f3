//! The log's redb file: entries by index, and one row of facts. Each value carries a checksum.
//!
//! A commit takes one sync, so after a crash redb takes a damaged last commit for a torn one, and quietly drops it.
//! That would lose acknowledged writes. So each commit is numbered, and the number is noted in a second file once it
//! is durable. That witness needs no sync of its own: it is only ever behind, and a log that is behind it is damaged.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use freshbound_protocol::codec;
use freshbound_protocol::id::{ClusterId, NodeId};
use freshbound_protocol::planted::Bug;
use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::consensus::format::{Ballot, Entry, EntryId, Roster};
use crate::disk::{self, Fault, Verify};

const ENTRIES: TableDefinition<u64, &[u8]> = TableDefinition::new("entries");
const FACTS: TableDefinition<u64, &[u8]> = TableDefinition::new("facts");

/// A purge is spread over commits, so that it holds up no append for long.
const PURGED_IN_COMMIT: usize = 256;

/// Who a node is. It lives in the log's file, so a node cannot keep its id and lose its vote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub node: NodeId,
    pub cluster: Option<ClusterId>,
    /// Whether it has ever been a member. One that was, and has been removed, does not ask to join again.
    pub was_admitted: bool,
    /// The first members, on the node that founded the cluster, in case it stops before it has logged them.
    pub founders: Option<Roster>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    pub identity: Identity,
    pub vote: Option<Ballot>,
    pub purged: Option<EntryId>,
    pub commits: u64,
}

impl Facts {
    pub fn first_index(&self) -> u64 {
        EntryId::next_index(self.purged)
    }
}

pub enum Change {
    Append(Vec<Entry>),
    /// Removes the entries after this one, or all of them.
    Truncate(Option<EntryId>),
    /// Removes the entries up to and including this one.
    Purge(EntryId),
    Vote(Ballot),
    Identity(Identity),
}

pub(super) struct LogFile {
    pub path: PathBuf,
    database: Database,
    witness: File,
}

impl LogFile {
    pub fn create(path: &Path, identity: Identity) -> Result<(), Fault> {
        let unfinished = path.with_extension("redb.new");
        let database = disk::create(&unfinished, Verify::OnOpen, 0)?;
        write(&database, &mut Facts::default(), vec![Change::Identity(identity)], Durability::Immediate)?;
        drop(database);
        disk::remove(&witness_path(path))?;
        Ok(disk::publish(&unfinished, path)?)
    }

    /// Recent entries are read from memory, so the cache only has to hold the tree's branches.
    pub fn open(path: &Path, cache_bytes: usize) -> Result<(Self, Facts), Fault> {
        let database = disk::open(path, Verify::OnOpen, cache_bytes)?;
        let row = database.begin_read()?.open_table(FACTS)?.get_owned(0)?;
        let facts: Facts = unseal(row.ok_or_else(|| Fault::damaged("it has lost the node's id"))?.value())?;
        let witness = File::options().write(true).create(true).truncate(false).open(witness_path(path))?;
        if unseal::<u64>(&fs::read(witness_path(path))?).is_ok_and(|witnessed| witnessed > facts.commits) {
            return Err(Fault::damaged("it has lost writes that were synced"));
        }
        Ok((Self { path: path.to_owned(), database, witness }, facts))
    }

    /// Makes all of the changes durable, or none. Says whether purged entries remain for the next commit to remove.
    pub fn commit(&self, facts: &mut Facts, changes: Vec<Change>) -> Result<bool, Fault> {
        if Bug::AckBeforeSync.is_planted() && changes.iter().all(|change| matches!(change, Change::Append(_))) {
            return write(&self.database, facts, changes, Durability::None);
        }
        let has_purged_entries = write(&self.database, facts, changes, Durability::Immediate)?;
        self.witness.write_all_at(&seal(&facts.commits), 0)?;
        Ok(has_purged_entries)
    }

    /// Calls `visit` with each stored entry in a range, until it returns false.
    pub fn read(&self, indexes: Range<u64>, mut visit: impl FnMut(Entry) -> bool) -> Result<(), Fault> {
        for row in self.database.begin_read()?.open_table(ENTRIES)?.range(indexes)? {
            let (index, sealed) = row?;
            let entry: Entry = unseal(sealed.value())?;
            if entry.id.index != index.value() {
                return Err(Fault::damaged("an entry is stored under the wrong index"));
            }
            if !visit(entry) {
                break;
            }
        }
        Ok(())
    }
}

fn write(database: &Database, facts: &mut Facts, changes: Vec<Change>, durability: Durability) -> Result<bool, Fault> {
    let mut transaction = database.begin_write()?;
    transaction.set_durability(durability)?;
    let mut entries = transaction.open_table(ENTRIES)?;
    for change in changes {
        match change {
            Change::Append(appended) => {
                for entry in appended {
                    entries.insert(entry.id.index, &seal(&entry)[..])?;
                }
            }
            Change::Truncate(last) => entries.retain_in(EntryId::next_index(last).., |_, _| false)?,
            Change::Purge(last) => facts.purged = Some(last),
            Change::Vote(vote) => facts.vote = Some(vote),
            Change::Identity(identity) => facts.identity = identity,
        }
    }
    let purged = entries.range(..facts.first_index())?.take(PURGED_IN_COMMIT).map(|row| Ok(row?.0.value()));
    let purged = purged.collect::<Result<Vec<u64>, Fault>>()?;
    if let Some(&last) = purged.last() {
        entries.retain_in(..=last, |_, _| false)?;
    }
    drop(entries);
    facts.commits += 1;
    transaction.open_table(FACTS)?.insert(0, &seal(facts)[..])?;
    transaction.commit()?;
    Ok(purged.len() == PURGED_IN_COMMIT)
}

fn witness_path(log: &Path) -> PathBuf {
    log.with_extension("witness")
}

fn seal(value: &impl Serialize) -> Vec<u8> {
    disk::seal(codec::encode(value))
}

fn unseal<T: DeserializeOwned>(sealed: &[u8]) -> Result<T, Fault> {
    Ok(codec::decode(disk::unseal(sealed)?)?)
}
