//! Transactions and indexes.

use super::{KEY, SPAN, Table, pin_variants, queries};
use crate::id::{TransactionId, Version};
use crate::message::{
    Action, Check, Commit, Condition, Demand, Ended, IndexState, Lookup, Mutation, Operation, Read, Refusal, Tally,
    Work,
};
use crate::query::{Query, Span};
use crate::range::{ByteRange, Slice};

const DELETE: Mutation = Mutation { key: KEY, condition: Condition::Always, ttl: None, action: Action::Delete };

pub fn operations() -> Table<Operation> {
    let demand = Demand { max_staleness: Some(SPAN), at_least: None };
    let read = Read { space: "s".into(), keys: vec![KEY], slice: Slice::ALL, demand };
    let lookup = Lookup { space: "s".into(), index: "i".into(), span: Span::prefix("p"), demand };
    vec![
        (Operation::Read(read.clone()), "00 01 's 01 01 'k 000000 010203 00"),
        (Operation::Refresh(read), "01 01 's 01 01 'k 000000 010203 00"),
        (Operation::Write { space: "s".into(), mutation: DELETE }, "02 01 's 01 'k 00 00 04"),
        (Operation::Lookup(lookup), "03 01 's 01 'i 01 00 01 'p 010203 00"),
        (Operation::Query(queries::call(Query::all())), "04 01 's 01000000 00 00 00 00 0000 0101 01"),
        (Operation::Status, "05"),
    ]
}

pub fn commits() -> Table<Commit> {
    let checks = vec![Check::Key { key: "r".into(), version: None }];
    let work = Work { space: "s".into(), checks, mutations: vec![DELETE] };
    vec![
        (Commit::Of(TransactionId(4)), "00 04"),
        (Commit::Prepared(vec![work]), "01 01 01 's 01 00 01 'r 00 01 01 'k 00 00 04"),
        (Commit::Ended(Ended::Lost), "02 02"),
    ]
}

pub fn checks() -> Table<Check> {
    let (range, tally) = (ByteRange::starting_at("a"), Tally { count: 4, newest: Version(6) });
    vec![
        (Check::Key { key: KEY, version: Some(Version(6)) }, "00 01 'k 0106"),
        (Check::Keys { range: range.clone(), tally }, "01 01 'a 00 0406"),
        (Check::IndexEntries { range, tally }, "02 01 'a 00 0406"),
    ]
}

pub fn endings() -> Table<Ended> {
    vec![(Ended::Idle(SPAN), "00 0203"), (Ended::TooLarge(Refusal::NotARecord), "01 03"), (Ended::Lost, "02")]
}

pub fn index_states() -> Table<IndexState> {
    vec![(IndexState::Building, "00"), (IndexState::Ready, "01"), (IndexState::Failed(Refusal::NotARecord), "02 03")]
}

#[test]
fn every_part_of_a_transaction_is_pinned() {
    pin_variants(operations());
    pin_variants(commits());
    pin_variants(checks());
    pin_variants(endings());
}

#[test]
fn every_state_of_an_index_is_pinned() {
    pin_variants(index_states());
}
