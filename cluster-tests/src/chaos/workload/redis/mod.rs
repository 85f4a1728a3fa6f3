//! Calls over the Redis protocol: pipelines that append to trails and read them, and a bank of its own.
//!
//! Its calls are recorded like those of the ordinary client, so the checks of keys and of the bank judge them.

mod accounts;
mod pipelines;

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Task, Workload};
use crate::chaos::history::{Outcome, Read, Shape, Source};
use crate::chaos::session::{Request, Session};
use crate::resp::Frame;

/// Its groups of accounts are recorded under this name.
pub const SPACE: &str = "redis";

/// The database that holds its keys, and the space that this stands for.
pub const DATABASE: &str = "1";
pub const DATABASE_SPACE: &str = "db1";

pub const SPACES: [&str; 2] = [SPACE, DATABASE_SPACE];

/// Ends the name of a group whose money is dealt out anew by each `MSET`, and which therefore has no receipts.
pub const DEALT: &str = "-dealt";

/// The protocol does not tell which tier answered.
const TIER: &str = "redis";

/// Stands in for a read of any age, which a connection cannot ask for.
const LOOSEST_BOUND: Duration = Duration::from_secs(60);

/// Each task has a connection, with one limit for all of its replies.
const TASKS: &[Task] = &[
    Task { writes: true, longest_pause: 200, read_timeout: 100..800 },
    Task { writes: false, longest_pause: 100, read_timeout: 100..800 },
];

pub struct Redis;

impl Workload for Redis {
    fn name(&self) -> &'static str {
        SPACE
    }

    fn spaces(&self) -> Vec<&'static str> {
        SPACES.into()
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(250)
    }

    fn tasks(&self) -> &'static [Task] {
        TASKS
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let Some(mut exchange) = session.exchange().await else { return };
            match exchange.session.random.u8(..8) {
                0 => accounts::deal(&mut exchange).await,
                1 | 2 => accounts::transfer(&mut exchange).await,
                _ => pipelines::run(&mut exchange, true).await,
            }
        })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let Some(mut exchange) = session.exchange().await else { return };
            if exchange.session.one_in(4) {
                accounts::read_all(&mut exchange).await;
            } else {
                pipelines::run(&mut exchange, false).await;
            }
        })
    }

    fn audit<'a>(&self, session: &'a mut Session, group: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(session.audit_transaction(group, |mut attempt| {
            Box::pin(async move {
                let books = Source::Range(format!("{}/", attempt.group)).shaped(Shape::Whole);
                attempt.query(DATABASE_SPACE, books).await.map(drop)
            })
        }))
    }
}

/// Any kind of demand, and the command that makes it the connection's.
fn any_bound(session: &mut Session) -> (Read, Request) {
    let bound = session.any_read().bound.unwrap_or(LOOSEST_BOUND);
    let word = match bound {
        Duration::ZERO => "STRONG".to_owned(),
        _ if bound == session.bound => "DEFAULT".to_owned(),
        _ => format!("{}ms", bound.as_millis()),
    };
    (Read::within(bound), Request::plain(format!("FRESHBOUND {word}")))
}

/// Puts requests between `MULTI` and `EXEC`, whose reply is then the only one that tells anything.
fn in_transaction(requests: Vec<Request>) -> Vec<Request> {
    let exec = Request { line: "EXEC".to_owned(), writes: requests.iter().any(|request| request.writes) };
    [Request::plain("MULTI")].into_iter().chain(requests).chain([exec]).collect()
}

fn items(reply: Frame, count: usize) -> Result<Vec<Frame>, Outcome> {
    match reply {
        Frame::List('*', items) if items.len() == count => Ok(items),
        other => Err(unexpected(&other)),
    }
}

fn value(reply: Frame) -> Result<Option<String>, Outcome> {
    match reply {
        Frame::Blob('$', bytes) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
        Frame::Line('$', _) => Ok(None),
        other => Err(unexpected(&other)),
    }
}

fn unexpected(reply: &Frame) -> Outcome {
    Outcome::Unexpected(format!("the reply was {reply:?}"))
}
