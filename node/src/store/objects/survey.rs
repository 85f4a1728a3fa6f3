//! Reading the ledger of blocks: for the leader's collector, and for nodes that have staged blocks.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::id::{ClusterId, SpaceId, Version};
use freshbound_protocol::message::{Fate, LedgerAnswer, LedgerQuestion};
use freshbound_protocol::object::{BlockId, ObjectLease};
use freshbound_protocol::range::{ByteRange, successor};
use freshbound_protocol::time::LogTime;

use super::ledger::{DEMOLITIONS, ENDED_LEASES, Ended, GRAVES, Grave, LATE_UPLOADS, LIVE_LEASES, Terms, lease_name};
use crate::disk::Fault;
use crate::store::View;

/// Of each kind, in one survey.
const MOST_FOUND: usize = 256;
const MOST_PASSED: usize = 16_384;

/// Some of what there is to tidy. All of it stays true in every later state of the store.
#[derive(Default)]
pub struct Survey {
    /// They may have lapsed. Only applying a later entry can say so.
    pub overdue: Vec<ObjectLease>,
    pub sweeps: Vec<Sweep>,
    /// No lease covers them.
    pub graves: Vec<Grave>,
    pub has_demolitions: bool,
    /// Where the next survey goes on among the ended leases and the graves, so that what must wait hides nothing.
    next: (Bytes, Bytes),
}

/// A lease that has ended, and may have left blocks that were never committed.
pub struct Sweep {
    pub lease: ObjectLease,
    pub origin: Arc<str>,
    pub is_last: bool,
}

impl View {
    /// `now` is an estimate of log time.
    pub fn survey(&self, previous: &Survey, now: LogTime) -> Survey {
        self.or_halt(self.try_survey(previous, now))
    }

    pub fn answer(&self, question: &LedgerQuestion, cluster: ClusterId) -> LedgerAnswer {
        match question {
            LedgerQuestion::Origin(lease) => {
                LedgerAnswer::Origin(self.or_halt(self.rows.terms(*lease)).map(|terms| terms.origin.to_string()))
            }
            LedgerQuestion::Space(lease) => {
                LedgerAnswer::Space(self.or_halt(self.rows.terms(*lease)).map(|terms| terms.space))
            }
            LedgerQuestion::IsInUse(origin) => {
                let mut spaces = self.catalog.spaces.values().filter_map(|space| space.objects.as_ref());
                LedgerAnswer::IsInUse(spaces.any(|space| *space.origin == *origin))
            }
            LedgerQuestion::Fates(blocks) => {
                LedgerAnswer::Fates(blocks.iter().map(|&it| self.fate(it, cluster)).collect())
            }
        }
    }

    /// A view from before the block's lease was taken would call it gone.
    pub fn fate(&self, block: BlockId, cluster: ClusterId) -> Fate {
        if block.cluster == cluster { self.or_halt(self.rows.fate(block)) } else { Fate::Foreign }
    }

    fn try_survey(&self, previous: &Survey, now: LogTime) -> Result<Survey, Fault> {
        let has_demolitions = self.rows.range(DEMOLITIONS, &ByteRange::ALL)?.next().transpose()?.is_some();
        let mut survey = Survey { has_demolitions, ..Survey::default() };

        // The oldest lease on each object, or on all of a space. They come in that order.
        let mut oldest = HashMap::<(SpaceId, Option<Version>), Version>::new();
        for terms in self.rows.entries(LIVE_LEASES, &ByteRange::ALL)? {
            let Terms { lease, space, deadline, objects, .. } = terms?;
            if deadline <= now && survey.overdue.len() < MOST_FOUND {
                survey.overdue.push(lease);
            }
            for object in objects.map_or(vec![None], |objects| objects.into_iter().map(Some).collect()) {
                oldest.entry((space, object)).or_insert(lease.since);
            }
        }

        for (passed, ended) in self.rows.entries(ENDED_LEASES, &ByteRange::starting_at(&previous.next.0))?.enumerate() {
            let Ended { lease, origin, at, was_swept } = ended?;
            let is_last = at + LATE_UPLOADS <= now;
            if is_last || !was_swept {
                survey.sweeps.push(Sweep { lease, origin, is_last });
            }
            if survey.sweeps.len() == MOST_FOUND || passed == MOST_PASSED {
                survey.next.0 = successor(&lease_name(lease));
                break;
            }
        }

        for (passed, grave) in self.rows.entries(GRAVES, &ByteRange::starting_at(&previous.next.1))?.enumerate() {
            let grave: Grave = grave?;
            let is_covered = |object| oldest.get(&(grave.space, object)).is_some_and(|&since| since < grave.died);
            let number = grave.number;
            if !is_covered(None) && !is_covered(Some(grave.object)) {
                survey.graves.push(grave);
            }
            if survey.graves.len() == MOST_FOUND || passed == MOST_PASSED {
                survey.next.1 = successor(&number.to_be_bytes());
                break;
            }
        }
        Ok(survey)
    }
}
