//! Queries: a source of rows, steps that each change the stream of rows, and what to make of those that are left.
//!
//! A query is plain data with no nesting, so its encoding is both its wire form and its key in a cache.

mod display;
mod findings;
mod sql;
mod term;

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::findings::{Findings, QueryRow, QueryStatistics};
pub use self::sql::{Column, Form, Sql, SqlRows};
pub use self::term::{Filter, Operand, Place, Predicate, Span, Term};
use crate::codec::{self, counted};
use crate::limits::{QUERY_BYTES, QUERY_STEPS, REQUEST_ITEMS};
use crate::refusal::Refusal;

/// A question about a space. A row is a key that exists, with what it holds.
///
/// ```
/// # use freshbound_protocol::query::{Operand, Query, Span, Term};
/// let two_hops = Query::key("3").follow("route/").follow("route/").distinct().count();
///
/// let longest_runways = Query::index("country", Span::equal(Operand::parameter("country")))
///     .filter(Term::number("runways").at_least(2))
///     .sort_descending(Term::number("longest"))
///     .limit(10)
///     .select(["code", "longest"])
///     .bind("country", "US");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[must_use]
pub struct Query {
    #[doc(hidden)]
    pub source: Source,
    #[serde(deserialize_with = "counted")]
    #[doc(hidden)]
    pub steps: Vec<Step>,
    #[doc(hidden)]
    pub output: Output,
    /// In the order of their names, so that the order of binding makes no other query.
    #[serde(deserialize_with = "counted")]
    #[doc(hidden)]
    pub parameters: Vec<(String, Operand)>,
    #[doc(hidden)]
    pub counts_before_limit: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    Keys(#[serde(deserialize_with = "counted")] Vec<Operand>),
    Range(Span),
    Index {
        name: String,
        span: Span,
    },
    Spaces,
    Members,
    /// Of a PostgreSQL space. It takes no steps.
    Sql(Sql),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    Filter(Filter),
    Follow(#[serde(deserialize_with = "counted")] Vec<Bytes>),
    Join {
        field: Bytes,
        space: String,
        alias: String,
    },
    Distinct(Option<Term>),
    /// Each term, and whether it is descending.
    Sort(#[serde(deserialize_with = "counted")] Vec<(Term, bool)>),
    Skip(u64),
    Limit(u64),
    Sample(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Output {
    Rows,
    Keys,
    Select(#[serde(deserialize_with = "counted")] Vec<Bytes>),
    Count,
    Sum(Term),
    Min(Term),
    Max(Term),
}

impl Query {
    #[doc(hidden)]
    pub fn new(source: Source) -> Self {
        Self { source, steps: Vec::new(), output: Output::Rows, parameters: Vec::new(), counts_before_limit: false }
    }

    /// One key, if it exists.
    pub fn key(key: impl Into<Operand>) -> Self {
        Self::keys([key])
    }

    /// Those of the keys that exist, in the order given.
    pub fn keys(keys: impl IntoIterator<Item = impl Into<Operand>>) -> Self {
        Self::new(Source::Keys(keys.into_iter().map(Into::into).collect()))
    }

    /// The keys in `span`, in order.
    pub fn range(span: Span) -> Self {
        Self::new(Source::Range(span))
    }

    /// Every key, in order.
    pub fn all() -> Self {
        Self::range(Span::ALL)
    }

    /// The records whose value in the index called `name` is in `span`, in the order of those values.
    pub fn index(name: &str, span: Span) -> Self {
        Self::new(Source::Index { name: name.to_owned(), span })
    }

    /// A record for each space, under its name, with the fields `max_staleness_ms`, `quota`, `when_full` and
    /// `index/NAME`. The first two are there only if the space sets them.
    pub fn spaces() -> Self {
        Self::new(Source::Spaces)
    }

    /// A record for each member, under its id, with the fields `address` and `role` (`voter` or `learner`).
    pub fn members() -> Self {
        Self::new(Source::Members)
    }

    /// Keeps the rows that pass `filter`.
    pub fn filter(self, filter: Filter) -> Self {
        self.then(Step::Filter(filter))
    }

    /// Replaces each row with those that it links to: the rest of each field name with this prefix is a key of the
    /// same space. A link to a key that does not exist leads nowhere.
    pub fn follow(self, prefix: impl AsRef<[u8]>) -> Self {
        self.follow_any([prefix])
    }

    /// One hop along the links of each prefix.
    pub fn follow_any(self, prefixes: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        self.then(Step::Follow(prefixes.into_iter().map(copy).collect()))
    }

    /// Keeps the rows whose `field` is a key of `space`, and adds what that key holds: its fields as `SPACE.NAME`, or
    /// its plain value as the field `SPACE`. They hide any fields that the row had by those names.
    pub fn join(self, field: impl AsRef<[u8]>, space: &str) -> Self {
        self.join_as(field, space, space)
    }

    /// Like [`Query::join`], with `alias` in place of the space's name in the fields that it adds.
    pub fn join_as(self, field: impl AsRef<[u8]>, space: &str, alias: &str) -> Self {
        self.then(Step::Join { field: copy(field), space: space.to_owned(), alias: alias.to_owned() })
    }

    /// Keeps the first row of each key.
    pub fn distinct(self) -> Self {
        self.then(Step::Distinct(None))
    }

    /// Keeps the first row of each value of `term`, and the first that lacks it.
    pub fn distinct_by(self, term: Term) -> Self {
        self.then(Step::Distinct(Some(term)))
    }

    /// Sorts, with the rows that lack `term` last. A sort right after another only breaks its ties, and rows that are
    /// still tied keep their order.
    pub fn sort(self, term: Term) -> Self {
        self.sort_by(term, false)
    }

    /// Like [`Query::sort`], with the greatest first.
    pub fn sort_descending(self, term: Term) -> Self {
        self.sort_by(term, true)
    }

    /// Leaves out the first rows.
    pub fn skip(self, rows: u64) -> Self {
        self.then(Step::Skip(rows))
    }

    /// Keeps only the first rows.
    pub fn limit(self, rows: u64) -> Self {
        self.then(Step::Limit(rows))
    }

    /// Keeps this many rows, drawn at random. Such a query is never cached.
    pub fn sample(self, rows: u64) -> Self {
        self.then(Step::Sample(rows))
    }

    /// Also counts the rows that reach the last limit, and any skip right before it.
    pub fn count_before_limit(self) -> Self {
        Self { counts_before_limit: true, ..self }
    }

    /// Returns only these fields of each row.
    pub fn select(self, fields: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self { output: Output::Select(fields.into_iter().map(copy).collect()), ..self }
    }

    /// Returns each row's key, without what it holds.
    pub fn keys_only(self) -> Self {
        Self { output: Output::Keys, ..self }
    }

    /// Returns the number of rows in place of them.
    pub fn count(self) -> Self {
        Self { output: Output::Count, ..self }
    }

    /// Returns the exact sum of `term`, which is read as a number, in place of the rows.
    pub fn sum(self, term: Term) -> Self {
        Self { output: Output::Sum(term.as_number()), ..self }
    }

    /// Returns the least value of `term`, as it was written, in place of the rows.
    pub fn min(self, term: Term) -> Self {
        Self { output: Output::Min(term), ..self }
    }

    /// Like [`Query::min`], for the greatest value.
    pub fn max(self, term: Term) -> Self {
        Self { output: Output::Max(term), ..self }
    }

    /// Gives a value to each [`Operand::parameter`] called `name`.
    pub fn bind(mut self, name: &str, value: impl Into<Operand>) -> Self {
        match self.parameters.binary_search_by(|(known, _)| known.as_str().cmp(name)) {
            Ok(at) => self.parameters[at].1 = value.into(),
            Err(at) => self.parameters.insert(at, (name.to_owned(), value.into())),
        }
        self
    }

    /// The spaces that it joins to.
    #[doc(hidden)]
    pub fn joined_spaces(&self) -> impl Iterator<Item = &str> {
        self.steps.iter().filter_map(|step| if let Step::Join { space, .. } = step { Some(&**space) } else { None })
    }

    #[doc(hidden)]
    pub fn is_random(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Sample(_)))
    }

    #[doc(hidden)]
    pub fn reads_the_time(&self) -> bool {
        let bound = self.parameters.iter().map(|(_, value)| value);
        self.operands().chain(bound).any(|operand| matches!(operand, Operand::Now(_)))
    }

    #[doc(hidden)]
    pub fn reads_system_data(&self) -> bool {
        matches!(self.source, Source::Spaces | Source::Members)
    }

    #[doc(hidden)]
    pub fn sql(&self) -> Option<&Sql> {
        if let Source::Sql(sql) = &self.source { Some(sql) } else { None }
    }

    /// Names the query, as asked of `space`, in a cache.
    #[doc(hidden)]
    pub fn cache_key(&self, space: &str) -> Bytes {
        // Room to spare would be kept with the result, and not be weighed.
        codec::encode(&(space, self)).into_boxed_slice().into()
    }

    /// The query that a [`Query::cache_key`] was made from.
    #[doc(hidden)]
    pub fn from_cache_key(key: &[u8]) -> Option<Self> {
        codec::decode::<(String, Self)>(key).ok().map(|(_, query)| query)
    }

    /// What the query counts for against the limit on its size.
    #[doc(hidden)]
    pub fn weight(&self) -> usize {
        codec::encode(self).len()
    }

    pub(crate) fn check(&self) -> Result<(), Refusal> {
        if let Some(sql) = self.sql() {
            if !self.steps.is_empty() || self.output != Output::Rows {
                return Err(Refusal::Invalid("SQL takes no further steps: put them in the statement".to_owned()));
            }
            sql.check()?;
        }
        let listed = self.steps.iter().map(|step| match step {
            Step::Filter(filter) => filter.any_of.len(),
            Step::Follow(prefixes) => prefixes.len(),
            Step::Sort(terms) => terms.len(),
            _ => 0,
        });
        let keys = if let Source::Keys(keys) = &self.source { keys.len() } else { 0 };
        let selected = if let Output::Select(fields) = &self.output { fields.len() } else { 0 };
        let beside_steps = selected + self.parameters.len();
        QUERY_STEPS.check(listed.clone().map(|items| items.max(1)).sum::<usize>() + beside_steps)?;
        REQUEST_ITEMS.check(keys + self.steps.len() + listed.sum::<usize>() + beside_steps)?;
        QUERY_BYTES.check(self.weight())?;
        let mut unused: BTreeSet<&String> = self.parameters.iter().map(|(name, _)| name).collect();
        for operand in self.operands() {
            if let Operand::Parameter(name) = operand {
                unused.remove(name);
            }
        }
        match unused.first() {
            Some(name) => Err(Refusal::Invalid(format!("the query has no parameter named {name:?}"))),
            None => Ok(()),
        }
    }

    fn operands(&self) -> impl Iterator<Item = &Operand> {
        let (keys, span) = match &self.source {
            Source::Keys(keys) => (&keys[..], None),
            Source::Range(span) | Source::Index { span, .. } => (&[][..], Some(span)),
            Source::Spaces | Source::Members | Source::Sql(_) => (&[][..], None),
        };
        let filters = self.steps.iter().filter_map(|step| if let Step::Filter(it) = step { Some(it) } else { None });
        let tested = filters.flat_map(|filter| &filter.any_of).filter_map(|(_, predicate)| predicate.span());
        keys.iter().chain(span.into_iter().chain(tested).flat_map(Span::operands))
    }

    fn sort_by(mut self, term: Term, is_descending: bool) -> Self {
        match self.steps.last_mut() {
            Some(Step::Sort(terms)) => terms.push((term, is_descending)),
            _ => self.steps.push(Step::Sort(vec![(term, is_descending)])),
        }
        self
    }

    fn then(mut self, step: Step) -> Self {
        self.steps.push(step);
        self
    }
}

fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::{Operand, Query, Span, Term};

    #[test]
    fn queries_share_a_cache_key_only_if_they_ask_the_same() {
        let query = || Query::keys(["a", "b"].map(Operand::parameter));
        let bound = query().bind("a", 1).bind("b", 2);
        assert_eq!(bound.cache_key("s"), query().bind("b", 0).bind("a", 1).bind("b", 2).cache_key("s"));
        assert_eq!(Query::from_cache_key(&bound.cache_key("s")).as_ref(), Some(&bound));

        let others = [bound.clone().bind("b", 3), bound.clone().count(), bound.clone().count_before_limit()];
        let keys = others.iter().map(|other| other.cache_key("s")).chain(["s", "t"].map(|it| bound.cache_key(it)));
        assert_eq!(keys.collect::<HashSet<_>>().len(), 5);
    }

    #[test]
    fn the_time_is_noticed_wherever_it_is_read() {
        let places: [fn(Operand) -> Query; 5] = [
            Query::key,
            |operand| Query::range(Span::range(..operand)),
            |operand| Query::index("i", Span::prefix(operand)),
            |operand| Query::all().filter(Term::key().is_absent().or(Term::value().differs_from(operand))),
            |operand| Query::key(Operand::parameter("p")).bind("p", operand),
        ];
        for query in places {
            assert!(query(Operand::now()).reads_the_time() && !query(1.into()).reads_the_time(), "{}", query(1.into()));
        }
    }
}
