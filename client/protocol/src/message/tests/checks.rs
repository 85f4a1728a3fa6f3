//! What a request's `check` refuses. A client relies on it: what a node cannot decode ends the whole connection.

use std::time::Duration;

use bytes::Bytes;

use super::golden::queries;
use crate::codec;
use crate::data::Field;
use crate::id::{CursorId, TransactionId, WriterId};
use crate::limits::{
    FIELD_NAME_BYTES, KEY_BYTES, Limit, QUERY_BYTES, QUERY_STEPS, REQUEST_BYTES, REQUEST_ITEMS, SPACE_NAME_BYTES,
    VALUE_BYTES,
};
use crate::message::{
    Action, Check, Command, Commit, Condition, Delivery, Demand, Ended, IndexDefinition, Lookup, Mutation, Operation,
    QueryCacheChanges, QueryCall, Read, Refusal, Request, Tally, Work, Write,
};
use crate::query::{Filter, Operand, Query, Span, Term};
use crate::range::{ByteRange, Slice};

fn text(bytes: usize) -> String {
    "x".repeat(bytes)
}

fn ask(query: Query) -> Request {
    Request::Query(Box::new(queries::call(query)))
}

fn step(operation: Operation) -> Request {
    Request::InTransaction { transaction: TransactionId(1), operation: Box::new(operation) }
}

fn write(command: Command) -> Request {
    Request::Write(Write { writer: WriterId(1), sequence: 1, floor: 1, born: 1, command })
}

fn mutation(action: Action) -> Mutation {
    Mutation { key: Bytes::new(), condition: Condition::Always, ttl: None, action }
}

fn pending(mutation: Mutation) -> Request {
    step(Operation::Write { space: "s".into(), mutation })
}

fn lookup(space: String, span: Span) -> Request {
    step(Operation::Lookup(Lookup { space, index: String::new(), span, demand: Demand::default() }))
}

fn work(checks: Vec<Check>, mutations: Vec<Mutation>) -> Work {
    Work { space: String::new(), checks, mutations }
}

fn commit(all: Vec<Work>) -> Request {
    write(Command::Commit(Commit::Prepared(all)))
}

/// `request` makes one that counts for as much as it is told. The largest that passes must also be decoded.
#[track_caller]
fn assert_limited(limit: Limit, request: impl Fn(usize) -> Request) {
    let most = limit.most as usize;
    let largest = request(most);
    assert_eq!(largest.check(), Ok(()));
    assert_eq!(codec::decode_request::<Request>(&codec::encode(&largest)).err(), None);
    assert_eq!(request(most + 1).check(), Err(limit.refusal(most + 1)));
}

#[track_caller]
fn assert_invalid(request: Request, words: &str) {
    let refusal = request.check().unwrap_err();
    assert!(matches!(&refusal, Refusal::Invalid(why) if why.contains(words)), "{refusal:?}");
}

#[test]
fn each_kind_of_part_counts_towards_the_steps_of_a_query() {
    let any_of = |terms| Filter { any_of: vec![Term::key().is_absent().any_of.remove(0); terms] };
    assert_limited(QUERY_STEPS, |parts| ask((0..parts).fold(Query::all(), |query, _| query.distinct())));
    assert_limited(QUERY_STEPS, |parts| ask((0..parts).fold(Query::all(), |query, _| query.filter(any_of(0)))));
    assert_limited(QUERY_STEPS, |parts| ask((0..parts).fold(Query::all(), |query, _| query.sort(Term::key()))));
    assert_limited(QUERY_STEPS, |parts| ask(Query::all().filter(any_of(parts))));
    assert_limited(QUERY_STEPS, |parts| ask(Query::all().follow_any(vec!["f"; parts])));
    assert_limited(QUERY_STEPS, |parts| ask(Query::all().limit(1).select(vec!["f"; parts - 1])));
    assert_limited(QUERY_STEPS, |parts| {
        let query = Query::keys((0..parts).map(|name| Operand::Parameter(name.to_string())));
        ask((0..parts).fold(query, |query, name| query.bind(&name.to_string(), "k")))
    });
}

#[test]
fn a_query_is_limited_in_bytes_and_in_keys() {
    let filtered = |bytes| Query::all().filter(Term::value().starts_with(text(bytes)));
    let overhead = filtered(100_000).weight() - 100_000;
    assert_limited(QUERY_BYTES, |bytes| ask(filtered(bytes - overhead)));
    assert_limited(REQUEST_ITEMS, |items| ask(Query::keys(vec![""; items - 4]).follow_any(["a", "b"]).select(["f"])));
}

#[test]
fn a_bound_parameter_must_be_used_somewhere() {
    let parameter = || Operand::parameter("p");
    for query in [
        Query::key(parameter()),
        Query::range(Span::range(..parameter())),
        Query::index("i", Span::prefix(parameter())),
        Query::all().filter(Term::key().is_absent().or(Term::value().differs_from(parameter()))),
    ] {
        assert_eq!(ask(query.clone().bind("p", 1)).check(), Ok(()), "{query}");
        assert_invalid(ask(query.clone().bind("p", 1).bind("q", 2)), "no parameter named \"q\"");
        assert_invalid(step(Operation::Query(queries::call(query.bind("q", 2)))), "no parameter named \"q\"");
    }
}

#[test]
fn every_name_of_a_space_or_an_index_is_limited() {
    let read = |space| Read { space, keys: Vec::new(), slice: Slice::ALL, demand: Demand::default() };
    let requests: [&dyn Fn(String) -> Request; 14] = [
        &|space| Request::Query(Box::new(QueryCall { space, ..queries::call(Query::all()) })),
        &|space| ask(Query::all().join_as("f", &space, "alias")),
        &|space| Request::Indexes { space },
        &|space| Request::QueryCache { space },
        &|space| step(Operation::Read(read(space))),
        &|space| step(Operation::Refresh(read(space))),
        &|space| step(Operation::Write { space, mutation: mutation(Action::Delete) }),
        &|space| lookup(space, Span::ALL),
        &|space| commit(vec![Work { space, ..work(Vec::new(), Vec::new()) }]),
        &|space| write(Command::CreateIndex { space, definition: IndexDefinition::text("i", "f") }),
        &|name| write(Command::CreateIndex { space: "s".into(), definition: IndexDefinition::text(&name, "f") }),
        &|space| write(Command::DropIndex { space, name: "i".into() }),
        &|name| write(Command::DropIndex { space: "s".into(), name }),
        &|space| write(Command::ResetQueryCache { space, changes: QueryCacheChanges::default() }),
    ];
    for request in requests {
        assert_limited(SPACE_NAME_BYTES, |bytes| request(text(bytes)));
    }
}

#[test]
fn an_index_needs_a_plain_name_and_a_field_that_could_exist() {
    let create = |definition| write(Command::CreateIndex { space: "s".into(), definition });
    for name in ["", "-x", "a b", "a/b"] {
        assert_invalid(create(IndexDefinition::text(name, "f")), "cannot name an index");
    }
    assert_limited(FIELD_NAME_BYTES, |bytes| create(IndexDefinition::number("i", text(bytes))));
}

#[test]
fn a_transaction_takes_no_condition_no_stream_and_no_huge_look_up() {
    assert_invalid(pending(Mutation { condition: Condition::Absent, ..mutation(Action::Delete) }), "no condition");
    let streamed = QueryCall { delivery: Delivery::Stream(CursorId(1)), ..queries::call(Query::all()) };
    assert_invalid(step(Operation::Query(streamed)), "cannot be streamed");
    assert_limited(QUERY_BYTES, |bytes| lookup("s".into(), Span::range(text(1)..text(bytes - 1))));
}

#[test]
fn a_write_in_a_transaction_has_the_limits_of_any_other() {
    assert_invalid(pending(Mutation { ttl: Some(Duration::ZERO), ..mutation(Action::Delete) }), "time to live");
    assert_limited(VALUE_BYTES, |bytes| pending(mutation(Action::Put(text(bytes).into()))));
    assert_limited(REQUEST_ITEMS, |items| pending(mutation(Action::DeleteFields(vec![Bytes::new(); items - 1]))));
    assert_limited(REQUEST_BYTES, |bytes| pending(record_of(bytes)));
}

/// A mutation that weighs `bytes`, in values that are each within their limit.
fn record_of(bytes: usize) -> Mutation {
    let with = |last| {
        let mut fields = vec![Field::new("f", text(7 << 20)); 4];
        fields.push(Field::new("g", text(last)));
        mutation(Action::SetFields(fields))
    };
    with(bytes - with(0).weight())
}

#[test]
fn a_commit_is_limited_over_all_of_its_spaces() {
    let key = |bytes| Check::Key { key: text(bytes).into(), version: None };
    let range = |count| Check::Keys { range: ByteRange::ALL, tally: Tally { count, ..Tally::default() } };
    let (checks, writes) = (|check| work(vec![check], Vec::new()), |mutation| work(Vec::new(), vec![mutation]));
    assert_limited(KEY_BYTES, |bytes| commit(vec![checks(key(bytes))]));
    assert_limited(VALUE_BYTES, |bytes| commit(vec![writes(mutation(Action::Put(text(bytes).into())))]));
    assert_limited(REQUEST_ITEMS, |items| commit(vec![checks(key(1)), checks(range(items as u32 - 4))]));
    assert_limited(REQUEST_BYTES, |bytes| commit(vec![checks(key(1)), writes(record_of(bytes - key(1).weight()))]));
}

#[test]
fn the_reason_that_a_transaction_ended_is_short() {
    let ended = |refusal| write(Command::Commit(Commit::Ended(Ended::TooLarge(refusal)))).check();
    assert_eq!(ended(REQUEST_ITEMS.refusal(usize::MAX)), Ok(()));
    assert!(matches!(ended(Refusal::Invalid(text(1000))), Err(Refusal::OverLimit { .. })));
}
