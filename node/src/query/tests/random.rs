//! Random writes and queries, over so few names that they often meet.

use std::ops::Bound;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use freshbound_protocol::data::Field;
use freshbound_protocol::message::{Action, IndexDefinition, Mutation};
use freshbound_protocol::order::Kind;
use freshbound_protocol::query::{Filter, Operand, Query, Span, Term};

use crate::store::tests::mutation;

const KEYS: [&str; 10] = ["", "1", "2", "a", "a\0", "ab", "b", "c", "d", "e"];
const NUMBERS: [&str; 9] = ["1", "2", "+2.", "-1.5", ".5", "10", "1e1", "0", "-10"];
const FIELDS: [&str; 3] = ["n", "t", "other"];

pub fn indexes() -> [IndexDefinition; 2] {
    [IndexDefinition::number("n", "n"), IndexDefinition::text("t", "t")]
}

fn pick(random: &mut Rng, from: &[&'static str]) -> &'static str {
    from[random.usize(..from.len())]
}

fn value(random: &mut Rng, kind: Kind) -> &'static str {
    pick(random, if kind == Kind::Number { &NUMBERS } else { &KEYS })
}

fn field(random: &mut Rng) -> Field {
    match random.u8(..10) {
        0..4 => Field::new(format!("{}/{}", pick(random, &["to", "to", "by"]), pick(random, &KEYS)), ""),
        4..7 => Field::new("n", value(random, Kind::Number)),
        _ => Field::new(pick(random, &FIELDS), value(random, Kind::Text)),
    }
}

pub fn write(random: &mut Rng) -> Mutation {
    let action = match random.u8(..20) {
        0 => Action::Put(value(random, Kind::Number).into()),
        1 => Action::Delete,
        2 => Action::Expire,
        3..6 => Action::PutRecord((0..5).map(|_| field(random)).collect()),
        6..10 => Action::DeleteFields(vec![field(random).name]),
        _ => Action::SetFields(vec![field(random)]),
    };
    let ttl = (random.u8(..10) == 0).then(|| Duration::from_micros(random.u64(1..30)));
    Mutation { ttl, ..mutation(pick(random, &KEYS), action) }
}

fn span(random: &mut Rng, kind: Kind) -> Span {
    let bound = |random: &mut Rng| match (random.u8(..3), Operand::from(value(random, kind))) {
        (0, value) => Bound::Included(value),
        (1, value) => Bound::Excluded(value),
        _ => Bound::Unbounded,
    };
    match random.u8(..5) {
        0 => Span::equal(value(random, kind)),
        1 if kind == Kind::Text => Span::prefix(value(random, kind)),
        _ => Span::Between(bound(random), bound(random)),
    }
}

fn term(random: &mut Rng) -> Term {
    match random.u8(..10) {
        0 => Term::key(),
        1 => Term::value().as_number(),
        2 => Term::number(pick(random, &["joined", "joined.n"])),
        3..6 => Term::number("n"),
        _ => Term::field(pick(random, &FIELDS)),
    }
}

fn filter(random: &mut Rng) -> Filter {
    let term = term(random);
    let kind = term.kind;
    match random.u8(..8) {
        0 => term.is_absent(),
        1 => term.differs_from(value(random, kind)),
        2 => filter(random).or(filter(random)),
        _ => term.within(span(random, kind)),
    }
}

pub fn query(random: &mut Rng) -> Query {
    let mut query = match random.u8(..6) {
        0 => Query::key(Operand::parameter("start")).bind("start", Bytes::from(pick(random, &KEYS))),
        1 => Query::keys([pick(random, &KEYS), pick(random, &KEYS)]),
        2 => Query::index("n", span(random, Kind::Number)),
        3 => Query::index("t", span(random, Kind::Text)),
        _ => Query::range(span(random, Kind::Text)),
    };
    for _ in 0..random.u8(..4) {
        query = match random.u8(..12) {
            0 | 1 => query.filter(filter(random)),
            2 | 3 => query.follow("to/"),
            4 => query.follow_any(["to/", "by/"]),
            5 => query.join_as("t", pick(random, &["default", "other"]), pick(random, &["joined", "joined", "t"])),
            6 => query.distinct(),
            7 => query.distinct_by(term(random)),
            8 => query.sort(term(random)).sort_descending(term(random)),
            9 => query.skip(random.u64(..2)).limit(random.u64(..4)).count_before_limit(),
            10 => query.skip(1),
            _ => query.limit(random.u64(..4)),
        };
    }
    match random.u8(..8) {
        0 => query.keys_only(),
        1 => query.select(["t", "joined.n", "n", "t"]),
        2 => query.count(),
        3 => query.sum(term(random)),
        4 => query.min(term(random)),
        5 => query.max(term(random)),
        _ => query,
    }
}
