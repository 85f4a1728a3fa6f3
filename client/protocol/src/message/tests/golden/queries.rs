//! Queries, their results and the query cache.

use std::ops::Bound;
use std::sync::Arc;

use super::{KEY, SPAN, Table, pin, pin_variants};
use crate::cache::Computed;
use crate::data::{Content, Tier};
use crate::dependency::{Dependency, Part, Tracker};
use crate::id::{CursorId, SpaceId};
use crate::message::{
    CachedQuery, Delivered, Delivery, Demand, NotCached, QueryAnswer, QueryCacheLimits, QueryCacheMode,
    QueryCacheReport, QueryCall,
};
use crate::order::Kind;
use crate::query::{
    Findings, Operand, Output, Place, Predicate, Query, QueryRow, QueryStatistics, Source, Span, Sql, Step, Term,
};
use crate::range::ByteRange;
use crate::time::LogTime;

pub fn call(query: Query) -> QueryCall {
    QueryCall { space: "s".into(), query, demand: Demand::default(), cache: Some(true), delivery: Delivery::ToKeep }
}

pub fn answer(delivered: Delivered) -> QueryAnswer {
    let not_cached = Some(NotCached::Warned);
    QueryAnswer { delivered, age: SPAN, tier: Tier::Store, not_cached, time_in_node: SPAN * 2 }
}

pub fn report() -> QueryCacheReport {
    let limits = QueryCacheLimits { max_results: 4, max_bytes: 5, max_result_bytes: 6, include_system: true };
    let listed = CachedQuery { query: "q".into(), count: 9, bytes: 10, hits: 11, held_for: SPAN, run_time: SPAN * 2 };
    QueryCacheReport { mode: QueryCacheMode::Demand, limits, results: 7, bytes: 8, queries: vec![listed] }
}

pub fn sources() -> Table<Source> {
    vec![
        (Source::Keys(vec![KEY.into()]), "00 01 00 01 'k"),
        (Source::Range(Span::ALL), "01 00 00 00"),
        (Source::Index { name: "i".into(), span: Span::prefix("p") }, "02 01 'i 01 00 01 'p"),
        (Source::Spaces, "03"),
        (Source::Members, "04"),
        (Source::Sql(Sql::Table("t".into())), "05 02 01 't"),
    ]
}

pub fn steps() -> Table<Step> {
    let filter = Term::key().starts_with(Operand::parameter("p")).or(Term::number("f").is_absent());
    vec![
        (Step::Filter(filter), "00 02 0000 00 01 01 01 'p 02 01 'f 01 02"),
        (Step::Follow(vec!["f".into()]), "01 01 01 'f"),
        (Step::Join { field: "f".into(), space: "s".into(), alias: "a".into() }, "02 01 'f 01 's 01 'a"),
        (Step::Distinct(Some(Term::value())), "03 01 0100"),
        (Step::Sort(vec![(Term::field("f"), true)]), "04 01 02 01 'f 00 01"),
        (Step::Skip(4), "05 04"),
        (Step::Limit(4), "06 04"),
        (Step::Sample(4), "07 04"),
    ]
}

pub fn outputs() -> Table<Output> {
    vec![
        (Output::Rows, "00"),
        (Output::Keys, "01"),
        (Output::Select(vec!["f".into()]), "02 01 01 'f"),
        (Output::Count, "03"),
        (Output::Sum(Term::number("f")), "04 02 01 'f 01"),
        (Output::Min(Term::key()), "05 0000"),
        (Output::Max(Term::value()), "06 0100"),
    ]
}

pub fn operands() -> Table<Operand> {
    vec![(KEY.into(), "00 01 'k"), (Operand::parameter("p"), "01 01 'p"), (Operand::Now(-2), "02 03")]
}

pub fn predicates() -> Table<Predicate> {
    vec![
        (Predicate::Within(Box::new(Span::ALL)), "00 00 00 00"),
        (Predicate::Outside(Box::new(Span::range("a".."b"))), "01 00 01 00 01 'a 02 00 01 'b"),
        (Predicate::Absent, "02"),
    ]
}

pub fn deliveries() -> Table<Delivery> {
    vec![
        (Delivery::Whole, "00"),
        (Delivery::ToKeep, "01"),
        (Delivery::Stream(CursorId(4)), "02 04"),
        (Delivery::Tracked, "03"),
    ]
}

pub fn delivered() -> Table<Delivered> {
    let statistics = QueryStatistics {
        keys_read: 10,
        fields_read: 11,
        index_entries_read: 12,
        filtered_out: 13,
        dangling: 14,
        run_time: SPAN,
    };
    let findings = Findings {
        rows: vec![QueryRow { key: KEY, content: Some(Content::Value("v".into())) }],
        count: 4,
        aggregate: Some("a".into()),
        count_before_limit: Some(5),
        warnings: vec!["w".into()],
        statistics,
        sql: None,
    };
    let mut tracker = Tracker::new([], 1);
    tracker.add(SpaceId(3), Part::Fields(ByteRange::starting_at("f")), ByteRange::between("a", "b"));
    let dependencies = Arc::new(tracker.finish());
    let computed = Computed { result: Arc::default(), dependencies, deadline: Some(LogTime(11)), true_at: 7 };
    vec![
        (Delivered::Whole(findings.into()), "00 01 01 'k 01 00 01 'v 04 01 01 'a 0105 01 01 'w 0a0b0c0d0e 0203 00"),
        (Delivered::ToKeep(computed), "01 0000000000 00000000000000 00 01 03 01 01 'f 00 01 01 'a 01 01 'b 010b 07"),
        (Delivered::Batch { findings: Arc::default(), is_last: true }, "02 0000000000 00000000000000 00 01"),
    ]
}

#[test]
fn every_part_of_a_query_is_pinned() {
    let query = Query::members().limit(5).count().bind("p", "v").count_before_limit();
    pin(&query, "04 01 0605 03 01 01 'p 00 01 'v 01");
    pin_variants(sources());
    pin_variants(steps());
    pin_variants(outputs());
    pin_variants(operands());
    pin_variants(predicates());
    pin_variants(deliveries());
    pin_variants(vec![
        (Span::Between(Bound::Excluded(KEY.into()), Bound::Unbounded), "00 02 00 01 'k 00"),
        (Span::prefix("p"), "01 00 01 'p"),
    ]);
    pin_variants(vec![(Place::Key, "00"), (Place::Value, "01"), (Place::Field("f".into()), "02 01 'f")]);
    pin_variants(vec![(Kind::Text, "00"), (Kind::Number, "01")]);
}

#[test]
fn every_part_of_a_result_is_pinned() {
    pin_variants(delivered());
    pin(&Dependency { space: SpaceId(3), part: Part::Hidden, keys: vec![ByteRange::ALL] }, "03 02 01 0000");
    pin_variants(vec![(Part::Presence, "00"), (Part::Fields(ByteRange::ALL), "01 0000"), (Part::Hidden, "02")]);
    pin_variants(vec![
        (NotCached::Off, "00"),
        (NotCached::NotRequested, "01"),
        (NotCached::Random, "02"),
        (NotCached::ReadsTime, "03"),
        (NotCached::Warned, "04"),
        (NotCached::Streamed, "05"),
        (NotCached::TooLarge, "06"),
        (NotCached::SeesUncommittedWrites, "07"),
        (NotCached::SystemData, "08"),
        (NotCached::ChangedMeanwhile, "09"),
        (NotCached::Untrackable, "0a"),
        (NotCached::StreamBehind, "0b"),
        (NotCached::CommitNotVisible, "0c"),
    ]);
}

#[test]
fn the_modes_and_the_default_limits_of_the_query_cache_are_pinned() {
    pin_variants(QueryCacheMode::ALL.into_iter().zip(["00", "01", "02"]).collect());
    pin(&QueryCacheLimits::default(), "fc00000200 fc00000010 fc00000001 00");
}
