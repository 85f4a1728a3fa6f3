//! A key range, and a value in an index, that may each have only so many members. A transaction counts them, and adds
//! a new key if there is room. No key that it read changes when another does the same.

use std::time::Duration;

use fastrand::Rng;
use freshbound_client::Error;
use futures_util::future::BoxFuture;

use super::{TRANSACTION_TASKS, Task, Workload};
use crate::chaos::history::{Edit, INDEXED, Query, Rows, Shape, Source};
use crate::chaos::session::{Attempt, Session};

pub const SPACE: &str = "phantoms";
pub const MOST_MEMBERS: usize = 2;

pub struct Phantoms;

impl Workload for Phantoms {
    fn name(&self) -> &'static str {
        SPACE
    }

    fn has_index(&self) -> bool {
        true
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn tasks(&self) -> &'static [Task] {
        TRANSACTION_TASKS
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async { session.transact(&session.group_to_write(), |it| Box::pin(add_or_remove(it))).await })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let group = session.group_to_read();
            let question = any_source(&mut session.random, &group).shaped(Shape::Keys);
            let (bound, uses_cache) = (session.any_read().bound, session.random.bool());
            session.query(&group, Query { question, bound, uses_cache }).await;
        })
    }

    fn audit<'a>(&self, session: &'a mut Session, group: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async {
            for source in sources(group) {
                session.audit_query(group, source.shaped(Shape::Keys)).await;
            }
        })
    }
}

/// It ends with a second count, which has to see the pending write.
async fn add_or_remove(mut attempt: Attempt<'_>) -> Result<(), Error> {
    let (group, source) = (attempt.group, any_source(attempt.random, attempt.group));
    let (members, is_indexed) = (count(&mut attempt, &source).await?, matches!(source, Source::Index(_)));
    let tag = |value: &str| Edit::SetFields([(INDEXED.to_owned(), value.to_owned())].into());
    let (key, edit) = match attempt.random.choice(&members.listed) {
        _ if members.count < MOST_MEMBERS => {
            let (place, edit) = if is_indexed { ("tagged", tag(group)) } else { ("range", Edit::Put(String::new())) };
            (format!("{group}/{place}/{}", attempt.unique_value()), edit)
        }
        Some((key, _)) if is_indexed && attempt.random.bool() => (key.clone(), tag("gone")),
        Some((key, _)) => (key.clone(), Edit::Delete),
        None => return Ok(()),
    };
    attempt.write(SPACE, &key, edit).await?;
    count(&mut attempt, &source).await.map(drop)
}

async fn count(attempt: &mut Attempt<'_>, source: &Source) -> Result<Rows, Error> {
    match (source, attempt.random.u8(..4)) {
        (Source::Index(value), 0 | 1) => attempt.look_up(SPACE, value).await,
        (_, 2) => attempt.query(SPACE, source.clone().shaped(Shape::Count)).await,
        _ => attempt.query(SPACE, source.clone().shaped(Shape::Keys)).await,
    }
}

fn sources(group: &str) -> [Source; 2] {
    [Source::Range(format!("{group}/range/")), Source::Index(group.to_owned())]
}

fn any_source(random: &mut Rng, group: &str) -> Source {
    random.choice(sources(group)).expect("there are two")
}
