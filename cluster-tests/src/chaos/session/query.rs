//! Making and recording a query.

use std::time::Duration;

use freshbound_client::{QueryResult, QueryRow, Span};

use super::{Session, cells, demand, failure, text};
use crate::chaos::history::{ALIAS, Call, Found, INDEXED, JOINED, LINK, Outcome, Query, Question, Rows, Shape, Source};

impl Session {
    pub async fn query(&mut self, group: &str, query: Query) {
        let start = self.stopwatch.now();
        let result = demand!(self, self.space.query(&built(&query.question)).cache(query.uses_cache), query).await;
        let found = result.map(|it| Found { rows: rows(&it), tier: it.tier().to_string(), age: it.age() });
        self.record(group, start, Call::Query(query), found.map_or_else(|error| failure(&error), Outcome::Found));
    }

    /// Asks the store, and then shows whatever the query caches hold.
    pub async fn audit_query(&mut self, group: &str, question: Question) {
        self.query(group, Query { question: question.clone(), bound: Some(Duration::ZERO), uses_cache: false }).await;
        self.query(group, Query { question, bound: None, uses_cache: true }).await;
    }
}

pub(super) fn built(question: &Question) -> freshbound_client::Query {
    use freshbound_client::Query;
    let query = match &question.source {
        Source::Keys(keys) => Query::keys(keys),
        Source::Range(prefix) => Query::range(Span::prefix(prefix)),
        Source::Index(value) => Query::index(INDEXED, Span::equal(value)),
        Source::Links(key) => Query::key(key).follow(LINK),
        Source::Join { keys, space } => Query::keys(keys).join_as(JOINED, space, ALIAS),
    };
    match &question.shape {
        Shape::Whole => query,
        Shape::Field(name) => query.select([name]),
        Shape::Keys => query.keys_only(),
        Shape::Count => query.count(),
    }
}

pub(super) fn rows(result: &QueryResult) -> Rows {
    let row = |row: &QueryRow| (text(&row.key), cells(row.value(), row.fields()));
    Rows { listed: result.rows().iter().map(row).collect(), count: result.count() as usize }
}
