//! Two keys, of which at least one must stay set. A transaction unsets one only if it has read that both are set, so
//! two that overlap write different keys, and only the validation of their reads keeps the rule.

use std::time::Duration;

use freshbound_client::Error;
use futures_util::future::BoxFuture;

use super::{TRANSACTION_TASKS, Task, Workload};
use crate::chaos::history::{Edit, Query, Question, Shape, Source};
use crate::chaos::session::{Attempt, Session};

pub const SPACE: &str = "write-skew";

/// A key is set unless it holds this. So a pair needs no setting up, and reads of absence are validated too.
pub const UNSET: &str = "unset";

pub struct WriteSkew;

impl Workload for WriteSkew {
    fn name(&self) -> &'static str {
        SPACE
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn tasks(&self) -> &'static [Task] {
        TRANSACTION_TASKS
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async { session.transact(&session.group_to_write(), |attempt| Box::pin(flip(attempt))).await })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let group = session.group_to_read();
            if session.one_in(4) {
                return session.transact(&group, |attempt| Box::pin(look(attempt))).await;
            }
            let (bound, uses_cache) = (session.any_read().bound, session.random.bool());
            session.query(&group, Query { question: both(&group), bound, uses_cache }).await;
        })
    }

    fn audit<'a>(&self, session: &'a mut Session, group: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(session.audit_query(group, both(group)))
    }
}

async fn flip(mut attempt: Attempt<'_>) -> Result<(), Error> {
    let (key, edit) = match find_unset(&mut attempt).await? {
        Some(key) if attempt.random.bool() => (key, Edit::Delete),
        Some(key) => (key, Edit::Put("set".to_owned())),
        None => (pair(attempt.group)[attempt.random.usize(..2)].clone(), Edit::Put(UNSET.to_owned())),
    };
    attempt.write(SPACE, &key, edit).await
}

async fn look(mut attempt: Attempt<'_>) -> Result<(), Error> {
    find_unset(&mut attempt).await.map(drop)
}

/// Reads both keys, in one query or one by one.
async fn find_unset(attempt: &mut Attempt<'_>) -> Result<Option<String>, Error> {
    if attempt.random.u8(..3) == 0 {
        let rows = attempt.query(SPACE, both(attempt.group)).await?;
        return Ok(rows.values().find(|&(_, value)| value == UNSET).map(|(key, _)| key.to_owned()));
    }
    let mut unset = None;
    for key in pair(attempt.group) {
        if attempt.get(SPACE, &key).await?.is_some_and(|value| value == UNSET) {
            unset = Some(key);
        }
    }
    Ok(unset)
}

fn pair(group: &str) -> [String; 2] {
    ["left", "right"].map(|side| format!("{group}/{side}"))
}

fn both(group: &str) -> Question {
    Source::Keys(pair(group).into()).shaped(Shape::Whole)
}
