//! The bytes of every message and variant. Changing one of them needs a new protocol version.
//!
//! Each table lists the variants of one enum, in order. In its right column, a word is hexadecimal bytes, or text
//! after a quote. A number below 251 is one byte; `fb`, `fc` and `fd` lead two, four and eight, least first.

mod access;
pub(super) mod backups;
pub(super) mod edges;
pub(super) mod inspections;
pub(super) mod loaders;
pub(super) mod objects;
pub(super) mod postgres;
pub(super) mod programs;
pub(super) mod queries;
pub(super) mod transactions;

use std::fmt::Debug;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::data::{Content, Field, Found, Tier};
use crate::feed::{ChangeCause, Changes, Invalidation, Target};
use crate::id::{ClusterId, CopyId, CursorId, NodeId, Position, Receipt, SpaceId, TransactionId, Version, WriterId};
use crate::message::{
    Action, Admin, Answer, Answers, CacheStatus, Call, Caller, Command, Commit, Committed, Condition, Delivered,
    Demand, DiskStatus, Effect, Ended, Failure, Finding, FromNode, Greeting, Hello, IndexDefinition, IndexInfo,
    IndexState, Inspected, Inspection, Intent, Invalidate, LedgerAnswer, LedgerQuestion, LoaderReply, LoaderStatus,
    LoaderStep, Matches, Member, Mutation, NodeStatus, ObjectCommand, ObjectStatus, OpenTransactions, Operation, Page,
    PostgresAnswer, PostgresCommand, PostgresQuestion, QueryCacheChanges, QueryStatus, Read, Refusal, Reply, Request,
    Right, Role, Row, Scan, Setting, SpaceChanges, SpaceInfo, SpaceOptions, SpaceSource, Subject, TransactionStatus,
    Warm, Warming, Welcome, WhenFull, Write,
};
use crate::message::{BackupReply, BackupStep, Restore, RestoreStep};
use crate::proof::{Proof, StreamAge};
use crate::query::Query;
use crate::range::{ByteRange, Slice};
use crate::time::LogTime;
use crate::{codec, frame};

type Table<T> = Vec<(T, &'static str)>;

const KEY: Bytes = Bytes::from_static(b"k");
const POSITION: Position = Position { index: 7, mark: 8 };
const RECEIPT: Receipt = Receipt { cluster: ClusterId(9), index: 7 };
const SPAN: Duration = Duration::new(2, 3);
const OPTIONS: SpaceOptions = SpaceOptions {
    max_staleness: Some(SPAN),
    quota: Some(4),
    when_full: WhenFull::Evict,
    source: SpaceSource::Store,
    clean_wait: None,
};

fn spelt(words: &str) -> Vec<u8> {
    let hexadecimal = |pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap();
    let bytes = words.split_whitespace().flat_map(|word| match word.strip_prefix('\'') {
        Some(text) => text.as_bytes().to_vec(),
        None => word.as_bytes().chunks(2).map(hexadecimal).collect(),
    });
    bytes.collect()
}

#[track_caller]
fn pin<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: &T, words: &str) {
    let (encoded, golden) = (codec::encode(value), spelt(words));
    assert!(encoded == golden, "{value:?} is encoded as {encoded:02x?}, not as {golden:02x?}");
    assert_eq!(&codec::decode::<T>(&golden).unwrap(), value);
}

/// Also fails if the enum has a variant that the table lacks.
#[track_caller]
fn pin_variants<T: Serialize + DeserializeOwned + PartialEq + Debug>(table: Table<T>) {
    for (tag, (value, words)) in (0..).zip(&table) {
        assert_eq!(spelt(words)[0], tag, "{value:?} is out of place");
        pin(value, words);
    }
    let unknown = codec::decode::<T>(&[table.len() as u8]).unwrap_err().to_string();
    assert!(unknown.contains("variant index"), "{} has a variant that is not pinned", std::any::type_name::<T>());
}

pub(super) fn callers() -> Table<Caller> {
    vec![
        (Caller::Client, "00"),
        (Caller::Scout { address: "a:1".into() }, "01 03 'a:1"),
        (Caller::Peer { address: "a:1".into(), cluster: ClusterId(9), to: NodeId(5) }, "02 03 'a:1 09 05"),
        (Caller::Edge { address: "a:1".into(), level: Some(2) }, "03 03 'a:1 0102"),
        (Caller::Blocks, "04"),
    ]
}

pub(super) fn greetings() -> Table<Greeting> {
    let welcome = Welcome { node: NodeId(5), cluster: Some(ClusterId(9)), predecessors: vec![ClusterId(6)], level: 2 };
    vec![
        (Greeting::Refused("no".into()), "00 02 'no"),
        (Greeting::Welcome(welcome), "01 05 0109 0106 02"),
        (Greeting::Denied("no".into()), "02 02 'no"),
    ]
}

pub(super) fn requests() -> Table<Request> {
    let demand = Demand { max_staleness: Some(SPAN), at_least: Some(RECEIPT) };
    let range = ByteRange::between("a", "b");
    let read = Read { space: "s".into(), keys: vec![KEY], slice: Slice::from(range.clone()).limit(4), demand };
    let scan = Scan { space: "s".into(), range, limit: 4, demand: Demand::default() };
    let command = Command::ClearSpace { space: "s".into() };
    let transaction = TransactionId(4);
    vec![
        (Request::Follow { resume: Some(POSITION), spaces: vec![SpaceId(3)] }, "00 010708 0103"),
        (Request::Subscribe { space: "s".into() }, "01 01 's"),
        (Request::Prove { max_age: SPAN }, "02 0203"),
        (Request::Read(read), "03 01 's 01 01 'k 01 'a 01 01 'b 0104 010203 010907"),
        (Request::Scan(scan), "04 01 's 01 'a 01 01 'b 04 00 00"),
        (
            Request::Write(Write { writer: WriterId(6), sequence: 4, floor: 2, born: 7, command }),
            "05 06040207 03 01 's",
        ),
        (Request::Admin(Admin::Members), "06 03"),
        (Request::Query(Box::new(queries::call(Query::spaces()))), "07 01 's 03 00 00 00 00 0000 0101 01"),
        (Request::NextBatch(CursorId(4)), "08 04"),
        (Request::CloseCursor(CursorId(4)), "09 04"),
        (Request::Begin { transaction, cache_size: Some(5) }, "0a 04 0105"),
        (Request::InTransaction { transaction, operation: Box::new(Operation::Status) }, "0b 04 05"),
        (Request::Rollback(transaction), "0c 04"),
        (Request::Indexes { space: "s".into() }, "0d 01 's"),
        (Request::QueryCache { space: "s".into() }, "0e 01 's"),
        (Request::Loader(Box::new(loaders::call(LoaderStep::Peek))), "0f 01 's 01 'k 01 't 010203 00 010907"),
        (Request::Revalidate(Box::new(edges::revalidation())), "10 01 's 01 01 'k 00 000000 0000"),
        (Request::Inquire(Box::new(edges::inquiries().remove(2).0)), "11 02 01 's 0102 01"),
        (Request::Report(Box::new(edges::status())), "12 05 03 'a:1 04 02 01 07 03 010203"),
        (Request::Ledger(LedgerQuestion::Origin(objects::LEASE)), "13 00 0607"),
        (
            Request::Warm(Box::new(Warm { read: edges::revalidation().split().0, warming: Warming::Evict })),
            "14 01 's 01 01 'k 000000 0000 02",
        ),
        (Request::Backup { id: CopyId(4), step: BackupStep::Close }, "15 04 02"),
        (Request::Postgres(Box::new(PostgresQuestion::Leftovers("s".into()))), "16 02 01 's"),
        (Request::Inspect(inspections::call(Inspection::Nodes)), "17 0105 00"),
    ]
}

pub(super) fn commands() -> Table<Command> {
    let mutation =
        Mutation { key: KEY, condition: Condition::Version(Version(6)), ttl: Some(SPAN), action: Action::Delete };
    let changes =
        SpaceChanges { max_staleness: Some(None), quota: Some(Some(4)), when_full: None, clean_wait: Some(Some(SPAN)) };
    let intent = Some(Intent { id: 4, open_for: Some(SPAN) });
    let invalidate =
        Invalidate { space: "s".into(), subjects: vec![Subject::Key(KEY)], intent, default_clean_wait: SPAN };
    let definition = IndexDefinition::text("i", "f").unique();
    let limits = QueryCacheChanges {
        max_results: Some(4),
        max_bytes: Some(5),
        max_result_bytes: Some(6),
        include_system: Some(false),
    };
    vec![
        (Command::Mutate { space: "s".into(), mutations: vec![mutation] }, "00 01 's 01 01 'k 0206 010203 04"),
        (Command::CreateSpace { space: "s".into(), options: OPTIONS }, "01 01 's 010203 0104 01 00 00"),
        (Command::AlterSpace { space: "s".into(), changes }, "02 01 's 0100 010104 00 01010203"),
        (Command::ClearSpace { space: "s".into() }, "03 01 's"),
        (Command::DropSpace { space: "s".into() }, "04 01 's"),
        (Command::Configure { name: "n".into(), value: Some("v".into()) }, "05 01 'n 01 01 'v"),
        (Command::Commit(Commit::Of(TransactionId(4))), "06 00 04"),
        (Command::CreateIndex { space: "s".into(), definition }, "07 01 's 01 'i 01 'f 00 01"),
        (Command::DropIndex { space: "s".into(), name: "i".into() }, "08 01 's 01 'i"),
        (Command::ResetQueryCache { space: "s".into(), changes: limits }, "09 01 's 0104 0105 0106 0100"),
        (Command::Invalidate(invalidate), "0a 01 's 01 00 01 'k 0104 010203 0203"),
        (Command::Object(Box::new(ObjectCommand::Tidy(Vec::new()))), "0b 07 00"),
        (Command::Run(Default::default()), "0c 00 00"),
        (Command::Restore(Box::new(Restore { id: CopyId(4), step: RestoreStep::Abandon })), "0d 04 03"),
        (
            Command::IssueToken { name: "t".into(), token: access::token().into() },
            "0e 01 't 'dddddddddddddddddddddddddddddddd 0100 01 01 's 01",
        ),
        (Command::RevokeToken { name: "t".into() }, "0f 01 't"),
        (Command::Postgres(Box::new(PostgresCommand::Uninstalled(SpaceId(4)))), "10 04 04"),
    ]
}

pub(super) fn actions() -> Table<Action> {
    vec![
        (Action::Put("v".into()), "00 01 'v"),
        (Action::PutRecord(vec![Field::new("f", "v")]), "01 01 01 'f 01 'v"),
        (Action::SetFields(vec![Field::new("f", "v")]), "02 01 01 'f 01 'v"),
        (Action::DeleteFields(vec!["f".into()]), "03 01 01 'f"),
        (Action::Delete, "04"),
        (Action::Increment { field: Some("f".into()), by: -2 }, "05 01 01 'f 03"),
        (Action::Expire, "06"),
    ]
}

pub(super) fn admin_requests() -> Table<Admin> {
    vec![
        (Admin::Status, "00"),
        (Admin::Spaces, "01"),
        (Admin::Settings, "02"),
        (Admin::Members, "03"),
        (Admin::AddMember { address: "a:1".into() }, "04 03 'a:1"),
        (Admin::RemoveMember { member: "m".into() }, "05 01 'm"),
        (Admin::TransferLeader { member: Some("m".into()) }, "06 01 01 'm"),
        (Admin::Edges, "07"),
        (Admin::Tokens, "08"),
    ]
}

pub(super) fn from_node() -> Table<FromNode> {
    let invalidation =
        Invalidation { space: SpaceId(3), target: Target::Cleared, version: Version(6), writer: Some(WriterId(5)) };
    let changes = Changes { position: POSITION, time: LogTime(10), invalidations: vec![invalidation] };
    vec![
        (FromNode::Reply { id: 4, result: Ok(Reply::Done) }, "00 04 00 00"),
        (FromNode::Feed(changes), "01 0708 0a 01 03 03 06 0105"),
        (FromNode::Reset { position: POSITION, time: LogTime(10) }, "02 0708 0a"),
        (FromNode::Addresses(vec!["a:1".into()]), "03 01 03 'a:1"),
        (FromNode::Closing("bye".into()), "04 03 'bye"),
        (
            FromNode::Outline(edges::outline().into()),
            "05 07 01 01 's 03 010203 0104 01 00 00 04050601 01 01 'n 01 'v 01 05 03 'a:1 05 01 \
             01 01 't 'dddddddddddddddddddddddddddddddd 0100 01 01 's 01",
        ),
    ]
}

pub(super) fn targets() -> Table<Target> {
    vec![
        (Target::Key { key: KEY, cause: ChangeCause::Expired }, "00 01 'k 02"),
        (Target::Fields { key: KEY, ranges: vec![ByteRange::only("f")] }, "01 01 'k 01 01 'f 01 02 'f 00"),
        (Target::AnyKey, "02"),
        (Target::Cleared, "03"),
        (Target::Settings, "04"),
        (Target::Dropped, "05"),
        (Target::Hidden { key: KEY }, "06 01 'k"),
        (Target::Results, "07"),
    ]
}

pub(super) fn replies() -> Table<Reply> {
    let log_time = LogTime(10);
    let found = |content| Found { version: Version(6), deadline: Some(LogTime(11)), content };
    let answer = Answer { found: Some(found(Content::Value("v".into()))), tier: Tier::Store, true_at: 7 };
    let row = Row { key: KEY, found: found(Content::Record(vec![Field::new("f", "v")].into())), is_complete: true };
    let committed = Committed { version: Version(6), effects: vec![Effect::Unchanged], seen: vec![true.into()] };
    let space = SpaceInfo {
        name: "s".into(),
        id: SpaceId(3),
        options: OPTIONS,
        max_staleness: SPAN,
        keys: 5,
        bytes: 6,
        origin: Some("/o".into()),
    };
    let member =
        Member { id: NodeId(5), address: "a:1".into(), role: Role::Learner, lag: Some(4), is_reachable: Some(false) };
    let status = NodeStatus {
        id: NodeId(5),
        address: "a:1".into(),
        cluster: Some(ClusterId(9)),
        role: Role::Candidate,
        term: 3,
        leader: Some(NodeId(4)),
        members: Vec::new(),
        position: 16,
        checkpoint: 17,
        log_bytes: 18,
        snapshots_installed: 19,
        proof_age: Some(SPAN),
        connections: 20,
        cache: CacheStatus { entries: 21, bytes: 22, capacity: 23, hits: 24, misses: 25 },
        queries: QueryStatus { results: 26, bytes: 27, hits: 28, runs: 29, open_streams: 30 },
        transactions: OpenTransactions { count: 31, bytes: 32 },
        loaded: LoaderStatus { values: 33, bytes: 34, leases: 35 },
        warnings: vec!["w".into()],
        upstream: Some("u".into()),
        disk: DiskStatus { directories: Vec::new(), hits: 36, misses: 37, dropped_fills: 38 },
        objects: ObjectStatus {
            staged_blocks: 36,
            staged_bytes: 37,
            oldest_staged: Some(SPAN),
            buffer_bytes: 38,
            origin_reads: 39,
            origin_writes: 40,
            origin_errors: 41,
        },
    };
    let transaction =
        TransactionStatus { cache_size: 4, cached_records: 5, pinned_records: 6, index_weight: 7, checks: 8, bytes: 9 };
    let index = IndexInfo { definition: IndexDefinition::number("i", "f"), state: IndexState::Ready, entries: 4 };
    vec![
        (Reply::Done, "00"),
        (Reply::Subscribed { space: SpaceId(4), max_staleness: SPAN }, "01 04 0203"),
        (
            Reply::Proof(Proof { age: SPAN, log_time }, vec![StreamAge { space: SpaceId(4), age: SPAN }]),
            "02 0203 0a 01 04 0203",
        ),
        (
            Reply::Answers(Answers { space: SpaceId(4), age: SPAN, log_time, answers: vec![answer] }),
            "03 04 0203 0a 01 01 06 010b 00 01 'v 02 07",
        ),
        (
            Reply::Page(Page { age: SPAN, log_time, rows: vec![row], next: Some("n".into()) }),
            "04 0203 0a 01 01 'k 06 010b 01 01 01 'f 01 'v 01 01 01 'n",
        ),
        (Reply::Committed { committed, receipt: RECEIPT }, "05 06 0101 010002 0907"),
        (
            Reply::Status(Box::new(status)),
            "06 05 03 'a:1 0109 02 03 0104 00 10111213 010203 14 1516171819 1a1b1c1d1e 1f20 212223 01 01 'w 01 01 'u \
             00242526 2425 010203 26272829",
        ),
        (Reply::Spaces(vec![space]), "07 01 01 's 03 010203 0104 01 00 00 0203 05 06 01 02 '/o"),
        (
            Reply::Settings(vec![Setting {
                name: "n".into(),
                value: "v".into(),
                source: "flag".into(),
                resolved_bytes: Some(9),
            }]),
            "08 01 01 'n 01 'v 04 'flag 0109",
        ),
        (Reply::Members(vec![member]), "09 01 05 03 'a:1 03 0104 0100"),
        (
            Reply::Query(queries::answer(Delivered::Whole(Default::default()))),
            "0a 00 0000000000 00000000000000 00 0203 02 0104 0406",
        ),
        (Reply::Matches(Matches { keys: vec![KEY], tier: Tier::Transaction, age: SPAN }), "0b 01 01 'k 03 0203"),
        (Reply::Transaction(transaction), "0c 040506070809"),
        (Reply::Indexes(vec![index]), "0d 01 01 'i 01 'f 01 00 01 04"),
        (Reply::QueryCache(queries::report()), "0e 02 04050601 07 08 01 01 'q 090a0b 0203 0406"),
        (Reply::Loader(LoaderReply::Absent), "0f 01"),
        (Reply::Revalidated(edges::revalidated()), "10 04 0203 0a 00 0101"),
        (Reply::Finding(Box::new(Finding::IsHeld(true))), "11 02 01"),
        (Reply::Edges(vec![edges::status()]), "12 01 05 03 'a:1 04 02 01 07 03 010203"),
        (Reply::Ledger(LedgerAnswer::Origin(None)), "13 00 00"),
        (Reply::Warmed(vec![Some(4)]), "14 01 0104"),
        (Reply::Backup(BackupReply::End), "15 02"),
        (Reply::Tokens(vec![("t".into(), access::token().rights)]), "16 01 01 't 0100 01 01 's 01"),
        (Reply::Postgres(PostgresAnswer::Fit), "17 00"),
        (Reply::Inspected(Box::new(Inspected::Truth(Vec::new()))), "18 03 00"),
    ]
}

pub(super) fn failures() -> Table<Failure> {
    vec![
        (Failure::Refused(Refusal::NotARecord), "00 03"),
        (Failure::Conflict { key: KEY, current: Some(Version(6)) }, "01 01 'k 0106"),
        (Failure::OutOfOrder, "02"),
        (Failure::TooOldToJudge, "03"),
        (Failure::NotFresh("why".into()), "04 03 'why"),
        (Failure::Unavailable("why".into()), "05 03 'why"),
        (Failure::TransactionConflict("why".into()), "06 03 'why"),
        (Failure::Ended(Ended::Lost), "07 02"),
        (Failure::Overloaded("why".into()), "08 03 'why"),
    ]
}

pub(super) fn refusals() -> Table<Refusal> {
    vec![
        (Refusal::NoSuchSpace("s".into()), "00 01 's"),
        (Refusal::SpaceExists("s".into()), "01 01 's"),
        (Refusal::SpaceFull { space: "s".into(), quota: 4 }, "02 01 's 04"),
        (Refusal::NotARecord, "03"),
        (Refusal::NotAValue, "04"),
        (Refusal::NotACounter, "05"),
        (Refusal::CounterOverflow, "06"),
        (Refusal::OverLimit { limit: "l".into(), most: 4, actual: 5 }, "07 01 'l 04 05"),
        (Refusal::Invalid("why".into()), "08 03 'why"),
        (Refusal::NoSuchIndex("i".into()), "09 01 'i"),
        (Refusal::IndexExists("i".into()), "0a 01 'i"),
        (Refusal::IndexNotReady("i".into()), "0b 01 'i"),
        (Refusal::Duplicate { index: "i".into(), keys: Box::new(("a".into(), "b".into())) }, "0c 01 'i 01 'a 01 'b"),
        (Refusal::NoSuchObject("n".into()), "0d 01 'n"),
        (Refusal::LeaseLapsed, "0e"),
        (Refusal::Restoring, "0f"),
        (Refusal::Unauthenticated("why".into()), "10 03 'why"),
        (Refusal::NotPermitted { right: Right::Write, space: Some("s".into()) }, "11 01 01 01 's"),
        (Refusal::Postgres { code: "c".into(), message: "m".into() }, "12 01 'c 01 'm"),
    ]
}

#[test]
fn the_text_of_a_receipt_is_pinned() {
    let receipt = Receipt { cluster: ClusterId(0xab), index: 70 };
    assert_eq!((receipt.to_string(), "00000000000000ab-70".parse()), ("00000000000000ab-70".into(), Ok(receipt)));
}

#[test]
fn the_handshake_is_pinned() {
    pin(&Hello::new(Caller::Client), "'FRSH 01 00 00");
    pin_variants(callers());
    pin_variants(greetings());
}

#[test]
fn a_frame_and_the_wider_numbers_are_pinned() {
    let request = Request::Prove { max_age: Duration::from_millis(1500) };
    let mut buffer = BytesMut::new();
    frame::put(&Call { id: 0x0102_0304_0506, timeout_ms: 5000, request }, &mut buffer);
    assert_eq!(buffer, spelt("00000013 fd0605040302010000 fb8813 02 01 fc0065cd1d"));
}

#[test]
fn every_request_is_pinned() {
    pin_variants(requests());
    pin_variants(admin_requests());
    pin_variants(commands());
    pin_variants(actions());
    pin_variants(vec![(Condition::Always, "00"), (Condition::Absent, "01"), (Condition::Version(Version(6)), "02 06")]);
    pin_variants(vec![(WhenFull::Refuse, "00"), (WhenFull::Evict, "01")]);
}

#[test]
fn the_feed_is_pinned() {
    pin_variants(from_node());
    pin_variants(targets());
    pin_variants(vec![
        (ChangeCause::Written, "00"),
        (ChangeCause::Deleted, "01"),
        (ChangeCause::Expired, "02"),
        (ChangeCause::Evicted, "03"),
    ]);
}

#[test]
fn every_reply_is_pinned() {
    pin_variants(replies());
    pin_variants(vec![(Content::Value("v".into()), "00 01 'v"), (Content::Record(Vec::new().into()), "01 00")]);
    pin_variants(vec![
        (Tier::Near, "00"),
        (Tier::Memory, "01"),
        (Tier::Store, "02"),
        (Tier::Transaction, "03"),
        (Tier::Peer, "04"),
        (Tier::Origin, "05"),
        (Tier::Disk, "06"),
    ]);
    pin_variants(vec![(Effect::Changed, "00"), (Effect::Unchanged, "01"), (Effect::Counter(2), "02 04")]);
    pin_variants(vec![
        (Role::Leader, "00"),
        (Role::Follower, "01"),
        (Role::Candidate, "02"),
        (Role::Learner, "03"),
        (Role::Outsider, "04"),
        (Role::Edge, "05"),
    ]);
}

#[test]
fn every_failure_is_pinned() {
    pin(&FromNode::Reply { id: 4, result: Err(Failure::OutOfOrder) }, "00 04 01 02");
    pin_variants(failures());
    pin_variants(refusals());
}
