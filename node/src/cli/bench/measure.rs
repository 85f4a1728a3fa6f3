//! Timing calls in a closed loop: each caller makes its next call when its last is answered.

use std::time::{Duration, Instant};

use freshbound_client::Error as ClientError;
use hdrhistogram::Histogram;
use indicatif::HumanCount;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::cli::output::rough_time;

pub(super) const HEADINGS: [&str; 7] = ["", "CALLS", "PER SECOND", "MEDIAN", "P99", "P99.9", "SLOWEST"];

const LONGEST_NANOS: u64 = 3_600_000_000_000;

pub(super) struct Measurement {
    /// In nanoseconds.
    latencies: Histogram<u64>,
    elapsed: Duration,
    /// Every call, those that did not count too.
    pub made: u64,
}

/// When each caller stops: at whichever comes first.
#[derive(Clone, Copy)]
pub(super) struct Until {
    pub time: Duration,
    pub calls: u64,
}

impl Measurement {
    /// Runs each caller as a task. It is given the number of its call, and says whether that call counts.
    pub async fn take<C, F>(until: Until, callers: impl IntoIterator<Item = C>) -> Result<Self, ClientError>
    where
        C: FnMut(u64) -> F + Send + 'static,
        F: Future<Output = Result<bool, ClientError>> + Send + 'static,
    {
        let start = Instant::now();
        let mut tasks: JoinSet<_> = callers.into_iter().map(|caller| repeat(caller, start, until)).collect();
        let mut all = Measurement::empty();
        while let Some(joined) = tasks.join_next().await {
            let own = joined.expect("a caller does not panic")?;
            all.latencies.add(&own.latencies).expect("the histograms have the same range");
            all.elapsed = all.elapsed.max(own.elapsed);
            all.made += own.made;
        }
        Ok(all)
    }

    fn empty() -> Self {
        let latencies = Histogram::new_with_max(LONGEST_NANOS, 2).expect("the range is valid");
        Measurement { latencies, elapsed: Duration::ZERO, made: 0 }
    }

    /// `None` if no call counted.
    pub fn counted(&self) -> Option<&Self> {
        (!self.latencies.is_empty()).then_some(self)
    }

    pub fn per_second(&self) -> f64 {
        self.latencies.len() as f64 / self.elapsed.as_secs_f64()
    }

    pub fn median(&self) -> Duration {
        self.latency(0.5)
    }

    fn latency(&self, quantile: f64) -> Duration {
        Duration::from_nanos(self.latencies.value_at_quantile(quantile))
    }

    pub fn document(&self) -> Value {
        let micros = |quantile| self.latency(quantile).as_nanos() as f64 / 1000.0;
        json!({
            "calls": self.latencies.len(),
            "calls_of_other_tiers": self.made - self.latencies.len(),
            "per_second": self.per_second().round(),
            "p50_us": micros(0.5),
            "p99_us": micros(0.99),
            "p999_us": micros(0.999),
            "max_us": micros(1.0),
        })
    }

    pub fn row(&self, name: &str) -> Vec<String> {
        if self.counted().is_none() {
            return vec![name.to_owned(), "no read came from this tier".to_owned()];
        }
        let counts = [self.latencies.len(), self.per_second().round() as u64].map(|n| HumanCount(n).to_string());
        let latencies = [0.5, 0.99, 0.999, 1.0].map(|quantile| rough_time(self.latency(quantile)));
        [name.to_owned()].into_iter().chain(counts).chain(latencies).collect()
    }
}

async fn repeat<F>(mut call: impl FnMut(u64) -> F, start: Instant, until: Until) -> Result<Measurement, ClientError>
where
    F: Future<Output = Result<bool, ClientError>>,
{
    let mut own = Measurement::empty();
    while own.made < until.calls && own.elapsed < until.time {
        // Making the future prepares the key and sends nothing, so it is left out of the latency.
        let call = call(own.made);
        let sent = Instant::now();
        let counts = call.await?;
        let answered = Instant::now();
        if counts {
            own.latencies.saturating_record((answered - sent).as_nanos() as u64);
        }
        own.made += 1;
        own.elapsed = answered - start;
    }
    Ok(own)
}
