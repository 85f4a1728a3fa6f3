//! A command, or a whole transaction, between its program and its reply.

use std::sync::Arc;

use freshbound_protocol::message::{Failure, Program, Seen};

use super::commands::{Control, Shape};
use super::reply::Reply;
use super::session::Session;

pub(super) struct Job {
    pub program: Arc<Program>,
    pub assembly: Assembly,
    /// Whether the client may keep what it reads, and so has to hear when that changes.
    pub is_tracked: bool,
}

/// How to make a reply of what the steps saw.
pub(super) enum Assembly {
    Command(Shape),
    Transaction(Vec<Part>),
}

/// One command of a transaction.
pub(super) enum Part {
    Known(Reply),
    Step(Shape),
    /// It concerns the connection, and is run once the transaction is known to have been.
    Control(Control, Vec<Vec<u8>>),
}

impl Job {
    /// Whether it can change how the commands after it are to be run.
    pub fn has_controls(&self) -> bool {
        matches!(&self.assembly, Assembly::Transaction(parts) if parts.iter().any(|it| matches!(it, Part::Control(..))))
    }
}

impl Assembly {
    pub fn succeed(self, seen: Vec<Seen>, session: &mut Session<'_>) -> Reply {
        let mut seen = seen.into_iter();
        let mut reply = |part, session: &mut Session<'_>| match part {
            Part::Known(reply) => reply,
            Part::Step(shape) => seen.next().map_or_else(|| Reply::error("the cluster left a step unanswered"), shape),
            Part::Control(control, words) => {
                let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                control(session, &words).unwrap_or_else(|error| error)
            }
        };
        match self {
            Assembly::Command(shape) => reply(Part::Step(shape), session),
            Assembly::Transaction(parts) => Reply::array(parts.into_iter().map(|part| {
                let reply = Box::new(reply(part, session));
                Reply::In(session.choices.protocol, reply)
            })),
        }
    }

    /// `may_have_changed` is whether edits were sent to the log.
    pub fn fail(self, failure: Failure, may_have_changed: bool) -> Reply {
        let cause = match (failure, self) {
            (Failure::Conflict { .. }, _) => return Reply::NilArray,
            (Failure::Refused(refusal), Assembly::Command(_)) => return refusal.into(),
            (Failure::Refused(refusal), Assembly::Transaction(_)) => return aborted(refusal),
            (Failure::NotFresh(cause) | Failure::Unavailable(cause), _) => cause,
            (Failure::OutOfOrder, _) => "the log had no room for it in time".to_owned(),
            _ => "it had to be sent again, and the cluster no longer had its reply".to_owned(),
        };
        if may_have_changed {
            Reply::Error(format!("UNKNOWN the write may have been applied: {cause}"))
        } else {
            not_done(&cause)
        }
    }
}

pub(super) fn not_done(cause: &str) -> Reply {
    Reply::Error(format!("TRYAGAIN nothing was read or changed: {cause}"))
}

pub(super) fn overloaded(cause: &str) -> Reply {
    Reply::Error(format!("OVERLOADED nothing was read or changed: {cause}"))
}

pub(super) fn aborted(cause: impl std::fmt::Display) -> Reply {
    Reply::Error(format!("EXECABORT Transaction discarded because of: {cause}"))
}
