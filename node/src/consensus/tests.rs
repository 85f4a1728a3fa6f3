//! The log and the store as openraft uses them, and the bytes that members store and exchange.

use std::sync::Arc;

use actix::{Actor, Arbiter, Context, Handler};
use bytes::Bytes;
use freshbound_protocol::codec;
use freshbound_protocol::id::{ClusterId, NodeId};
use freshbound_protocol::message::{Admin, Failure};
use freshbound_protocol::time::LogTime;
use futures_util::TryStreamExt;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{RaftLogReader, StorageError};
use serde::Serialize;
use tempfile::TempDir;

use super::format::{Ballot, Body, Bookmark, Entry, EntryId, Proposal, Roster, Types};
use super::log::{Change, Facts, Identity, Log};
use super::machine::StateMachine;
use super::peer::{Errand, Reply, Request};
use super::{Files, Progress};
use crate::disk::Directory;
use crate::hex;
use crate::settings::Startup;
use crate::store::Record;

struct NoTiers;

impl Actor for NoTiers {
    type Context = Context<Self>;
}

impl Handler<Progress> for NoTiers {
    type Result = ();

    fn handle(&mut self, _: Progress, _: &mut Context<Self>) {}
}

fn open(directory: &TempDir) -> Files {
    Files::open(&Directory::claim(directory.path()).unwrap(), Startup::default()).unwrap()
}

impl StoreBuilder<Types, Log, StateMachine, TempDir> for NoTiers {
    async fn build(&self) -> Result<(TempDir, Log, StateMachine), StorageError<Types>> {
        let directory = TempDir::new().unwrap();
        let Files { log, store } = open(&directory);
        let tiers = NoTiers::start_in_arbiter(&Arbiter::current(), |_| NoTiers);
        Ok((directory, log, StateMachine::new(store, tiers.recipient()).unwrap()))
    }
}

#[test]
fn openrafts_storage_suite_passes() {
    actix::System::new().block_on(Suite::test_all(NoTiers)).unwrap();
}

fn id(term: u64, index: u64) -> EntryId {
    EntryId { term, leader: NodeId(2), index }
}

#[tokio::test]
async fn the_log_reads_alike_from_memory_and_file_in_bounded_batches() {
    let entry = |term, index| Entry { id: id(term, index), body: Body::Proposal(Proposal(vec![7; 600 << 10].into())) };
    let directory = TempDir::new().unwrap();
    let mut log = open(&directory).log;
    log.commit(vec![Change::Append((0..40).map(|index| entry(1, index)).collect())]).await;
    log.commit(vec![Change::Truncate(Some(id(1, 34))), Change::Append(vec![entry(2, 35)])]).await;
    log.commit(vec![Change::Purge(id(1, 4))]).await;

    for _ in ["as written", "reopened"] {
        let mut read = Vec::new();
        while read.len() < 31 {
            let batch = log.limited_get_log_entries(5 + read.len() as u64, 100).await.unwrap();
            assert!((1..=3).contains(&batch.len()));
            read.extend(batch.into_iter().map(Entry::from));
        }
        assert!(read == (5..35).map(|index| entry(1, index)).chain([entry(2, 35)]).collect::<Vec<_>>());
        assert_eq!((log.purged(), log.last()), (Some(id(1, 4)), Some(id(2, 35))));
        assert_eq!((log.bytes(), log.purgeable(20, 2 << 20)), (31 * entry(1, 0).weight(), Some(16)));
        drop(log);
        log = Log::open(&directory.path().join("log.redb"), 8 << 20).unwrap();
    }
}

#[tokio::test]
async fn entries_that_the_file_hides_are_neither_applied_around_nor_sent_around() {
    let directory = TempDir::new().unwrap();
    let entries = [0, 1, 2, 5, 6].map(|index| Entry { id: id(1, index), body: Body::Blank });
    open(&directory).log.commit(vec![Change::Append(entries.into())]).await;
    let mut log = open(&directory).log;

    for indexes in [0..7, 0..5, 3..7, 3..4] {
        let applied = log.entries_stream(indexes.clone()).await.try_collect::<Vec<_>>().await;
        assert!(applied.is_err_and(|error| error.to_string().contains("entry 3 is missing")), "{indexes:?}");
    }
    assert!(log.limited_get_log_entries(0, 7).await.is_err());
    assert!(log.limited_get_log_entries(3, 5).await.is_err());
    assert_eq!(log.limited_get_log_entries(5, 9).await.unwrap().len(), 2);
}

fn bytes_of<T: Serialize>(all: impl IntoIterator<Item = T>) -> Vec<String> {
    all.into_iter().map(|each| hex(&codec::encode(&each))).collect()
}

const VOTE: Ballot = Ballot { term: 1, candidate: NodeId(2), has_won: true };

fn roster() -> Roster {
    Roster { voters: vec![[NodeId(2)].into()], addresses: [(NodeId(2), "a:1".to_owned())].into() }
}

/// Changing these needs a new data format, and a migration. The protocol crate pins the writes in a record.
#[test]
fn what_is_stored_keeps_its_bytes() {
    let records = [
        Record::Writes { time: LogTime(4), mark: 5, writes: Arc::default() },
        Record::Recovered { time: LogTime(4), mark: 5, predecessor: ClusterId(6) },
        Record::Edges(vec![crate::store::Edge { id: NodeId(7), address: "e".to_owned(), is_home: true }]),
    ];
    let bodies = [Body::Blank, Body::Roster(roster())].into_iter();
    let bodies = bodies.chain(records.iter().map(|record| Body::Proposal(Proposal::new(record))));
    assert_eq!(
        bytes_of(bodies.map(|body| Entry { id: id(1, 3), body })),
        [
            "01020300",
            "01020302010102010203613a31",
            "010203010400040500",
            "010203010401040506",
            "0102030106020107016501"
        ]
    );

    let identity =
        Identity { node: NodeId(2), cluster: Some(ClusterId(6)), was_admitted: true, founders: Some(roster()) };
    assert_eq!(
        bytes_of([Facts { identity, vote: Some(VOTE), purged: Some(id(1, 3)), commits: 7 }]),
        ["0201060101010102010203613a31010102010101020307"]
    );
    assert_eq!(
        bytes_of([Bookmark { applied: Some(id(1, 4)), roster_entry: Some(id(1, 3)), roster: roster() }]),
        ["0101020401010203010102010203613a31"]
    );
    assert_eq!(hex(&crate::disk::seal(b"123456789".to_vec())), "313233343536373839cbf43926");
}

/// Changing these needs a new protocol version.
#[test]
fn what_members_exchange_keeps_its_bytes() {
    let (vote, last, from) = (VOTE, Some(id(1, 3)), NodeId(8));
    let requests = [
        Request::Append { vote, previous: last, committed: None, entries: Vec::new() },
        Request::Vote { vote, last, is_trial: true, is_transfer: false },
        Request::TakeLeadership { from: vote, to: from, last },
        Request::Snapshot { vote, bookmark: Bookmark::default() },
        Request::SnapshotChunk(Bytes::from("c")),
        Request::SnapshotEnd,
        Request::ToLeader { from, errand: Errand::ReadIndex },
        Request::ToLeader { from, errand: Errand::Commit(Arc::default()) },
        Request::ToLeader { from, errand: Errand::Admin(Admin::Members) },
        Request::ToLeader { from, errand: Errand::Join("a:1".to_owned()) },
        Request::ToLeader { from, errand: Errand::Report(Vec::new()) },
        Request::ToLeader { from, errand: Errand::Edges },
        Request::Join { address: "a:1".to_owned() },
    ];
    assert_eq!(
        bytes_of(requests),
        [
            "00010201010102030000",
            "01010201010102030100",
            "020102010801010203",
            "0301020100000000",
            "040163",
            "05",
            "060800",
            "06080100",
            "06080203",
            "06080303613a31",
            "06080400",
            "060805",
            "0703613a31"
        ]
    );

    let replies = [
        Reply::Done,
        Reply::Failed("f".to_owned()),
        Reply::Appended(last),
        Reply::Conflict(id(1, 3)),
        Reply::HigherVote(vote),
        Reply::Voted { vote, is_granted: false, last, log_time: Some(LogTime(4)) },
        Reply::Installed(vote),
        Reply::ReadIndex { index: 3, log_time: LogTime(4), streams: Vec::new() },
        Reply::Committed { index: 3, outcomes: vec![Err(Failure::OutOfOrder)] },
        Reply::Members(Ok(Vec::new())),
        Reply::Edges(Vec::new()),
    ];
    assert_eq!(
        bytes_of(replies),
        [
            "00",
            "010166",
            "0201010203",
            "03010203",
            "04010201",
            "0501020100010102030104",
            "06010201",
            "07030400",
            "0803010102",
            "090000",
            "0a00"
        ]
    );
}
