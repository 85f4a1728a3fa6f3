//! Computed results in every holder. Runs read the log directly, from anywhere near the holder's position, and end
//! late. What is kept must then stay true through the feed that the holder really gets.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use super::Flaw;
use super::holder::Holder;
use super::log::{Key, Log, Query, SPACES};
use super::oracle::Rule;
use super::world::Surroundings;
use crate::cache::{Allowance, Computed, Ticket};
use crate::dependency::{Part, Tracker};
use crate::query::{Findings, QueryRow};
use crate::range::ByteRange;

const QUESTIONS: usize = 6;

/// There is room for fewer results than there are questions.
const ALLOWANCE: Allowance = Allowance {
    space: SPACES[0],
    results: QUESTIONS as u64 - 1,
    bytes: u64::MAX,
    bytes_of_one: u64::MAX,
    bytes_of_all_spaces: u64::MAX,
};

/// Some reads, of either space.
struct Question {
    name: Bytes,
    reads: Vec<Query>,
    most_ranges: usize,
}

impl Question {
    fn random(number: usize, rng: &mut Rng) -> Self {
        let slice = Query::random(Key::random(rng), rng);
        let reads = (0..rng.usize(1..4)).map(|_| slice.of(Key::random(rng))).collect();
        Self { name: number.to_string().into(), reads, most_ranges: rng.usize(1..4) }
    }

    fn compute(&self, log: &Log, true_at: u64) -> Computed {
        let (mut tracker, mut findings, mut deadline) = (Tracker::new([], self.most_ranges), Findings::default(), None);
        for &read in &self.reads {
            tracker.add(read.key.space, Part::Fields(read.slice().range), ByteRange::only(read.key.name));
            if let Some(found) = log.read(true_at, read) {
                findings.rows.push(QueryRow { key: read.key.bytes(), content: Some(found.content) });
                deadline = deadline.into_iter().chain(found.deadline).min();
            }
        }
        Computed { result: Arc::new(findings), dependencies: Arc::new(tracker.finish()), deadline, true_at }
    }
}

pub struct Runs {
    rng: Rng,
    questions: Vec<Question>,
    /// By holder and question.
    open: BTreeMap<(usize, usize), (Ticket, Computed)>,
}

impl Runs {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(!seed);
        let questions = (0..QUESTIONS).map(|number| Question::random(number, &mut rng)).collect();
        Self { rng, questions, open: BTreeMap::new() }
    }

    /// Asks one holder one question. That ends its open run, or is a hit, or starts a run.
    pub fn step(&mut self, holders: &[&Holder], around: &mut Surroundings) {
        let place = (self.rng.usize(..holders.len()), self.rng.usize(..QUESTIONS));
        let (holder, question) = (holders[place.0], &self.questions[place.1]);
        let (cache, now) = (&holder.cache, holder.clock(around));
        let index = cache.index();
        if let Some((mut ticket, mut computed)) = self.open.remove(&place) {
            if around.flaw == Some(Flaw::FillIgnoresTicket) {
                (ticket, computed.true_at) = (cache.result_ticket(), index);
            }
            let is_kept = cache.admit_result(ticket, question.name.clone(), computed, ALLOWANCE, now).is_ok();
            around.oracle.note(if is_kept { "result kept" } else { "result turned away" });
        }
        if let Some(kept) = cache.lookup_result(&question.name, now) {
            around.oracle.note("result hit");
            let (held, truth) = (&kept.computed.result, question.compute(&around.log, index).result);
            around.oracle.require(Rule::ResultTrueAtPosition, *held == truth, || {
                format!("at index {index}, {:?} finds {truth:?}, but a cache holds {held:?}", question.reads)
            });
        } else {
            let true_at = self.rng.u64(index.saturating_sub(1)..=index + 3).min(around.log.last());
            self.open.insert(place, (cache.result_ticket(), question.compute(&around.log, true_at)));
        }
    }
}
