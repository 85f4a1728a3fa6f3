//! An audit: a sample of what this node has cached, compared with the store.
//!
//! All that a holder has must be true at its position. What is not has missed its invalidation, and will be served
//! beyond any bound. So an audit needs no clock, and a write that is still on its way raises no alarm.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use freshbound_client::internal::clock;
use freshbound_protocol::data::Tier;
use freshbound_protocol::message::{Audit, Stale};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Inspector;
use super::keys::Entry;
use super::results::CachedResult;

/// Of keys, and of results.
const MOST_LISTED: usize = 100;

/// A result costs a run of its query, so one is sampled for this many keys.
const KEYS_PER_RESULT: usize = 50;

const PROOF_TIMEOUT: Duration = Duration::from_secs(5);
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(60);

/// How soon a change to `audit.interval` is noticed.
const LONGEST_NAP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct AuditMeters {
    pub finished: Counter,
    pub checked: Counter,
    pub stale: Gauge<u64, AtomicU64>,
}

/// What the last audit found stale. The next checks it again, so it is reported until it is gone, and not by chance.
#[derive(Default)]
pub(super) struct Suspects {
    keys: Vec<Entry>,
    results: Vec<CachedResult>,
}

/// A sample of a stream, in which each item has the same chance.
pub(super) struct Reservoir<T> {
    pub taken: Vec<T>,
    most: usize,
    offered: usize,
}

impl<T> Reservoir<T> {
    pub fn new(most: usize) -> Self {
        Self { taken: Vec::new(), most, offered: 0 }
    }

    pub fn offer(&mut self, item: impl FnOnce() -> T) {
        self.offered += 1;
        if self.taken.len() < self.most {
            self.taken.push(item());
        } else if let Some(displaced) = self.taken.get_mut(fastrand::usize(..self.offered)) {
            *displaced = item();
        }
    }
}

impl Inspector {
    pub(super) async fn audit_in_background(self: Arc<Self>) {
        let mut last = Instant::now();
        loop {
            let schema = self.holder.schema();
            let (interval, samples) = (schema.settings.audit_interval, schema.settings.audit_samples);
            if interval.is_zero() || last.elapsed() < interval {
                sleep(LONGEST_NAP).await;
                continue;
            }
            let deadline = Instant::now() + BACKGROUND_TIMEOUT;
            let audited = timeout_at(deadline, self.audit(samples, deadline)).await;
            if let Err(cause) = audited.unwrap_or_else(|_| Err("it ran out of time".to_owned())) {
                tracing::warn!("an audit was left unfinished: {cause}");
            }
            last = Instant::now();
        }
    }

    pub(super) async fn audit(&self, samples: u32, deadline: Instant) -> Result<Audit, String> {
        let (mut suspects, samples) = (self.suspects.lock().await, samples as usize);
        // Without this, a node that is cut off would find its caches true to a store that is itself behind.
        if timeout(PROOF_TIMEOUT, self.holder.prove(clock::now(), Duration::ZERO)).await.is_err() {
            let trouble = self.source.trouble(&self.holder).unwrap_or_else(|| "no proof came in time".to_owned());
            return Err(format!("it cannot prove freshness: {trouble}"));
        }
        let (mut audit, gaps) = (Audit::default(), self.holder.gaps());
        let mut keys = self.audit_keys(&suspects.keys, samples, &mut audit).await?;
        let sampled = samples.div_ceil(KEYS_PER_RESULT);
        let mut results = self.audit_results(&suspects.results, sampled, deadline, &mut audit).await;
        if self.holder.gaps() != gaps {
            return Err("its feed had a gap meanwhile".to_owned());
        }

        audit.stale = (keys.len() + results.len()) as u64;
        keys.truncate(MOST_LISTED);
        results.truncate(MOST_LISTED);
        let (keys, of_keys): (_, Vec<Stale>) = keys.into_iter().unzip();
        audit.listed = of_keys.into_iter().chain(results.iter().map(CachedResult::as_stale)).collect();
        *suspects = Suspects { keys, results };
        self.record(&audit);
        Ok(audit)
    }

    fn record(&self, audit: &Audit) {
        self.audits.checked.inc_by(audit.checked());
        // A key can be a secret, so the log names none.
        if self.audits.stale.set(audit.stale) != audit.stale && audit.stale > 0 {
            let is_on_disk = audit.listed.iter().any(|stale| matches!(stale, Stale::Key { tier: Tier::Disk, .. }));
            tracing::error!(
                stale = audit.stale,
                is_on_disk,
                "an audit found stale entries: `freshbound audit` lists them"
            );
        }
        self.audits.finished.inc();
    }
}

#[cfg(test)]
mod tests {
    use super::Reservoir;

    #[test]
    fn a_reservoir_favours_neither_end_of_its_stream() {
        let mut reservoir = Reservoir::new(1000);
        (0..10_000).for_each(|item| reservoir.offer(|| item));
        let early = reservoir.taken.iter().filter(|&&item| item < 5000).count();
        assert!(reservoir.taken.len() == 1000 && (400..600).contains(&early), "{early}");
    }
}
