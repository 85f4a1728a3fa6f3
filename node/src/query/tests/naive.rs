//! Queries answered the slow and obvious way, on plain maps, with floats for numbers.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use freshbound_protocol::data::{Content, Field};
use freshbound_protocol::message::IndexDefinition;
use freshbound_protocol::order::Kind;
use freshbound_protocol::query::{Operand, Output, Place, Predicate, Query, QueryRow, Source, Span, Step, Term};

pub type Data = BTreeMap<&'static str, BTreeMap<Bytes, Content>>;

/// The rows, their count, the aggregate and the count before the limit.
pub type Answer = (Vec<QueryRow>, u64, Option<Bytes>, Option<u64>);

#[derive(Clone)]
struct Row {
    key: Bytes,
    value: Option<Bytes>,
    fields: BTreeMap<Bytes, Bytes>,
}

#[derive(Clone, PartialEq, PartialOrd)]
enum Value {
    Text(Bytes),
    Number(f64),
}

fn row(key: &Bytes, content: &Content) -> Row {
    match content {
        Content::Value(value) => Row { key: key.clone(), value: Some(value.clone()), fields: BTreeMap::new() },
        Content::Record(fields) => {
            let fields = fields.iter().map(|field| (field.name.clone(), field.value.clone())).collect();
            Row { key: key.clone(), value: None, fields }
        }
    }
}

fn parse(bytes: &Bytes, kind: Kind) -> Option<Value> {
    match kind {
        Kind::Text => Some(Value::Text(bytes.clone())),
        Kind::Number => str::from_utf8(bytes).ok()?.parse().ok().map(Value::Number),
    }
}

fn written<'a>(row: &'a Row, term: &Term) -> Option<&'a Bytes> {
    match &term.place {
        Place::Key => Some(&row.key),
        Place::Value => row.value.as_ref(),
        Place::Field(name) => row.fields.get(name),
    }
}

fn read(row: &Row, term: &Term) -> Option<Value> {
    parse(written(row, term)?, term.kind)
}

fn compare(one: &Row, other: &Row, term: &Term, is_descending: bool) -> Ordering {
    match (read(one, term), read(other, term)) {
        (Some(one), Some(other)) if is_descending => other.partial_cmp(&one).unwrap(),
        (Some(one), Some(other)) => one.partial_cmp(&other).unwrap(),
        (one, other) => other.is_some().cmp(&one.is_some()),
    }
}

fn literal<'a>(operand: &'a Operand, query: &'a Query) -> &'a Bytes {
    match operand {
        Operand::Literal(bytes) => bytes,
        Operand::Parameter(name) => {
            literal(&query.parameters.iter().find(|(known, _)| known == name).unwrap().1, query)
        }
        Operand::Now(_) => unreachable!(),
    }
}

fn is_within(row: &Row, term: &Term, span: &Span, query: &Query) -> Option<bool> {
    let value = read(row, term)?;
    let bound = |bound: &Bound<Operand>| bound.as_ref().map(|it| parse(literal(it, query), term.kind).unwrap());
    Some(match span {
        Span::Prefix(prefix) => written(row, term)?.starts_with(literal(prefix, query)),
        Span::Between(start, end) => std::ops::RangeBounds::contains(&(bound(start), bound(end)), &value),
    })
}

fn source(query: &Query, own: &BTreeMap<Bytes, Content>, indexes: &[IndexDefinition]) -> Vec<Row> {
    let all = own.iter().map(|(key, content)| row(key, content));
    match &query.source {
        Source::Keys(keys) => {
            keys.iter().filter_map(|key| own.get_key_value(literal(key, query))).map(|(key, it)| row(key, it)).collect()
        }
        Source::Range(span) => all.filter(|row| is_within(row, &Term::key(), span, query).unwrap()).collect(),
        Source::Index { name, span } => {
            let index = indexes.iter().find(|index| index.name == *name).unwrap();
            let term = Term { place: Place::Field(index.field.clone()), kind: index.kind };
            let mut rows: Vec<Row> = all.filter(|row| is_within(row, &term, span, query) == Some(true)).collect();
            rows.sort_by(|one, other| compare(one, other, &term, false));
            rows
        }
        Source::Spaces | Source::Members | Source::Sql(_) => unreachable!(),
    }
}

fn step(mut rows: Vec<Row>, step: &Step, query: &Query, data: &Data) -> Vec<Row> {
    match step {
        Step::Filter(filter) => rows.retain(|row| {
            filter.any_of.iter().any(|(term, predicate)| match predicate {
                Predicate::Within(span) => is_within(row, term, span, query) == Some(true),
                Predicate::Outside(span) => is_within(row, term, span, query) == Some(false),
                Predicate::Absent => read(row, term).is_none(),
            })
        }),
        Step::Follow(prefixes) => {
            let mut targets = Vec::new();
            for (from, prefix) in rows.iter().flat_map(|from| prefixes.iter().map(move |prefix| (from, prefix))) {
                let keys = from.fields.keys().filter_map(|name| name.strip_prefix(&prefix[..]));
                targets.extend(keys.filter_map(|key| data["default"].get_key_value(key)).map(|(key, it)| row(key, it)));
            }
            rows = targets;
        }
        Step::Join { field, space, alias } => rows.retain_mut(|from| {
            let Some((key, content)) = from.fields.get(field).and_then(|key| data[&**space].get_key_value(key)) else {
                return false;
            };
            let joined = row(key, content);
            from.fields.retain(|name, _| !name.starts_with(format!("{alias}.").as_bytes()));
            from.fields.extend(joined.value.map(|value| (alias.clone().into(), value)));
            let renamed = |(name, value): (Bytes, _)| ([alias.as_bytes(), b".", &name].concat().into(), value);
            from.fields.extend(joined.fields.into_iter().map(renamed));
            true
        }),
        Step::Distinct(term) => {
            let (term, mut seen) = (term.clone().unwrap_or_else(Term::key), Vec::new());
            rows.retain(|row| {
                seen.push(read(row, &term));
                !seen[..seen.len() - 1].contains(&seen[seen.len() - 1])
            });
        }
        Step::Sort(terms) => {
            terms.iter().rev().for_each(|(term, down)| rows.sort_by(|one, other| compare(one, other, term, *down)));
        }
        Step::Skip(count) => drop(rows.drain(..rows.len().min(*count as usize))),
        Step::Limit(count) => rows.truncate(*count as usize),
        Step::Sample(_) => unreachable!(),
    }
    rows
}

/// The query is asked of the space `default`.
pub fn answer(query: &Query, data: &Data, indexes: &[IndexDefinition]) -> Answer {
    let (mut rows, mut before_limit, mut before_skip) = (source(query, &data["default"], indexes), None, None);
    for each in &query.steps {
        if matches!(each, Step::Limit(_)) {
            before_limit = before_skip.or(Some(rows.len() as u64));
        }
        before_skip = matches!(each, Step::Skip(_)).then_some(rows.len() as u64);
        rows = step(rows, each, query, data);
    }
    let record = |row: &Row, is_wanted: &dyn Fn(&Bytes) -> bool| {
        let fields = row.fields.iter().filter(|(name, _)| is_wanted(name)).map(|(name, value)| Field::new(name, value));
        Content::Record(fields.collect::<Vec<_>>().into())
    };
    let content = |row: &Row| match &query.output {
        Output::Rows => Some(Some(row.value.clone().map_or_else(|| record(row, &|_| true), Content::Value))),
        Output::Keys => Some(None),
        Output::Select(names) => Some(Some(record(row, &|name| names.contains(name)))),
        _ => None,
    };
    let extreme = |term: &Term, is_greatest| {
        let present = rows.iter().filter(|row| read(row, term).is_some());
        written(present.min_by(|one, other| compare(one, other, term, is_greatest))?, term).cloned()
    };
    let aggregate = match &query.output {
        Output::Sum(term) => {
            let number = |row| if let Some(Value::Number(number)) = read(row, term) { number } else { 0.0 };
            Some(rows.iter().map(number).fold(0.0, |sum, number| sum + number).to_string().into())
        }
        Output::Min(term) => extreme(term, false),
        Output::Max(term) => extreme(term, true),
        _ => None,
    };
    let found = rows.iter().filter_map(|row| Some(QueryRow { key: row.key.clone(), content: content(row)? }));
    let count = rows.len() as u64;
    (found.collect(), count, aggregate, query.counts_before_limit.then(|| before_limit.unwrap_or(count)))
}
