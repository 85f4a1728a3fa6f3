//! A history boiled down to totals, and to a fixed number of slots in time.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::chaos::check::Ledger;
use crate::chaos::history::{Call, Errand, ObjectCall, Operation, Outcome};

const SLOTS: usize = 200;

/// One value for each slot of the run. `None` where there is nothing to show.
pub type Series = Vec<Option<f64>>;

#[derive(Default)]
pub struct Figures {
    pub length: Duration,
    pub operations: usize,
    pub errors: BTreeMap<&'static str, usize>,
    pub tiers: BTreeMap<String, Tier>,
    /// Like `tiers`, of the results in the workload of cached queries.
    pub query_tiers: BTreeMap<String, Tier>,
    /// How many of those results each tier gave, by kind of query.
    pub query_kinds: BTreeMap<&'static str, BTreeMap<String, usize>>,
    /// Like `tiers`, of the answers of loading caches.
    pub loader_tiers: BTreeMap<String, Tier>,
    /// By workload.
    pub transactions: BTreeMap<String, Transactions>,
    /// Of the calls that succeeded, by kind.
    pub latencies: BTreeMap<&'static str, Latency>,
    /// Calls that ended in each second, by kind of success or error.
    pub rates: BTreeMap<&'static str, Series>,
}

#[derive(Default)]
pub struct Tier {
    pub reads: usize,
    /// The reads that missed a write which was acknowledged before they started.
    pub stale_reads: usize,
    /// Among reads that have a bound.
    pub worst_staleness: Duration,
    /// The highest ratio of a read's staleness to its own bound. Strong reads have no such ratio.
    pub worst_share: f64,
    pub worst_shares: Series,
}

/// Attempts, by how they ended.
#[derive(Default)]
pub struct Transactions {
    pub committed_writes: usize,
    pub committed_reads: usize,
    pub aborted: usize,
    pub rolled_back: usize,
    pub unknown: usize,
    pub failed: usize,
}

pub struct Latency {
    pub calls: usize,
    pub median: Duration,
    pub p99: Duration,
    pub longest: Duration,
    /// The longest in each slot, in milliseconds.
    pub slowest: Series,
}

impl Figures {
    /// The audit is left out.
    pub fn of(ledger: &Ledger<'_>) -> Self {
        let mut figures = Self { length: ledger.history.length, ..Self::default() };
        let work: Vec<&Operation> = ledger.history.operations.iter().filter(|each| !each.is_audit).collect();
        figures.count(&work);
        figures.time(&work);
        for (key, read) in ledger.reads().filter(|(_, read)| !read.operation.is_audit) {
            let (staleness, slot) = (key.staleness(read), figures.slot(read.operation.start));
            figures.tiers.entry(read.sight.tier.clone()).or_default().add(slot, staleness, read.read.bound);
        }
        for (timeline, result) in ledger.results().filter(|(_, result)| !result.operation.is_audit) {
            let (staleness, slot) = (timeline.staleness(result), figures.slot(result.operation.start));
            let (kind, tier) = (result.query.question.source.kind(), &result.found.tier);
            figures.query_tiers.entry(tier.clone()).or_default().add(slot, staleness, result.query.bound);
            *figures.query_kinds.entry(kind).or_default().entry(tier.clone()).or_default() += 1;
        }
        for (key, got) in ledger.gets().filter(|(_, got)| !got.operation.is_audit) {
            let (staleness, slot) = (key.staleness(got), figures.slot(got.operation.start));
            figures.loader_tiers.entry(got.served.tier.clone()).or_default().add(slot, staleness, Some(got.bound));
        }
        for operation in work {
            let Some(transaction) = operation.transaction() else { continue };
            let tally = figures.transactions.entry(operation.space.clone()).or_default();
            *match operation.outcome {
                Outcome::Committed if transaction.is_read_only() => &mut tally.committed_reads,
                Outcome::Committed => &mut tally.committed_writes,
                Outcome::Aborted => &mut tally.aborted,
                Outcome::RolledBack => &mut tally.rolled_back,
                Outcome::Unknown => &mut tally.unknown,
                _ => &mut tally.failed,
            } += 1;
        }
        figures
    }

    fn count(&mut self, work: &[&Operation]) {
        self.operations = work.len();
        let per_second = SLOTS as f64 / self.length.as_secs_f64();
        for operation in work {
            let success = match operation.call {
                Call::Object(ObjectCall::Open { .. }) => "reads and queries",
                Call::Write(_) | Call::Loading(Errand::Change(_)) | Call::Object(_) => "writes",
                Call::Read(_) | Call::Query(_) | Call::Loading(_) => "reads and queries",
                Call::Transaction(_) => "transactions",
            };
            let (kind, slot) = (operation.error().unwrap_or(success), self.slot(operation.end));
            *self.rates.entry(kind).or_insert_with(|| vec![None; SLOTS])[slot].get_or_insert(0.0) += per_second;
            operation.error().into_iter().for_each(|error| *self.errors.entry(error).or_default() += 1);
        }
    }

    fn time(&mut self, work: &[&Operation]) {
        let mut kinds: BTreeMap<&'static str, (Vec<Duration>, Series)> = BTreeMap::new();
        for operation in work.iter().filter(|operation| operation.error().is_none()) {
            let kind = match &operation.call {
                Call::Write(_) => "writes",
                Call::Query(_) => "queries",
                Call::Transaction(_) => "transactions",
                Call::Object(ObjectCall::Open { .. }) => "opens of objects",
                Call::Object(_) => "changes of objects",
                // The harness itself makes these slow.
                Call::Loading(_) => continue,
                Call::Read(read) if read.is_strong() => "strong reads",
                Call::Read(_) if operation.sight().is_some_and(|sight| sight.tier == "near") => "near-cache hits",
                Call::Read(_) => "other reads",
            };
            let (taken, (all, slowest)) = (operation.end - operation.start, kinds.entry(kind).or_default());
            all.push(taken);
            raise(slowest, self.slot(operation.end), taken.as_secs_f64() * 1000.0);
        }
        for (kind, (mut all, slowest)) in kinds {
            all.sort_unstable();
            let [median, p99, longest] = [50, 99, 100].map(|percent| all[(all.len() - 1) * percent / 100]);
            self.latencies.insert(kind, Latency { calls: all.len(), median, p99, longest, slowest });
        }
    }

    fn slot(&self, time: Duration) -> usize {
        ((time.div_duration_f64(self.length) * SLOTS as f64) as usize).min(SLOTS - 1)
    }
}

impl Tier {
    fn add(&mut self, slot: usize, staleness: Duration, bound: Option<Duration>) {
        self.reads += 1;
        self.stale_reads += usize::from(!staleness.is_zero());
        let Some(bound) = bound else { return };
        self.worst_staleness = self.worst_staleness.max(staleness);
        if !bound.is_zero() {
            let share = staleness.div_duration_f64(bound);
            self.worst_share = self.worst_share.max(share);
            raise(&mut self.worst_shares, slot, share * 100.0);
        }
    }
}

fn raise(series: &mut Series, slot: usize, value: f64) {
    series.resize(SLOTS, None);
    series[slot] = Some(series[slot].map_or(value, |highest| highest.max(value)));
}
