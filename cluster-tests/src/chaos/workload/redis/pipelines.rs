//! Pipelines of `APPEND`, `GET` and `MGET` on a few trails. Some are one transaction.

use std::time::Duration;

use super::{DATABASE_SPACE, TIER, any_bound, in_transaction, items, unexpected, value};
use crate::chaos::history::{Call, Change, MARK_BYTES, Outcome, PLAIN, Read, Sight};
use crate::chaos::session::{Exchange, Request, Session};
use crate::resp::Frame;

const LONGEST_PIPELINE: usize = 6;

enum Command {
    Append { key: String, mark: String },
    Get(String),
    GetMany([String; 2]),
}

impl Command {
    fn draw(session: &mut Session, may_write: bool) -> Self {
        // A writer reads the keys that it is likely to have just written.
        let mut key = || if may_write { session.key_to_write() } else { session.key_to_read() };
        let [key, other] = [key(), key()];
        match session.random.u8(..6) {
            0..3 if may_write => Command::Append { key, mark: session.unique_value() },
            3 => Command::GetMany([key, other]),
            _ => Command::Get(key),
        }
    }

    fn request(&self) -> Request {
        match self {
            Command::Append { key, mark } => Request::write(format!("APPEND {key} {mark}")),
            Command::Get(key) => Request::plain(format!("GET {key}")),
            Command::GetMany(keys) => Request::plain(format!("MGET {}", keys.join(" "))),
        }
    }

    /// What it did to each of its keys.
    fn calls(self, read: &Read, reply: Result<Frame, Outcome>) -> Vec<(String, Call, Outcome)> {
        let got = |key, reply: Result<Frame, Outcome>| {
            let outcome = reply.and_then(value).map_or_else(|failure| failure, |trail| saw(read, trail));
            (key, Call::Read(read.clone()), outcome)
        };
        match self {
            Command::Append { key, mark } => {
                vec![(key, Call::Write(Change::Append(mark).into()), reply.map_or_else(|failure| failure, appended))]
            }
            Command::Get(key) => vec![got(key, reply)],
            Command::GetMany(keys) => {
                let replies = split(reply, keys.len());
                keys.into_iter().zip(replies).map(|(key, reply)| got(key, reply)).collect()
            }
        }
    }
}

pub(super) async fn run(exchange: &mut Exchange<'_>, may_write: bool) {
    let session = &mut *exchange.session;
    let ((read, set_bound), is_transaction) = (any_bound(session), session.one_in(5));
    let length = session.random.usize(1..=if may_write { LONGEST_PIPELINE } else { 2 });
    let commands: Vec<_> = (0..length).map(|_| Command::draw(session, may_write)).collect();
    let requests: Vec<_> = commands.iter().map(Command::request).collect();
    let mut requests = if is_transaction { in_transaction(requests) } else { requests };
    requests.insert(0, set_bound);

    let start = session.stopwatch.now();
    let mut replies = exchange.send(&requests).await;
    let replies = match replies.remove(0) {
        (Err(refusal @ Outcome::Unexpected(_)), end) => vec![(Err(refusal), end); length],
        _ if is_transaction => {
            let (reply, end) = replies.pop().expect("EXEC was sent");
            split(reply, length).into_iter().map(|reply| (reply, end)).collect()
        }
        _ => replies,
    };
    for (command, (reply, end)) in commands.into_iter().zip(replies) {
        for (key, call, outcome) in command.calls(&read, reply) {
            exchange.record(DATABASE_SPACE, &key, start, end, call, outcome);
        }
    }
}

/// The items of a list, or for each of them the failure of the whole.
fn split(reply: Result<Frame, Outcome>, count: usize) -> Vec<Result<Frame, Outcome>> {
    match reply.and_then(|reply| items(reply, count)) {
        Ok(items) => items.into_iter().map(Ok).collect(),
        Err(failure) => vec![Err(failure); count],
    }
}

fn appended(reply: Frame) -> Outcome {
    let length = if let Frame::Line(':', length) = &reply { length.parse::<usize>().ok() } else { None };
    let marks = length.filter(|length| length.is_multiple_of(MARK_BYTES)).map(|length| length / MARK_BYTES);
    marks.map_or_else(|| unexpected(&reply), |marks| Outcome::Applied { version: marks as u64, counter: None })
}

/// A reply tells no age, so it is only held to its bound.
fn saw(read: &Read, trail: Option<String>) -> Outcome {
    let cells = trail.map(|trail| (PLAIN.to_owned(), trail)).into_iter().collect();
    let mut sight = Sight { version: None, cells, tier: TIER.to_owned(), age: read.bound.unwrap_or(Duration::MAX) };
    sight.number_by_marks();
    Outcome::Saw(sight)
}
