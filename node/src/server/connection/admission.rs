//! Which of a connection's calls are refused when the node is overloaded.
//!
//! An edge's never are. It has a window, so it is slowed, and then refuses its own clients.

use freshbound_protocol::codec;
use freshbound_protocol::id::WriterId;
use freshbound_protocol::message::Failure::Overloaded;
use freshbound_protocol::message::{BackupStep, Command, Commit, Failure, ObjectCommand, Request, RestoreStep, Write};
use tokio::time::Instant;

use super::{Connection, Slip};
use crate::server::calls::{Finished, Ready};
use crate::server::load::{ALLOWANCE, Shortage};

/// The variant of [`Request::Write`].
const WRITE: u32 = 5;

/// The latest write that was refused. Those behind it would only be turned back by the log, as out of order.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    writer: WriterId,
    sequence: u64,
    shortage: Shortage,
}

impl Connection<'_> {
    /// The call's bytes have been counted.
    pub(super) fn admit(&mut self, request: &Request) -> Result<(), Failure> {
        let is_behind = |gap: &Gap| {
            matches!(request, Request::Write(Write { writer, sequence, floor, .. })
                if *writer == gap.writer && (*floor..*sequence).contains(&gap.sequence))
        };
        let own = || self.share.shortage(self.running.len(), self.call_bytes).filter(|_| is_new_work(request));
        let shortage = self.gap.filter(is_behind).map(|gap| gap.shortage).or_else(own);
        let Some(shortage) = shortage.filter(|_| !self.is_edge) else { return Ok(()) };
        if let Request::Write(Write { writer, sequence, command, .. }) = request {
            self.gap = Some(Gap { writer: *writer, sequence: *sequence, shortage });
            if let Command::Commit(Commit::Of(transaction)) = command {
                self.session.roll_back(*transaction)?;
            }
        }
        Err(Overloaded(self.share.refuse(shortage)))
    }

    /// Declares what the connection holds, and gives up what it can of that if memory is short.
    pub(super) fn settle_share(&mut self) {
        self.declare();
        let is_short = self.is_short_of_memory();
        // A reply with no turn shares its values with the cache.
        let waiting = self.replies.iter_mut().map(|(_, slip, finished)| (slip, finished));
        for (slip, finished) in waiting.chain(self.finished.iter_mut().map(|(slip, finished)| (slip, finished))) {
            let Ok(Ready::Reply { reply, _turn: Some(_) }) = finished else { continue };
            let bytes = if slip.is_weighed { 0 } else { codec::length_of(reply) };
            if is_short && slip.only_reads && bytes >= ALLOWANCE {
                *finished = Err(Overloaded(self.share.refuse(Shortage::Memory)));
            } else {
                (slip.bytes, slip.is_weighed, self.call_bytes) = (slip.bytes + bytes, true, self.call_bytes + bytes);
            }
        }
        if is_short && self.has_room() {
            self.refuse_unfinished();
        }
        self.declare();
    }

    /// For a reply that is about to be copied into the connection's buffer.
    pub(super) fn unless_too_large(&self, slip: Slip, finished: Finished) -> Finished {
        match &finished {
            Ok(Ready::Reply { reply, .. })
                if slip.only_reads && self.is_short_of_memory() && codec::length_of(reply) >= ALLOWANCE =>
            {
                Err(Overloaded(self.share.refuse(Shortage::Memory)))
            }
            _ => finished,
        }
    }

    /// Refuses a large request before the rest of it has come.
    fn refuse_unfinished(&mut self) {
        let Some((id, write)) = self.wire.unfinished().filter(|come| come.len() >= ALLOWANCE).and_then(opening) else {
            return;
        };
        self.wire.discard_unfinished();
        self.gap = write.map(|(writer, sequence)| Gap { writer, sequence, shortage: Shortage::Memory }).or(self.gap);
        self.finished.push((Slip::new(id, Instant::now(), 0), Err(Overloaded(self.share.refuse(Shortage::Memory)))));
        self.send();
    }

    fn is_short_of_memory(&self) -> bool {
        self.share.lacks_memory() && !self.is_edge
    }

    fn declare(&mut self) {
        self.share.declare(self.running.len(), self.call_bytes + self.wire.footprint());
    }
}

/// The rest keeps clients fresh, finishes what has been begun, or is how an operator sees the trouble and ends it.
fn is_new_work(request: &Request) -> bool {
    match request {
        Request::Follow { .. } | Request::Subscribe { .. } | Request::Prove { .. } | Request::Admin(_) => false,
        Request::NextBatch(_) | Request::CloseCursor(_) | Request::InTransaction { .. } | Request::Rollback(_) => false,
        Request::Loader(call) => call.forwarded_at.is_none(),
        Request::Backup { step, .. } => *step == BackupStep::Open,
        Request::Write(write) => match &write.command {
            Command::Commit(Commit::Of(_)) | Command::Invalidate(_) => false,
            Command::Configure { .. } | Command::RevokeToken { .. } => false,
            Command::Restore(restore) => matches!(restore.step, RestoreStep::Begin(_)),
            Command::Object(command) => !matches!(
                **command,
                ObjectCommand::Commit(_) | ObjectCommand::RenewLease { .. } | ObjectCommand::ReleaseLease { .. }
            ),
            _ => true,
        },
        _ => true,
    }
}

/// Whether nothing is lost if its reply is dropped.
pub(super) fn only_reads(request: &Request) -> bool {
    matches!(request, Request::Read(_) | Request::Scan(_) | Request::Query(_))
}

/// From the first bytes of a call, its id, and its writer and sequence number if it is a write.
fn opening(message: &[u8]) -> Option<(u64, Option<(WriterId, u64)>)> {
    let ((id, _timeout, variant), rest) = codec::decode_prefix::<(u64, u32, u32)>(message).ok()?;
    Some((id, codec::decode_prefix(rest).ok().filter(|_| variant == WRITE).map(|(stamp, _)| stamp)))
}

#[cfg(test)]
mod tests {
    use freshbound_protocol::id::CopyId;
    use freshbound_protocol::message::{Call, Restore};

    use super::{BackupStep, Command, Request, RestoreStep, Write, WriterId, codec, is_new_work, opening};

    #[test]
    fn what_has_been_begun_may_be_finished() {
        let write = |command| Request::Write(Write { writer: WriterId(6), sequence: 4, floor: 2, born: 7, command });
        let restore = |step| write(Command::Restore(Box::new(Restore { id: CopyId(1), step })));
        let backup = |step| Request::Backup { id: CopyId(1), step };
        assert!(is_new_work(&backup(BackupStep::Open)));
        let further =
            [backup(BackupStep::Close), restore(RestoreStep::Finish { rows: 0 }), restore(RestoreStep::Abandon)];
        assert!(!further.iter().any(is_new_work));
    }

    #[test]
    fn a_call_is_known_by_its_first_bytes() {
        let read = |request| opening(&codec::encode(&Call { id: 300, timeout_ms: 5000, request })[..10]);
        let command = Command::ClearSpace { space: "default".to_owned() };
        let write = Write { writer: WriterId(6), sequence: 4, floor: 2, born: 7, command };
        assert_eq!(read(Request::Write(write)), Some((300, Some((WriterId(6), 4)))));
        assert_eq!(read(Request::Subscribe { space: "default".to_owned() }), Some((300, None)));
    }
}
