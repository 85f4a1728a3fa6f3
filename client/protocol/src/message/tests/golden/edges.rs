//! Between an edge and its upstream.

use std::sync::Arc;

use super::{KEY, OPTIONS, SPAN, Table, access, pin, pin_variants, queries};
use crate::data::{Content, Found};
use crate::id::{NodeId, SpaceId, Version};
use crate::message::{
    Answers, Check, Delivered, Demand, EdgeStatus, Finding, IndexDefinition, IndexEntries, Inquiry, ListedNode, Lookup,
    Outline, QueryCacheLimits, Revalidated, Revalidation, Role, SpaceOutline, Stamp, Subject,
};
use crate::query::{Query, Span};
use crate::range::{ByteRange, Slice};
use crate::time::LogTime;

pub fn outline() -> Outline {
    let query_cache = QueryCacheLimits { max_results: 4, max_bytes: 5, max_result_bytes: 6, include_system: true };
    Outline {
        index: 7,
        spaces: [("s".into(), SpaceOutline { id: SpaceId(3), options: OPTIONS, query_cache })].into(),
        settings: [("n".into(), "v".into())].into(),
        nodes: vec![ListedNode { id: NodeId(5), address: "a:1".into(), role: Role::Edge, is_home: true }],
        tokens: Arc::new([("t".into(), access::token())].into()),
    }
}

pub fn status() -> EdgeStatus {
    let (id, address, upstream, proof_age) = (NodeId(5), "a:1".into(), NodeId(4), Some(SPAN));
    EdgeStatus { id, address, upstream, level: 2, is_home: true, position: 7, lag: 3, proof_age }
}

pub fn revalidation() -> Revalidation {
    Revalidation { space: "s".into(), keys: vec![(KEY, None)], slice: Slice::ALL, demand: Demand::default() }
}

pub fn revalidated() -> Revalidated {
    let answers = Answers { space: SpaceId(4), age: SPAN, log_time: LogTime(10), answers: Vec::new() };
    Revalidated { answers, is_unchanged: vec![true] }
}

pub fn inquiries() -> Table<Inquiry> {
    let lookup = Lookup { space: "s".into(), index: "i".into(), span: Span::ALL, demand: Demand::default() };
    vec![
        (Inquiry::Lookup(lookup), "00 01 's 01 'i 000000 0000"),
        (
            Inquiry::Query { call: queries::call(Query::all()), pending: Vec::new() },
            "01 01 's 01000000 00 00 00 00 0000 0101 01 00",
        ),
        (Inquiry::IsHeld { space: "s".into(), subjects: vec![Subject::All], counts_waits: true }, "02 01 's 0102 01"),
        (Inquiry::Look { program: Default::default(), demand: Demand::default() }, "03 0000 0000"),
    ]
}

#[test]
fn what_edges_ask_is_pinned() {
    pin_variants(inquiries());
    let (definition, found) = (IndexDefinition::number("i", "f"), vec![("n".into(), KEY)]);
    let entries = IndexEntries { number: 4, definition, names: ByteRange::ALL, found, deadline: Some(LogTime(11)) };
    let (answer, checks) =
        (queries::answer(Delivered::Whole(Default::default())), vec![Check::Key { key: KEY, version: None }]);
    pin_variants(vec![
        (
            Finding::Entries { entries, age: SPAN, checks: checks.clone() },
            "00 04 01 'i 01 'f 01 00 0000 01 01 'n 01 'k 010b 0203 01 00 01 'k 00",
        ),
        (
            Finding::Query { answer, checks: vec![("s".into(), checks)] },
            "01 00 0000000000 00000000000000 00 0203 02 0104 0406 01 01 's 01 00 01 'k 00",
        ),
        (Finding::IsHeld(true), "02 01"),
        (Finding::Seen { seen: vec![true.into()], true_at: 7 }, "03 01 0002 07"),
    ]);
    let found = Found { version: Version(6), deadline: None, content: Content::Value("v".into()) };
    pin(&Stamp::of(&found), "06 fcf5e71fe9");
}
