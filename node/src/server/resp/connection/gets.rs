//! The short way for `GET`, which is most of what a cache is asked. It answers only hits on a connection that is in
//! no special state, and leaves all else to `execute`.

use std::io;
use std::iter::successors;

use bytes::Bytes;
use freshbound_protocol::message::Right;
use freshbound_protocol::resp::split_get;

use super::Connection;
use crate::server::load::ALLOWANCE;
use crate::server::resp::SPACES;
use crate::server::resp::outbox::CHUNK_BYTES;

/// Between two looks at the connection's ceilings and its token, and in one trip to the store.
const GETS_AT_ONCE: usize = 32;

/// What was done for the commands that are next in the input.
#[derive(Default)]
pub(super) struct Ahead {
    /// The bytes of input whose keys have been fetched, as far as they could be.
    pub bytes: usize,
    /// The keys among those that were counted as misses, and have yet to be hit.
    misses: usize,
}

impl Connection<'_> {
    /// Answers some of the `GET`s that `input` starts with, and says how many bytes they took.
    pub(super) async fn answer_gets(&mut self, input: &[u8]) -> io::Result<usize> {
        let gets = || successors(split_get(input), |(_, rest)| split_get(rest)).take(GETS_AT_ONCE);
        if split_get(input).is_none() || !self.is_plain() {
            return Ok(0);
        }
        let (reader, space) = (&self.node.reader, SPACES[self.session.choices.database]);
        loop {
            let Some(glance) = reader.glance(space, self.session.choices.bound, self.arrived) else { return Ok(0) };
            let (mut hits, mut taken, most_waiting) = (0, 0, self.session.outbox.len() + ALLOWANCE);
            for (key, rest) in gets() {
                let is_small = |value: Option<&Bytes>| value.is_none_or(|value| value.len() < CHUNK_BYTES);
                if self.session.outbox.len() >= most_waiting
                    || glance.value(key, |value| is_small(value).then(|| self.session.write_value(value))).is_none()
                {
                    break;
                }
                (hits, taken) = (hits + 1, input.len() - rest.len());
            }
            let counted = hits.min(self.ahead.misses);
            self.ahead.misses -= counted;
            glance.count_hits(hits - counted);
            if hits > 0 {
                self.node.holder.meters.calls.read.inc_by(hits as u64);
                return Ok(taken);
            }
            // Otherwise each miss of a pipeline would make its own trip to the store.
            let Some((_, rest)) = gets().skip(1).last().filter(|_| self.ahead.bytes == 0) else { return Ok(0) };
            let keys = gets().map(|(key, _)| Bytes::copy_from_slice(key)).collect();
            let misses = self.in_time(reader.fetch_ahead(space, keys)).await?.unwrap_or_default();
            self.ahead = Ahead { bytes: input.len() - rest.len(), misses };
        }
    }

    fn is_plain(&mut self) -> bool {
        let (choices, rights) = (&self.session.choices, self.session.identity.rights());
        self.pipeline.is_empty()
            && choices.queue.is_none()
            && choices.tracking.is_none()
            && !choices.is_excepted
            && !choices.is_subscribed
            && rights.allows(Right::Read, SPACES[choices.database])
            && !self.has_excess()
    }
}
