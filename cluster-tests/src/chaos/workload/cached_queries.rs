//! A small graph that every client changes through its own node, and asks the same few queries about.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Task, Workload};
use crate::chaos::history::{Cells, Change, INDEXED, JOINED, LINK, Query, Question, Shape, Source};
use crate::chaos::session::Session;

pub const SPACE: &str = "cached-queries";
const OWNERS: &str = "cached-queries-owners";
pub const SPACES: [&str; 2] = [SPACE, OWNERS];

const VERTICES: u8 = 5;
const OWNER_COUNT: u8 = 2;
const TAGS: u8 = 2;

/// The field whose value tells which write a result reflects.
const NOTE: &str = "note";

/// Writes are few enough for results to be used again, and for a stale one to outlive its bound.
const TASKS: &[Task] = &[
    Task { writes: true, longest_pause: 500, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 80, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 80, read_timeout: 10..50 },
];

pub struct CachedQueries;

impl Workload for CachedQueries {
    fn name(&self) -> &'static str {
        SPACE
    }

    fn spaces(&self) -> Vec<&'static str> {
        SPACES.into()
    }

    fn has_index(&self) -> bool {
        true
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(250)
    }

    fn tasks(&self) -> &'static [Task] {
        TASKS
    }

    /// A query follows at once, while a cache that has yet to hear of the write would still answer.
    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let group = session.group_to_write();
            if session.one_in(6) {
                change_owner(session, &group).await;
            } else {
                change_vertex(session, &group).await;
            }
            ask(session, &group).await;
        })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let group = session.group_to_read();
            ask(session, &group).await;
        })
    }

    fn audit<'a>(&self, session: &'a mut Session, group: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async {
            for question in questions(group) {
                session.audit_query(group, question).await;
            }
        })
    }
}

fn questions(group: &str) -> [Question; 9] {
    let vertices = |numbers: [u8; 2]| numbers.map(|number| vertex(group, number)).to_vec();
    let range = Source::Range(format!("{group}/"));
    [
        Source::Keys(vertices([3, 0])).shaped(Shape::Whole),
        Source::Keys(vertices([1, 4])).shaped(Shape::Field(NOTE.to_owned())),
        range.clone().shaped(Shape::Whole),
        range.shaped(Shape::Keys),
        Source::Index(tag(group, 0)).shaped(Shape::Whole),
        Source::Index(tag(group, 1)).shaped(Shape::Count),
        Source::Links(vertex(group, 0)).shaped(Shape::Whole),
        Source::Links(vertex(group, 1)).shaped(Shape::Keys),
        Source::Join { keys: vertices([2, 3]), space: OWNERS.to_owned() }.shaped(Shape::Whole),
    ]
}

async fn ask(session: &mut Session, group: &str) {
    let question = session.random.choice(questions(group)).expect("there are questions");
    let bound = session.any_read().bound;
    session.query(group, Query { question, bound, uses_cache: true }).await;
}

async fn change_vertex(session: &mut Session, group: &str) {
    let key = vertex(group, session.random.u8(..VERTICES));
    let [link, other_link] = [(); 2].map(|()| format!("{LINK}{}", vertex(group, session.random.u8(..VERTICES))));
    let mut fields = vec![
        (NOTE.to_owned(), session.unique_value()),
        (INDEXED.to_owned(), tag(group, session.random.u8(..TAGS))),
        (JOINED.to_owned(), owner(group, session.random.u8(..OWNER_COUNT))),
        (link, String::new()),
        (other_link, String::new()),
    ];
    session.random.shuffle(&mut fields);
    let change = match session.random.u8(..8) {
        0 => Change::Delete,
        1 => Change::DeleteFields(vec![fields.swap_remove(0).0]),
        2..5 => Change::PutRecord(fields.into_iter().collect()),
        _ => Change::SetFields([fields.swap_remove(0)].into()),
    };
    session.write(&key, change).await;
}

async fn change_owner(session: &mut Session, group: &str) {
    let key = owner(group, session.random.u8(..OWNER_COUNT));
    let record = Cells::from([(NOTE.to_owned(), session.unique_value())]);
    let change = if session.one_in(5) { Change::Delete } else { Change::PutRecord(record) };
    session.in_space(OWNERS).write(&key, change).await;
}

fn vertex(group: &str, number: u8) -> String {
    format!("{group}/v{number}")
}

fn owner(group: &str, number: u8) -> String {
    format!("{group}/o{number}")
}

fn tag(group: &str, number: u8) -> String {
    format!("{group}/t{number}")
}
