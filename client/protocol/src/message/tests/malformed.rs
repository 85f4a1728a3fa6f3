//! Random, truncated and mutated input gets an error, with no panic and no more memory than its length accounts for.

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use bytes::{Bytes, BytesMut};
use fastrand::Rng;

use super::golden::{self, backups, edges, inspections, loaders, objects, postgres, programs, queries, transactions};
use crate::data::Field;
use crate::feed::{Changes, Invalidation};
use crate::id::{CopyId, SpaceId, TransactionId, Version, WriterId};
use crate::limits::REQUEST_ITEMS;
use crate::message::{
    Act, Action, BlockCall, Call, Caller, Command, Commit, Condition, Failure, FromNode, Greeting, Hello,
    IndexDefinition, IndexInfo, Mutation, QueryCall, Reply, Request, Restore, Work, Write,
};
use crate::query::{Filter, Query, Step, Term};
use crate::{codec, frame};

/// Room for an error's text, and for the one message that is boxed.
const FIXED_ALLOWANCE: usize = 1024;

/// A list makes room for as many items as the input has bytes, and lists of the largest items nest two deep.
const ALLOWANCE_PER_BYTE: usize = 256;

fn call(request: Request) -> Vec<u8> {
    codec::encode(&Call { id: 1, timeout_ms: 5000, request })
}

fn write(command: Command) -> Vec<u8> {
    call(Request::Write(Write { writer: WriterId(1), sequence: 1, floor: 1, born: 1, command }))
}

fn mutations(actions: impl IntoIterator<Item = Action>) -> Vec<Mutation> {
    let mutation = |action| Mutation { key: "key".into(), condition: Condition::Always, ttl: None, action };
    actions.into_iter().map(mutation).collect()
}

fn mutate(actions: impl IntoIterator<Item = Action>) -> Vec<u8> {
    write(Command::Mutate { space: "space".into(), mutations: mutations(actions) })
}

fn values<T>(table: Vec<(T, &'static str)>) -> impl Iterator<Item = T> {
    table.into_iter().map(|(value, _)| value)
}

fn query_requests() -> impl Iterator<Item = Request> {
    let any_of = values(queries::predicates()).map(|predicate| (Term::key(), predicate)).collect();
    let steps = values(queries::steps()).chain([Step::Filter(Filter { any_of })]).collect();
    let all = values(queries::sources())
        .map(Query::new)
        .chain(values(queries::outputs()).map(|output| Query { output, ..Query::all() }))
        .chain([Query::keys(values(queries::operands())), Query { steps, ..Query::all() }].map(|it| it.bind("p", "v")));
    let delivered = values(queries::deliveries()).map(|delivery| QueryCall { delivery, ..queries::call(Query::all()) });
    all.map(queries::call).chain(delivered).map(|call| Request::Query(Box::new(call)))
}

fn transaction_calls() -> impl Iterator<Item = Vec<u8>> {
    let step = |operation| Request::InTransaction { transaction: TransactionId(1), operation: Box::new(operation) };
    let (checks, mutations) = (values(transactions::checks()).collect(), mutations(values(golden::actions())));
    let commits = values(transactions::commits())
        .chain(values(transactions::endings()).map(Commit::Ended))
        .chain([Commit::Prepared(vec![Work { space: "space".into(), checks, mutations }])]);
    values(transactions::operations()).map(step).map(call).chain(commits.map(Command::Commit).map(write))
}

fn calls() -> Vec<Vec<u8>> {
    let loads = values(loaders::steps()).map(|step| Request::Loader(Box::new(loaders::call(step))));
    let requests = values(golden::requests()).chain(values(golden::admin_requests()).map(Request::Admin));
    let on_objects = values(objects::commands()).map(|command| Command::Object(Box::new(command)));
    let on_postgres = values(postgres::commands()).map(|command| Command::Postgres(Box::new(command)));
    let acts = values(programs::looks()).map(Act::Look).chain(values(programs::edits()).map(Act::Edit));
    let runs = acts.map(|act| Command::Run(programs::of(act).into()));
    let writes = values(golden::commands())
        .chain(on_objects)
        .chain(on_postgres)
        .chain(runs)
        .map(write)
        .chain([mutate(values(golden::actions()))]);
    let restores = values(backups::restore_steps()).map(|step| Box::new(Restore { id: CopyId(1), step }));
    let inquiries = values(edges::inquiries()).map(|inquiry| Request::Inquire(Box::new(inquiry)));
    requests
        .chain(inquiries)
        .chain(values(inspections::inspections()).map(inspections::call).map(Request::Inspect))
        .chain(query_requests())
        .chain(loads)
        .map(call)
        .chain(writes)
        .chain(restores.map(Command::Restore).map(write))
        .chain(transaction_calls())
        .collect()
}

fn from_node() -> Vec<Vec<u8>> {
    let failures = values(golden::failures()).chain(values(golden::refusals()).map(Failure::Refused));
    let failures = failures.chain(values(transactions::endings()).map(Failure::Ended));
    let index = |state| IndexInfo { definition: IndexDefinition::text("index", "field"), state, entries: 1 };
    let successes = values(golden::replies())
        .chain(values(loaders::replies()).map(Reply::Loader))
        .chain(values(queries::delivered()).map(queries::answer).map(Reply::Query))
        .chain([Reply::Indexes(values(transactions::index_states()).map(index).collect())]);
    let results = successes.map(Ok).chain(failures.map(Err));
    let invalidation = |target| Invalidation { space: SpaceId(1), target, version: Version(1), writer: None };
    let changes =
        Changes { invalidations: values(golden::targets()).map(invalidation).collect(), ..Changes::default() };
    let replies = results.map(|result| FromNode::Reply { id: 1, result });
    let messages = values(golden::from_node()).chain(replies).chain([FromNode::Feed(changes)]);
    messages.map(|message| codec::encode(&message)).collect()
}

fn well_formed() -> Vec<Vec<u8>> {
    let hellos = values(golden::callers()).map(|caller| codec::encode(&Hello::new(caller)));
    let greetings = values(golden::greetings()).map(|greeting| codec::encode(&greeting));
    let on_blocks = values(objects::block_calls()).map(|call| codec::encode(&call));
    hellos.chain(greetings).chain(on_blocks).chain(calls()).chain(from_node()).collect()
}

/// Gives `input` to everything that reads from a connection, and says whether any of them took it.
fn survives(input: &[u8]) -> bool {
    let readers: [fn(&[u8]) -> bool; 6] = [
        |input| frame::first(input, frame::REQUEST).is_ok_and(|message| message.is_some()),
        |input| Hello::parse(input).is_ok(),
        |input| codec::decode::<Greeting>(input).is_ok(),
        |input| codec::decode_request::<Call>(input).is_ok_and(|call| call.request.check().is_ok()),
        |input| codec::decode_request::<BlockCall>(input).is_ok_and(|call| call.check().is_ok()),
        |input| codec::decode::<FromNode>(input).is_ok(),
    ];
    let mut is_taken = false;
    for read in readers {
        let peak = allocation_counter::measure(|| {
            is_taken |= catch_unwind(|| read(input)).unwrap_or_else(|_| panic!("a reader panicked on {input:02x?}"));
        });
        let allowance = FIXED_ALLOWANCE + ALLOWANCE_PER_BYTE * input.len();
        assert!(peak.bytes_max <= allowance as u64, "{} bytes were allocated for {input:02x?}", peak.bytes_max);
    }
    is_taken
}

fn damage(input: &mut Vec<u8>, donor: &[u8], rng: &mut Rng) {
    let at = rng.usize(..=input.len());
    let end = (at + rng.usize(..3)).min(input.len());
    let replacement = match rng.u8(..5) {
        0 => return input.truncate(at),
        1 => vec![rng.u8(..)],
        2 => vec![rng.u8(..10)],
        3 => codec::encode(&(rng.u64(..) >> rng.u32(..64))),
        _ => donor[rng.usize(..donor.len())..].to_vec(),
    };
    input.splice(at..end, replacement);
}

#[test]
fn random_and_mutated_input_never_panics_or_allocates_beyond_its_length() {
    const CASES: u64 = 20_000;
    let originals = well_formed();
    let mut taken = 0;
    for seed in 0..CASES {
        let rng = &mut Rng::with_seed(seed);
        let mut input = match rng.u8(..8) {
            0 => (0..rng.usize(..64)).map(|_| rng.u8(..) >> rng.u32(..8)).collect(),
            _ => originals[rng.usize(..originals.len())].clone(),
        };
        for _ in 0..rng.usize(1..4) {
            damage(&mut input, &originals[rng.usize(..originals.len())], rng);
        }
        taken += u64::from(survives(&input));
    }
    assert!((CASES / 50..CASES / 2).contains(&taken), "{taken} inputs were taken: the damage tests only one outcome");
}

#[test]
fn a_huge_length_in_any_place_allocates_nothing() {
    for original in well_formed() {
        assert!(survives(&original), "{original:02x?}");
        for at in 0..original.len() {
            for length in [REQUEST_ITEMS.most, 100 << 20, u64::MAX] {
                survives(&[&original[..at], &codec::encode(&length), &original[at + 1..]].concat());
            }
        }
    }
}

/// Each list on the way down makes room before any has an item, which only a long input shows.
#[test]
fn nested_lists_that_all_claim_the_whole_input_stay_within_the_allowance() {
    const PADDING: usize = 250;
    for original in well_formed() {
        let lists: Vec<usize> = (0..original.len()).filter(|&at| original[at] == 1).collect();
        for seed in 0..100 {
            let (rng, mut input) = (&mut Rng::with_seed(seed), original.clone());
            lists.iter().filter(|_| rng.bool()).for_each(|&at| input[at] = PADDING as u8);
            input.extend([u8::MAX; PADDING]);
            survives(&input);
        }
    }
}

#[test]
fn a_message_cut_short_or_with_bytes_after_it_is_refused() {
    let check = |whole: Vec<u8>, decodes: fn(&[u8]) -> bool| {
        assert!(decodes(&whole));
        assert!((0..whole.len()).all(|end| !decodes(&whole[..end])), "{whole:02x?}");
        assert!(!decodes(&[&whole[..], &[0]].concat()), "{whole:02x?}");
    };
    calls().into_iter().for_each(|whole| check(whole, |input| codec::decode_request::<Call>(input).is_ok()));
    from_node().into_iter().for_each(|whole| check(whole, |input| codec::decode::<FromNode>(input).is_ok()));
}

#[test]
fn the_lists_of_a_request_share_one_limit_which_the_refusal_names() {
    let most = REQUEST_ITEMS.most as usize;
    let request = |names| {
        mutate([Action::DeleteFields(vec![Bytes::new(); names]), Action::SetFields(vec![Field::new("f", "v")])])
    };
    assert_eq!(codec::decode_request::<Call>(&request(most - 3)).unwrap().request.check(), Ok(()));
    let refusal = codec::decode_request::<Call>(&request(most - 2)).unwrap_err();
    assert_eq!(refusal.to_string(), REQUEST_ITEMS.refusal(most + 1).to_string());

    let too_long = request(most + 1);
    let peak = allocation_counter::measure(|| assert!(codec::decode_request::<Call>(&too_long).is_err()));
    assert!(peak.bytes_max <= FIXED_ALLOWANCE as u64, "{peak:?}");
}

#[test]
fn shapes_that_only_stored_structures_use_are_decoded_too() {
    let value = (BTreeMap::from([("name".to_owned(), vec![Some(-1_i128), None])]), (), 'é', 0.5_f64, [7_u16; 2]);
    assert_eq!(codec::decode(&codec::encode(&value)), Ok(value));
}

#[test]
fn a_frame_is_given_out_only_when_whole_and_refused_from_its_header() {
    let mut buffer = BytesMut::new();
    frame::put(&"first", &mut buffer);
    let whole = buffer.len();
    frame::put(&"second", &mut buffer);
    for end in 0..=buffer.len() {
        assert_eq!(frame::first(&buffer[..end], frame::HELLO), Ok((end >= whole).then_some(&b"\x05first"[..])));
    }
    for limit in [frame::HELLO, frame::REQUEST, frame::FROM_NODE] {
        let most = limit.most as u32;
        assert_eq!(frame::first(&most.to_be_bytes(), limit), Ok(None));
        assert_eq!(frame::first(&(most + 1).to_be_bytes(), limit), Err(limit.refusal(most as usize + 1)));
    }
}

#[test]
fn a_bad_hello_is_told_what_is_wrong_with_it() {
    assert_eq!(Hello::parse(b"FRSH\x01\x00\x00"), Ok(Hello::new(Caller::Client)));
    assert_eq!(Hello::parse(b"FRSH\x01\x00\x00any later offer"), Ok(Hello::new(Caller::Client)));
    assert!(Hello::parse(b"FRSH\x02any later layout").unwrap_err().contains("the caller version 2"));
    assert!(Hello::parse(b"FRSH\x01\x09").unwrap_err().contains("malformed"));
    assert!(Hello::parse(b"GET / HTTP/1.1").unwrap_err().contains("the caller does not"));
}
